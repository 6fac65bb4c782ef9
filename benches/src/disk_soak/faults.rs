//! What happens to the first node's disk, and what an operator then does.

use std::fs::{self, File};
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use rustix::process::Signal;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Faults, FaultyDisk, Lab, Role};

use super::{DISK_BYTES, SICK, Soak};

pub const NODE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a fault lasts that the volume is meant to outlive.
const SPELL: Duration = Duration::from_secs(3);
/// No file has this seed.
const FOREIGN: Pattern = Pattern(0);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    BadReads,
    BadWrites,
    BadFlushes,
    Full,
    Stall,
    StallPastTheTimeout,
    AnotherDisk,
    AnOlderCopy,
}

impl Fault {
    pub const ALL: [Self; 8] = [
        Self::BadReads,
        Self::BadWrites,
        Self::Stall,
        Self::AnotherDisk,
        Self::BadFlushes,
        Self::AnOlderCopy,
        Self::Full,
        Self::StallPastTheTimeout,
    ];

    pub(super) fn inject_and_mend(
        self,
        soak: &Soak<'_>,
        scratch: &Path,
        random: &mut Rng,
    ) -> Result<()> {
        let lab = soak.lab;
        let disk = lab.faulty_disk().context("the lab has no faulty disk")?;
        let start = random.u64(..DISK_BYTES / 2);
        let half = start..start + DISK_BYTES / 2;
        let none = Faults::default();
        let faults = match self {
            Self::BadReads => Faults { unreadable: half, ..none },
            Self::BadWrites => Faults { unwritable: half, ..none },
            Self::BadFlushes => Faults { fails_flushes: true, ..none },
            Self::Full => Faults { is_full: true, ..none },
            Self::Stall | Self::StallPastTheTimeout => Faults { is_stalled: true, ..none },
            Self::AnotherDisk | Self::AnOlderCopy => {
                return self.swap(soak, disk, &scratch.join("other.img"));
            }
        };
        disk.drop_cache()?;
        let is_stalled = faults.is_stalled;
        disk.set_faults(faults);
        let spell =
            if matches!(self, Self::StallPastTheTimeout) { NODE_TIMEOUT + SPELL } else { SPELL };
        sleep(spell / 2);
        // What the disk has failed to write leaves the node's memory.
        if !is_stalled {
            disk.drop_cache()?;
        }
        sleep(spell / 2);
        disk.set_faults(Faults::default());
        if !is_stalled {
            lab.signal(Role::Agent(SICK), Signal::HUP);
            lab.stop(Role::Attach(SICK));
            lab.resume(Role::Attach(SICK))?;
        }
        Ok(())
    }

    /// The node restarts with another image, which nothing may change, and then with its own.
    fn swap(self, soak: &Soak<'_>, disk: &FaultyDisk, other: &Path) -> Result<()> {
        let lab = soak.lab;
        if matches!(self, Self::AnotherDisk) {
            FOREIGN.write(&File::create(other)?, 0..DISK_BYTES)?;
        } else {
            restart_agent(lab, || {
                disk.drop_cache().and_then(|()| Ok(fs::copy(lab.image(SICK), other).map(drop)?))
            })?;
            soak.await_a_write()?;
        }
        let written = other.metadata()?.modified()?;
        restart_agent(lab, || disk.swap(other))?;
        sleep(SPELL);
        restart_agent(lab, || disk.swap(&lab.image(SICK)))?;
        ensure!(other.metadata()?.modified()? == written, "the other disk was written to");
        Ok(fs::remove_file(other)?)
    }
}

fn restart_agent(lab: &Lab, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
    lab.stop(Role::Agent(SICK));
    meanwhile()?;
    lab.resume(Role::Agent(SICK))
}
