//! What is served, and to whom: all that a reload replaces at once.

use spiral_config::{Config, PerClient};
use spiral_http_front::{GatedSite, Routes};
use spiral_s3_front::Buckets;

use crate::Error;

pub struct Exports {
    pub(crate) routes: Routes,
    pub(crate) buckets: Buckets,
    pub(crate) limits: PerClient,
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
        let sites: Vec<_> =
            served.map(|export| GatedSite::check(export, config)).collect::<Result<_, _>>()?;
        let buckets = Buckets::check(sites.iter().map(|gated| &gated.site), &config.s3)?;
        let routes = Routes::check(sites, config)?;
        Ok(Self { routes, buckets, limits: config.http.per_client.clone() })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.buckets.is_empty()
    }

    pub(crate) fn log_readers(&self) {
        self.routes.log_readers();
        self.buckets.log_readers();
    }
}
