//! The server's ports, and the URLs that lead through them to an export.

use std::net::{IpAddr, SocketAddr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use spiral_config::{Config, Export};
use spiral_host::addresses;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An address that is listened on, and what is spoken there.
#[derive(Clone, Copy)]
pub struct Entrance {
    pub address: SocketAddr,
    pub is_s3: bool,
    pub has_tls: bool,
}

impl Entrance {
    /// Those of one kind are next to each other.
    pub fn all(config: &Config) -> Vec<Self> {
        let kinds = [
            (config.http.listen.clone(), false, false),
            (config.https.addresses(), false, true),
            (config.s3.addresses(config.has_bucket()), true, false),
            (config.s3.https_listen.clone(), true, true),
        ];
        let of_kind = |(addresses, is_s3, has_tls): (Vec<SocketAddr>, bool, bool)| {
            addresses.into_iter().map(move |address| Self { address, is_s3, has_tls })
        };
        kinds.into_iter().flat_map(of_kind).collect()
    }

    pub fn scheme(&self) -> &'static str {
        if self.has_tls { "https" } else { "http" }
    }
}

/// It ends in a slash. `None` if the export is not served there.
pub fn of(export: &Export, entrance: &Entrance, own: &[IpAddr]) -> Option<String> {
    let address = addresses::reachable(entrance.address, own);
    let scheme = entrance.scheme();
    if entrance.is_s3 && export.s3.as_ref()?.parent {
        return Some(format!("{scheme}://{address}/"));
    } else if entrance.is_s3 {
        let bucket = export.s3.as_ref()?.bucket.as_ref().map(|name| name.as_str().to_owned());
        let bucket = bucket.unwrap_or_else(|| export.path.segments().concat());
        return Some(format!("{scheme}://{address}/{bucket}/"));
    }
    let named = export.hosts.first().map(|host| format!("{}:{}", host.as_str(), address.port()));
    let authority = named.unwrap_or_else(|| address.to_string());
    let segments = export.path.segments().iter();
    let path: String =
        segments.map(|name| format!("{}/", utf8_percent_encode(name, ESCAPED))).collect();
    export.is_for_http().then(|| format!("{scheme}://{authority}/{path}"))
}
