//! A request's head, parsed and checked.

use percent_encoding::percent_decode_str;
use spiral_host::UrlPath;

use crate::response::{Failure, Status};

const MAX_FIELDS: usize = 100;

/// The fields that the server acts on or logs. Repeated ones are joined with commas.
#[derive(Debug, Default)]
pub struct Fields {
    pub range: Option<String>,
    pub if_range: Option<String>,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_modified_since: Option<String>,
    pub if_unmodified_since: Option<String>,
    pub referer: Option<String>,
    pub user_agent: Option<String>,
    host: Option<String>,
    connection: Option<String>,
    content_length: Option<String>,
    transfer_encoding: Option<String>,
}

#[derive(Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub minor_version: u8,
    pub keep_alive: bool,
    pub fields: Fields,
}

/// A request's target, decoded.
#[derive(Debug, PartialEq, Eq)]
pub struct Target<'a> {
    /// None is empty, `.` or `..`, or holds a slash or a zero byte.
    pub segments: Vec<Vec<u8>>,
    pub ends_in_slash: bool,
    /// The query with its question mark, or nothing.
    pub query: &'a str,
}

impl Request {
    /// Returns the request and the length of its head, or `None` if more is needed.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, Failure> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_FIELDS];
        let mut head = httparse::Request::new(&mut headers);
        let len = match head.parse(input) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) => return Ok(None),
            Err(httparse::Error::TooManyHeaders) => {
                return Err((Status::HEADERS_TOO_LARGE, "The request has over 100 fields."));
            }
            Err(httparse::Error::Version) => {
                return Err((
                    Status::VERSION_NOT_SUPPORTED,
                    "This server speaks HTTP/1.0 and 1.1.",
                ));
            }
            Err(_) => return Err((Status::BAD_REQUEST, "The request is not well-formed HTTP.")),
        };
        let mut fields = Fields::default();
        head.headers.iter().for_each(|header| fields.add(header.name, header.value));
        let minor_version = head.version.unwrap_or_default();
        if fields.host.as_ref().map_or(minor_version == 1, |host| host.contains([',', ' '])) {
            return Err((Status::BAD_REQUEST, "The request needs exactly one Host field."));
        }
        let length = fields.content_length.as_deref().unwrap_or("0");
        if length.is_empty() || !length.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err((Status::BAD_REQUEST, "Content-Length is not one number."));
        }
        // Content is never read. Closing after the response keeps it from passing for the next request.
        let has_content =
            fields.transfer_encoding.is_some() || length.bytes().any(|digit| digit != b'0');
        let says = |option| {
            fields
                .connection
                .iter()
                .flat_map(|list| list.split(','))
                .any(|word| word.trim().eq_ignore_ascii_case(option))
        };
        let keep_alive =
            !has_content && !says("close") && (minor_version == 1 || says("keep-alive"));
        let method = head.method.unwrap_or_default().to_owned();
        let target = head.path.unwrap_or_default().to_owned();
        Ok(Some((Self { method, target, minor_version, keep_alive, fields }, len)))
    }
}

impl<'a> Target<'a> {
    pub fn parse(target: &'a str) -> Result<Self, Failure> {
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let path = match path.split_once("://") {
            _ if path.starts_with('/') => path,
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => {
                rest.find('/').map_or("/", |at| &rest[at..])
            }
            _ => {
                return Err((Status::BAD_REQUEST, "The target is neither a path nor an http URL."));
            }
        };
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

impl Fields {
    fn add(&mut self, name: &str, value: &[u8]) {
        let slots = [
            ("host", &mut self.host),
            ("user-agent", &mut self.user_agent),
            ("connection", &mut self.connection),
            ("range", &mut self.range),
            ("referer", &mut self.referer),
            ("if-range", &mut self.if_range),
            ("if-match", &mut self.if_match),
            ("if-none-match", &mut self.if_none_match),
            ("if-modified-since", &mut self.if_modified_since),
            ("if-unmodified-since", &mut self.if_unmodified_since),
            ("content-length", &mut self.content_length),
            ("transfer-encoding", &mut self.transfer_encoding),
        ];
        let Some((_, slot)) = slots.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
        else {
            return;
        };
        let value = String::from_utf8_lossy(value.trim_ascii());
        match slot {
            Some(earlier) => earlier.extend([", ", &value]),
            None => *slot = Some(value.into_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(head: &str) -> Request {
        Request::parse(head.as_bytes()).unwrap().unwrap().0
    }

    #[test]
    fn a_head_ends_at_its_blank_line_and_is_not_taken_before() {
        let head = "GET /a?b HTTP/1.1\r\nHost: x\r\nRANGE:  bytes=0-1 \r\nIf-Match: \"a\"\r\nif-match: \"b\"\r\n\r\n";
        for len in 0..head.len() {
            assert!(Request::parse(&head.as_bytes()[..len]).unwrap().is_none(), "{len}");
        }
        let (request, len) =
            Request::parse(format!("{head}GET /next").as_bytes()).unwrap().unwrap();
        assert_eq!((&*request.method, &*request.target, len), ("GET", "/a?b", head.len()));
        assert_eq!(request.fields.range.unwrap(), "bytes=0-1");
        assert_eq!(request.fields.if_match.unwrap(), "\"a\", \"b\"");
    }

    #[test]
    fn a_connection_is_kept_only_if_no_content_could_pass_for_the_next_request() {
        let cases = [
            ("1.1", "", true),
            ("1.1", "Connection: TE, Close\r\n", false),
            ("1.1", "Content-Length: 00\r\n", true),
            ("1.1", "Content-Length: 10\r\n", false),
            ("1.1", "Transfer-Encoding: chunked\r\n", false),
            ("1.0", "", false),
            ("1.0", "Connection: keep-alive\r\n", true),
        ];
        for (version, field, is_kept) in cases {
            let head = format!("GET / HTTP/{version}\r\nHost: x\r\n{field}\r\n");
            assert_eq!(parse(&head).keep_alive, is_kept, "{head}");
        }
    }

    #[test]
    fn each_bad_head_gets_its_status() {
        let crowded = format!("GET / HTTP/1.0\r\n{}\r\n", "A: b\r\n".repeat(MAX_FIELDS + 1));
        let cases = [
            ("GET / HTTP/1.1\r\n\r\n", Status::BAD_REQUEST),
            ("GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", Status::BAD_REQUEST),
            ("GET / HTTP/1.0\r\nContent-Length: +1\r\n\r\n", Status::BAD_REQUEST),
            (
                "GET / HTTP/1.0\r\nContent-Length: 0\r\nContent-Length: 5\r\n\r\n",
                Status::BAD_REQUEST,
            ),
            ("GET / HTTP/1.0\r\nName : value\r\n\r\n", Status::BAD_REQUEST),
            ("GET / HTTP/2.0\r\n\r\n", Status::VERSION_NOT_SUPPORTED),
            (&crowded, Status::HEADERS_TOO_LARGE),
        ];
        for (head, status) in cases {
            assert_eq!(Request::parse(head.as_bytes()).unwrap_err().0, status, "{head}");
        }
    }

    #[test]
    fn a_target_is_decoded_once_and_never_leaves_the_root() {
        let target = Target::parse("HTTP://host/a//./b/%2e%2e/%2541%20/?c/../d").unwrap();
        let segments = vec![b"a".into(), b"%41 ".into()];
        assert_eq!(target, Target { segments, ends_in_slash: true, query: "?c/../d" });
        for bad in ["/..", "/a/%2E./..", "/a%2Fb", "/a%00", "*", "ftp://host/a"] {
            assert_eq!(Target::parse(bad).unwrap_err().0, Status::BAD_REQUEST, "{bad}");
        }
    }
}
