//! A response, and how its head is written.

use std::fmt::{Display, Write};
use std::fs::Metadata;
use std::path::PathBuf;
use std::time::SystemTime;

use bytes::Bytes;
use httpdate::HttpDate;
use spiral_run_dir::home::Home;
use spiral_run_dir::traffic::Account;
use spiral_tp::Piece;

use crate::allowance::Share;

/// About as long as a volume takes to be attached again.
const RETRY_SECONDS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16, &'static str);

impl Status {
    pub const OK: Self = Self(200, "OK");
    pub const CREATED: Self = Self(201, "Created");
    pub const NO_CONTENT: Self = Self(204, "No Content");
    pub const PARTIAL_CONTENT: Self = Self(206, "Partial Content");
    pub const MOVED: Self = Self(301, "Moved Permanently");
    pub const NOT_MODIFIED: Self = Self(304, "Not Modified");
    pub const BAD_REQUEST: Self = Self(400, "Bad Request");
    pub const UNAUTHORIZED: Self = Self(401, "Unauthorized");
    pub const FORBIDDEN: Self = Self(403, "Forbidden");
    pub const NOT_FOUND: Self = Self(404, "Not Found");
    pub const METHOD_NOT_ALLOWED: Self = Self(405, "Method Not Allowed");
    pub const REQUEST_TIMEOUT: Self = Self(408, "Request Timeout");
    pub const CONFLICT: Self = Self(409, "Conflict");
    pub const LENGTH_REQUIRED: Self = Self(411, "Length Required");
    pub const PRECONDITION_FAILED: Self = Self(412, "Precondition Failed");
    pub const CONTENT_TOO_LARGE: Self = Self(413, "Content Too Large");
    pub const URI_TOO_LONG: Self = Self(414, "URI Too Long");
    pub const RANGE_NOT_SATISFIABLE: Self = Self(416, "Range Not Satisfiable");
    pub const MISDIRECTED: Self = Self(421, "Misdirected Request");
    pub const TOO_MANY_REQUESTS: Self = Self(429, "Too Many Requests");
    pub const HEADERS_TOO_LARGE: Self = Self(431, "Request Header Fields Too Large");
    pub const INTERNAL_ERROR: Self = Self(500, "Internal Server Error");
    pub const NOT_IMPLEMENTED: Self = Self(501, "Not Implemented");
    pub const UNAVAILABLE: Self = Self(503, "Service Unavailable");
    pub const VERSION_NOT_SUPPORTED: Self = Self(505, "HTTP Version Not Supported");
    pub const INSUFFICIENT_STORAGE: Self = Self(507, "Insufficient Storage");
}

/// A status, and one sentence for the user. Being a constant, it never echoes the request.
pub type Failure = (Status, &'static str);

pub struct Response {
    pub status: Status,
    /// The header fields, as whole lines.
    fields: String,
    pub body: Vec<Piece>,
    /// The metadata of the file that the body is from.
    pub metadata: Option<Metadata>,
    pub home: Option<Home>,
    /// The path of the index file that stands for the directory that was asked for.
    pub index: Option<PathBuf>,
    /// The room of a listing's names, which is taken until it has been sent.
    pub share: Option<Share>,
    /// Whose request it answers, if that is one of S3's.
    pub account: Option<Account>,
}

impl Response {
    pub fn new(status: Status) -> Self {
        let mut fields = String::with_capacity(256);
        fields.push_str("Server: spiral\r\n");
        Self {
            status,
            fields,
            body: Vec::new(),
            metadata: None,
            home: None,
            index: None,
            share: None,
            account: None,
        }
    }

    /// `value` must hold no control character.
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        write!(self.fields, "{name}: {value}\r\n").expect("a string takes any text");
        self
    }

    pub fn without(self, name: &str) -> Self {
        let is_other = |line: &&str| {
            line.split_once(':').is_none_or(|(its, _)| !its.eq_ignore_ascii_case(name))
        };
        Self { fields: self.fields.split_inclusive('\n').filter(is_other).collect(), ..self }
    }

    pub fn with_body(self, content_type: impl Display, body: Vec<Piece>) -> Self {
        Self { body, ..self }.with("Content-Type", content_type)
    }

    /// Adds the field that tells a client what to do about this status, if there is one.
    pub fn with_advice(self) -> Self {
        match self.status {
            Status::UNAVAILABLE => self.with("Retry-After", RETRY_SECONDS),
            Status::TOO_MANY_REQUESTS => self.with("Retry-After", 1),
            Status::UNAUTHORIZED => self.with("WWW-Authenticate", "Bearer realm=\"spiral\""),
            Status::METHOD_NOT_ALLOWED => self.with("Allow", "GET, HEAD"),
            _ => self,
        }
    }

    pub(crate) fn of_file(self, metadata: Metadata) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    pub fn at_home(self, home: &Home) -> Self {
        Self { home: Some(home.clone()), ..self }
    }

    pub fn head(&self, connection: Option<&str>) -> Vec<u8> {
        let Status(code, phrase) = self.status;
        let date = HttpDate::from(SystemTime::now());
        let mut head = format!("HTTP/1.1 {code} {phrase}\r\nDate: {date}\r\n{}", self.fields);
        if !matches!(self.status, Status::NO_CONTENT | Status::NOT_MODIFIED) {
            let lengths = self.body.iter().map(|piece| match piece {
                Piece::Literal(bytes) => bytes.len() as u128,
                Piece::File { len, .. } => (*len).into(),
            });
            head.extend(["Content-Length: ", &lengths.sum::<u128>().to_string(), "\r\n"]);
        }
        head.extend(connection.into_iter().flat_map(|option| ["Connection: ", option, "\r\n"]));
        head.push_str("\r\n");
        head.into_bytes()
    }
}

impl From<Failure> for Response {
    fn from((status, sentence): Failure) -> Self {
        let text = Bytes::from(format!("{} {}\n{sentence}\n", status.0, status.1));
        Self::new(status)
            .with_body("text/plain; charset=utf-8", vec![Piece::Literal(text)])
            .with_advice()
    }
}
