//! What is served, and to whom: all that a reload replaces at once.

use std::num::NonZeroU16;
use std::sync::Arc;

use spiral_config::{Config, HostName, PerClient, UrlPath};
use spiral_objects::Store;
use tracing::info;

use crate::matching::{is_for_host, precedence};
use crate::s3::Buckets;
use crate::site::Site;
use crate::{Error, access};

pub struct Exports {
    /// Those for HTTP, in such an order that the first match is the right one.
    sites: Vec<Arc<Site>>,
    pub(crate) objects: Option<(UrlPath, Store)>,
    pub(crate) buckets: Buckets,
    pub(crate) limits: PerClient,
    /// Until an export has signing keys, no name in a path is special.
    pub(crate) takes_signatures: bool,
    /// Whether plain HTTP sends its clients to HTTPS.
    pub(crate) redirects: bool,
    pub(crate) public_port: Option<u16>,
}

impl Exports {
    /// Those that are for HTTP or S3. It may block.
    pub fn check(config: &Config) -> Result<Self, Error> {
        let https = &config.https;
        if https.redirect && https.public_port.is_none() && https.addresses().is_empty() {
            return Err(Error::NoRedirect);
        }
        let served =
            config.exports.iter().filter(|export| export.is_for_http() || export.s3.is_some());
        let mut sites: Vec<_> = served
            .map(|export| Site::check(export, config).map(Arc::new))
            .collect::<Result<_, _>>()?;
        let buckets = Buckets::check(&sites, &config.s3)?;
        sites.retain(|site| site.export.is_for_http());
        for (index, Site { export, .. }) in sites.iter().map(Arc::as_ref).enumerate() {
            let is_same = |earlier: &Arc<Site>| {
                (&earlier.export.path, &earlier.export.hosts) == (&export.path, &export.hosts)
            };
            if sites[..index].iter().any(is_same) {
                return Err(Error::SamePath(export.path.segments().join("/")));
            }
        }
        sites.sort_by_key(|site| precedence(&site.export));
        let store = config.objects.is_for_http().then(|| Store::new(config)).transpose()?;
        Ok(Self {
            takes_signatures: sites.iter().any(|site| site.export.access.signing_keys.is_some()),
            sites,
            objects: store.map(|store| (config.objects.http_path.clone(), store)),
            buckets,
            limits: config.http.per_client.clone(),
            redirects: https.redirect,
            public_port: https.public_port.map(NonZeroU16::get),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sites.is_empty() && self.objects.is_none() && self.buckets.is_empty()
    }

    pub(crate) fn for_host(&self, host: &str) -> impl Iterator<Item = &Arc<Site>> {
        self.sites.iter().filter(move |site| is_for_host(&site.export, host))
    }

    pub(crate) fn log_readers(&self) {
        for Site { export, .. } in self.sites.iter().map(Arc::as_ref) {
            let hosts: Vec<_> = export.hosts.iter().map(HostName::as_str).collect();
            let on = if hosts.is_empty() { "" } else { " on " };
            let readers = access::describe(&export.access);
            info!("{}{on}{} may be read over HTTP by {readers}", export.path, hosts.join(", "));
        }
        self.buckets.log_readers();
    }
}
