//! `ListBuckets`, `CreateBucket` and `DeleteBucket`.

use std::sync::Arc;

use spiral_http_core::incoming::Incoming;
use spiral_http_core::response::{Response, Status};

use crate::body::Promise;
use crate::buckets::{Bucket, Buckets};
use crate::call::{Call, number};
use crate::declined;
use crate::element::Element;
use crate::error::S3Error;
use crate::object::xml_date;
use crate::parent::{Parent, TAKEN};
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
    if let Some(parent) = buckets.parent.clone().filter(|parent| parent.0.admit(caller).is_ok()) {
        shown.extend(parent.run(Parent::all).await?);
        shown.sort_by(|one, other| one.name.cmp(&other.name));
        shown.dedup_by(|one, other| one.name == other.name);
    }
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
                entry.text("CreationDate", &xml_date(bucket.created()));
                entry.text("BucketRegion", REGION);
            });
        }
    });
    if let Some(last) = shown.last().filter(|_| !rest.is_empty()) {
        document.text("ContinuationToken", &last.name);
    }
    Ok(document.into_response(Status::OK))
}

/// Tools ask for this before they upload, so it succeeds for a bucket that the key has already.
pub async fn create_bucket(
    buckets: &Buckets,
    existing: Option<&Arc<Bucket>>,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    let created = Response::new(Status::OK);
    let parent = match (existing, &buckets.parent) {
        (Some(bucket), _) if bucket.admit(call.caller).is_ok() && bucket.has_key(call.caller) => {
            return Ok(created);
        }
        (Some(_), _) if call.caller.key.is_some() => return Err(TAKEN),
        (None, Some(parent)) if parent.0.require_writer(call.caller).is_ok() => parent.clone(),
        _ => {
            return Err(S3Error::denied(
                "Buckets are made by the writers of an export with s3.parent = true, or by the operator.",
            ));
        }
    };
    declined::check_write(call)?;
    // The body can only name a region.
    let budget = &parent.0.site.home_of(&[]).budget;
    let promise = Promise::of(call, content.left())?;
    Element::receive_optional(content, promise, budget, "CreateBucketConfiguration").await?;
    let (name, owner) = (
        String::from_utf8_lossy(&call.address.bucket).into_owned(),
        call.caller.key.clone().unwrap_or_default(),
    );
    parent
        .run(move |parent| {
            parent.create(&name, &owner).map(|()| created.with("Location", format_args!("/{name}")))
        })
        .await
}

pub async fn delete_bucket(
    buckets: &Buckets,
    bucket: &Bucket,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    bucket.require_writer(call.caller)?;
    let parent = buckets.parent.clone().filter(|_| bucket.made.is_some());
    let parent = parent.ok_or(S3Error::denied(
        "This bucket is in the server's configuration, and only its operator can remove it.",
    ))?;
    let (name, owner) = (bucket.name.clone(), call.caller.key.clone().unwrap_or_default());
    parent
        .run(move |parent| parent.delete(&name, &owner))
        .await
        .map(|()| Response::new(Status::NO_CONTENT))
}

pub fn write_owner(document: &mut Document, element: &str) {
    document.group(element, |owner| {
        owner.text("ID", OWNER);
        owner.text("DisplayName", OWNER);
    });
}
