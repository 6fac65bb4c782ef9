//! Gives each request to the front of its port: HTTP's or S3's.

use std::net::IpAddr;

use spiral_http_core::incoming::Incoming;
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_front::Caller;

use crate::exports::Exports;

const NO_SUCH_METHOD: &str =
    "This server takes only GET and HEAD, and writes where an export allows them.";

/// Who is at the other end of a connection, and which port they have come to.
#[derive(Clone, Copy)]
pub struct Visitor {
    pub peer: IpAddr,
    pub peer_port: u16,
    pub is_s3: bool,
    pub has_tls: bool,
    /// The first port that the server has for HTTPS.
    pub https_port: Option<u16>,
}

pub async fn respond(
    exports: &Exports,
    visitor: Visitor,
    request: &Request,
    content: &mut dyn Incoming,
) -> Response {
    if let Err(failure) = check_request(visitor, request) {
        return preflight(exports, visitor, request)
            .unwrap_or_else(|| refuse(exports, visitor, request, failure));
    }
    let Visitor { peer, is_s3, has_tls, https_port, .. } = visitor;
    if is_s3 {
        Box::pin(spiral_s3_front::respond(&exports.buckets, peer, request, content)).await
    } else {
        spiral_http_front::respond(
            &exports.routes,
            Caller { peer, has_tls, https_port },
            request,
            content,
        )
        .await
    }
}

/// An error in the form of the request's protocol, with the headers of its export.
pub fn refuse(
    exports: &Exports,
    visitor: Visitor,
    request: &Request,
    failure: Failure,
) -> Response {
    if visitor.is_s3 {
        spiral_s3_front::refuse(&exports.buckets, request, failure)
    } else {
        spiral_http_front::refuse(&exports.routes, request, failure)
    }
}

fn check_request(visitor: Visitor, request: &Request) -> Result<(), Failure> {
    match request.method.as_str() {
        _ if request.needs_tls && !visitor.has_tls => {
            Err((Status::MISDIRECTED, "An https URL is served only over TLS."))
        }
        "GET" | "HEAD" => Ok(()),
        "PUT" | "DELETE" => Ok(()),
        "POST" if visitor.is_s3 => Ok(()),
        "POST" | "CONNECT" | "OPTIONS" | "TRACE" | "PATCH" => {
            Err((Status::METHOD_NOT_ALLOWED, NO_SUCH_METHOD))
        }
        _ => Err((Status::NOT_IMPLEMENTED, NO_SUCH_METHOD)),
    }
}

fn preflight(exports: &Exports, visitor: Visitor, request: &Request) -> Option<Response> {
    if visitor.is_s3 {
        spiral_s3_front::preflight(&exports.buckets, request)
    } else {
        spiral_http_front::preflight(&exports.routes, request)
    }
}
