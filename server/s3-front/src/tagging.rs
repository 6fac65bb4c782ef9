//! `GetObjectTagging`, `PutObjectTagging` and `DeleteObjectTagging`.

use std::sync::Arc;

use spiral_http_core::incoming::Incoming;
use spiral_http_core::response::{Response, Status};

use crate::address::Location;
use crate::body::Promise;
use crate::buckets::Bucket;
use crate::call::Call;
use crate::element::{Element, MALFORMED};
use crate::error::S3Error;
use crate::object::Object;
use crate::store::Target;
use crate::xml::Document;

pub async fn get(bucket: &Bucket, call: &Call<'_>) -> Result<Response, S3Error> {
    call.require_no_version()?;
    let object = Object::open(&bucket.site, &call.address.key).await?;
    let mut document = Document::new("Tagging");
    document.group("TagSet", |set| {
        for (key, value) in &object.description.properties.tags {
            set.group("Tag", |tag| {
                tag.text("Key", key);
                tag.text("Value", value);
            });
        }
    });
    Ok(document.into_response(Status::OK))
}

pub async fn put(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    let budget = &bucket.site.home_of(&location.names).budget;
    let promise = Promise::of(call, content.left())?;
    let request = Element::receive(content, promise, budget, "Tagging").await?;
    let pair = |tag: &Element| Some((tag.text_of("Key")?.into(), tag.text_of("Value")?.into()));
    let tags: Option<_> = request.all("TagSet").flat_map(|set| set.all("Tag")).map(pair).collect();
    set(bucket, location, call, tags.ok_or(MALFORMED)?).await.map(|()| Response::new(Status::OK))
}

pub async fn delete(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    set(bucket, location, call, Vec::new()).await.map(|()| Response::new(Status::NO_CONTENT))
}

async fn set(
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
    mut tags: Vec<(String, String)>,
) -> Result<(), S3Error> {
    call.require_no_version()?;
    tags.sort();
    let budget = bucket.site.home_of(&location.names).budget.clone();
    let bucket = bucket.clone();
    let amend = move || {
        Target::open(&bucket, location)?.amend(|current| {
            current.description.properties.tags = tags;
            current.description.properties.check()
        })
    };
    budget.run(amend).await.map(drop)
}
