//! The response with a file's bytes: all of them, some ranges, or none if the client has them.

use std::fs::{File, Metadata};
use std::ops::Range;

use spiral_config::EtagKind;
use spiral_tp::Piece;

use crate::conditions::Validators;
use crate::ranges::{self, Selection};
use crate::request::{Fields, Request};
use crate::response::{Failure, Response, Status};
use crate::{etag, shared_files};

pub fn send(
    request: &Request,
    file: File,
    metadata: Metadata,
    content_type: &str,
    tags: EtagKind,
) -> Result<Response, Failure> {
    let validators = Validators::of(etag::of(tags, &metadata, Some(&file)), &metadata);
    let range = request.fields.range.as_deref().filter(|_| request.method == "GET");
    send_range(&request.fields, range, file, metadata, content_type, &validators)
}

/// The same, where the caller chooses the validators, and what counts as the `Range` field. A directory has no bytes.
pub fn send_range(
    fields: &Fields,
    range: Option<&str>,
    file: File,
    metadata: Metadata,
    content_type: &str,
    validators: &Validators,
) -> Result<Response, Failure> {
    Ok(select(fields, range, file, &metadata, content_type, validators)?.of_file(metadata))
}

fn select(
    fields: &Fields,
    range: Option<&str>,
    file: File,
    metadata: &Metadata,
    content_type: &str,
    validators: &Validators,
) -> Result<Response, Failure> {
    let size = if metadata.is_dir() { 0 } else { metadata.len() };
    let describe = |status| {
        let response = Response::new(status).with("ETag", &validators.etag);
        match validators.modified {
            Some(date) => response.with("Last-Modified", date),
            None => response,
        }
    };
    match validators.check(fields) {
        Some(Status::NOT_MODIFIED) => return Ok(describe(Status::NOT_MODIFIED)),
        Some(status) => return Err((status, "The file does not meet the request's conditions.")),
        None => {}
    }
    let range = range.filter(|_| validators.allows_range(fields));
    let file = shared_files::share(file, metadata);
    let piece = |range: &Range<u64>| Piece::File {
        file: file.clone(),
        offset: range.start,
        len: range.end - range.start,
    };
    let content_range =
        |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let response = match range.map_or(Selection::Whole, |range| ranges::select(range, size)) {
        Selection::Whole if metadata.is_dir() => {
            describe(Status::OK).with_body(content_type, Vec::new())
        }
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
