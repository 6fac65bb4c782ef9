//! A volume's block device, from whichever driver the kernel has.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spiral_config::Driver;
use tokio::runtime::Handle;

use crate::Error;
use crate::fuse::{self, LoopDevice};
use crate::kernel_nbd::{self, KernelNbd};
use crate::volume::Volume;

/// Making it, resizing it and dropping it may block.
pub struct Device {
    pub path: PathBuf,
    kind: Kind,
}

enum Kind {
    Nbd(KernelNbd),
    Loop(LoopDevice),
}

/// Finds out whether this host has what the driver needs. It loads no module.
pub fn check_driver(driver: Driver) -> Result<(), Error> {
    let has_nbd = || driver != Driver::Fuse && kernel_nbd::is_available();
    let missing = fuse::DEVICES.into_iter().find(|device| !Path::new(device).exists());
    match missing {
        None if driver != Driver::Nbd => Ok(()),
        _ if has_nbd() => Ok(()),
        Some(device) if driver != Driver::Nbd => {
            let why = format!("there is no {device}; load its module, or pass it to the container");
            Err(Error::Device("loop and FUSE", io::Error::other(why)))
        }
        _ => Err(no_nbd_driver()),
    }
}

fn no_nbd_driver() -> Error {
    Error::Device("nbd", io::Error::other("this kernel has no nbd driver; use --driver fuse"))
}

impl Device {
    pub fn new(volume: Arc<Volume>, config: &spiral_config::Volume) -> Result<Self, Error> {
        let spiral_config::Volume { driver, read_only, node_timeout, .. } = *config;
        let runtime = Handle::current();
        if driver != Driver::Fuse
            && let Some(nbd) = kernel_nbd::find_driver()
        {
            let (path, device) = kernel_nbd::start(nbd, volume, read_only, node_timeout.0, runtime)
                .map_err(|error| Error::Device("nbd", error))?;
            return Ok(Self { path, kind: Kind::Nbd(device) });
        }
        if driver == Driver::Nbd {
            return Err(no_nbd_driver());
        }
        let (path, device) = fuse::start(volume, read_only, runtime)
            .map_err(|error| Error::Device("loop and FUSE", error))?;
        Ok(Self { path, kind: Kind::Loop(device) })
    }

    /// Tells the kernel of the volume's new size, and returns the device's path.
    pub fn resize(&self, size: u64) -> io::Result<PathBuf> {
        match &self.kind {
            Kind::Nbd(device) => device.resize(size)?,
            Kind::Loop(device) => device.resize()?,
        }
        Ok(self.path.clone())
    }
}
