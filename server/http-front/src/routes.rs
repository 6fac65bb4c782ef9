//! The exports and the objects that are served over HTTP, and where a request leads among them.

use std::num::NonZeroU16;

use percent_encoding::{CONTROLS, utf8_percent_encode};
use spiral_config::{Config, Export, HostName, UrlPath};
use spiral_http_core::files::path_of;
use spiral_http_core::headers;
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::target::{SIGNED_MARKER, Target, encode_path};
use spiral_objects::Store;
use tracing::info;

use crate::Error;
use crate::gate::{self, GatedSite};
use crate::matching::{is_for_host, precedence};

pub struct Routes {
    /// They are in such an order that the first match is the right one.
    sites: Vec<GatedSite>,
    pub(crate) objects: Option<(UrlPath, Store)>,
    /// Until an export has signing keys, no name in a path is special.
    takes_signatures: bool,
    /// Whether plain HTTP sends its clients to HTTPS.
    pub(crate) redirects: bool,
    pub(crate) public_port: Option<u16>,
}

/// Where a request leads.
pub struct Route<'a> {
    /// The target without its signed segment.
    pub target: Target<'a>,
    pub signature: Option<Vec<u8>>,
    pub gated: Option<&'a GatedSite>,
}

impl Routes {
    /// Takes those of the sites that are for HTTP, and opens the store of objects. It may block.
    pub fn check(mut sites: Vec<GatedSite>, config: &Config) -> Result<Self, Error> {
        sites.retain(|gated| gated.site.export.is_for_http());
        let exports: Vec<_> = sites.iter().map(|gated| &gated.site.export).collect();
        for (index, export) in exports.iter().enumerate() {
            let is_same = |earlier: &&Export| {
                (&earlier.path, &earlier.hosts) == (&export.path, &export.hosts)
            };
            if exports[..index].iter().any(is_same) {
                return Err(Error::SamePath(export.path.segments().join("/")));
            }
        }
        let takes_signatures = exports.iter().any(|export| {
            export.access.signing_keys.is_some() || export.uploads.signing_keys.is_some()
        });
        sites.sort_by_key(|gated| precedence(&gated.site.export));
        let store = config.objects.is_for_http().then(|| Store::new(config)).transpose()?;
        Ok(Self {
            sites,
            objects: store.map(|store| (config.objects.http_path.clone(), store)),
            takes_signatures,
            redirects: config.https.redirect,
            public_port: config.https.public_port.map(NonZeroU16::get),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.sites.is_empty() && self.objects.is_none()
    }

    pub fn log_readers(&self) {
        for export in self.sites.iter().map(|gated| &gated.site.export) {
            let hosts: Vec<_> = export.hosts.iter().map(HostName::as_str).collect();
            let on = if hosts.is_empty() { "" } else { " on " };
            let readers = gate::describe(&export.access);
            info!("{}{on}{} may be read over HTTP by {readers}", export.path, hosts.join(", "));
            if export.uploads.has_secrets() {
                info!("{} may be written over HTTP with a secret for uploads", export.path);
            }
        }
    }

    pub(crate) fn for_host(&self, host: &str) -> impl Iterator<Item = &GatedSite> {
        self.sites.iter().filter(move |gated| is_for_host(&gated.site.export, host))
    }
}

impl<'a> Route<'a> {
    pub fn find(routes: &'a Routes, request: &'a Request) -> Result<Self, Failure> {
        let mut target = Target::parse(&request.target)?;
        let is_signed = |first: &Vec<u8>| first.starts_with(SIGNED_MARKER.as_bytes());
        let is_signed = routes.takes_signatures && target.segments.first().is_some_and(is_signed);
        let signature = is_signed.then(|| target.segments.remove(0));
        let gated = routes
            .for_host(&request.host)
            .find(|gated| target.inside(&gated.site.export.path).is_some());
        Ok(Self { target, signature, gated })
    }

    pub fn export(&self) -> Option<&Export> {
        self.gated.map(|gated| &gated.site.export)
    }

    /// The names that lead from the export's directory to the file.
    pub fn inside(&self) -> &[Vec<u8>] {
        self.export().and_then(|export| self.target.inside(&export.path)).unwrap_or_default()
    }

    /// Adds the export's headers.
    pub fn finish(&self, mut response: Response, request: &Request) -> Response {
        match self.export() {
            Some(export) if !export.headers.is_empty() || !export.cors.is_empty() => {
                let path = response.index.take().unwrap_or_else(|| path_of(self.inside()));
                headers::add(response, export, &path, request)
            }
            _ => response,
        }
    }

    pub fn add_slash(&self) -> Response {
        let signature = encode_path(self.signature.as_slice());
        let path = encode_path(&self.target.segments);
        let query = utf8_percent_encode(self.target.query, CONTROLS);
        Response::from((Status::MOVED, "This is a directory."))
            .with("Location", format_args!("{signature}{path}/{query}"))
    }
}
