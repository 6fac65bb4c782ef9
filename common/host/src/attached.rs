//! How attach tells the redirector which nodes lie under a block device.
//!
//! The record is a file in the run directory, named for the device number. Attach keeps it locked, so
//! a record that outlives its attach is ignored, also when another device has taken the number.

use std::fmt::Write as _;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nbd_proto::layout::Layout;

use crate::NodeAddress;

/// The second is for an attach that gathers writes. A redirector that does not know to wait for those must not read it.
const FIRST_LINES: [&str; 2] = ["spiral-volume 1", "spiral-volume 2"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attached {
    /// The device's name without `/dev/`.
    pub device: String,
    pub layout: Layout,
    /// Each member's node and claim token. A token is of no use without the server's credentials.
    pub members: Vec<(NodeAddress, u128)>,
    /// Whether it keeps a [`BatchProgress`](crate::progress::BatchProgress).
    pub gathers: bool,
}

/// A record in place. Dropping it takes the record away.
pub struct Published {
    path: PathBuf,
    _locked: File,
}

impl Attached {
    pub fn publish(&self, run_dir: &Path, device_number: u64) -> io::Result<Published> {
        let mut text = format!(
            "{}\n{} {}\n",
            FIRST_LINES[usize::from(self.gathers)],
            self.device,
            self.layout.stripe().unwrap_or(0)
        );
        for (node, token) in &self.members {
            writeln!(text, "{node} {token}").map_err(io::Error::other)?;
        }
        let path = record_path(run_dir, device_number);
        create_public_dir(&run_dir.join("volumes"))?;
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.set_permissions(fs::Permissions::from_mode(0o644))?;
        file.try_lock()?;
        file.write_all(text.as_bytes())?;
        fs::rename(draft, &path)?;
        Ok(Published { path, _locked: file })
    }

    /// The record of a living attach for this device, if there is one that this release can read.
    pub fn find(run_dir: &Path, device_number: u64) -> Option<Self> {
        let file = File::open(record_path(run_dir, device_number)).ok()?;
        let Err(TryLockError::WouldBlock) = file.try_lock_shared() else { return None };
        let text = io::read_to_string(file).ok()?;
        let (first, rest) = text.split_once('\n')?;
        let gathers = FIRST_LINES.iter().position(|known| *known == first)? == 1;
        let mut lines = rest.lines().map(|line| line.split_once(' '));
        let (device, stripe) = lines.next()??;
        let member =
            |line: Option<(&str, &str)>| Some((line?.0.parse().ok()?, line?.1.parse().ok()?));
        let members: Vec<_> = lines.map(member).collect::<Option<_>>()?;
        let layout = match stripe.parse().ok()? {
            0 if members.len() == 1 => Layout::PLAIN,
            stripe => Layout::striped(members.len(), stripe).ok()?,
        };
        Some(Self { device: device.to_owned(), layout, members, gathers })
    }

    /// Whether the device was attached by a process that died without detaching it.
    pub fn is_abandoned(run_dir: &Path, device_number: u64) -> bool {
        File::open(record_path(run_dir, device_number))
            .is_ok_and(|file| file.try_lock_shared().is_ok())
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        // Left behind, it is ignored for being unlocked.
        drop(fs::remove_file(&self.path));
    }
}

/// Creates a directory, and those above it, that other users can enter whatever the umask is.
pub fn create_public_dir(dir: &Path) -> io::Result<()> {
    if !dir.is_dir() && !dir.as_os_str().is_empty() {
        dir.parent().map(create_public_dir).transpose()?;
        fs::create_dir_all(dir)?;
        fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

pub(crate) fn record_path(run_dir: &Path, device_number: u64) -> PathBuf {
    run_dir.join(format!(
        "volumes/{}:{}",
        rustix::fs::major(device_number),
        rustix::fs::minor(device_number)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_counts_only_while_its_attach_lives() {
        let dir = tempfile::tempdir().unwrap();
        let members = vec![("[fd00::1]:7".parse().unwrap(), u128::MAX), ("b".parse().unwrap(), 2)];
        let record = Attached {
            device: "loop3".into(),
            layout: Layout::striped(2, 1 << 20).unwrap(),
            members,
            gathers: true,
        };
        let published = record.publish(dir.path(), 0x703).unwrap();
        assert_eq!(Attached::find(dir.path(), 0x703), Some(record));
        assert_eq!(Attached::find(dir.path(), 0x704), None);

        let text = fs::read(&published.path).unwrap();
        drop(published);
        fs::write(dir.path().join("volumes/7:3"), text).unwrap();
        assert_eq!(Attached::find(dir.path(), 0x703), None);
    }
}
