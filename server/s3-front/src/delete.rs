//! `DeleteObject` and `DeleteObjects`.

use std::sync::Arc;
use std::time::SystemTime;

use httpdate::HttpDate;
use spiral_http_core::files::AWAY;
use spiral_http_core::incoming::Incoming;
use spiral_http_core::request::Fields;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::writing::{UNMET, Unsynced};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::address::Location;
use crate::body::Promise;
use crate::buckets::Bucket;
use crate::call::{Call, number};
use crate::element::{Element, MALFORMED};
use crate::error::{NO_SUCH_VERSION, S3Error};
use crate::object::size_of;
use crate::store::{Current, Target, forget_directory};
use crate::xml::Document;

/// S3's own limit.
const MAX_KEYS: usize = 1000;

/// What an object must be like to be deleted. One that does not exist counts as deleted, whatever these say.
#[derive(Default)]
struct Conditions {
    etag: Option<String>,
    modified: Option<HttpDate>,
    size: Option<u64>,
}

pub async fn delete_object(bucket: &Arc<Bucket>, call: &Call<'_>) -> Result<Response, S3Error> {
    call.require_no_version()?;
    let [modified, size] =
        ["last-modified-time", "size"].map(|name| call.field(&format!("x-amz-if-match-{name}")));
    let conditions = Conditions::parse(
        call.request.fields.if_match.as_deref(),
        modified.as_deref(),
        size.as_deref(),
    )?;
    let bucket = bucket.clone();
    let key = call.address.key.clone();
    let budget = bucket.home_of(&key).budget.clone();
    budget
        .run(move || Ok(delete(&bucket, &key, &conditions)?.sync()?))
        .await
        .map(|()| Response::new(Status::NO_CONTENT))
}

pub async fn delete_objects(
    bucket: &Arc<Bucket>,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    bucket.require_writer(call.caller)?;
    let budget = &bucket.site.home_of(&[]).budget;
    let promise = Promise::of(call, content.left())?;
    let request = Element::receive(content, promise, budget, "Delete").await?;
    if !(1..=MAX_KEYS).contains(&request.all("Object").count())
        || request.all("Object").any(|object| object.text_of("Key").is_none())
    {
        return Err(MALFORMED);
    }
    let bucket = bucket.clone();
    let caller = call.caller.clone();
    let delete_all = move || {
        let is_quiet =
            request.text_of("Quiet").is_some_and(|text| text.trim().eq_ignore_ascii_case("true"));
        let mut document = Document::new("DeleteResult");
        let mut unsynced = Unsynced::default();
        for object in request.all("Object") {
            let key = object.text_of("Key").unwrap_or_default();
            let permitted = bucket.require_right_to(&caller, key.as_bytes());
            match permitted.and_then(|()| delete(&bucket, key.as_bytes(), &Conditions::of(object)?))
            {
                Ok(changed) => {
                    unsynced.merge(changed);
                    if !is_quiet {
                        document.group("Deleted", |deleted| deleted.text("Key", key));
                    }
                }
                Err(S3Error(_, code, sentence)) => document.group("Error", |error| {
                    error.text("Key", key);
                    error.text("Code", code);
                    error.text("Message", sentence);
                }),
            }
        }
        unsynced.sync()?;
        Ok(document.into_response(Status::OK))
    };
    budget.run(delete_all).await
}

/// It may block.
fn delete(bucket: &Bucket, key: &[u8], conditions: &Conditions) -> Result<Unsynced, S3Error> {
    let Ok(location) = Location::to_write(key) else { return Ok(Unsynced::default()) };
    // A volume that hangs must not take the threads of the one that the request was given to.
    if !bucket.site.home_of(&location.names).is_answering() {
        return Err(AWAY.into());
    }
    let target = Target::open(bucket, location)?;
    let mut change = target.destination.begin()?;
    if conditions.has_any()
        && target.current(&change)?.is_some_and(|current| !conditions.hold_for(&current))
    {
        return Err(UNMET.into());
    }
    if !target.location.is_directory {
        change.remove_file()?;
    } else if !change.remove_directory()?
        && let Some(entry) = &change.current
    {
        forget_directory(&entry.place)?;
    }
    Ok(change.end())
}

impl Conditions {
    fn of(object: &Element) -> Result<Self, S3Error> {
        if object.text_of("VersionId").is_some_and(|id| !matches!(id, "" | "null")) {
            return Err(NO_SUCH_VERSION);
        }
        Self::parse(
            object.text_of("ETag"),
            object.text_of("LastModifiedTime"),
            object.text_of("Size"),
        )
    }

    fn parse(
        etag: Option<&str>,
        modified: Option<&str>,
        size: Option<&str>,
    ) -> Result<Self, S3Error> {
        let date = |text: &str| {
            let in_iso_form = OffsetDateTime::parse(text, &Rfc3339)
                .ok()
                .filter(|time| time.unix_timestamp() >= 0);
            let date = text.parse().ok().or(in_iso_form.map(|time| SystemTime::from(time).into()));
            date.ok_or(S3Error::invalid("The time of a condition is not a date."))
        };
        Ok(Self {
            etag: etag.map(str::to_owned),
            modified: modified.map(date).transpose()?,
            size: number(size, "The size of a condition is not a number.")?,
        })
    }

    fn has_any(&self) -> bool {
        self.etag.is_some() || self.modified.is_some() || self.size.is_some()
    }

    fn hold_for(&self, current: &Current) -> bool {
        let validators = current.validators();
        let mut fields = Fields::default();
        fields.if_match = self.etag.clone();
        validators.allows_write(&fields)
            && self.modified.is_none_or(|date| validators.modified == Some(date))
            && self.size.is_none_or(|size| size == size_of(&current.metadata))
    }
}
