//! The keys of the configuration file, and their defaults.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use nbd_proto::handshake::DEFAULT_PORT;
use nbd_proto::layout::Layout;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::{ExportName, Network, Period, RemoteExport, Size, UrlPath};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "absolute")]
    pub run_dir: PathBuf,
    #[serde(deserialize_with = "absolute")]
    pub credentials: PathBuf,
    pub drain_timeout: Period,
    pub agent: Agent,
    #[serde(rename = "volume")]
    pub volumes: Vec<Volume>,
    pub redirector: Redirector,
    pub http: Http,
    pub https: Https,
    pub nfs: Nfs,
    #[serde(rename = "export")]
    pub exports: Vec<Export>,
    pub admin: Admin,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            run_dir: "/run/spiral".into(),
            credentials: "/etc/spiral/credentials".into(),
            drain_timeout: Period::seconds(30),
            agent: Agent::default(),
            volumes: Vec::new(),
            redirector: Redirector::default(),
            http: Http::default(),
            https: Https::default(),
            nfs: Nfs::default(),
            exports: Vec::new(),
            admin: Admin::default(),
        }
    }
}

impl Config {
    pub fn control_socket(&self) -> PathBuf {
        self.run_dir.join(nbd_proto::control::SOCKET_IN_RUN_DIR)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Agent {
    pub listen: SocketAddr,
    pub plain_nbd_from: Vec<Network>,
    #[serde(deserialize_with = "absolute")]
    pub state_dir: PathBuf,
    pub saved_versions: Size,
    pub offload: bool,
    #[serde(rename = "disk")]
    pub disks: Vec<Disk>,
}

impl Default for Agent {
    fn default() -> Self {
        Self {
            listen: (Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into(),
            plain_nbd_from: Vec::new(),
            state_dir: "/var/lib/spiral".into(),
            saved_versions: Size(256 << 20),
            offload: true,
            disks: Vec::new(),
        }
    }
}

/// An image file or block device that a node exports.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Disk {
    pub name: ExportName,
    #[serde(deserialize_with = "absolute")]
    pub path: PathBuf,
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Volume {
    #[serde(deserialize_with = "absolute")]
    pub mount: PathBuf,
    pub members: Vec<RemoteExport>,
    #[serde(default, deserialize_with = "stripe")]
    pub stripe: Option<Size>,
    #[serde(default)]
    pub read_only: bool,
    #[serde(default)]
    pub options: String,
    #[serde(default)]
    pub driver: Driver,
    #[serde(default = "node_timeout")]
    pub node_timeout: Period,
}

impl Volume {
    pub fn new(mount: PathBuf, members: Vec<RemoteExport>) -> Self {
        let (options, driver) = Default::default();
        Self {
            mount,
            members,
            stripe: None,
            read_only: false,
            options,
            driver,
            node_timeout: node_timeout(),
        }
    }
}

/// How a volume becomes a block device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Driver {
    /// nbd if the kernel has it, else fuse
    #[default]
    Auto,
    /// The kernel's nbd driver
    Nbd,
    /// A loop device on a FUSE file
    Fuse,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Redirector {
    pub ports: Vec<NonZeroU16>,
    pub threshold: Size,
    pub capture_buffer: Size,
    pub retry_blocked_after: Period,
    pub offload: bool,
}

impl Default for Redirector {
    fn default() -> Self {
        Self {
            ports: Vec::new(),
            threshold: Size(128 << 10),
            capture_buffer: Size(256 << 20),
            retry_blocked_after: Period::seconds(30),
            offload: true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub listen: Vec<SocketAddr>,
    pub third_party: bool,
    /// `-` is standard output.
    pub access_log: Option<PathBuf>,
    pub max_connections: NonZeroUsize,
    pub max_header: Size,
    pub idle_timeout: Period,
    pub send_timeout: Period,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            listen: vec![(Ipv6Addr::UNSPECIFIED, 8080).into()],
            third_party: true,
            access_log: None,
            max_connections: const { NonZeroUsize::new(16_384).unwrap() },
            max_header: Size(16 << 10),
            idle_timeout: Period::seconds(30),
            send_timeout: Period::seconds(60),
        }
    }
}

/// All else is as for HTTP.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Https {
    /// `None` is port 8443, if there is a certificate.
    pub listen: Option<Vec<SocketAddr>>,
    #[serde(deserialize_with = "some_absolute")]
    pub certificate: Option<PathBuf>,
    #[serde(deserialize_with = "some_absolute")]
    pub key: Option<PathBuf>,
    #[serde(deserialize_with = "key_update_after")]
    pub key_update_after: Size,
}

impl Default for Https {
    fn default() -> Self {
        Self { listen: None, certificate: None, key: None, key_update_after: Size(128 << 30) }
    }
}

impl Https {
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let default = self.certificate.iter().map(|_| (Ipv6Addr::UNSPECIFIED, 8443).into());
        self.listen.clone().unwrap_or(default.collect())
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nfs {
    pub listen: Vec<SocketAddr>,
    pub udp: bool,
    pub portmapper: bool,
    #[serde(deserialize_with = "absolute")]
    pub state_dir: PathBuf,
    pub third_party: bool,
    pub threshold: Size,
    pub udp_threshold: Size,
    #[serde(deserialize_with = "lease")]
    pub lease: Period,
    pub max_connections: NonZeroUsize,
    pub send_timeout: Period,
}

impl Default for Nfs {
    fn default() -> Self {
        Self {
            listen: vec![(Ipv6Addr::UNSPECIFIED, 2049).into()],
            udp: false,
            portmapper: true,
            state_dir: "/var/lib/spiral".into(),
            third_party: true,
            threshold: Size(64 << 10),
            udp_threshold: Size(32 << 10),
            lease: Period::seconds(30),
            max_connections: const { NonZeroUsize::new(1024).unwrap() },
            send_timeout: Period::seconds(60),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub listen: SocketAddr,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9753).into() }
    }
}

/// A directory that clients may use.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    pub path: UrlPath,
    #[serde(deserialize_with = "absolute")]
    pub dir: PathBuf,
    #[serde(default)]
    pub listing: bool,
    #[serde(default = "index")]
    pub index: Vec<String>,
    #[serde(default)]
    pub http: Option<bool>,
    /// The first rule that names a client applies to it.
    #[serde(default)]
    pub nfs: Vec<NfsRule>,
}

impl Export {
    pub fn new(path: UrlPath, dir: PathBuf) -> Self {
        Self { path, dir, listing: false, index: index(), http: None, nfs: Vec::new() }
    }

    /// HTTP knows no users, so an NFS export's files are not served over it unless that is asked for.
    pub fn is_for_http(&self) -> bool {
        self.http.unwrap_or(self.nfs.is_empty())
    }
}

/// What some NFS clients may do with an export.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NfsRule {
    #[serde(deserialize_with = "some_networks")]
    pub clients: Vec<Network>,
    #[serde(default)]
    pub writable: bool,
    #[serde(default)]
    pub squash: Squash,
    #[serde(default = "nobody", deserialize_with = "id")]
    pub anonymous_uid: u32,
    #[serde(default = "nobody", deserialize_with = "id")]
    pub anonymous_gid: u32,
    #[serde(default = "yes")]
    pub privileged_port: bool,
}

impl NfsRule {
    pub fn new(clients: Vec<Network>) -> Self {
        Self {
            clients,
            writable: false,
            squash: Squash::Root,
            anonymous_uid: nobody(),
            anonymous_gid: nobody(),
            privileged_port: true,
        }
    }
}

/// Which of a client's users act as the anonymous one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Squash {
    #[default]
    Root,
    All,
    None,
}

fn nobody() -> u32 {
    65_534
}

fn yes() -> bool {
    true
}

fn id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    Some(u32::deserialize(deserializer)?)
        .filter(|id| *id != u32::MAX)
        .ok_or(D::Error::custom("4294967295 is no user's or group's id"))
}

fn lease<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Period, D::Error> {
    Some(Period::deserialize(deserializer)?)
        .filter(|Period(time)| time.subsec_millis() == 0 && time.as_secs() <= 3600)
        .ok_or(D::Error::custom("a lease is a whole number of seconds, and at most an hour"))
}

fn some_networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Network>, D::Error> {
    Some(Vec::deserialize(deserializer)?).filter(|networks| !networks.is_empty()).ok_or(
        D::Error::custom(
            "name at least one address or network; [\"0.0.0.0/0\", \"::/0\"] is everyone",
        ),
    )
}

fn index() -> Vec<String> {
    vec!["index.html".into()]
}

fn node_timeout() -> Period {
    Period::seconds(120)
}

/// A relative path would depend on where a daemon happens to be started.
fn absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let path = PathBuf::deserialize(deserializer)?;
    if path.is_absolute() {
        Ok(path)
    } else {
        Err(D::Error::custom(format!("{path:?} must be an absolute path")))
    }
}

fn some_absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
    absolute(deserializer).map(Some)
}

fn key_update_after<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
    Some(Size::deserialize(deserializer)?)
        .filter(|size| (1 << 20..=128 << 30).contains(&size.0))
        .ok_or(D::Error::custom("a key covers from 1MiB to 128GiB"))
}

fn stripe<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Size>, D::Error> {
    let size = Size::deserialize(deserializer)?;
    Layout::striped(1, size.0).map(|_| Some(size)).map_err(D::Error::custom)
}
