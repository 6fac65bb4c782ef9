//! A request's target: its host, its path and its query.

use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use spiral_config::UrlPath;

use crate::response::{Failure, Status};

/// All but what RFC 3986 calls unreserved.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');
/// The start of the segment that holds a signed URL's signature.
pub const SIGNED_MARKER: &str = "_signed.";

/// A target's parts, as they were sent.
pub struct Parts<'a> {
    /// Only the absolute form has it.
    pub authority: Option<&'a str>,
    pub is_https: bool,
    pub path: &'a str,
    /// The query with its question mark, or nothing.
    pub query: &'a str,
}

/// A target's path, decoded.
#[derive(Debug, PartialEq, Eq)]
pub struct Target<'a> {
    /// None is empty, `.` or `..`, or holds a slash or a zero byte.
    pub segments: Vec<Vec<u8>>,
    pub ends_in_slash: bool,
    /// The query with its question mark, or nothing.
    pub query: &'a str,
}

impl<'a> Parts<'a> {
    pub fn split(target: &'a str) -> Result<Self, Failure> {
        const BAD: Failure =
            (Status::BAD_REQUEST, "The target is neither a path nor an http or https URL.");
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        if path.starts_with('/') {
            return Ok(Self { authority: None, is_https: false, path, query });
        }
        let (scheme, rest) = path.split_once("://").ok_or(BAD)?;
        let is_https = scheme.eq_ignore_ascii_case("https");
        let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
        let has_host = host_of(authority).is_some_and(|host| !host.is_empty());
        if !has_host || !is_https && !scheme.eq_ignore_ascii_case("http") {
            return Err(BAD);
        }
        Ok(Self { authority: Some(authority), is_https, path, query })
    }
}

impl<'a> Target<'a> {
    pub fn parse(target: &'a str) -> Result<Self, Failure> {
        let Parts { path, query, .. } = Parts::split(target)?;
        let mut segments = Vec::new();
        for segment in
            path.split('/').map(|segment| percent_decode_str(segment).collect::<Vec<u8>>())
        {
            match &segment[..] {
                b"" | b"." => {}
                b".." => drop(
                    segments
                        .pop()
                        .ok_or((Status::BAD_REQUEST, "The path climbs above the root."))?,
                ),
                name if name.contains(&b'/') || name.contains(&0) => {
                    return Err((
                        Status::BAD_REQUEST,
                        "A name in the path holds a slash or a zero byte.",
                    ));
                }
                _ => segments.push(segment),
            }
        }
        Ok(Self { segments, ends_in_slash: path.ends_with('/'), query })
    }

    /// The segments after `path`, if it begins with that.
    pub fn inside(&self, path: &UrlPath) -> Option<&[Vec<u8>]> {
        let (start, rest) = self.segments.split_at_checked(path.segments().len())?;
        path.segments().iter().zip(start).all(|(a, b)| a.as_bytes() == b).then_some(rest)
    }
}

/// The host in `HOST[:PORT]`, or `None` if that is not what RFC 9110, section 7.2, allows. It may be empty.
pub fn host_of(authority: &str) -> Option<&str> {
    let (host, port) = match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, ""),
    };
    // The grammar has the comma too, but that is also what joins repeated fields.
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+;=".contains(&byte);
    let is_valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.bytes().all(is_allowed),
    };
    (is_valid && port.bytes().all(|byte| byte.is_ascii_digit())).then_some(host)
}

/// The one spelling in which hosts are compared.
pub fn normal_host(host: &str) -> String {
    host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase()
}

/// The names as a URL's path, with a slash before each. It cannot begin with two, and so name another host.
pub fn encode_path(names: &[Vec<u8>]) -> String {
    names.iter().map(|name| format!("/{}", percent_encode(name, RESERVED))).collect()
}

/// A query's names as they were sent, and its values decoded.
pub fn parameters(query: &str) -> impl Iterator<Item = (&str, Vec<u8>)> {
    let pairs = query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        (name, percent_decode_str(&value.replace('+', " ")).collect())
    })
}

/// The first parameter with this name.
pub fn parameter(query: &str, name: &str) -> Option<Vec<u8>> {
    parameters(query).find(|(its, _)| *its == name).map(|(_, value)| value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_decoded_once_and_never_leaves_the_root() {
        let target = Target::parse("HTTP://host/a//./b/%2e%2e/%2541%20/?c/../d").unwrap();
        let segments = vec![b"a".into(), b"%41 ".into()];
        assert_eq!(target, Target { segments, ends_in_slash: true, query: "?c/../d" });
        for bad in [
            "/..",
            "/a/%2E./..",
            "/a%2Fb",
            "/a%00",
            "*",
            "ftp://host/a",
            "http:///a",
            "http://a@b/",
        ] {
            assert_eq!(Target::parse(bad).unwrap_err().0, Status::BAD_REQUEST, "{bad}");
        }
    }

    #[test]
    fn a_host_is_a_name_or_an_address_and_perhaps_a_port() {
        for (authority, host) in [("a.net:80", "a.net"), ("[::1]", "[::1]"), ("[::1]:", "[::1]")] {
            assert_eq!(host_of(authority), Some(host));
        }
        for bad in ["a/b", "a b", "a,b", "a:b", "a:1:2", "::1", "[a]", "a@b", "a?b", "é"] {
            assert_eq!(host_of(bad), None, "{bad}");
        }
    }
}
