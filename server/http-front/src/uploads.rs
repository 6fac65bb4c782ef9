//! PUT and DELETE.

use std::sync::Arc;

use spiral_http_core::conditions::Validators;
use spiral_http_core::etag;
use spiral_http_core::incoming::{Incoming, receive};
use spiral_http_core::request::{Fields, Framing, Request};
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::site::Site;
use spiral_http_core::writing::{Change, Destination, Draft, UNMET, failure};

/// `names` lead from the export's directory to the file.
pub async fn put(
    site: &Arc<Site>,
    names: &[Vec<u8>],
    request: &Request,
    content: &mut dyn Incoming,
) -> Result<Response, Failure> {
    if request.framing == Framing::None {
        return Err((Status::LENGTH_REQUIRED, "A PUT needs a Content-Length, or chunks."));
    }
    if request.fields.content_range.is_some() {
        return Err((
            Status::BAD_REQUEST,
            "A PUT replaces the whole file, and takes no Content-Range.",
        ));
    }
    let budget = &site.home_of(names).budget;
    let opener = site.clone();
    let names = names.to_vec();
    let len = content.left();
    let open = move || {
        Destination::open(&opener, &names)
            .and_then(|destination| Ok((destination.draft(len)?, destination)))
    };
    let (draft, destination) = budget.run(open).await?;
    let site = site.clone();
    let fields = request.fields.clone();
    let commit = move |draft: Draft| {
        draft.file.sync_all().map_err(failure)?;
        let mut change = destination.begin()?;
        let existed = require_conditions(&site, &change, &fields)?;
        change.put(&draft.file, None, existed || fields.if_none_match.is_none())?;
        change.end().sync()?;
        let tag = etag::of(site.export.etag, &draft.file.metadata().map_err(failure)?, None);
        Ok(Response::new(if existed { Status::NO_CONTENT } else { Status::CREATED })
            .with("ETag", tag))
    };
    receive(content, budget, draft, Draft::write, commit).await
}

pub async fn delete(
    site: &Arc<Site>,
    names: &[Vec<u8>],
    request: &Request,
    content: &mut dyn Incoming,
) -> Result<Response, Failure> {
    let budget = &site.home_of(names).budget;
    let site = site.clone();
    let names = names.to_vec();
    let fields = request.fields.clone();
    let remove = move |()| {
        let destination = Destination::open(&site, &names)?;
        let mut change = destination.begin()?;
        if !require_conditions(&site, &change, &fields)? {
            return Err(spiral_http_core::files::NOT_FOUND);
        }
        change.remove_file()?;
        change.end().sync().map(|()| Response::new(Status::NO_CONTENT))
    };
    // ffmpeg sends chunks with it, though none with bytes.
    receive(content, budget, (), |(), _| Ok(()), remove).await
}

/// Returns whether there is a file.
fn require_conditions(site: &Site, change: &Change<'_>, fields: &Fields) -> Result<bool, Failure> {
    let current =
        change.current.as_ref().map(|entry| &entry.metadata).filter(|metadata| !metadata.is_dir());
    let are_met = match current {
        Some(metadata) => Validators::of(etag::of(site.export.etag, metadata, None), metadata)
            .allows_write(fields),
        None => fields.if_match.is_none(),
    };
    are_met.then_some(current.is_some()).ok_or(UNMET)
}
