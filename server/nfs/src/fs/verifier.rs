//! The write verifier, whose change makes every client write its uncommitted data again.

use std::fs::Metadata;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use spiral_config::Config;
use spiral_run_dir::attached::Attached;
use spiral_run_dir::condition::Losses;

pub struct Verifier {
    run_dir: PathBuf,
    /// Random at the start, and moved on whenever unstable writes may have been lost.
    epoch: AtomicU64,
}

impl Verifier {
    pub fn new(config: &Config) -> io::Result<Self> {
        Ok(Self {
            run_dir: config.run_dir.clone(),
            epoch: ((spiral_sys::random_u128()? >> 64) as u64).into(),
        })
    }

    /// It also changes with the volume's attach, whose death loses dirty pages under a running server, and with
    /// each write that the attach has failed. Anyone's read may have taken the kernel's one report of that.
    pub fn of(&self, file: &Metadata) -> u64 {
        let attach = Attached::find(&self.run_dir, file.dev());
        let tokens: Vec<_> =
            attach.iter().flat_map(Attached::copies).map(|copy| copy.token).collect();
        let mut hasher = DefaultHasher::new();
        let losses = Losses::read(&self.run_dir, file.dev());
        (self.epoch.load(SeqCst), tokens, losses).hash(&mut hasher);
        hasher.finish()
    }

    /// The kernel reports a failed write-back once, perhaps not to the client whose data it was.
    pub fn watch<E>(&self, synced: Result<(), E>) -> Result<(), E> {
        synced.inspect_err(|_| _ = self.epoch.fetch_add(1, SeqCst))
    }
}
