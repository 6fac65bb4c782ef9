//! What kind of volume a seed has, and what may befall it.

use std::time::Duration;

use crate::application::Protocol;
use crate::percent;
use crate::storage::{BLOCK, Faults, Setup};
use crate::world::TICK;

/// In the rough weathers a tick is this long for attach and the nodes, so that a copy can be faulted and resynced
/// during one download.
const FAST_TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// The volume has one copy.
    Single,
    /// One node is killed at this tick, and nothing else goes wrong. Only a connection with TLS may break.
    OneKill(u64),
    /// One node is stopped in order at this tick, and nothing else goes wrong. No connection may break.
    OneStop(u64),
    /// Nodes stop, fall silent, are cut off from attach and lose their disks, so copies are faulted and resynced.
    Rough,
    /// The same, and disks without checksums change by themselves. All connections have TLS.
    Rotten,
    /// As rough, and disks with checksums change by themselves. No client may see that.
    Decaying,
    /// As rough, while the operator adds, replaces, removes and scrubs copies, and attach crashes.
    Upkeep,
}

impl Weather {
    pub fn random() -> Self {
        match fastrand::u32(..100) {
            0..35 => Self::Single,
            35..42 => Self::OneKill(fastrand::u64(1..60)),
            42..49 => Self::OneStop(fastrand::u64(1..60)),
            49..64 => Self::Rough,
            64..78 => Self::Decaying,
            78..86 => Self::Rotten,
            _ => Self::Upkeep,
        }
    }

    /// Whether there is just one fault.
    pub fn is_mild(self) -> bool {
        matches!(self, Self::OneKill(_) | Self::OneStop(_))
    }

    pub fn is_rough(self) -> bool {
        matches!(self, Self::Rough | Self::Rotten | Self::Decaying | Self::Upkeep)
    }

    /// Whether the loss of a node may cost a connection of this protocol.
    pub fn excuses(self, protocol: Protocol) -> bool {
        match self {
            Self::OneKill(_) => protocol == Protocol::Https,
            Self::OneStop(_) => false,
            _ => true,
        }
    }

    pub fn random_faults(self, has_crashes: bool) -> Faults {
        let node_percent = match self {
            Self::Single if has_crashes => 2,
            _ if self.is_rough() => fastrand::u32(1..12),
            _ => 0,
        };
        Faults {
            node_percent,
            disk_percent: if percent(20) && !self.is_mild() && self != Self::Decaying {
                fastrand::u32(1..8)
            } else {
                0
            },
            has_rot: self == Self::Rotten,
            has_decay: self == Self::Decaying,
            has_upkeep: self == Self::Upkeep,
        }
    }

    pub fn random_setup(self) -> Setup {
        let copies = match self {
            Self::Single => 1,
            Self::Upkeep | Self::Decaying => fastrand::usize(1..=3),
            _ => fastrand::usize(2..=3),
        };
        let sets = fastrand::usize(1..=if self == Self::Single { 3 } else { 2 });
        Setup {
            sets,
            copies,
            spare_nodes: if self == Self::Upkeep { sets } else { 0 },
            tick: if self.is_rough() { FAST_TICK } else { TICK },
            is_wide: self == Self::Upkeep && percent(30),
            has_checksums: self == Self::Decaying || self != Self::Rotten && percent(85),
            has_commit_logs: percent(20),
            has_direct_path: percent(80),
            min_chained_bytes: if percent(50) { 1 } else { u32::MAX },
            saved_limit_bytes: if percent(20) && !self.is_mild() { 3 * BLOCK } else { u64::MAX },
            replay_bytes: if percent(30) { 64 << 10 } else { 8 << 20 },
            churn_percent: fastrand::u32(..if percent(30) { 40 } else { 8 }),
        }
    }
}
