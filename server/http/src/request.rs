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
    /// With its question mark, or empty.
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
        let (method, target) =
            (head.method.unwrap_or_default().to_owned(), head.path.unwrap_or_default().to_owned());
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
