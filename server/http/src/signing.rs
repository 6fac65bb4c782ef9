//! Signed URLs: `/_signed.EXPIRES.SCOPE.SIGNATURE/PATH`. `docs/access.md` has the format, which is version 1.
//!
//! The signature is in the path and not in the query, so that a playlist's relative links carry it along.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac::{self, HMAC_SHA256};
use spiral_host::{Config, Export};

use crate::exports::precedence;
use crate::response::{Failure, Status};
use crate::target::{Parts, Target, encode_path, host_of, normal_host};
use crate::{Error, secrets};

pub const MARKER: &str = "_signed.";
const VERSION: &str = "spiral-url-1";
/// The scope of a signature for one path. Any other is the number of segments in a prefix.
const EXACT: &str = "f";
/// A request that is not validly signed is tried with each.
const MAX_KEYS: usize = 16;

/// An export's signing keys. The first signs, and all are accepted.
pub struct Signer(Vec<hmac::Key>);

impl Signer {
    /// Reads a file with one key on each line.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let keys = secrets::read(path, "one key")?;
        if keys.len() > MAX_KEYS {
            return Err(Error::Secrets(path.into(), format!("it has over {MAX_KEYS} keys")));
        }
        Ok(Self(keys.iter().map(|[key]| hmac::Key::new(HMAC_SHA256, key.as_bytes())).collect()))
    }

    /// Reads the keys of the export that serves `url`.
    pub fn for_url(config: &Config, url: &str) -> Result<Self, Error> {
        let (host, target) = take_apart(url)?;
        let serves = |export: &&Export| {
            let is_for_host = host.is_empty() || crate::site::is_for_host(export, &host);
            export.is_for_http() && is_for_host && target.inside(&export.path).is_some()
        };
        let unsignable = |why| Error::Unsignable(url.into(), why);
        let export = config.exports.iter().filter(serves).min_by_key(|export| precedence(export));
        let export = export.ok_or_else(|| unsignable("no export for HTTP has this path"))?;
        let keys = export.access.signing_keys.as_ref();
        Self::read(keys.ok_or_else(|| unsignable("its export has no access.signing_keys"))?)
    }

    /// Signs a URL, or a path for use on any host. With `prefix`, the signature also opens all that lies in the
    /// directory that the URL names or ends in.
    pub fn sign(&self, url: &str, prefix: bool, expires: SystemTime) -> Result<String, Error> {
        let (host, target) = take_apart(url)?;
        let key = self.0.first().ok_or(Error::Unsignable(url.into(), "the file has no key"))?;
        let names = &target.segments[..];
        let (scope, covered) = match names.split_last() {
            _ if !prefix => (EXACT.to_owned(), names),
            Some((_, above)) if !target.ends_in_slash => (above.len().to_string(), above),
            _ => (names.len().to_string(), names),
        };
        let expires = seconds(expires);
        let signature = hex::encode(hmac::sign(key, &message(expires, &scope, &host, covered)));
        let origin = match url.split_once("://").filter(|_| !host.is_empty()) {
            Some((scheme, rest)) => {
                format!("{scheme}://{}", rest.split(['/', '?']).next().unwrap_or_default())
            }
            None => String::new(),
        };
        let slash = if target.ends_in_slash { "/" } else { "" };
        let path = encode_path(names);
        Ok(format!("{origin}/{MARKER}{expires}.{scope}.{signature}{path}{slash}{}", target.query))
    }

    /// Whether the signed `segment` opens the path of `names` on this host.
    pub(crate) fn verify(
        &self,
        segment: &[u8],
        host: &str,
        names: &[Vec<u8>],
        now: SystemTime,
    ) -> Result<(), Failure> {
        let expiry_if_valid = || {
            let words = str::from_utf8(segment).ok()?.strip_prefix(MARKER)?.split('.');
            let [expires, scope, signature] = words.collect::<Vec<_>>().try_into().ok()?;
            let expires = expires.parse().ok()?;
            let covered = if scope == EXACT { names } else { names.get(..scope.parse().ok()?)? };
            let signature = hex::decode(signature).ok()?;
            let is_signed = |host: &&str| {
                let message = message(expires, scope, host, covered);
                self.0.iter().any(|key| hmac::verify(key, &message, &signature).is_ok())
            };
            [host, ""].iter().any(is_signed).then_some(expires)
        };
        match expiry_if_valid() {
            Some(expires) if seconds(now) < expires => Ok(()),
            Some(_) => Err((Status::FORBIDDEN, "This link has expired.")),
            None => Err((Status::FORBIDDEN, "The link's signature is not valid for this path.")),
        }
    }
}

/// The host is empty for a bare path.
fn take_apart(url: &str) -> Result<(String, Target<'_>), Error> {
    let unsignable = |(_, why)| Error::Unsignable(url.into(), why);
    let host = Parts::split(url).map_err(unsignable)?.authority.and_then(host_of);
    Ok((normal_host(host.unwrap_or_default()), Target::parse(url).map_err(unsignable)?))
}

/// Only the path, which comes last, can hold a line break.
fn message(expires: u64, scope: &str, host: &str, names: &[Vec<u8>]) -> Vec<u8> {
    let front = format!("{VERSION}\n{expires}\n{scope}\n{host}\n/");
    [front.into_bytes(), names.join(&b'/')].concat()
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn signer(keys: &[&str]) -> Signer {
        Signer(keys.iter().map(|key| hmac::Key::new(HMAC_SHA256, key.as_bytes())).collect())
    }

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn opens(signer: &Signer, url: &str, now: u64) -> bool {
        let (host, target) = take_apart(url).unwrap();
        let (segment, names) = target.segments.split_first().unwrap();
        signer.verify(segment, &host, names, at(now)).is_ok()
    }

    #[test]
    fn a_prefix_opens_what_lies_below_it_on_its_host_until_it_expires() {
        let signer = signer(&["key"]);
        let url = signer.sign("https://A.net:8443/v/a b/list.m3u8", true, at(100)).unwrap();
        let cases = [
            ("list.m3u8", "hd/1.ts", true),
            ("A.net:8443", "a.net", true),
            ("A.net", "b.net", false),
            ("list.m3u8", "../other/1.ts", false),
            ("list.m3u8", "%2e%2e", false),
            ("a%20b", "a%20bc", false),
            (".100.", ".101.", false),
            (".100.2.", ".100.1.", false),
        ];
        for (old, new, is_open) in cases {
            assert!(url.contains(old));
            assert_eq!(opens(&signer, &url.replace(old, new), 99), is_open, "{new}");
        }
        assert!(!opens(&signer, &url, 100));
    }

    #[test]
    fn a_plain_signature_opens_one_path_with_any_key_that_is_still_listed() {
        let url = format!("http://any{}", signer(&["old"]).sign("/v/a", false, at(100)).unwrap());
        assert!(opens(&signer(&["new", "old"]), &url, 0));
        assert!(!opens(&signer(&["new"]), &url, 0));
        assert!(!opens(&signer(&["old"]), &format!("{url}/b"), 0));
        assert!(!opens(&signer(&["old"]), &url.replace(".f.", ".2."), 0));
    }
}
