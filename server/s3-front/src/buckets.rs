//! The exports that are buckets, and the keys that open them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use spiral_config::{BucketName, Export, HostName, S3};
use spiral_http_core::networks::{WRONG_NETWORK, describe_clients};
use spiral_http_core::response::{Failure, Status};
use spiral_http_core::secrets;
use spiral_http_core::site::Site;
use tracing::info;

use crate::Error;

pub struct Buckets {
    by_name: BTreeMap<Vec<u8>, Arc<Bucket>>,
    /// The secret of each key's id.
    secrets: HashMap<String, String>,
    domain: Option<HostName>,
}

pub struct Bucket {
    pub name: String,
    pub site: Arc<Site>,
    /// The ids of its keys.
    keys: HashSet<String>,
    is_anonymous: bool,
}

pub struct Caller {
    pub peer: IpAddr,
    /// The id of the key with which the request is validly signed.
    pub key: Option<String>,
}

impl Buckets {
    /// It may block.
    pub fn check<'a>(
        sites: impl IntoIterator<Item = &'a Arc<Site>>,
        config: &S3,
    ) -> Result<Self, Error> {
        let mut buckets = Self {
            by_name: BTreeMap::new(),
            secrets: HashMap::new(),
            domain: config.domain.clone(),
        };
        for site in sites {
            let Some(table) = &site.export.s3 else { continue };
            let failed = |why: &str| Error::Bucket(site.export.path.to_string(), why.into());
            let by_path = || site.export.path.segments().join("/").parse::<BucketName>();
            let name = table.bucket.clone().map_or_else(by_path, Ok);
            let name = name.map_err(|why| failed(&format!("{why}, in s3.bucket")))?;
            if table.keys.is_none() && !table.anonymous {
                return Err(failed("nobody could read it; give s3.keys, or s3.anonymous = true"));
            }
            let read = |path| secrets::read(path, "a key's id, a space, and a secret");
            let mut keys = HashSet::new();
            for [id, secret] in table.keys.as_deref().map(read).transpose()?.unwrap_or_default() {
                if *buckets.secrets.entry(id.clone()).or_insert_with(|| secret.clone()) != secret {
                    return Err(failed(
                        "one of its keys has the id of another, with another secret",
                    ));
                }
                keys.insert(id);
            }
            let name = name.as_str().to_owned();
            let bucket = Bucket { name, site: site.clone(), keys, is_anonymous: table.anonymous };
            if buckets.by_name.insert(bucket.name.clone().into(), Arc::new(bucket)).is_some() {
                return Err(failed("an earlier bucket has its name"));
            }
        }
        Ok(buckets)
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn log_readers(&self) {
        for bucket in self.iter() {
            let clients = describe_clients(&bucket.site.export.access);
            let means = if bucket.is_anonymous { "" } else { " with one of its keys" };
            info!("the bucket {} may be read over S3 by {clients}{means}", bucket.name);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.by_name.values()
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&Arc<Bucket>> {
        self.by_name.get(name)
    }

    /// The export whose settings hold for a bucket of this name.
    pub(crate) fn export_of(&self, name: &[u8]) -> Option<&Export> {
        self.get(name).map(|bucket| &bucket.site.export)
    }

    pub(crate) fn secret(&self, id: &str) -> Option<&str> {
        self.secrets.get(id).map(String::as_str)
    }

    pub(crate) fn named_by_host<'a>(&self, host: &'a str) -> Option<&'a str> {
        host.strip_suffix(self.domain.as_ref()?.as_str())?.strip_suffix('.')
    }
}

impl Bucket {
    pub fn admit(&self, caller: &Caller) -> Result<(), Failure> {
        if !self.site.export.access.admits(caller.peer) {
            Err(WRONG_NETWORK)
        } else if self.is_anonymous || self.has_key(caller) {
            Ok(())
        } else {
            Err((Status::FORBIDDEN, "This bucket needs a signature with one of its keys."))
        }
    }

    pub fn has_key(&self, caller: &Caller) -> bool {
        caller.key.as_ref().is_some_and(|id| self.keys.contains(id))
    }
}
