//! The keys that say how an export is served over HTTP and S3, and to whom.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::schema::{absolute, some_absolute};
use crate::{BucketName, HostName, Network, Period, Size};

/// The folder at the top of an export in which uploads wait. No protocol shows it.
pub const UPLOADS_FOLDER: &str = ".spiral-uploads";
const S3_PORT: u16 = 9000;
/// At less, one packet takes so long that the redirector would take the transfer for stalled.
const MIN_BANDWIDTH: u64 = 16 << 10;

/// Who may read an export over HTTP. The default is anyone.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    /// No other address is served, whatever it shows. This holds for S3 too.
    pub clients: Option<Vec<Network>>,
    /// With this file or the next, a request needs a token or a signature.
    #[serde(deserialize_with = "some_absolute")]
    pub tokens: Option<PathBuf>,
    #[serde(deserialize_with = "some_absolute")]
    pub signing_keys: Option<PathBuf>,
    /// These addresses need neither.
    pub trusted: Vec<Network>,
}

impl Access {
    pub fn admits(&self, client: IpAddr) -> bool {
        self.clients.as_ref().is_none_or(|networks| Network::any_contains(networks, client))
    }

    /// Whether any client has to show a token or a signature.
    pub fn has_secrets(&self) -> bool {
        self.tokens.is_some() || self.signing_keys.is_some()
    }
}

/// Who may write an export over HTTP. The default is nobody.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Uploads {
    #[serde(deserialize_with = "some_absolute")]
    pub tokens: Option<PathBuf>,
    #[serde(deserialize_with = "some_absolute")]
    pub signing_keys: Option<PathBuf>,
}

impl Uploads {
    pub fn has_secrets(&self) -> bool {
        self.tokens.is_some() || self.signing_keys.is_some()
    }
}

/// What an entity tag is made of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum EtagKind {
    /// It outlasts a hard link, chmod or rename
    #[default]
    Stable,
    /// It changes with anything that is done to the file
    ChangeTime,
    /// It is equal on all origins whose copies have one size and modification time
    Portable,
}

/// An export as a bucket of the S3 API.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Bucket {
    /// The default is the export's path, without its slash.
    pub bucket: Option<BucketName>,
    /// A file with a key's id and its secret on each line.
    #[serde(deserialize_with = "some_absolute")]
    pub keys: Option<PathBuf>,
    pub anonymous: bool,
    /// Which of the keys may write, and where. The default is none.
    pub writers: Vec<Writer>,
    /// Whether it is no bucket itself, but holds those that its writers make.
    pub parent: bool,
}

/// The right of one of a bucket's keys to write and delete.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Writer {
    /// The key's id.
    pub key: String,
    /// Only the objects whose keys begin with this.
    #[serde(default)]
    pub prefix: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct S3 {
    /// `None` is port 9000, if there is a bucket.
    pub listen: Option<Vec<SocketAddr>>,
    pub https_listen: Vec<SocketAddr>,
    /// Requests to `BUCKET.DOMAIN` name their bucket by the host.
    pub domain: Option<HostName>,
    /// How many unfinished uploads in parts a bucket may have.
    pub max_uploads: NonZeroUsize,
    /// Such an upload is removed when no part has come for this long.
    pub upload_expiry: Period,
}

impl Default for S3 {
    fn default() -> Self {
        Self {
            listen: None,
            https_listen: Vec::new(),
            domain: None,
            max_uploads: const { NonZeroUsize::new(1000).unwrap() },
            upload_expiry: Period::seconds(7 * 24 * 3600),
        }
    }
}

impl S3 {
    /// The addresses without TLS. Whoever has asked for TLS gets none by default.
    pub fn addresses(&self, has_bucket: bool) -> Vec<SocketAddr> {
        let is_implied = has_bucket && self.https_listen.is_empty();
        let default = is_implied.then_some((Ipv6Addr::UNSPECIFIED, S3_PORT).into());
        self.listen.clone().unwrap_or(default.into_iter().collect())
    }
}

/// What one IPv4 address, or one IPv6 /64, may take. The default is no limit.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PerClient {
    pub connections: Option<NonZeroU32>,
    /// In a second, and at once after a pause.
    pub requests: Option<NonZeroU32>,
    /// In bytes a second, over all its connections.
    #[serde(deserialize_with = "bandwidth")]
    pub bandwidth: Option<Size>,
    pub exempt: Vec<Network>,
}

/// The certificate for clients that ask for one of these names.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedCertificate {
    pub names: Vec<HostName>,
    #[serde(deserialize_with = "absolute")]
    pub certificate: PathBuf,
    #[serde(default, deserialize_with = "some_absolute")]
    pub key: Option<PathBuf>,
}

fn bandwidth<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Size>, D::Error> {
    let size = Size::deserialize(deserializer)?;
    if size.0 < MIN_BANDWIDTH {
        return Err(D::Error::custom("the bandwidth is in bytes a second, and at least 16KiB"));
    }
    Ok(Some(size))
}
