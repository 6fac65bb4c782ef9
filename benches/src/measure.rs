//! Downloads files at once, by one way or another, and says what that took.

use std::fs::File;
use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use spiral_lab::Lab;
use spiral_lab::pattern::Pattern;
use spiral_tp::Policy;

use crate::client::{Download, Outcome, download};
use crate::nfs::Reader;
use crate::peers::{ORIGIN_PORT, Peers};
use crate::report::Figure;

/// A file. The seed of its contents is also its name.
#[derive(Clone, Copy)]
pub struct Stored {
    pub volume: usize,
    pub seed: u32,
}

#[derive(Clone, Copy)]
pub enum Way {
    Http(SocketAddr),
    /// From nginx on the volume's node.
    Direct,
    Nfs(Reader),
}

pub struct Sample {
    pub bytes: f64,
    pub seconds: f64,
    /// All that crossed the server's interface, in plus out.
    pub server_bytes: f64,
    pub resent_percent: f64,
    pub stall_seconds: f64,
}

impl Stored {
    fn path(self) -> String {
        format!("/vol{}/{}", self.volume, self.seed)
    }

    pub fn open(self, lab: &Lab) -> Result<File> {
        Ok(File::open(lab.volumes[self.volume].join(self.seed.to_string()))?)
    }
}

impl Way {
    pub fn spiral(lab: &Lab) -> Self {
        Self::Http(lab.http_addresses()[0])
    }

    pub fn download(self, lab: &Lab, file: Stored) -> Result<Download> {
        let (path, pattern) = (file.path(), Pattern(file.seed));
        match self {
            Self::Http(address) => download(&lab.client, address, &path, pattern),
            Self::Direct => download(
                &lab.client,
                (lab.nodes[file.volume].addr, ORIGIN_PORT).into(),
                &path,
                pattern,
            ),
            Self::Nfs(reader) => reader.download(&lab.client, &path, pattern),
        }
    }

    /// The time is from the first request to the last byte.
    pub fn measure(self, lab: &Lab, files: &[Stored]) -> Result<Sample> {
        let (before, mut downloads, mut seconds) = (lab.server.traffic()?, Vec::new(), 0.0);
        let resent = lab.resent_share(|| {
            let started = Instant::now();
            downloads = std::thread::scope(|scope| {
                let clients: Vec<_> = files
                    .iter()
                    .map(|file| scope.spawn(move || self.download(lab, *file)))
                    .collect();
                clients
                    .into_iter()
                    .map(|client| client.join().ok().context("a download panicked")?)
                    .collect()
            });
            seconds = started.elapsed().as_secs_f64();
        })?;
        let downloads = downloads.into_iter().collect::<Result<Vec<_>>>()?;
        ensure!(
            downloads.iter().all(|download| download.outcome == Outcome::Complete),
            "a download was cut short"
        );
        Ok(Sample {
            bytes: downloads.iter().map(|download| download.bytes).sum::<u64>() as f64,
            seconds,
            server_bytes: lab.server.traffic()?.since(before).total() as f64,
            resent_percent: resent * 100.0,
            stall_seconds: downloads
                .iter()
                .map(|download| download.longest_stall)
                .max()
                .unwrap_or_default()
                .as_secs_f64(),
        })
    }
}

/// Makes the file with this seed on each of the volumes.
pub fn store(lab: &Lab, seed: u32, len: u64, policy: Policy) -> Result<Vec<Stored>> {
    let create = |volume: usize| {
        let file = Stored { volume, seed };
        Pattern(seed).create(&lab.volumes[volume].join(seed.to_string()), len)?;
        policy.set(&file.open(lab)?)?;
        Ok(file)
    };
    (0..lab.volumes.len()).map(create).collect()
}

/// The same for the nodes' own nginx, which all serve one copy.
pub fn store_on_origins(peers: &Peers<'_>, seed: u32, len: u64) -> Result<Vec<Stored>> {
    let copy = peers.dir.join(seed.to_string());
    Pattern(seed).create(&copy, len)?;
    let link = |volume: usize| {
        let dir = peers.origin_dir().join(format!("vol{volume}"));
        std::fs::create_dir_all(&dir)?;
        std::fs::hard_link(&copy, dir.join(seed.to_string()))?;
        Ok(Stored { volume, seed })
    };
    (0..peers.lab.nodes.len()).map(link).collect()
}

/// Takes the files out of the server's memory, and leaves them in the nodes'.
pub fn evict(lab: &Lab, files: &[Stored]) -> Result<()> {
    files.iter().try_for_each(|file| Ok(fadvise(file.open(lab)?, 0, None, Advice::DontNeed)?))
}

pub fn throughput(samples: &[Sample]) -> Figure {
    Figure::of(samples, 2, |sample| sample.bytes * 8e-9 / sample.seconds)
}

/// Client bytes for each byte on the server's interface.
pub fn bypass(samples: &[Sample]) -> Figure {
    Figure::of(samples, 0, |sample| sample.bytes / sample.server_bytes)
}

pub fn resent(samples: &[Sample]) -> Figure {
    Figure::of(samples, 2, |sample| sample.resent_percent)
}
