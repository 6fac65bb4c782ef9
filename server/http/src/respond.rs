//! Decides the response to one request.

use std::fs::{File, Metadata};
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use percent_encoding::{CONTROLS, utf8_percent_encode};
use spiral_host::home::Home;
use spiral_tp::Piece;

use crate::conditions::Validators;
use crate::files::{self, AWAY, Found, NOT_FOUND};
use crate::listener::Exports;
use crate::objects::{self, Answer};
use crate::ranges::{self, Selection};
use crate::request::{Request, Target};
use crate::response::{Failure, Response, Status};
use crate::site::Site;
use crate::{listing, shared_files};

pub async fn respond(
    exports: &Exports,
    peer: IpAddr,
    request: &Request,
) -> Result<Response, Failure> {
    const ONLY_READS: &str = "This server takes only GET and HEAD.";
    match request.method.as_str() {
        "GET" | "HEAD" => {}
        "POST" | "PUT" | "DELETE" | "CONNECT" | "OPTIONS" | "TRACE" | "PATCH" => {
            return Ok(
                Response::from((Status::METHOD_NOT_ALLOWED, ONLY_READS)).with("Allow", "GET, HEAD")
            );
        }
        _ => return Err((Status::NOT_IMPLEMENTED, ONLY_READS)),
    }
    let target = Target::parse(&request.target)?;
    if let Some((path, store)) = exports.objects.as_deref()
        && let Some(inside) = target.inside(path)
    {
        let excuse = |failure: Failure| {
            if failure.0 == Status::INTERNAL_ERROR && store.lacks_a_volume() {
                AWAY
            } else {
                failure
            }
        };
        return match objects::answer(store, peer, inside, target.query).await.map_err(excuse)? {
            Answer::Whole(response) => Ok(response),
            Answer::Object { file, metadata, name } => {
                Ok(send_file(request, file, &metadata, name.as_ref())?.of_file(metadata))
            }
        };
    }
    let mut matches =
        exports.files.iter().filter_map(|site| Some((site, target.inside(&site.export.path)?)));
    let (site, inside) = matches.next().ok_or(NOT_FOUND)?;
    let home = site.home_of(inside);
    if !home.is_mounted() {
        return Err(AWAY);
    }
    match respond_from(site, home, inside, &target, request).await {
        Ok(response) if response.metadata.is_some() => Ok(response.at_home(home)),
        // What is missing, or missing from a listing, may have gone with the volume meanwhile.
        _ if home.is_away() => Err(AWAY),
        outcome => outcome,
    }
}

async fn respond_from(
    site: &Arc<Site>,
    home: &Home,
    inside: &[Vec<u8>],
    target: &Target<'_>,
    request: &Request,
) -> Result<Response, Failure> {
    match files::find(site, home, inside, target.ends_in_slash).await? {
        Found::File { file, metadata, path } => {
            let response = send_file(request, file, &metadata, &path)?;
            Ok(response.of_file(metadata))
        }
        Found::Directory(_) if !target.ends_in_slash => {
            // Built from the decoded names, so that it cannot begin with two slashes and name another host.
            let path: String =
                target.segments.iter().map(|name| format!("/{}", listing::link(name))).collect();
            let location = format!("{path}/{}", utf8_percent_encode(target.query, CONTROLS));
            Ok(Response::from((Status::MOVED, "This is a directory.")).with("Location", location))
        }
        Found::Directory(directory) if site.export.listing => {
            let segments = target.segments.clone();
            let has_parent = !inside.is_empty();
            home.budget.run(move || listing::page(&directory, &segments, has_parent)).await
        }
        Found::Directory(_) => {
            Err((Status::FORBIDDEN, "This directory has no index, and is not listed."))
        }
    }
}

fn send_file(
    request: &Request,
    file: File,
    metadata: &Metadata,
    path: &Path,
) -> Result<Response, Failure> {
    let size = metadata.len();
    let validators = Validators::of(metadata, SystemTime::now());
    let describe = |status| {
        Response::new(status)
            .with("ETag", &validators.etag)
            .with("Last-Modified", validators.modified)
    };
    match validators.check(&request.fields) {
        Some(Status::NOT_MODIFIED) => return Ok(describe(Status::NOT_MODIFIED)),
        Some(status) => return Err((status, "The file does not meet the request's conditions.")),
        None => {}
    }
    let range = request
        .fields
        .range
        .as_ref()
        .filter(|_| request.method == "GET" && validators.allows_range(&request.fields));
    let content_type =
        mime_guess::from_path(path).first_raw().unwrap_or("application/octet-stream");
    let file = shared_files::share(file, metadata);
    let piece = |range: &Range<u64>| Piece::File {
        file: file.clone(),
        offset: range.start,
        len: range.end - range.start,
    };
    let content_range =
        |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let response = match range.map_or(Selection::Whole, |range| ranges::select(range, size)) {
        Selection::Whole => describe(Status::OK).with_body(content_type, vec![piece(&(0..size))]),
        Selection::Unsatisfiable => {
            Response::from((Status::RANGE_NOT_SATISFIABLE, "No range lies inside the file."))
                .with("Content-Range", format_args!("bytes */{size}"))
        }
        Selection::Parts(parts) if parts.len() == 1 => describe(Status::PARTIAL_CONTENT)
            .with("Content-Range", content_range(&parts[0]))
            .with_body(content_type, vec![piece(&parts[0])]),
        Selection::Parts(parts) => {
            // The server never sees the bytes, so only chance can keep the boundary out of them.
            let boundary = format!(
                "{:032x}",
                spiral_sys::random_u128()
                    .map_err(|_| (Status::INTERNAL_ERROR, "The server has no randomness."))?
            );
            let mut body = Vec::new();
            for part in &parts {
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: {}\r\n\r\n",
                    content_range(part)
                );
                body.extend([Piece::Literal(head.into()), piece(part)]);
            }
            body.push(Piece::Literal(format!("\r\n--{boundary}--\r\n").into()));
            describe(Status::PARTIAL_CONTENT)
                .with_body(format_args!("multipart/byteranges; boundary={boundary}"), body)
        }
    };
    Ok(response.with("Accept-Ranges", "bytes"))
}
