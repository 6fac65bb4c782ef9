//! Keeps the names of a volume's damaged files up to date.
//!
//! Finding them reads the volume, so a child does that: attach must never wait for the device that it serves.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use spiral_daemon::logging::RateLimit;
use tracing::warn;

use crate::owners;

/// The subcommand under which this program must call [`print_owners`].
pub const OWNERS_COMMAND: &str = "find-owners";
const MAX_NAMES: usize = 1000;
/// Files are renamed and deleted, so they are looked for again, after this long at least.
const MIN_INTERVAL: Duration = Duration::from_secs(2);
/// The interval is so many times as long as the last search took.
const INTERVAL_FACTOR: u32 = 20;

/// Dropping it ends the search.
pub struct DamagedFiles {
    mount_point: PathBuf,
    /// The ranges that were last looked for, and what was found.
    ranges: Vec<Range<u64>>,
    names: Vec<String>,
    search: Option<Search>,
    next_search: Instant,
}

struct Search {
    child: Child,
    talk: JoinHandle<io::Result<Vec<String>>>,
    started: Instant,
}

/// Reads ranges of the volume from standard input, and prints the first files in them. Both are JSON.
pub fn print_owners(mount_point: &Path) -> io::Result<()> {
    let ranges: Vec<Range<u64>> = serde_json::from_reader(io::stdin().lock())?;
    let paths = owners::find(mount_point, &ranges).take(MAX_NAMES);
    let mut names: Vec<_> = paths.map(|path| path.to_string_lossy().into_owned()).collect();
    names.sort_unstable();
    Ok(serde_json::to_writer(io::stdout().lock(), &names)?)
}

impl DamagedFiles {
    pub fn new(mount_point: &Path) -> Self {
        Self {
            mount_point: mount_point.into(),
            ranges: Vec::new(),
            names: Vec::new(),
            search: None,
            next_search: Instant::now(),
        }
    }

    /// Takes the ranges that are damaged now, and returns the names as last found. It never waits.
    pub fn update(&mut self, damaged: Vec<Range<u64>>) -> Vec<String> {
        if let Err(error) = self.advance(damaged) {
            static LOG: RateLimit = RateLimit::new();
            LOG.run(|| warn!("cannot find the damaged files: {error}"));
        }
        self.names.clone()
    }

    fn advance(&mut self, damaged: Vec<Range<u64>>) -> io::Result<()> {
        if let Some(mut search) = self.search.take_if(|search| search.talk.is_finished()) {
            self.next_search =
                Instant::now() + MIN_INTERVAL.max(INTERVAL_FACTOR * search.started.elapsed());
            search.child.wait()?;
            self.names = search.talk.join().expect("a panic aborts the process")?;
        }
        if damaged.is_empty() {
            self.names.clear();
        } else if self.search.is_none()
            && (damaged != self.ranges || Instant::now() >= self.next_search)
        {
            self.search = Some(Search::start(&self.mount_point, &damaged)?);
            self.ranges = damaged;
        }
        Ok(())
    }
}

impl Drop for DamagedFiles {
    fn drop(&mut self) {
        // The child is not waited for, since it may be waiting for the volume.
        if let Some(search) = &mut self.search {
            drop(search.child.kill());
        }
    }
}

impl Search {
    fn start(mount_point: &Path, ranges: &[Range<u64>]) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("spiral").arg(OWNERS_COMMAND).arg(mount_point);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (mut input, output) =
            child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let question = serde_json::to_vec(ranges)?;
        let talk = move || {
            input.write_all(&question)?;
            drop(input);
            Ok(serde_json::from_reader(io::BufReader::new(output))?)
        };
        let talk = std::thread::Builder::new().name("owners".into()).spawn(talk)?;
        Ok(Self { child, talk, started: Instant::now() })
    }
}
