//! `PutObject`.

use std::sync::Arc;

use spiral_http_core::incoming::{Incoming, receive};
use spiral_http_core::request::Framing;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::writing::Draft;

use crate::address::Location;
use crate::body::{Decoder, Limit, Promise};
use crate::buckets::Bucket;
use crate::call::Call;
use crate::description::{Description, Sums};
use crate::error::S3Error;
use crate::properties::Properties;
use crate::store::{Current, Target};

/// S3's own limit, which holds for a part too.
pub const LIMIT: Limit = (
    5 << 30,
    S3Error::bad("EntityTooLarge", "One request stores at most 5 GiB. Upload this in parts."),
);
pub const DIRECTORY_WITH_BYTES: S3Error =
    S3Error::invalid("A key that ends in a slash is a directory, which has no bytes.");

pub async fn put_object(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    require_length(call)?;
    let properties = Properties::of(call)?;
    let promise = Promise::of(call, content.left())?;
    let len = promise.len;
    let conditions = call.request.fields.clone();
    let budget = bucket.site.home_of(&location.names).budget.clone();
    let bucket = bucket.clone();
    if location.is_directory {
        let decoder = Decoder::new(promise, (0, DIRECTORY_WITH_BYTES))?;
        let commit = move |decoder: Decoder| {
            decoder.finish()?;
            Target::open(&bucket, location)?
                .commit_directory(&conditions, Description { properties, sums: None })
        };
        let take = |decoder: &mut Decoder, input: &[u8]| decoder.feed(input, |_| Ok(()));
        return receive(content, &budget, decoder, take, commit).await.map(answer);
    }
    let decoder = Decoder::new(promise, LIMIT)?;
    let open = move || {
        Target::open(&bucket, location)
            .and_then(|target| Ok((target.destination.draft(len)?, target)))
    };
    let (draft, target) = budget.run(open).await?;
    let take = |(decoder, draft): &mut (Decoder, Draft), input: &[u8]| {
        decoder.feed(input, |bytes| Ok(draft.write(bytes)?))
    };
    let commit = move |(decoder, draft): (Decoder, Draft)| {
        let received = decoder.finish()?;
        let sums = Sums { etag: received.md5, checksum: received.checksum, ..Sums::default() };
        target.commit(&conditions, &draft.file, None, Description { properties, sums: Some(sums) })
    };
    receive(content, &budget, (decoder, draft), take, commit).await.map(answer)
}

/// A request that says nothing of a body must not pass for one with an empty object.
pub fn require_length(call: &Call<'_>) -> Result<(), S3Error> {
    let missing = S3Error(
        Status::LENGTH_REQUIRED,
        "MissingContentLength",
        "An upload needs a Content-Length, or chunks.",
    );
    if call.request.framing == Framing::None { Err(missing) } else { Ok(()) }
}

fn answer(stored: Current) -> Response {
    let response = Response::new(Status::OK).with("ETag", &stored.etag);
    match stored.description.checksum() {
        Some(checksum) => checksum.add_to(response).with("x-amz-checksum-type", checksum.kind()),
        None => response,
    }
}
