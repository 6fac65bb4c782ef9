//! The operations that make an object from parts. `upload` has their state on the disk, `attempt` writes a part, `complete`
//! joins them, and `listing` shows them.

mod attempt;
mod complete;
mod listing;
mod upload;

use std::ops::Range;
use std::sync::Arc;

use spiral_http_core::incoming::{Incoming, receive};
use spiral_http_core::response::{Response, Status};
use spiral_sys::budget::Budget;

use self::attempt::Attempt;
use self::complete::Order;
pub use self::listing::{list_parts, list_uploads};
pub use self::upload::expire;
use self::upload::{Plan, Upload, time_of};
use crate::address::Location;
use crate::body::{Decoder, Promise, checksum_in_head, named_algorithm};
use crate::buckets::{Bucket, Buckets};
use crate::call::{Call, number};
use crate::checksum::Algorithm;
use crate::copy::Source;
use crate::description::stand_in_for_md5;
use crate::element::Element;
use crate::error::S3Error;
use crate::get::part_number;
use crate::object::xml_date;
use crate::properties::Properties;
use crate::put::{DIRECTORY_WITH_BYTES, LIMIT, require_length};
use crate::store::Target;
use crate::xml::Document;

const NO_PART_NUMBER: S3Error = S3Error::invalid("A part needs a partNumber.");

pub async fn create(
    buckets: &Buckets,
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    let algorithm = named_algorithm(call)?;
    let sums_whole = match (call.field("x-amz-checksum-type").as_deref(), algorithm) {
        (None, _) => algorithm == Some(Algorithm::Crc64nvme),
        (Some("FULL_OBJECT"), Some(algorithm)) if algorithm.is_crc() => true,
        (Some("COMPOSITE"), Some(_)) => false,
        _ => {
            return Err(S3Error::bad(
                "InvalidRequest",
                "A checksum's type is COMPOSITE, or FULL_OBJECT for a CRC.",
            ));
        }
    };
    let plan = Plan::new(call.address.key.clone(), Properties::of(call)?, algorithm, sums_whole);
    let opener = bucket.clone();
    let limits = buckets.config.clone();
    let create = move || {
        let target = Target::open(&opener, location)?;
        // pyarrow stores even a directory in parts.
        if !target.location.is_directory {
            target.destination.draft(None)?;
        }
        Upload::create(&target.destination.root, &plan, &limits)
    };
    let id = budget_of(bucket, call).run(create).await?;
    let mut document = about("InitiateMultipartUploadResult", bucket, call);
    document.text("UploadId", &id);
    let response = document.into_response(Status::OK);
    Ok(match algorithm {
        Some(algorithm) => response
            .with("x-amz-checksum-algorithm", algorithm.name())
            .with("x-amz-checksum-type", checksum_type(sums_whole)),
        None => response,
    })
}

pub async fn upload_part(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    require_length(call)?;
    let number = part_number(call)?.ok_or(NO_PART_NUMBER)?;
    let mut promise = Promise::of(call, content.left())?;
    let limit = if location.is_directory { (0, DIRECTORY_WITH_BYTES) } else { LIMIT };
    let budget = budget_of(bucket, call);
    let open = opener(bucket, location, call);
    let begin = move || {
        let upload = open()?;
        if promise.algorithm.zip(upload.plan.algorithm).is_some_and(|(own, planned)| own != planned)
        {
            return Err(S3Error::bad(
                "InvalidRequest",
                "The part has another kind of checksum than its upload.",
            ));
        }
        promise.algorithm = promise.algorithm.or(upload.plan.algorithm);
        let len = promise.len;
        let decoder = Decoder::new(promise, limit)?;
        let attempt = Attempt::begin(upload, number, len)?;
        attempt.require_room(len)?;
        Ok((decoder, attempt))
    };
    let take = |(decoder, attempt): &mut (Decoder, Attempt), input: &[u8]| {
        attempt.write(|draft| decoder.feed(input, |bytes| Ok(draft.write(bytes)?)))
    };
    let finish = |(decoder, attempt): (Decoder, Attempt)| {
        let received = decoder.finish()?;
        attempt.finish(received.len, received.md5, received.checksum)
    };
    let part = receive(content, &budget, budget.run(begin).await?, take, finish).await?;
    let response = Response::new(Status::OK).with("ETag", format_args!("\"{}\"", part.etag));
    Ok(match part.checksum {
        Some(checksum) => checksum.add_to(response),
        None => response,
    })
}

/// The part's bytes are not read unless the upload needs their checksum, so its tag is no MD5 sum.
pub async fn copy_part(
    buckets: &Buckets,
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    let number = part_number(call)?.ok_or(NO_PART_NUMBER)?;
    let source = Source::open(buckets, call).await?;
    let range = range_to_copy(call, source.object.size())?;
    let len = range.end - range.start;
    if len > 0 && location.is_directory {
        return Err(DIRECTORY_WITH_BYTES);
    }
    let open = opener(bucket, location, call);
    let copy = move || {
        let upload = open()?;
        let checksum = upload
            .plan
            .algorithm
            .map(|algorithm| source.checksum(algorithm, range.clone()))
            .transpose()?;
        let etag = stand_in_for_md5(&format!("{} {range:?}", source.object.etag));
        let mut attempt = Attempt::begin(upload, number, Some(len))?;
        attempt.write(|draft| Ok(draft.copy(&source.object.file, range)?))?;
        source.require_unchanged()?;
        attempt.finish(len, etag, checksum)
    };
    let part = budget_of(bucket, call).run(copy).await?;
    let mut document = Document::new("CopyPartResult");
    document.text("ETag", &format!("\"{}\"", part.etag));
    document.text("LastModified", &xml_date(time_of(part.written)));
    if let Some(checksum) = &part.checksum {
        checksum.write(&mut document);
    }
    Ok(document.into_response(Status::OK))
}

pub async fn complete(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    let budget = budget_of(bucket, call);
    let promise = Promise::without_checksum(call, content.left())?;
    let order = Order {
        id: call.parameter("uploadId").unwrap_or_default(),
        key: call.address.key.clone(),
        checksum: checksum_in_head(call)?,
        size: number(call.field("x-amz-mp-object-size"), "x-amz-mp-object-size must be a number.")?,
        conditions: call.request.fields.clone(),
        parts: Element::receive(content, promise, &budget, "CompleteMultipartUpload").await?,
    };
    let opener = bucket.clone();
    let stored = budget.run(move || order.carry_out(&Target::open(&opener, location)?)).await?;
    let mut document = about("CompleteMultipartUploadResult", bucket, call);
    document.text("Location", call.address.parts.path);
    document.text("ETag", &stored.etag);
    if let Some(checksum) = stored.description.checksum() {
        checksum.write(&mut document);
        document.text("ChecksumType", checksum.kind());
    }
    Ok(document.into_response(Status::OK))
}

pub async fn abort(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    let open = opener(bucket, location, call);
    let abort = move || {
        let upload = open()?;
        let _locked = upload.lock()?;
        upload.remove().and_then(|()| upload.sync_removal())
    };
    budget_of(bucket, call).run(abort).await.map(|()| Response::new(Status::NO_CONTENT))
}

/// Returns what opens the request's upload, on a thread that may block.
fn opener(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> impl FnOnce() -> Result<Upload, S3Error> + use<> {
    let (bucket, key, id) =
        (bucket.clone(), call.address.key.clone(), call.parameter("uploadId").unwrap_or_default());
    move || Upload::open(&Target::open(&bucket, location)?.destination.root, &id, &key)
}

fn budget_of(bucket: &Bucket, call: &Call<'_>) -> Budget {
    bucket.home_of(&call.address.key).budget.clone()
}

/// A document that begins with the request's bucket and key.
fn about(root: &'static str, bucket: &Bucket, call: &Call<'_>) -> Document {
    let mut document = Document::new(root);
    document.text("Bucket", &bucket.name);
    document.text("Key", &String::from_utf8_lossy(&call.address.key));
    document
}

fn checksum_type(sums_whole: bool) -> &'static str {
    if sums_whole { "FULL_OBJECT" } else { "COMPOSITE" }
}

fn range_to_copy(call: &Call<'_>, size: u64) -> Result<Range<u64>, S3Error> {
    let Some(field) = call.field("x-amz-copy-source-range") else { return Ok(0..size) };
    let parse = || {
        let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse::<u64>().ok()?, last.parse::<u64>().ok()?))
            .filter(|(first, last)| first <= last)
    };
    match parse() {
        None => Err(S3Error::invalid("x-amz-copy-source-range must be bytes=FIRST-LAST.")),
        Some((_, last)) if last >= size => {
            Err(S3Error::bad("InvalidRange", "The range does not lie inside the source."))
        }
        Some((first, last)) => Ok(first..last + 1),
    }
}
