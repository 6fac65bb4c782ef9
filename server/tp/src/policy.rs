//! The per-file attribute that overrides the size threshold.

use std::fs::{File, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use spiral_sys::budget::Budget;
use spiral_sys::stamp::Stamp;

const ATTRIBUTE: &str = "user.spiral.tp";
const KNOWN_FILES: usize = 65_536;

/// Whether a file is sent third-party. It is stored in the extended attribute `user.spiral.tp`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The file goes third-party at any size, wherever that is safe.
    On,
    /// It never does.
    Off,
    /// A range goes third-party from the redirector's threshold up.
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

/// The hashes of files' stamps, each with the file's policy in its lowest bits. Setting one moves the change time.
pub struct Known {
    hasher: RandomState,
    hashes: Box<[AtomicU64]>,
}

impl Default for Known {
    fn default() -> Self {
        Self {
            hasher: RandomState::new(),
            hashes: (0..KNOWN_FILES).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

impl Known {
    /// As [`Policy::of`], mostly from memory. The attribute itself may have to come from the disk, so it is read
    /// on another thread. `metadata` must be the file's.
    pub async fn policy(&self, file: &File, metadata: Option<&Metadata>) -> Policy {
        const POLICIES: [Policy; 3] = [Policy::On, Policy::Off, Policy::Auto];
        const POLICY_BITS: u64 = 3;
        let stamp = metadata.map(Stamp::of).or_else(|| Some(Stamp::of(&file.metadata().ok()?)));
        let Some(stamp) = stamp else { return Policy::Auto };
        let hash = self.hasher.hash_one(stamp);
        #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
        let slot = &self.hashes[hash as usize % KNOWN_FILES];
        let entry = |policy: Policy| hash & !POLICY_BITS | policy as u64;
        let known = slot.load(Relaxed);
        if let Some(policy) = POLICIES.into_iter().find(|policy| entry(*policy) == known) {
            return policy;
        }
        let is_settled = stamp.is_settled();
        let turn = Budget::of(file).turn().await;
        let Ok(copy) = file.try_clone() else { return Policy::Auto };
        let policy = turn.run(move || Policy::of(&copy)).await;
        if is_settled {
            slot.store(entry(policy), Relaxed);
        }
        policy
    }
}
