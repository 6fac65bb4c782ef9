//! The exports that are buckets, and the keys that open them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use spiral_config::{BucketName, Export, S3, Writer};
use spiral_http_core::networks::{WRONG_NETWORK, describe_clients};
use spiral_http_core::response::{Failure, Status};
use spiral_http_core::secrets;
use spiral_http_core::site::Site;
use spiral_http_core::writing::Root;
use spiral_run_dir::home::Home;
use tracing::{info, warn};

use crate::address::Location;
use crate::error::S3Error;
use crate::parent::Parent;
use crate::{Error, multipart};

pub struct Buckets {
    by_name: BTreeMap<Vec<u8>, Arc<Bucket>>,
    pub(crate) parent: Option<Arc<Parent>>,
    /// The secret of each key's id.
    secrets: HashMap<String, String>,
    pub(crate) config: S3,
}

pub struct Bucket {
    pub name: String,
    pub site: Arc<Site>,
    /// When a client has made it, if one has.
    pub made: Option<SystemTime>,
    /// The ids of its keys.
    keys: HashSet<String>,
    writers: Vec<Writer>,
    is_anonymous: bool,
}

#[derive(Clone)]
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
            parent: None,
            secrets: HashMap::new(),
            config: config.clone(),
        };
        for site in sites {
            if let Some(table) = &site.export.s3 {
                buckets.add(site, table)?;
            }
        }
        Ok(buckets)
    }

    pub fn upload_expiry(&self) -> Duration {
        self.config.upload_expiry.0
    }

    /// Removes the uploads in parts that have been given up. It may block.
    pub fn expire_uploads(&self) {
        let parent =
            self.parent.as_ref().filter(|parent| parent.0.site.home_of(&[]).is_answering());
        let made = parent.and_then(|parent| parent.all().ok()).unwrap_or_default();
        for bucket in self.iter().chain(&made).filter(|bucket| !bucket.writers.is_empty()) {
            for home in bucket.site.homes().filter(|home| home.is_answering()) {
                let root = Root::open(&bucket.site, home).map_err(S3Error::from);
                if let Err(S3Error(_, _, why)) =
                    root.and_then(|root| multipart::expire(&root, self.upload_expiry()))
                {
                    warn!("cannot remove the old uploads of the bucket {}: {why}", bucket.name);
                }
            }
        }
    }

    fn add(&mut self, site: &Arc<Site>, table: &spiral_config::Bucket) -> Result<(), Error> {
        let failed = |why: &str| Error::Bucket(site.export.path.to_string(), why.into());
        let name = match table.parent {
            true if table.bucket.is_some()
                || table.writers.iter().any(|writer| !writer.prefix.is_empty()) =>
            {
                return Err(failed("a parent takes neither s3.bucket nor a writer's prefix"));
            }
            true => site.export.path.to_string(),
            false => {
                let by_path = || site.export.path.segments().join("/").parse::<BucketName>();
                let name = table.bucket.clone().map_or_else(by_path, Ok);
                name.map_err(|why| failed(&format!("{why}, in s3.bucket")))?.as_str().into()
            }
        };
        if table.keys.is_none() && !table.anonymous {
            return Err(failed("nobody could read it; give s3.keys, or s3.anonymous = true"));
        }
        let read = |path| secrets::read(path, "a key's id, a space, and a secret");
        let mut keys = HashSet::new();
        for [id, secret] in table.keys.as_deref().map(read).transpose()?.unwrap_or_default() {
            if *self.secrets.entry(id.clone()).or_insert_with(|| secret.clone()) != secret {
                return Err(failed("one of its keys has the id of another, with another secret"));
            }
            keys.insert(id);
        }
        // A key that is taken out of the file must stop working at once, so this is no error.
        for writer in table.writers.iter().filter(|writer| !keys.contains(&writer.key)) {
            warn!(
                "the writer {:?} of {} is none of its s3.keys, and cannot write",
                writer.key, site.export.path
            );
        }
        let writers = table.writers.clone();
        let bucket = Bucket {
            name,
            site: site.clone(),
            made: None,
            keys,
            writers,
            is_anonymous: table.anonymous,
        };
        let clash = match table.parent {
            true => self
                .parent
                .replace(Parent(bucket).into())
                .map(|_| "an earlier export is the parent"),
            false => self
                .by_name
                .insert(bucket.name.clone().into(), bucket.into())
                .map(|_| "an earlier bucket has its name"),
        };
        clash.map_or(Ok(()), |why| Err(failed(why)))
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty() && self.parent.is_none()
    }

    pub fn log_readers(&self) {
        for bucket in self.iter() {
            let clients = describe_clients(&bucket.site.export.access);
            let means = if bucket.is_anonymous { "" } else { " with one of its keys" };
            info!("the bucket {} may be read over S3 by {clients}{means}", bucket.name);
            for Writer { key, prefix } in &bucket.writers {
                info!(
                    "the bucket {} may be written with the key {key:?}, under {prefix:?}",
                    bucket.name
                );
            }
        }
        if let Some(Parent(parent)) = self.parent.as_deref() {
            let keys: Vec<_> = parent.writers.iter().map(|writer| &writer.key).collect();
            info!(
                "buckets may be made in {} with the keys {keys:?}",
                parent.site.export.dir.display()
            );
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.by_name.values()
    }

    /// A bucket of the configuration hides one with its name that a client has made.
    pub(crate) async fn find(&self, name: &[u8]) -> Result<Option<Arc<Bucket>>, S3Error> {
        match (self.by_name.get(name), self.parent.clone(), String::from_utf8(name.into())) {
            (None, Some(parent), Ok(name)) => parent.run(move |parent| parent.find(&name)).await,
            (found, ..) => Ok(found.cloned()),
        }
    }

    /// The export whose settings hold for a bucket of this name.
    pub(crate) fn export_of(&self, name: &[u8]) -> Option<&Export> {
        let bucket = self
            .by_name
            .get(name)
            .map(Arc::as_ref)
            .or(self.parent.as_ref().map(|parent| &parent.0));
        bucket.map(|bucket| &bucket.site.export)
    }

    pub(crate) fn secret(&self, id: &str) -> Option<&str> {
        self.secrets.get(id).map(String::as_str)
    }

    pub(crate) fn named_by_host<'a>(&self, host: &'a str) -> Option<&'a str> {
        host.strip_suffix(self.config.domain.as_ref()?.as_str())?.strip_suffix('.')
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

    /// Fails unless the caller may write somewhere in it.
    pub fn require_writer(&self, caller: &Caller) -> Result<(), S3Error> {
        self.prefixes_of(caller)
            .next()
            .map(drop)
            .ok_or(S3Error::denied("This needs a key that is among the bucket's s3.writers."))
    }

    /// Fails unless the caller may write and delete the object with this key.
    pub fn require_right_to(&self, caller: &Caller, key: &[u8]) -> Result<(), S3Error> {
        self.require_writer(caller)?;
        let is_covered = self.prefixes_of(caller).any(|prefix| key.starts_with(prefix.as_bytes()));
        is_covered.then_some(()).ok_or(S3Error::denied("This key may not write under this prefix."))
    }

    pub fn home_of(&self, key: &[u8]) -> &Home {
        self.site.home_of(&Location::of(key).map(|location| location.names).unwrap_or_default())
    }

    pub fn created(&self) -> SystemTime {
        self.made.unwrap_or(UNIX_EPOCH)
    }

    pub fn is_owned_by(&self, id: &str) -> bool {
        self.made.is_some() && self.keys.contains(id)
    }

    /// A bucket in this parent. Its owner has those rights there that it has here.
    pub fn made(&self, name: &str, site: Site, owner: &str, time: SystemTime) -> Self {
        Self {
            name: name.into(),
            site: site.into(),
            made: Some(time),
            keys: self.keys.get(owner).cloned().into_iter().collect(),
            writers: self.writers.iter().filter(|writer| writer.key == owner).cloned().collect(),
            is_anonymous: self.is_anonymous,
        }
    }

    fn prefixes_of(&self, caller: &Caller) -> impl Iterator<Item = &str> {
        let is_admitted = self.has_key(caller) && self.site.export.access.admits(caller.peer);
        let own = self
            .writers
            .iter()
            .filter(move |writer| is_admitted && caller.key.as_ref() == Some(&writer.key));
        own.map(|writer| writer.prefix.as_str())
    }
}
