//! The per-file attribute that overrides the size threshold.

use std::fs::File;
use std::io;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

const ATTRIBUTE: &str = "user.spiral.tp";

/// Whether a file is sent third-party. It is stored in the extended attribute `user.spiral.tp`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// At any size, wherever that is safe.
    On,
    /// Never.
    Off,
    /// From the redirector's threshold up.
    Auto,
}

impl Policy {
    /// The file's policy: `Auto`, unless the attribute says `on` or `off`.
    pub fn of(file: &File) -> Self {
        let mut value = [0; 3];
        match rustix::fs::fgetxattr(file, ATTRIBUTE, &mut value).map(|len| &value[..len]) {
            Ok(b"on") => Self::On,
            Ok(b"off") => Self::Off,
            _ => Self::Auto,
        }
    }

    /// Stores the policy. The caller needs permission to write the file.
    pub fn set(self, file: &File) -> io::Result<()> {
        let result = match self {
            Self::On => rustix::fs::fsetxattr(file, ATTRIBUTE, b"on", XattrFlags::empty()),
            Self::Off => rustix::fs::fsetxattr(file, ATTRIBUTE, b"off", XattrFlags::empty()),
            Self::Auto => rustix::fs::fremovexattr(file, ATTRIBUTE),
        };
        if result == Err(Errno::NODATA) { Ok(()) } else { Ok(result?) }
    }
}
