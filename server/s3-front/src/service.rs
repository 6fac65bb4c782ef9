//! `ListBuckets`.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use spiral_http_core::response::{Response, Status};

use crate::buckets::{Bucket, Buckets};
use crate::call::{Call, number};
use crate::error::S3Error;
use crate::object::xml_date;
use crate::xml::Document;

/// What clients are told. A signature may name any region.
pub const REGION: &str = "us-east-1";
/// Whom all buckets and objects are said to belong to.
const OWNER: &str = "spiral";

pub async fn list_buckets(buckets: &Buckets, call: &Call<'_>) -> Result<Response, S3Error> {
    let caller = call.caller;
    let most: Option<usize> =
        number(call.parameter("max-buckets"), "max-buckets must be a number.")?;
    let [prefix, after] =
        ["prefix", "continuation-token"].map(|name| call.parameter(name).unwrap_or_default());
    let is_shown = |bucket: &Arc<Bucket>| {
        bucket.admit(caller).is_ok() && (bucket.has_key(caller) || bucket.site.export.listing)
    };
    let mut shown: Vec<_> = buckets.iter().cloned().collect();
    shown.retain(is_shown);
    if shown.is_empty() && caller.key.is_none() {
        return Err(S3Error::denied("Listing the buckets needs a key."));
    }
    shown.retain(|bucket| {
        bucket.name.as_bytes().starts_with(&prefix) && *bucket.name.as_bytes() > *after
    });
    let rest = shown.split_off(shown.len().min(most.unwrap_or(usize::MAX).max(1)));
    let mut document = Document::new("ListAllMyBucketsResult");
    write_owner(&mut document, "Owner");
    document.group("Buckets", |list| {
        for bucket in &shown {
            list.group("Bucket", |entry| {
                entry.text("Name", &bucket.name);
                entry.text("CreationDate", &xml_date(UNIX_EPOCH));
                entry.text("BucketRegion", REGION);
            });
        }
    });
    if let Some(last) = shown.last().filter(|_| !rest.is_empty()) {
        document.text("ContinuationToken", &last.name);
    }
    Ok(document.into_response(Status::OK))
}

pub fn write_owner(document: &mut Document, element: &str) {
    document.group(element, |owner| {
        owner.text("ID", OWNER);
        owner.text("DisplayName", OWNER);
    });
}
