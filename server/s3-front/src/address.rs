//! The bucket and the key that a request names, and the file that has the key.

use percent_encoding::percent_decode_str;
use spiral_http_core::request::Request;
use spiral_http_core::response::Failure;
use spiral_http_core::target::Parts;

use crate::buckets::Buckets;
use crate::error::S3Error;

/// What a request names.
pub struct Address<'a> {
    /// It is empty for the service itself.
    pub bucket: Vec<u8>,
    pub key: Vec<u8>,
    pub parts: Parts<'a>,
}

impl<'a> Address<'a> {
    pub fn of(request: &'a Request, buckets: &Buckets) -> Result<Self, Failure> {
        let parts = Parts::split(&request.target)?;
        let path = &parts.path[1..];
        let (bucket, key) = match buckets.named_by_host(&request.host) {
            Some(bucket) => (bucket, path),
            None => path.split_once('/').unwrap_or((path, "")),
        };
        let [bucket, key] = [bucket, key].map(|part| percent_decode_str(part).collect());
        Ok(Self { bucket, key, parts })
    }
}

/// Where an object lies in its bucket.
pub struct Location {
    pub names: Vec<Vec<u8>>,
    /// Whether its key ends in a slash.
    pub is_directory: bool,
}

impl Location {
    /// `None` if no path has this key.
    pub fn of(key: &[u8]) -> Option<Self> {
        let bare = key.strip_suffix(b"/");
        Some(Self { names: names_in(bare.unwrap_or(key))?, is_directory: bare.is_some() })
    }

    pub fn to_write(key: &[u8]) -> Result<Self, S3Error> {
        Self::of(key).ok_or(S3Error::invalid("A key is a file's path here, so no name in it may be empty, . or .., or hold a zero byte."))
    }
}

/// The names of the file that has this key. Unlike a URL's path, a key is never shortened.
pub fn names_in(key: &[u8]) -> Option<Vec<Vec<u8>>> {
    let check = |name: &[u8]| {
        (!matches!(name, b"" | b"." | b"..") && !name.contains(&0)).then(|| name.to_vec())
    };
    key.split(|byte| *byte == b'/').map(check).collect()
}
