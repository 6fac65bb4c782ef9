//! What a sandbox or a limit can deny a daemon. Each daemon then works in a slower way, and says so.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tracing::warn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// `cachestat`, which tells whether a read would have to wait.
    Cachestat,
    /// `mincore`, or a true answer from it about a disk.
    MappedPages,
    /// `sched_setaffinity`.
    Affinity,
    /// The socket that hands whole bursts to the card.
    PacketSocket,
    /// Enough locked memory for zero-copy sends.
    LockedMemory,
}

impl Denial {
    const ALL: [Self; 5] = [
        Self::Cachestat,
        Self::MappedPages,
        Self::Affinity,
        Self::PacketSocket,
        Self::LockedMemory,
    ];

    /// The spelling in the status and the tunnel.
    fn name(self) -> &'static str {
        match self {
            Self::Cachestat => "cachestat",
            Self::MappedPages => "mapped-pages",
            Self::Affinity => "affinity",
            Self::PacketSocket => "packet-socket",
            Self::LockedMemory => "locked-memory",
        }
    }

    /// The words for a name, which may be a later release's: what follows from it, and the remedy.
    pub fn explain(name: &str) -> (String, &'static str) {
        let known = Self::ALL.into_iter().find(|denial| denial.name() == name);
        let (loss, remedy) = known.map_or(("is slower", "look in its log"), Self::words);
        (format!("is denied {name}, so it {loss}"), remedy)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Cachestat => (
                "hands reads to other threads while a disk is busy",
                "allow the system call cachestat in its unit's SystemCallFilter=, or its container's profile",
            ),
            Self::MappedPages => (
                "copies each byte once more",
                "allow the system call mincore, and let its user own or write each disk, even one that it exports read-only",
            ),
            Self::Affinity => (
                "may reorder packets on a card with several queues",
                "allow the system call sched_setaffinity",
            ),
            Self::PacketSocket => (
                "sends one segment at a time",
                "allow AF_PACKET in its unit's RestrictAddressFamilies=",
            ),
            Self::LockedMemory => (
                "makes smaller packets, or copies what it sends",
                "give it LimitMEMLOCK=infinity, or CAP_IPC_LOCK",
            ),
        }
    }

    /// Logs it, once in the life of the process.
    fn log(self) {
        static LOGGED: AtomicU8 = AtomicU8::new(0);
        let bit = 1 << self as u8;
        if LOGGED.fetch_or(bit, Relaxed) & bit == 0 {
            let (fact, remedy) = Self::explain(self.name());
            warn!("this daemon {fact}; {remedy}");
        }
    }
}

/// Takes what a daemon needs, each with whether it is denied. Logs those that are, and returns their names.
pub fn report<Names: FromIterator<String>>(
    needs: impl IntoIterator<Item = (Denial, bool)>,
) -> Names {
    let denied = needs.into_iter().filter(|(_, is_denied)| *is_denied);
    denied.inspect(|(denial, _)| denial.log()).map(|(denial, _)| denial.name().into()).collect()
}
