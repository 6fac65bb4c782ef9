//! Opens and closes an export: its disk's file, its files in the state directory, and its commit log. All of this may block.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use nad_core::{OpenError, Opening, Settings};
use spiral_config::{Agent, Disk};
use spiral_daemon::logging::Failures;

use crate::blocking::block_on;
use crate::commit_log::Logged;
use crate::disk_file::DiskFile;
use crate::error::Error;
use crate::host::{Export, Linux};
use crate::state_files::StateFiles;

pub fn open(config: &Disk, agent: &Agent, io_errors: Arc<Failures>) -> Result<Export, Error> {
    let path = || config.path.clone();
    let failed = |error| match error {
        OpenError::StateDir(error) => Error::State(agent.state_dir.clone(), error),
        OpenError::Identity(error) => Error::Identity(path(), error),
    };
    let disk = DiskFile::open(&config.path, config.read_only)
        .map_err(|error| Error::Disk(path(), error))?;
    if disk.is_empty_device() {
        let error = io::Error::new(io::ErrorKind::NotFound, "the device has no medium");
        return Err(Error::Disk(path(), error));
    }
    let name = config.name.as_str();
    let files = StateFiles::new(&agent.state_dir, name);
    let awaits_log = Logged::is_awaited(config, &agent.state_dir);
    let settings = Settings {
        has_checksums: agent.checksums,
        saved_limit_bytes: agent.saved_versions.0,
        io_errors,
    };
    let opening =
        block_on(Opening::check(name, Linux, settings, disk, files, awaits_log)).map_err(failed)?;
    let log = Logged::open(config, &agent.state_dir, opening.disk())
        .map_err(|error| Error::Log(path(), error))?;
    block_on(opening.finish(log)).map_err(failed)
}

/// Leaves all writes in the disk itself.
pub fn close(export: &Export) -> io::Result<()> {
    let checkpointed = export.log().map_or(Ok(()), |log| log.close(export.disk()));
    checkpointed.and(block_on(export.disk().close(Instant::now())))
}

/// Whether a flush of the disk or of its log has failed, so that no later one can succeed.
pub fn has_lost_writes(export: &Export) -> bool {
    export.disk().has_failed() || export.log().is_some_and(Logged::has_failed)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use nad_core::IdentityError;
    use nbd_proto::handshake::Claim;
    use nbd_proto::transmission::{Command, Request};

    use super::*;

    /// Opens an export named `d`, whose image and state lie in `dir`.
    fn open_in(dir: &Path) -> Result<Arc<Export>, Error> {
        let disk = Disk::new("d".parse().unwrap(), dir.join("image"));
        let agent = Agent { state_dir: dir.into(), ..Agent::default() };
        open(&disk, &agent, Arc::default()).map(Arc::new)
    }

    fn xfs_head(uuid: u8) -> Vec<u8> {
        [&b"XFSB"[..], &[0; 28], &[uuid; 16], &[0; 4048]].concat()
    }

    #[test]
    fn version_1_of_the_claim_file_opens_and_gains_only_an_empty_line() {
        const STORED: &str = "spiral-claim 1 000000000000000000000000000000ab attached\n";
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("d.claim");
        fs::write(dir.path().join("image"), [0; 4096]).unwrap();
        fs::write(&path, STORED).unwrap();
        let export = open_in(dir.path()).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), format!("{STORED}\n"));
        let returning = Claim { token: 0xab, writable: true, resume: Some(0xab) };
        assert_eq!(block_on(export.claim(returning, false)).unwrap().1.epoch, 0xab);
        drop(export);

        fs::write(&path, STORED.replace(" 1 ", " 2 ")).unwrap();
        let refusal = open_in(dir.path()).err().unwrap().to_string();
        assert!(refusal.contains("later release"), "{refusal}");
    }

    #[test]
    fn version_1_of_the_disk_record_follows_the_agents_own_writes_and_no_others() {
        let dir = tempfile::tempdir().unwrap();
        let set_image = |bytes: &[u8]| fs::write(dir.path().join("image"), bytes).unwrap();
        let stored = || fs::read_to_string(dir.path().join("d.disk")).unwrap();
        let is_another_disk = || {
            let opened = open_in(dir.path());
            matches!(opened, Err(Error::Identity(_, IdentityError::AnotherDisk { .. })))
        };
        let claim = Claim { token: 1, writable: true, resume: None };
        set_image(&[0; 4096]);
        let (handle, _) = block_on(open_in(dir.path()).unwrap().claim(claim, false)).unwrap();
        let write = Request::new(Command::Write, 0, 4096);
        block_on(handle.execute(&write, &mut xfs_head(0xab))).unwrap();
        // Until a flush, a crash may leave either id.
        assert_eq!(stored(), format!("spiral-disk 1 none {}\n", "ab".repeat(16)));
        block_on(handle.execute(&Request::new(Command::Flush, 0, 0), &mut [])).unwrap();
        assert_eq!(stored(), format!("spiral-disk 1 {}\n", "ab".repeat(16)));
        drop(handle);

        set_image(&xfs_head(0xcd));
        assert!(is_another_disk());
        set_image(&[0; 4096]);
        assert!(is_another_disk(), "a blank disk took the place of one that is attached");

        set_image(&xfs_head(0xab));
        let (handle, _) = block_on(open_in(dir.path()).unwrap().claim(claim, true)).unwrap();
        handle.release().unwrap();
        drop(handle);
        set_image(&[0; 4096]);
        open_in(dir.path()).unwrap();
    }
}
