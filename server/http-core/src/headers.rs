//! The header fields that an export adds to all its responses: the configured ones, and those of CORS.

use std::path::Path;

use spiral_config::{Export, HeaderRule};

use crate::request::Request;
use crate::response::{Response, Status};

/// What a page needs to read ranges and to back off, beyond what it is shown anyway.
const EXPOSED: &str = "Accept-Ranges, Content-Length, Content-Range, Date, ETag, Retry-After";
/// Chromium keeps an answer no longer than this.
const PREFLIGHT_SECONDS: u32 = 7200;
/// These describe a file's bytes, and would garble an error's text.
const ONLY_FOR_CONTENT: [&str; 2] = ["content-disposition", "content-encoding"];
/// The fields that give a cache a lifetime, each with the value that gives none. A name may have a prefix, as in
/// `CDN-Cache-Control` (RFC 9213) and nginx's `X-Accel-Expires`.
const LIFETIME_FIELDS: [(&str, &str); 4] = [
    ("cache-control", "no-store"),
    ("surrogate-control", "no-store"),
    ("edge-control", "no-store"),
    ("expires", "0"),
];
/// The directives that let no cache use a response again without asking.
const NO_LIFETIME: [&str; 8] = [
    "no-store",
    "no-cache",
    "private",
    "max-age=0",
    "s-maxage=0",
    "must-revalidate",
    "proxy-revalidate",
    "no-transform",
];

/// `path` is relative to the export.
pub fn add(mut response: Response, export: &Export, path: &Path, request: &Request) -> Response {
    if let Some(origin) = allowed_origin(export, request) {
        response = response
            .with("Access-Control-Allow-Origin", origin)
            .with("Access-Control-Expose-Headers", EXPOSED);
    }
    let is_error = response.status.0 >= Status::BAD_REQUEST.0;
    let has_content = response.metadata.is_some() && !is_error;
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
            let value = if is_error { value_for_error(rule) } else { &rule.value };
            response = response.with(&rule.name, value);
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
    let methods = if export.takes_uploads() { "GET, HEAD, PUT, POST, DELETE" } else { "GET, HEAD" };
    let response = Response::new(Status::NO_CONTENT)
        .with("Access-Control-Allow-Methods", methods)
        .with("Access-Control-Allow-Headers", asked.map_or("Authorization, Range", String::as_str))
        .with("Access-Control-Max-Age", PREFLIGHT_SECONDS);
    Some(response)
}

/// An export's lifetimes are for its files. A cache that kept an error as long would give one client's refusal, or one
/// moment's fault, to everyone.
fn value_for_error(rule: &HeaderRule) -> &str {
    let name = rule.name.to_ascii_lowercase();
    let gives_none = |directive: &str| {
        NO_LIFETIME.iter().any(|known| known.eq_ignore_ascii_case(directive.trim()))
    };
    match LIFETIME_FIELDS.iter().find(|(field, _)| name.ends_with(field)) {
        Some((_, none)) if !rule.value.split(',').all(gives_none) => none,
        _ => &rule.value,
    }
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
