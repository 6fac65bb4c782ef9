//! How each half of `spiral serve` tells the tools what it serves, and whether it can.
//!
//! It renews a JSON file in the run directory every second, keeps it locked, and removes it at a clean stop. So a file
//! without a lock is that of a server that has died, and an old one that of a server that is frozen.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spiral_sys::dir::create_public_dir;
use spiral_sys::held_file;

use crate::traffic::{Requests, Usage};

pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// An export has this problem while its volume is absent or silent.
pub const VOLUME_AWAY: &str = "its volume is away";
const STALE_AFTER: Duration = Duration::from_secs(5);
const MAX_REPORT_BYTES: u64 = 16 << 20;
const EXTENSION: &str = "json";

/// A half of the file server, which can have a process of its own. HTTPS and S3 belong to HTTP.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Deserialize,
    Serialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    #[default]
    Http,
    Nfs,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    #[default]
    Running,
    Stopping,
    Frozen,
    Dead,
}

/// What a later release adds is ignored, and what an earlier one lacks has its default.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Report {
    pub server: Server,
    pub exports: Vec<ServedExport>,
    pub requests: BTreeMap<String, Requests>,
    pub s3_usage: Vec<Usage>,
    pub nfs_clients: Vec<NfsClient>,
    /// The list above holds only the latest of them.
    pub nfs_client_count: u64,
    pub certificates: Vec<Certificate>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Server {
    pub service: Service,
    pub state: State,
    pub pid: u32,
    pub version: String,
    pub uptime_seconds: u64,
    /// The names of what it is denied, as `spiral_daemon::denials` spells them.
    pub denied: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ServedExport {
    pub service: Service,
    pub path: String,
    pub dir: String,
    pub urls: Vec<String>,
    /// The mount point of its volume.
    pub volume: Option<String>,
    /// Why clients cannot read it.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct NfsClient {
    pub address: IpAddr,
    /// Those of NFS that it has used.
    pub versions: Vec<String>,
    pub requests: u64,
    pub idle_seconds: u64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Certificate {
    pub path: String,
    /// It is negative once the certificate has expired.
    pub seconds_left: i64,
}

/// The server's end. Dropping it removes the report.
pub struct Publisher {
    run_dir: PathBuf,
    service: Service,
    path: PathBuf,
    locked: Option<File>,
}

impl Service {
    pub const ALL: [Self; 2] = [Self::Http, Self::Nfs];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Nfs => "nfs",
        }
    }

    /// The reports of its servers, living or dead. One that has died while it stopped is of no interest.
    pub fn reports(self, run_dir: &Path) -> Vec<Report> {
        self.files(run_dir).filter_map(|path| Report::read(&path)).collect()
    }

    fn files(self, run_dir: &Path) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(run_dir.join(self.name())).into_iter().flatten().flatten();
        let paths = entries.map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
    }
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Stopping => "stopping",
            Self::Frozen => "frozen",
            Self::Dead => "dead",
        }
    }
}

impl Report {
    fn read(path: &Path) -> Option<Self> {
        let (file, is_held) = held_file::open(path)?;
        let age = file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
        let text = io::read_to_string(file.take(MAX_REPORT_BYTES)).ok()?;
        let mut report: Self = serde_json::from_str(&text).ok()?;
        report.server.state = match report.server.state {
            State::Stopping if !is_held => return None,
            _ if !is_held => State::Dead,
            _ if age > STALE_AFTER => State::Frozen,
            state => state,
        };
        Some(report)
    }
}

impl Publisher {
    pub fn new(run_dir: &Path, service: Service) -> io::Result<Self> {
        let name = format!("{:032x}.{EXTENSION}", spiral_sys::random_u128()?);
        let path = run_dir.join(service.name()).join(name);
        Ok(Self { run_dir: run_dir.into(), service, path, locked: None })
    }

    /// The first report takes the place of those of dead servers. Without a run directory, nobody would read it.
    pub fn publish(&mut self, report: &Report) -> io::Result<()> {
        if !self.run_dir.is_dir() {
            return Ok(());
        }
        create_public_dir(&self.path.with_file_name(""))?;
        let locked = held_file::write(&self.path, &serde_json::to_vec(report)?)?;
        if self.locked.replace(locked).is_none() {
            let is_dead =
                |path: &PathBuf| held_file::open(path).is_some_and(|(_, is_held)| !is_held);
            self.service
                .files(&self.run_dir)
                .filter(is_dead)
                .for_each(|path| drop(fs::remove_file(path)));
        }
        Ok(())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}
