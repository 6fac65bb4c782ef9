//! `nfs://HOST[:PORT]/PATH`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::Error;

const DEFAULT_PORT: u16 = 2049;

/// A server and a path on it. In the path, `%` and two hexadecimal digits stand for a byte, and all else for itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub(crate) host: String,
    pub(crate) port: u16,
    path: PathBuf,
}

impl Url {
    /// The path from the server's root.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let rest = text.strip_prefix("nfs://")?;
            let (server, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let (host, port) = match server.strip_prefix('[') {
                Some(rest) => rest.split_once(']')?,
                None => server.split_at(server.find(':').unwrap_or(server.len())),
            };
            let port = if port.is_empty() {
                DEFAULT_PORT
            } else {
                port.strip_prefix(':')?.parse().ok()?
            };
            let path =
                OsString::from_vec(percent_encoding::percent_decode_str(path).collect()).into();
            (!host.is_empty()).then(|| Self { host: host.into(), port, path })
        };
        parse().ok_or_else(|| Error::Url(text.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_ports_and_paths() {
        for (text, host, port, path) in [
            ("nfs://a", "a", 2049, ""),
            ("nfs://[fd77::1]:20/v/a%20b #1?100%", "fd77::1", 20, "/v/a b #1?100%"),
            ("nfs://10.0.0.1:2050/", "10.0.0.1", 2050, "/"),
        ] {
            assert_eq!(
                text.parse::<Url>().unwrap(),
                Url { host: host.into(), port, path: path.into() }
            );
        }
        for text in
            ["a:/b", "http://a/b", "nfs:///b", "nfs://a:x/b", "nfs://[::1/b", "nfs://fd77::1/b"]
        {
            assert!(matches!(text.parse::<Url>(), Err(Error::Url(_))), "{text}");
        }
    }
}
