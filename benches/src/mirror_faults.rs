//! What the soak does to one copy of a mirrored volume.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::fs::OFlags;
use spiral_lab::{Lab, Role, output};
use spiral_offsets::FileOffset;
use spiral_sys::fiemap;

use crate::MIB;

/// Long enough for a copy to be faulted, and for readers to meet a rotten block.
const SPELL: Duration = Duration::from_secs(3);
const RECOVERY_TIMEOUT: &str = "120";
const BLOCK_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub enum Fault {
    Restart,
    Absence,
    Rot,
    BlankDisk,
    Rollback,
}

/// Direct I/O needs an aligned buffer.
#[repr(align(4096))]
struct Block([u8; BLOCK_BYTES]);

impl Fault {
    pub const ALL: [Self; 5] =
        [Self::Restart, Self::Absence, Self::Rot, Self::BlankDisk, Self::Rollback];

    pub fn name(self) -> &'static str {
        match self {
            Self::Restart => "nodes killed, and back at once",
            Self::Absence => "nodes killed, and back once faulted",
            Self::Rot => "spells of rot",
            Self::BlankDisk => "disks replaced",
            Self::Rollback => "nodes rolled back",
        }
    }

    /// Returns as soon as the volume says that it is healthy. Rot meets the `files`, which nothing may truncate meanwhile.
    pub fn inject(self, lab: &Lab, node: usize, files: impl FnOnce() -> Vec<File>) -> Result<()> {
        let places = [lab.image(node), lab.state_dir(node)];
        match self {
            Self::Restart => while_killed(lab, node, || Ok(())),
            Self::Absence => while_killed(lab, node, || {
                sleep(SPELL);
                Ok(())
            }),
            Self::Rot => rot(lab, node, &files()),
            Self::BlankDisk => while_killed(lab, node, || {
                sleep(SPELL);
                wipe(lab, node)
            }),
            Self::Rollback => {
                let snapshots = places.clone().map(|path| path.with_extension("snapshot"));
                while_killed(lab, node, || {
                    places.iter().zip(&snapshots).try_for_each(|(from, to)| copy(from, to))
                })?;
                // A node's record is renewed every 5 s while there are writes, and the other's names it by the next time.
                sleep(4 * SPELL);
                while_killed(lab, node, || {
                    snapshots.iter().zip(&places).try_for_each(|(from, to)| copy(from, to))
                })
            }
        }
    }
}

fn while_killed(lab: &Lab, node: usize, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
    lab.kill(Role::Agent(node));
    meanwhile()?;
    lab.resume(Role::Agent(node))?;
    let waited = volume_command(lab, "wait")?.status()?;
    ensure!(waited.success(), "the volume did not become healthy:\n{}", lab.log(Role::Attach(0)));
    Ok(())
}

/// Changes a block in the middle of each large file, beneath the node's cache. A scrub repairs those that no reader meets.
fn rot(lab: &Lab, node: usize, files: &[File]) -> Result<()> {
    let direct = OFlags::DIRECT.bits().cast_signed();
    let image = File::options().write(true).custom_flags(direct).open(lab.image(node))?;
    for file in files {
        let len = file.metadata()?.len();
        file.sync_all()?;
        let middle = FileOffset(len / 2 / MIB * MIB + MIB / 2);
        if let Some(extent) = fiemap::map(file, middle.0, 1)?.first().filter(|_| len > 2 * MIB) {
            let place = extent.physical + (middle - extent.logical);
            image.write_all_at(&Block([0x5A; BLOCK_BYTES]).0, place.0)?;
        }
    }
    drop(image);
    sleep(SPELL);
    volume_command(lab, "scrub")?.output()?;
    output(&mut volume_command(lab, "wait")?)?;
    let last = lab.condition(0).and_then(|condition| condition.scrubs.last_scrub);
    ensure!(last.is_some_and(|last| last.damaged_bytes == 0), "a scrub has left damage");
    Ok(())
}

fn wipe(lab: &Lab, node: usize) -> Result<()> {
    let image = File::options().write(true).open(lab.image(node))?;
    let len = image.metadata()?.len();
    image.set_len(0).and_then(|()| image.set_len(len))?;
    // The old disk's writes must not be replayed onto the new one.
    if fs::remove_file(lab.commit_log(node)).is_ok() {
        rustix::fs::fremovexattr(&image, "user.spiral.log")?;
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("rm").arg("-rf").arg(to))?;
    output(Command::new("cp").arg("-a").args([from, to])).map(drop)
}

fn volume_command(lab: &Lab, name: &str) -> Result<Command> {
    let spiral = std::env::current_exe().context("cannot find `spiral`")?.with_file_name("spiral");
    let mut command = Command::new("timeout");
    command.arg(RECOVERY_TIMEOUT).arg(spiral).args(["volume", name]).arg(&lab.volumes[0]);
    command.arg("--config").arg(lab.server_config());
    Ok(command)
}
