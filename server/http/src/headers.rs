//! The header fields that an export adds to all its responses: the configured ones, and those of CORS.

use std::path::Path;

use spiral_host::Export;

use crate::request::Request;
use crate::response::{Response, Status};

/// What a page needs to read ranges and to back off, beyond what it is shown anyway.
const EXPOSED: &str = "Accept-Ranges, Content-Length, Content-Range, Date, ETag, Retry-After";
/// Chromium keeps an answer no longer than this.
const PREFLIGHT_SECONDS: u32 = 7200;
/// These describe a file's bytes, and would garble an error's text.
const ONLY_FOR_CONTENT: [&str; 2] = ["content-disposition", "content-encoding"];

/// `path` is relative to the export.
pub fn add(mut response: Response, export: &Export, path: &Path, request: &Request) -> Response {
    if let Some(origin) = allowed_origin(export, request) {
        response = response
            .with("Access-Control-Allow-Origin", origin)
            .with("Access-Control-Expose-Headers", EXPOSED);
    }
    let has_content = response.metadata.is_some() && response.status.0 < Status::BAD_REQUEST.0;
    for rule in &export.headers {
        let is_apt = has_content
            || !ONLY_FOR_CONTENT.iter().any(|name| name.eq_ignore_ascii_case(&rule.name));
        if !is_apt || rule.pattern.as_ref().is_some_and(|pattern| !pattern.matches(path)) {
            continue;
        }
        if !rule.name.eq_ignore_ascii_case("vary") {
            response = response.without(&rule.name);
        }
        if !rule.value.is_empty() {
            response = response.with(&rule.name, &rule.value);
        }
    }
    // A cache must not give the answer for one origin, or for none, to another.
    if !export.cors.is_empty() && !is_for_any_origin(export) {
        response = response.with("Vary", "Origin");
    }
    response
}

/// The answer, if the request is a browser's question whether it may make another. That carries no token.
pub fn preflight(export: &Export, request: &Request) -> Option<Response> {
    let fields = &request.fields;
    if request.method != "OPTIONS" || fields.request_method.is_none() || export.cors.is_empty() {
        return None;
    }
    if allowed_origin(export, request).is_none() {
        return Some((Status::FORBIDDEN, "Pages of this origin may not read here.").into());
    }
    // A wildcard would not cover Authorization.
    let asked = fields.request_headers.as_ref().filter(|names| names.is_ascii());
    let response = Response::new(Status::NO_CONTENT)
        .with("Access-Control-Allow-Methods", "GET, HEAD")
        .with("Access-Control-Allow-Headers", asked.map_or("Authorization, Range", String::as_str))
        .with("Access-Control-Max-Age", PREFLIGHT_SECONDS);
    Some(response)
}

fn is_for_any_origin(export: &Export) -> bool {
    export.cors.iter().any(|origin| origin.as_str() == "*")
}

fn allowed_origin<'a>(export: &'a Export, request: &Request) -> Option<&'a str> {
    if is_for_any_origin(export) {
        return Some("*");
    }
    let asked = request.fields.origin.as_deref()?;
    export.cors.iter().map(|origin| origin.as_str()).find(|origin| *origin == asked)
}
