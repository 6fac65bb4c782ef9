//! A request's head, parsed and checked.

use crate::response::{Failure, Status};
use crate::target::{Parts, host_of, normal_host};

const MAX_FIELDS: usize = 100;
const AMAZONS_PREFIX: &str = "X-Amz-";

/// The fields that the server acts on or logs. Repeated ones are joined with commas.
#[derive(Clone, Debug, Default)]
pub struct Fields {
    pub range: Option<String>,
    pub if_range: Option<String>,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_modified_since: Option<String>,
    pub if_unmodified_since: Option<String>,
    pub referer: Option<String>,
    pub user_agent: Option<String>,
    pub accept: Option<String>,
    pub authorization: Option<String>,
    pub origin: Option<String>,
    pub content_range: Option<String>,
    /// What a preflight asks for.
    pub request_method: Option<String>,
    pub request_headers: Option<String>,
    /// Every field, with its name in lower case, if the request is signed or has any of S3's own.
    pub all: Vec<(String, String)>,
    host: Option<String>,
    expect: Option<String>,
    connection: Option<String>,
    content_length: Option<String>,
    transfer_encoding: Option<String>,
}

#[derive(Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    /// In its normal spelling, with no port. It is empty if the request names none.
    pub host: String,
    /// Whether the target is an `https` URL.
    pub needs_tls: bool,
    pub minor_version: u8,
    /// Whether the client wants to keep the connection for another request.
    pub keep_alive: bool,
    pub framing: Framing,
    pub fields: Fields,
}

/// How the end of a request's content is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// The head says nothing of any.
    None,
    Length(u64),
    Chunked,
}

impl Request {
    pub fn is_read(&self) -> bool {
        matches!(self.method.as_str(), "GET" | "HEAD")
    }

    /// Whether the client waits for leave to send its content.
    pub fn expects_continue(&self) -> bool {
        self.minor_version == 1
            && self
                .fields
                .expect
                .as_ref()
                .is_some_and(|value| value.eq_ignore_ascii_case("100-continue"))
    }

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
        let target = head.path.unwrap_or_default().to_owned();
        let host = match &fields.host {
            Some(field) => host_of(field),
            None => Some("").filter(|_| minor_version == 0),
        };
        let host = host.ok_or((
            Status::BAD_REQUEST,
            "The request needs exactly one Host field, with a host and perhaps a port.",
        ))?;
        // The host of an absolute target wins over the field (RFC 9112, section 3.2.2).
        let parts = Parts::split(&target).ok();
        let host =
            normal_host(parts.as_ref().and_then(|parts| host_of(parts.authority?)).unwrap_or(host));
        let needs_tls = parts.is_some_and(|parts| parts.is_https);
        let is_amazons = |header: &httparse::Header<'_>| {
            header
                .name
                .get(..AMAZONS_PREFIX.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(AMAZONS_PREFIX))
        };
        if fields.authorization.is_some()
            || target.contains(AMAZONS_PREFIX)
            || head.headers.iter().any(is_amazons)
        {
            let own = |header: &httparse::Header<'_>| {
                (
                    header.name.to_ascii_lowercase(),
                    String::from_utf8_lossy(header.value).into_owned(),
                )
            };
            fields.all = head.headers.iter().map(own).collect();
        }
        fields.check_codings(minor_version)?;
        let length = fields.content_length.as_deref().unwrap_or("0");
        if length.is_empty() || !length.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err((Status::BAD_REQUEST, "Content-Length is not one number."));
        }
        let framing = match (&fields.transfer_encoding, &fields.content_length) {
            (Some(_), _) => Framing::Chunked,
            // No file has room for a number that is too large to hold.
            (None, Some(length)) => Framing::Length(length.parse().unwrap_or(u64::MAX)),
            (None, None) => Framing::None,
        };
        let says = |option| {
            fields
                .connection
                .iter()
                .flat_map(|list| list.split(','))
                .any(|word| word.trim().eq_ignore_ascii_case(option))
        };
        let keep_alive = !says("close") && (minor_version == 1 || says("keep-alive"));
        let method = head.method.unwrap_or_default().to_owned();
        let request =
            Self { method, target, host, needs_tls, minor_version, keep_alive, framing, fields };
        Ok(Some((request, len)))
    }
}

impl Fields {
    /// RFC 9112, sections 6.1 and 6.3.
    fn check_codings(&self, minor_version: u8) -> Result<(), Failure> {
        let Some(list) = &self.transfer_encoding else { return Ok(()) };
        let codings = list.split(',').map(str::trim).filter(|coding| !coding.is_empty());
        let is_chunked: Vec<_> =
            codings.map(|coding| coding.eq_ignore_ascii_case("chunked")).collect();
        let is_framed = minor_version == 1 && self.content_length.is_none();
        match is_chunked.split_last().filter(|_| is_framed) {
            Some((true, [])) => Ok(()),
            Some((true, earlier)) if !earlier.contains(&true) => {
                Err((Status::NOT_IMPLEMENTED, "This server knows no transfer coding but chunked."))
            }
            _ => Err((
                Status::BAD_REQUEST,
                "With this Transfer-Encoding, the content has no clear end.",
            )),
        }
    }

    fn add(&mut self, name: &str, value: &[u8]) {
        let slots = [
            ("host", &mut self.host),
            ("user-agent", &mut self.user_agent),
            ("accept", &mut self.accept),
            ("authorization", &mut self.authorization),
            ("origin", &mut self.origin),
            ("access-control-request-method", &mut self.request_method),
            ("access-control-request-headers", &mut self.request_headers),
            ("connection", &mut self.connection),
            ("range", &mut self.range),
            ("referer", &mut self.referer),
            ("if-range", &mut self.if_range),
            ("if-match", &mut self.if_match),
            ("if-none-match", &mut self.if_none_match),
            ("if-modified-since", &mut self.if_modified_since),
            ("if-unmodified-since", &mut self.if_unmodified_since),
            ("content-range", &mut self.content_range),
            ("expect", &mut self.expect),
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
    fn a_head_tells_whether_the_connection_is_wanted_again_and_whether_content_follows() {
        let cases = [
            ("1.1", "", true, false),
            ("1.1", "Connection: TE, Close\r\n", false, false),
            ("1.1", "Content-Length: 00\r\n", true, false),
            ("1.1", "Content-Length: 10\r\n", true, true),
            ("1.1", "Transfer-Encoding: chunked\r\n", true, true),
            ("1.0", "", false, false),
            ("1.0", "Connection: keep-alive\r\n", true, false),
        ];
        for (version, field, keep_alive, has_content) in cases {
            let head = format!("GET / HTTP/{version}\r\nHost: x\r\n{field}\r\n");
            let request = parse(&head);
            assert_eq!(
                (
                    request.keep_alive,
                    !matches!(request.framing, Framing::None | Framing::Length(0))
                ),
                (keep_alive, has_content),
                "{head}"
            );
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
            ("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", Status::BAD_REQUEST),
            ("GET / HTTP/1.1\nHost: a\nTransfer-Encoding: gzip\n\n", Status::BAD_REQUEST),
            (
                "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked, chunked\n\n",
                Status::BAD_REQUEST,
            ),
            (
                "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: gzip, chunked\n\n",
                Status::NOT_IMPLEMENTED,
            ),
            ("GET / HTTP/1.0\nTransfer-Encoding: chunked\n\n", Status::BAD_REQUEST),
            (
                "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\nContent-Length: 1\n\n",
                Status::BAD_REQUEST,
            ),
            (&crowded, Status::HEADERS_TOO_LARGE),
        ];
        for (head, status) in cases {
            assert_eq!(Request::parse(head.as_bytes()).unwrap_err().0, status, "{head}");
        }
    }

    #[test]
    fn an_absolute_target_names_the_host() {
        let request = parse("GET HTTPS://A.net.:8443/b HTTP/1.1\r\nHost: other\r\n\r\n");
        assert_eq!((&*request.host, request.needs_tls), ("a.net", true));
    }
}
