//! Keeps trying whether this process could read each export.
//!
//! A thread of its own does that, since any directory may hang. No file is read, and nothing is kept open.

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use rustix::fs::{Access, AtFlags, CWD};
use rustix::io::Errno;
use spiral_config::{Config, Export};
use spiral_run_dir::home::Home;
use spiral_run_dir::service::{REPORT_INTERVAL, VOLUME_AWAY};
use spiral_sys::lock;

/// A directory that takes longer to look at counts as hung.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Dropping it ends the thread.
pub struct Watch(Arc<Mutex<Arc<[Watched]>>>);

pub struct Watched {
    pub export: Export,
    pub home: Home,
    finding: Mutex<Finding>,
}

#[derive(Default)]
struct Finding {
    problem: Option<String>,
    /// When the look that is under way began.
    looking_since: Option<Instant>,
}

impl Watch {
    pub fn start() -> std::io::Result<Self> {
        let shared = Arc::<Mutex<Arc<[Watched]>>>::default();
        let weak = Arc::downgrade(&shared);
        std::thread::Builder::new().name("watch".into()).spawn(move || keep_looking(&weak))?;
        Ok(Self(shared))
    }

    /// Call it once these exports are in use. It may block.
    pub fn set(&self, config: &Config) {
        let watch = |export: &Export| Watched {
            export: export.clone(),
            home: Home::of(&export.dir, config),
            finding: Mutex::default(),
        };
        let exports = config.exports.iter().map(watch).collect();
        *lock(&self.0) = exports;
    }

    pub fn exports(&self) -> Arc<[Watched]> {
        lock(&self.0).clone()
    }
}

impl Watched {
    pub fn problem(&self) -> Option<String> {
        let finding = lock(&self.finding);
        match finding.looking_since {
            Some(since) if since.elapsed() > TIMEOUT => {
                Some(format!("{} does not answer", self.export.dir.display()))
            }
            _ => finding.problem.clone(),
        }
    }

    fn look(&self) {
        lock(&self.finding).looking_since = Some(Instant::now());
        let problem =
            if self.home.is_answering() { self.try_to_enter() } else { Some(VOLUME_AWAY.into()) };
        *lock(&self.finding) = Finding { problem, looking_since: None };
    }

    fn try_to_enter(&self) -> Option<String> {
        let dir = self.export.dir.display();
        // With the dot, only a directory will do.
        let inside = self.export.dir.join(".");
        let errno = rustix::fs::accessat(CWD, inside, Access::EXISTS, AtFlags::EACCESS).err()?;
        Some(match errno {
            _ if self.home.is_away() => VOLUME_AWAY.into(),
            Errno::NOENT | Errno::NOTDIR => format!("the directory {dir} is gone"),
            Errno::ACCESS => {
                let user = rustix::process::geteuid().as_raw();
                format!("the server, which runs as user {user}, may not enter {dir}")
            }
            errno => format!("{dir} gives an error: {errno}"),
        })
    }
}

fn keep_looking(exports: &Weak<Mutex<Arc<[Watched]>>>) {
    while let Some(exports) = exports.upgrade().map(|shared| lock(&shared).clone()) {
        exports.iter().for_each(Watched::look);
        std::thread::sleep(REPORT_INTERVAL);
    }
}
