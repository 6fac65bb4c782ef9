//! Signed URLs: `/_signed.EXPIRES.SCOPE.SIGNATURE/PATH`. `docs/access.md` has the format, which is version 1.
//!
//! The signature is in the path and not in the query, so that a playlist's relative links carry it along.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac::{self, HMAC_SHA256};
use spiral_config::{Config, Export};
use spiral_http_core::response::{Failure, Status};
use spiral_http_core::secrets;
use spiral_http_core::target::{SIGNED_MARKER, Target, encode_path, host_of, normal_host};
use url::{Position, Url};

use crate::Error;
use crate::matching::{is_for_host, precedence};

/// The scope of a signature for one path. Any other is the number of segments in a prefix.
const EXACT: &str = "f";
/// A request that is not validly signed is tried with each.
const MAX_KEYS: usize = 16;

/// An export's signing keys. The first signs, and all are accepted.
pub struct Signer(Vec<hmac::Key>, Right);

/// What a link allows. One for either never passes for the other, even under the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Read,
    Write,
}

/// A URL as a browser reads it, by the WHATWG's standard. What is signed must be what the browser will send.
struct Link {
    /// All before the path. This and the host are empty for a bare path.
    front: String,
    host: String,
    target: Target<'static>,
    /// The query and the fragment, which are not signed.
    back: String,
}

impl Signer {
    /// Reads a file with one key on each line.
    pub fn read(path: &Path, right: Right) -> Result<Self, Error> {
        let keys = secrets::read(path, "one key")?;
        if keys.len() > MAX_KEYS {
            let why = format!("it has over {MAX_KEYS} keys");
            return Err(spiral_http_core::Error::Secrets(path.into(), why).into());
        }
        Ok(Self(
            keys.iter().map(|[key]| hmac::Key::new(HMAC_SHA256, key.as_bytes())).collect(),
            right,
        ))
    }

    /// Reads the keys of the export that serves `url`.
    pub fn for_url(config: &Config, url: &str, right: Right) -> Result<Self, Error> {
        let Link { host, target, .. } = Link::parse(url)?;
        let serves = |export: &&Export| {
            let has_host = host.is_empty() || is_for_host(export, &host);
            export.is_for_http() && has_host && target.inside(&export.path).is_some()
        };
        let unsignable = |why| Error::Unsignable(url.into(), why);
        let export = config.exports.iter().filter(serves).min_by_key(|export| precedence(export));
        let export = export.ok_or_else(|| unsignable("no export for HTTP has this path"))?;
        let (keys, why) = match right {
            Right::Read => (&export.access.signing_keys, "its export has no access.signing_keys"),
            Right::Write => {
                (&export.uploads.signing_keys, "its export has no uploads.signing_keys")
            }
        };
        Self::read(keys.as_ref().ok_or_else(|| unsignable(why))?, right)
    }

    /// Signs a URL, or a path for use on any host. With `prefix`, the signature also opens all that lies in the
    /// directory that the URL names or ends in.
    pub fn sign(&self, url: &str, prefix: bool, expires: SystemTime) -> Result<String, Error> {
        let link = Link::parse(url)?;
        let key = self.0.first().ok_or(Error::Unsignable(url.into(), "the file has no key"))?;
        let names = &link.target.segments[..];
        let ends_in_slash = link.target.ends_in_slash;
        let (scope, covered) = match names.split_last() {
            _ if !prefix => (EXACT.to_owned(), names),
            Some((_, above)) if !ends_in_slash => (above.len().to_string(), above),
            _ => (names.len().to_string(), names),
        };
        let expires = seconds(expires);
        let signature =
            hex::encode(hmac::sign(key, &message(self.1, expires, &scope, &link.host, covered)));
        let slash = if ends_in_slash { "/" } else { "" };
        let path = encode_path(names);
        let Link { front, back, .. } = &link;
        Ok(format!("{front}/{SIGNED_MARKER}{expires}.{scope}.{signature}{path}{slash}{back}"))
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
            let (expires, scope, signature) = parts_of(segment)?;
            let covered = if scope == EXACT { names } else { names.get(..scope.parse().ok()?)? };
            let is_signed = |host: &&str| {
                let message = message(self.1, expires, scope, host, covered);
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

impl Link {
    fn parse(text: &str) -> Result<Self, Error> {
        const NO_URL: &str = "write a whole URL, such as https://example.net/file, or a path that begins with a slash";
        let unsignable = |why| Error::Unsignable(text.into(), why);
        let trimmed = text.trim_ascii_start();
        let is_path = trimmed.starts_with('/');
        let url =
            if is_path { Url::parse(&format!("http://any{trimmed}")) } else { Url::parse(text) };
        let url = url.ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| unsignable(NO_URL))?;
        let host = url.host_str().and_then(host_of);
        let host = host.ok_or_else(|| unsignable("no request can name this host"))?;
        let Target { mut segments, ends_in_slash, .. } =
            Target::parse(url.path()).map_err(|(_, why)| unsignable(why))?;
        // Signing a link again renews it.
        if segments.first().is_some_and(|first| parts_of(first).is_some()) {
            segments.remove(0);
        }
        let (front, host) = if is_path { ("", "") } else { (&url[..Position::BeforePath], host) };
        Ok(Self {
            front: front.into(),
            host: normal_host(host),
            target: Target { segments, ends_in_slash, query: "" },
            back: url[Position::AfterPath..].into(),
        })
    }
}

/// The expiry, the scope and the signature in a signed segment.
fn parts_of(segment: &[u8]) -> Option<(u64, &str, Vec<u8>)> {
    let words = str::from_utf8(segment).ok()?.strip_prefix(SIGNED_MARKER)?.split('.');
    let [expires, scope, signature] = words.collect::<Vec<_>>().try_into().ok()?;
    Some((expires.parse().ok()?, scope, hex::decode(signature).ok()?))
}

/// Only the path, which comes last, can hold a line break.
fn message(right: Right, expires: u64, scope: &str, host: &str, names: &[Vec<u8>]) -> Vec<u8> {
    let version = match right {
        Right::Read => "spiral-url-1",
        Right::Write => "spiral-write-url-1",
    };
    let front = format!("{version}\n{expires}\n{scope}\n{host}\n/");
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
        Signer(
            keys.iter().map(|key| hmac::Key::new(HMAC_SHA256, key.as_bytes())).collect(),
            Right::Read,
        )
    }

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn opens(signer: &Signer, url: &str, now: u64) -> bool {
        let url = Url::parse(url).unwrap();
        let host = normal_host(url.host_str().unwrap());
        let target = Target::parse(url.path()).unwrap();
        let (segment, names) = target.segments.split_first().unwrap();
        signer.verify(segment, &host, names, at(now)).is_ok()
    }

    #[test]
    fn a_prefix_opens_what_lies_below_it_on_its_host_until_it_expires() {
        let signer = signer(&["key"]);
        let url = signer.sign("https://A.net:8443/v/a b/list.m3u8", true, at(100)).unwrap();
        let cases = [
            ("list.m3u8", "hd/1.ts", true),
            ("a.net:8443", "A.net", true),
            ("a.net", "b.net", false),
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
    fn a_link_is_signed_as_a_browser_sends_it() {
        let signer = signer(&["key"]);
        for (typed, front, rest) in [
            (" HTTPS://A.Net:443/a b/é.mp4\n", "https://a.net", "/a%20b/%C3%A9.mp4"),
            ("http://bücher.example/a", "http://xn--bcher-kva.example", "/a"),
            ("http://[0:0::1]:80/a#t=10?b", "http://[::1]", "/a#t=10?b"),
            ("http://127.1:8080?a b#c d", "http://127.0.0.1:8080", "/?a%20b#c%20d"),
            ("http://ann:word@a.net./a", "http://ann:word@a.net.", "/a"),
            ("http:\\\\a.net\\v\\a", "http://a.net", "/v/a"),
            ("http://a.net/../v//../a/%2e/b/..", "http://a.net", "/v/a/"),
            ("http://a.net/100%/%41%23%FF", "http://a.net", "/100%25/A%23%FF"),
            ("http://a.net/_signed.1.f.00/a", "http://a.net", "/a"),
            ("//v/a?u=http://b/#c", "", "/v/a?u=http://b/#c"),
        ] {
            let link = signer.sign(typed, false, at(100)).unwrap();
            let (before, signed) = link.split_once("/_signed.").unwrap();
            assert_eq!((before, &signed[signed.find('/').unwrap()..]), (front, rest));
            let origin = if front.is_empty() { "http://any" } else { "" };
            assert!(opens(&signer, &format!("{origin}{link}"), 0), "{typed}");
        }
        for typed in ["a.net/a", "a.net:80/a", "ftp://a.net/a", "http://a.net/a%2Fb", "http://a,b/"]
        {
            assert!(signer.sign(typed, false, at(100)).is_err(), "{typed}");
        }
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
