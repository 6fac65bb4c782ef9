//! Downloads files at once, by one way or another, and says what that took.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};
use rustls::SupportedCipherSuite;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use spiral_lab::Lab;
use spiral_lab::pattern::Pattern;
use spiral_tp::Policy;

use crate::client::{Connection, Download, at_once, download};
use crate::nfs::{Dialect, Reader};
use crate::peers::{Peers, origin_address};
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
    /// The same, to a client that acknowledges every second segment.
    Eager(SocketAddr),
    Https(SocketAddr, SupportedCipherSuite),
    /// From nginx on the volume's node.
    Direct,
    Nfs(Reader),
}

pub struct Sample {
    pub bytes: f64,
    /// The TCP segments that the client sent.
    pub acks: f64,
    pub seconds: f64,
    /// All that crossed the server's interface, in plus out.
    pub server_bytes: f64,
    pub resent_percent: f64,
    pub stall_seconds: f64,
}

impl Stored {
    pub fn path(self) -> String {
        format!("/vol{}/{}", self.volume, self.seed)
    }

    /// Returns its length.
    pub fn get(self, connection: &mut Connection, is_last: bool) -> Result<u64> {
        connection
            .get(&self.path(), is_last, |at, bytes| Pattern(self.seed).matches(at, bytes))?
            .whole()
    }

    pub fn open(self, lab: &Lab) -> Result<File> {
        Ok(File::open(lab.volumes[self.volume].join(self.seed.to_string()))?)
    }
}

impl Way {
    pub fn spiral(lab: &Lab) -> Self {
        Self::Http(lab.http_addresses()[0])
    }

    /// Spiral's HTTP, and its NFSv3 over TCP.
    pub fn http_and_nfs(lab: &Lab) -> [Self; 2] {
        [Self::spiral(lab), Self::Nfs(Reader::new(lab.nfs_addresses()[0], Dialect::V3))]
    }

    /// With the cipher that browsers prefer.
    pub fn https(address: SocketAddr) -> Self {
        Self::Https(address, TLS13_AES_128_GCM_SHA256)
    }

    pub fn download(self, lab: &Lab, file: Stored) -> Result<Download> {
        let path = file.path();
        let pattern = Pattern(file.seed);
        match self {
            Self::Http(address) => download(&lab.client, address, None, &path, pattern, |_| Ok(())),
            // Linux holds its ACKs back while the window would not grow, but not for a reader that waits for more.
            Self::Eager(address) => {
                download(&lab.client, address, None, &path, pattern, |stream| {
                    spiral_sys::tcp::set_low_water(stream, 2 << 20)
                })
            }
            Self::Https(address, suite) => {
                let tls = lab.certificates.client(suite)?.into();
                download(&lab.client, address, Some(tls), &path, pattern, |_| Ok(()))
            }
            Self::Direct => {
                let origin = origin_address(&lab.nodes[file.volume]);
                download(&lab.client, origin, None, &path, pattern, |_| Ok(()))
            }
            Self::Nfs(reader) => reader.download(&lab.client, &path, pattern),
        }
    }

    /// The time is from the first request to the last byte.
    pub fn measure(self, lab: &Lab, files: &[Stored]) -> Result<Sample> {
        let before = lab.server.traffic()?;
        let acks = lab.client.tcp_counter("OutSegs")?;
        let mut result = None;
        let resent = lab.resent_share(|| {
            result =
                Some(at_once(&lab.client, files.len(), |index| self.download(lab, files[index])));
        })?;
        let (downloads, seconds) = result.expect("the work was done")?;
        Ok(Sample {
            bytes: downloads.iter().map(Download::whole).sum::<Result<u64>>()? as f64,
            acks: (lab.client.tcp_counter("OutSegs")? - acks) as f64,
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

/// Makes a file for each seed, on the volumes in turn.
pub fn store_many(lab: &Lab, seeds: Range<u32>, len: u64) -> Result<Vec<Stored>> {
    let create = |(seed, volume): (u32, usize)| {
        Pattern(seed).write(&File::create(lab.volumes[volume].join(seed.to_string()))?, 0..len)?;
        Ok(Stored { volume, seed })
    };
    let files = seeds.zip((0..lab.volumes.len()).cycle()).map(create).collect();
    lab.volumes
        .iter()
        .try_for_each(|volume| anyhow::Ok(rustix::fs::syncfs(File::open(volume)?)?))?;
    files
}

pub fn set_policy(lab: &Lab, files: &[Stored], policy: Policy) -> Result<()> {
    files.iter().try_for_each(|file| Ok(policy.set(&file.open(lab)?)?))
}

/// Waits until new files are like any that a server holds: Spiral assumes less of one that has just changed.
pub fn let_settle() {
    std::thread::sleep(Duration::from_secs(2));
}

/// As [`store`], for the nodes' own nginx, which all serve one copy.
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

/// Leaves the files in the server's memory, or out of it if they are to be `cold`.
pub fn set_cached(lab: &Lab, files: &[Stored], is_cold: bool) -> Result<()> {
    if is_cold {
        return evict(lab, files);
    }
    files.iter().try_for_each(|file| Ok(io::copy(&mut file.open(lab)?, &mut io::sink()).map(drop)?))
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
