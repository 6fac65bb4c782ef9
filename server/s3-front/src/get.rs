//! `GetObject`, `HeadObject` and `GetObjectAttributes`.

use std::time::UNIX_EPOCH;

use httpdate::HttpDate;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::target::{parameter, parameters};
use spiral_http_core::{content, etag, media_types};

use crate::buckets::Bucket;
use crate::call::{Call, number};
use crate::description::{MAX_PARTS, Part};
use crate::error::S3Error;
use crate::object::Object;
use crate::properties::STANDARD_FIELDS;
use crate::xml::Document;

/// The most parts that one answer lists.
pub const MAX_LISTED_PARTS: usize = 1000;
const DIRECTORY_TYPE: &str = "application/x-directory";

pub async fn get_object(bucket: &Bucket, call: &Call<'_>) -> Result<Response, S3Error> {
    let query = call.address.parts.query;
    call.require_no_version()?;
    if parameters(query).any(|(name, _)| name.starts_with("response-"))
        && !bucket.has_key(call.caller)
    {
        return Err(S3Error::invalid("Only a signed request may choose the response's headers."));
    }
    for name in STANDARD_FIELDS {
        chosen_field(query, name)?;
    }
    let part_number = part_number(call)?;
    let mut range = call.request.fields.range.clone();
    if part_number.is_some() && range.is_some() {
        return Err(S3Error::bad(
            "InvalidRequest",
            "A request asks for a part or for a range, and not for both.",
        ));
    }
    let object = Object::open(&bucket.site, &call.address.key).await?;
    let size = object.size();
    let description = object.description.clone();
    let mut checksum = description.checksum().filter(|_| range.is_none()).cloned();
    let mut part_count = None;
    if let Some(number) = part_number {
        let mut parts = description.parts();
        if parts.is_empty() {
            parts.push(Part { range: 0..size, checksum });
        }
        part_count = object.etag.contains('-').then_some(parts.len());
        let no_part = S3Error(
            Status::RANGE_NOT_SATISFIABLE,
            "InvalidPartNumber",
            "The object has no such part.",
        );
        let part = parts.into_iter().nth(number as usize - 1).ok_or(no_part)?;
        // No range can name an empty part, so only an empty object's has an answer.
        range = (size > 0).then(|| {
            format!("bytes={}-{}", part.range.start, part.range.end.max(part.range.start + 1) - 1)
        });
        checksum = part.checksum;
    }
    let mut response = send(bucket, call, object, range.as_deref())?;
    if response.status == Status::RANGE_NOT_SATISFIABLE {
        let error = S3Error(response.status, "InvalidRange", "No range lies inside the object.");
        let details = [
            ("RangeRequested", &*range.unwrap_or_default()),
            ("ActualObjectSize", &size.to_string()),
        ];
        return Ok(error
            .into_response(call.id, &details)
            .with("Content-Range", format_args!("bytes */{size}")));
    }
    if response.status == Status::NOT_MODIFIED {
        return Ok(response);
    }
    if let Some(count) = part_count {
        response = response.with("x-amz-mp-parts-count", count);
    }
    if let Some((checksum, whole)) = checksum.zip(description.checksum())
        && call
            .field("x-amz-checksum-mode")
            .is_some_and(|mode| mode.eq_ignore_ascii_case("enabled"))
    {
        response = checksum.add_to(response).with("x-amz-checksum-type", whole.kind());
    }
    Ok(description.properties.add_to(response))
}

pub async fn get_attributes(bucket: &Bucket, call: &Call<'_>) -> Result<Response, S3Error> {
    call.require_no_version()?;
    let wanted = call
        .field("x-amz-object-attributes")
        .ok_or(S3Error::invalid("x-amz-object-attributes is missing."))?;
    let wants = |name| wanted.split(',').any(|its| its.trim() == name);
    let most = number(call.field("x-amz-max-parts"), "x-amz-max-parts must be a number.")?;
    let after = number(
        call.field("x-amz-part-number-marker"),
        "x-amz-part-number-marker must be a number.",
    )?;
    let object = Object::open(&bucket.site, &call.address.key).await?;
    let mut document = Document::new("GetObjectAttributesResponse");
    if wants("ETag") {
        document.text("ETag", object.etag.trim_matches('"'));
    }
    if let Some(checksum) = object.description.checksum().filter(|_| wants("Checksum")) {
        document.group("Checksum", |group| {
            checksum.write(group);
            group.text("ChecksumType", checksum.kind());
        });
    }
    let parts = object.description.parts();
    if wants("ObjectParts") && !parts.is_empty() {
        let most = most.unwrap_or(MAX_LISTED_PARTS).min(MAX_LISTED_PARTS);
        document.group("ObjectParts", |group| write_parts(group, &parts, after.unwrap_or(0), most));
    }
    if wants("StorageClass") {
        document.text("StorageClass", "STANDARD");
    }
    if wants("ObjectSize") {
        document.text("ObjectSize", &object.size().to_string());
    }
    let modified = object.validators().modified.unwrap_or(UNIX_EPOCH.into());
    Ok(document.into_response(Status::OK).with("Last-Modified", modified))
}

/// The value that a signed request has chosen for one of its response's fields.
pub fn chosen_field(query: &str, name: &str) -> Result<Option<String>, S3Error> {
    let value = parameter(query, &format!("response-{}", name.to_ascii_lowercase()));
    let check = |value| {
        let text = String::from_utf8(value).ok().filter(|text| !text.contains(char::is_control));
        text.ok_or(S3Error::invalid("A chosen header must be one line of UTF-8."))
    };
    value.map(check).transpose()
}

pub fn part_number(call: &Call<'_>) -> Result<Option<u32>, S3Error> {
    const WHY: &str = "partNumber must be a number from 1 to 10,000.";
    match number(call.parameter("partNumber"), WHY)? {
        Some(number) if !(1..=MAX_PARTS).contains(&number) => Err(S3Error::invalid(WHY)),
        number => Ok(number),
    }
}

fn send(
    bucket: &Bucket,
    call: &Call<'_>,
    object: Object,
    range: Option<&str>,
) -> Result<Response, S3Error> {
    let export = &bucket.site.export;
    let validators = object.validators();
    let Object { file, metadata, path, home, .. } = object;
    let has_date = etag::has_date(&metadata);
    let content_type = match metadata.is_dir() {
        true => DIRECTORY_TYPE.into(),
        false => media_types::of(&path, &export.types, &export.charset),
    };
    let response = content::send_range(
        &call.request.fields,
        range,
        file,
        metadata,
        &content_type,
        &validators,
    )?
    .at_home(&home);
    // S3's clients count on the field, though such a date validates nothing.
    Ok(if has_date { response } else { response.with("Last-Modified", HttpDate::from(UNIX_EPOCH)) })
}

fn write_parts(document: &mut Document, parts: &[Part], after: usize, most: usize) {
    let end = parts.len().min(after.saturating_add(most));
    document.text("PartsCount", &parts.len().to_string());
    document.text("PartNumberMarker", &after.to_string());
    document.text("NextPartNumberMarker", &end.to_string());
    document.text("MaxParts", &most.to_string());
    document.text("IsTruncated", &(end < parts.len()).to_string());
    for (number, part) in (1u32..).zip(&parts[..end]).skip(after) {
        document.group("Part", |entry| {
            entry.text("PartNumber", &number.to_string());
            entry.text("Size", &(part.range.end - part.range.start).to_string());
            if let Some(checksum) = &part.checksum {
                checksum.write(entry);
            }
        });
    }
}
