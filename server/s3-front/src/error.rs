//! Errors in S3's form.

use spiral_http_core::incoming::CUT_SHORT;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::writing::NAME_TOO_LONG;

use crate::xml::Document;

pub const NO_SUCH_BUCKET: S3Error =
    S3Error(Status::NOT_FOUND, "NoSuchBucket", "There is no such bucket.");
pub const NO_SUCH_KEY: S3Error = S3Error(Status::NOT_FOUND, "NoSuchKey", "There is no such key.");
pub const NO_SUCH_VERSION: S3Error =
    S3Error(Status::NOT_FOUND, "NoSuchVersion", "Objects have no versions here.");

/// A status, the code that clients act on, and one sentence for the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct S3Error(pub Status, pub &'static str, pub &'static str);

impl S3Error {
    pub const fn bad(code: &'static str, sentence: &'static str) -> Self {
        Self(Status::BAD_REQUEST, code, sentence)
    }

    pub const fn invalid(sentence: &'static str) -> Self {
        Self::bad("InvalidArgument", sentence)
    }

    pub const fn denied(sentence: &'static str) -> Self {
        Self(Status::FORBIDDEN, "AccessDenied", sentence)
    }

    pub const fn not_implemented(sentence: &'static str) -> Self {
        Self(Status::NOT_IMPLEMENTED, "NotImplemented", sentence)
    }

    /// `details` are further elements, each with its text.
    pub fn into_response(self, request_id: &str, details: &[(&str, &str)]) -> Response {
        let Self(status, code, sentence) = self;
        let mut document = Document::without_namespace("Error");
        document.text("Code", code);
        document.text("Message", sentence);
        for (name, text) in details {
            document.text(name, text);
        }
        document.text("RequestId", request_id);
        document.into_response(status).with_advice()
    }
}

impl From<Failure> for S3Error {
    fn from((status, sentence): Failure) -> Self {
        let code = match status {
            Status::NOT_FOUND => return NO_SUCH_KEY,
            Status::TOO_MANY_REQUESTS => return Self(Status::UNAVAILABLE, "SlowDown", sentence),
            Status::URI_TOO_LONG => return Self::bad("KeyTooLongError", sentence),
            Status::CONTENT_TOO_LARGE => return Self::bad("EntityTooLarge", sentence),
            Status::REQUEST_TIMEOUT => return Self::bad("RequestTimeout", sentence),
            _ if (status, sentence) == NAME_TOO_LONG => "KeyTooLongError",
            _ if (status, sentence) == CUT_SHORT => "IncompleteBody",
            Status::CONFLICT => "KeyConflict",
            Status::INSUFFICIENT_STORAGE => "InsufficientStorage",
            Status::FORBIDDEN => "AccessDenied",
            Status::METHOD_NOT_ALLOWED => "MethodNotAllowed",
            Status::PRECONDITION_FAILED => "PreconditionFailed",
            Status::INTERNAL_ERROR => "InternalError",
            Status::NOT_IMPLEMENTED => "NotImplemented",
            Status::UNAVAILABLE => "ServiceUnavailable",
            _ => "InvalidRequest",
        };
        Self(status, code, sentence)
    }
}
