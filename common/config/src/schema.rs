//! The keys of the configuration file, and their defaults.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use nbd_proto::handshake::DEFAULT_PORT;
use nbd_proto::layout::Layout;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::{
    Access, Bucket, Charset, EtagKind, ExportName, HeaderRule, HostName, Journal, NamePattern,
    NamedCertificate, Network, NfsRule, ObjectRule, Origin, PerClient, Period, RemoteExport, S3,
    Size, TypeRule, UrlPath,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "absolute")]
    pub run_dir: PathBuf,
    #[serde(deserialize_with = "absolute")]
    pub credentials: PathBuf,
    pub drain_timeout: Period,
    pub handover_timeout: Period,
    pub agent: Agent,
    pub attach: Attach,
    #[serde(rename = "volume")]
    pub volumes: Vec<Volume>,
    pub redirector: Redirector,
    pub http: Http,
    pub https: Https,
    pub s3: S3,
    pub nfs: Nfs,
    #[serde(rename = "export")]
    pub exports: Vec<Export>,
    pub objects: Objects,
    pub journal: Journal,
    pub admin: Admin,
    pub registrar: Registrar,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            run_dir: "/run/spiral".into(),
            credentials: "/etc/spiral/credentials".into(),
            drain_timeout: Period::seconds(30),
            handover_timeout: Period::seconds(12 * 3600),
            agent: Agent::default(),
            attach: Attach::default(),
            volumes: Vec::new(),
            redirector: Redirector::default(),
            http: Http::default(),
            https: Https::default(),
            s3: S3::default(),
            nfs: Nfs::default(),
            exports: Vec::new(),
            objects: Objects::default(),
            journal: Journal::default(),
            admin: Admin::default(),
            registrar: Registrar::default(),
        }
    }
}

impl Config {
    pub fn is_for_nfs(&self) -> bool {
        self.exports.iter().any(|export| !export.nfs.is_empty()) || !self.objects.rules.is_empty()
    }

    pub fn is_for_http(&self) -> bool {
        self.exports.iter().any(Export::is_for_http)
            || self.objects.is_for_http()
            || self.has_bucket()
    }

    pub fn has_bucket(&self) -> bool {
        self.exports.iter().any(|export| export.s3.is_some())
    }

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
    pub checksums: bool,
    pub borrow: bool,
    pub offload: bool,
    pub workers: Option<NonZeroUsize>,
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
            checksums: true,
            borrow: false,
            offload: true,
            workers: None,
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
    #[serde(default, deserialize_with = "some_absolute")]
    pub commit_log: Option<PathBuf>,
    #[serde(default = "commit_log_size")]
    pub commit_log_size: Size,
}

impl Disk {
    pub fn new(name: ExportName, path: PathBuf) -> Self {
        Self { name, path, read_only: false, commit_log: None, commit_log_size: commit_log_size() }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Attach {
    #[serde(deserialize_with = "absolute")]
    pub state_dir: PathBuf,
}

impl Default for Attach {
    fn default() -> Self {
        // Attach runs as root, so it keeps out of the directory that the unprivileged daemons own.
        Self { state_dir: "/var/lib/spiral-attach".into() }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Volume {
    #[serde(deserialize_with = "absolute")]
    pub mount: PathBuf,
    pub members: Vec<RemoteExport>,
    #[serde(default, deserialize_with = "stripe")]
    pub stripe: Option<Size>,
    /// How many of the members in a row hold the same bytes, when the volume is formatted.
    #[serde(default = "one_copy", deserialize_with = "copies")]
    pub copies: u8,
    /// How fast each mirror set is rebuilt or scrubbed, in bytes a second.
    #[serde(default = "rebuild_rate", deserialize_with = "rate")]
    pub rebuild_rate: Size,
    /// The time from the end of one scrub to the start of the next.
    #[serde(default = "scrub_every", deserialize_with = "period_or_never")]
    pub scrub_every: Option<Period>,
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
    pub const MAX_COPIES: u8 = 3;

    pub fn new(mount: PathBuf, members: Vec<RemoteExport>) -> Self {
        Self {
            mount,
            members,
            stripe: None,
            copies: one_copy(),
            rebuild_rate: rebuild_rate(),
            scrub_every: scrub_every(),
            read_only: false,
            options: Default::default(),
            driver: Default::default(),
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
    pub read_ahead: Size,
    pub ebpf: bool,
    pub thin_acks: bool,
    pub loan_threshold: Size,
    pub xdp: bool,
    pub capture_buffer: Size,
    pub retry_blocked_after: Period,
    pub offload: bool,
    pub workers: Option<NonZeroUsize>,
}

impl Default for Redirector {
    fn default() -> Self {
        Self {
            ports: Vec::new(),
            threshold: Size(64 << 10),
            read_ahead: Size(8 << 30),
            ebpf: true,
            thin_acks: true,
            loan_threshold: Size(1 << 20),
            xdp: true,
            capture_buffer: Size(256 << 20),
            retry_blocked_after: Period::seconds(30),
            offload: true,
            workers: None,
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
    pub per_client: PerClient,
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
            per_client: PerClient::default(),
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
    #[serde(rename = "host")]
    pub hosts: Vec<NamedCertificate>,
    /// Whether plain HTTP sends its clients here.
    pub redirect: bool,
    /// The port that such a redirect names. The default is the first that is listened on.
    pub public_port: Option<NonZeroU16>,
}

impl Default for Https {
    fn default() -> Self {
        Self {
            listen: None,
            certificate: None,
            key: None,
            key_update_after: Size(128 << 30),
            hosts: Vec::new(),
            redirect: false,
            public_port: None,
        }
    }
}

impl Https {
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let has_certificate = self.certificate.is_some() || !self.hosts.is_empty();
        let default = has_certificate.then_some((Ipv6Addr::UNSPECIFIED, 8443).into());
        self.listen.clone().unwrap_or(default.into_iter().collect())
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
    pub async_workers: NonZeroU16,
    pub async_queue: NonZeroU16,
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
            threshold: Size(32 << 10),
            udp_threshold: Size(32 << 10),
            lease: Period::seconds(30),
            async_workers: const { NonZeroU16::new(128).unwrap() },
            async_queue: const { NonZeroU16::new(1024).unwrap() },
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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Registrar {
    pub listen: SocketAddr,
    /// The folder with the key that signs credentials, and the list of nodes that have joined.
    #[serde(deserialize_with = "absolute")]
    pub authority: PathBuf,
}

impl Default for Registrar {
    fn default() -> Self {
        Self {
            listen: (Ipv6Addr::UNSPECIFIED, 10_811).into(),
            authority: "/etc/spiral/authority".into(),
        }
    }
}

/// The store of pathless objects. It runs if it has a rule.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Objects {
    #[serde(deserialize_with = "all_absolute")]
    pub volumes: Vec<PathBuf>,
    pub group: Option<String>,
    pub http_path: UrlPath,
    #[serde(rename = "rule")]
    pub rules: Vec<ObjectRule>,
}

impl Default for Objects {
    fn default() -> Self {
        Self {
            volumes: Vec::new(),
            group: None,
            http_path: "/objects".parse().expect("a path"),
            rules: Vec::new(),
        }
    }
}

impl Objects {
    pub fn is_for_http(&self) -> bool {
        self.rules.iter().any(|rule| rule.http)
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
    /// Over HTTP it is served only under these names. With none, it is served under all.
    #[serde(default)]
    pub hosts: Vec<HostName>,
    /// Of the rules for one field, and of those for types, the last that matches applies.
    #[serde(default)]
    pub headers: Vec<HeaderRule>,
    #[serde(default)]
    pub types: Vec<TypeRule>,
    #[serde(default)]
    pub charset: Charset,
    #[serde(default)]
    pub cors: Vec<Origin>,
    #[serde(default)]
    pub etag: EtagKind,
    #[serde(default)]
    pub hide: Vec<NamePattern>,
    /// The other directories that symbolic links may lead into.
    #[serde(default, deserialize_with = "all_absolute")]
    pub links_into: Vec<PathBuf>,
    #[serde(default)]
    pub access: Access,
    #[serde(default)]
    pub uploads: crate::Uploads,
    #[serde(default)]
    pub s3: Option<Bucket>,
    /// The first rule that names a client applies to it.
    #[serde(default)]
    pub nfs: Vec<NfsRule>,
}

impl Export {
    pub fn new(path: UrlPath, dir: PathBuf) -> Self {
        Self {
            path,
            dir,
            listing: false,
            index: index(),
            http: None,
            hosts: Vec::new(),
            headers: Vec::new(),
            types: Vec::new(),
            charset: Charset::default(),
            cors: Vec::new(),
            etag: EtagKind::default(),
            hide: Vec::new(),
            links_into: Vec::new(),
            access: Access::default(),
            uploads: crate::Uploads::default(),
            s3: None,
            nfs: Vec::new(),
        }
    }

    /// Whether any client of HTTP or S3 may write to it.
    pub fn takes_uploads(&self) -> bool {
        self.is_for_http() && self.uploads.has_secrets()
            || self.s3.as_ref().is_some_and(|s3| !s3.writers.is_empty())
    }

    /// The rules for NFS and the keys for S3 mean nothing to HTTP, so such an export is not served over it unless that is asked for.
    pub fn is_for_http(&self) -> bool {
        self.http.unwrap_or(self.nfs.is_empty() && self.s3.is_none())
    }
}

fn lease<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Period, D::Error> {
    Some(Period::deserialize(deserializer)?)
        .filter(|Period(time)| time.subsec_millis() == 0 && time.as_secs() <= 3600)
        .ok_or(D::Error::custom("a lease is a whole number of seconds, and at most an hour"))
}

fn index() -> Vec<String> {
    vec!["index.html".into()]
}

fn commit_log_size() -> Size {
    Size(64 << 20)
}

fn one_copy() -> u8 {
    1
}

fn copies<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    let copies = u8::try_from(i64::deserialize(deserializer)?).ok();
    copies
        .filter(|copies| (1..=Volume::MAX_COPIES).contains(copies))
        .ok_or(D::Error::custom("a volume has 1, 2 or 3 copies"))
}

fn rebuild_rate() -> Size {
    Size(100 << 20)
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
    Some(Size::deserialize(deserializer)?)
        .filter(|size| size.0 >= 1 << 20)
        .ok_or(D::Error::custom("the rate is in bytes a second, and at least 1MiB"))
}

fn scrub_every() -> Option<Period> {
    Some(Period::seconds(30 * 24 * 3600))
}

fn period_or_never<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Period>, D::Error> {
    match String::deserialize(deserializer)? {
        text if text == "never" => Ok(None),
        text => {
            text.parse().map(Some).map_err(|why| D::Error::custom(format!("{why}, or \"never\"")))
        }
    }
}

fn node_timeout() -> Period {
    Period::seconds(120)
}

/// A relative path would depend on where a daemon happens to be started.
pub(crate) fn absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let path = PathBuf::deserialize(deserializer)?;
    if path.is_absolute() {
        Ok(path)
    } else {
        Err(D::Error::custom(format!("{path:?} must be an absolute path")))
    }
}

fn all_absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    struct Absolute(#[serde(deserialize_with = "absolute")] PathBuf);
    Ok(Vec::deserialize(deserializer)?.into_iter().map(|Absolute(path)| path).collect())
}

pub(crate) fn some_absolute<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<PathBuf>, D::Error> {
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
