//! `ListParts` and `ListMultipartUploads`. A key sees the uploads that it may write to.

use std::sync::Arc;

use spiral_http_core::response::{Response, Status};
use spiral_http_core::writing::Root;

use super::upload::{Plan, Upload, time_of};
use super::{about, budget_of, checksum_type, opener};
use crate::address::Location;
use crate::buckets::Bucket;
use crate::call::{Call, number};
use crate::error::S3Error;
use crate::get::MAX_LISTED_PARTS;
use crate::list::{wants_encoding, write_key};
use crate::object::xml_date;
use crate::service::write_owner;
use crate::walk::common_prefix;
use crate::xml::Document;

const MAX_LISTED_UPLOADS: usize = 1000;

pub async fn list_parts(bucket: &Arc<Bucket>, call: &Call<'_>) -> Result<Response, S3Error> {
    bucket.require_right_to(call.caller, &call.address.key)?;
    let most = number(call.parameter("max-parts"), "max-parts must be a number.")?;
    let most = most.unwrap_or(MAX_LISTED_PARTS).min(MAX_LISTED_PARTS);
    let marker = call.parameter("part-number-marker").filter(|text| !text.is_empty());
    let after: u32 = number(marker, "part-number-marker must be a number.")?.unwrap_or(0);
    let open = opener(bucket, Location::to_write(&call.address.key)?, call);
    let mut document = about("ListPartsResult", bucket, call);
    let list = move || {
        let upload = open()?;
        let mut numbers = upload.numbers("part")?;
        numbers.retain(|number| *number > after);
        let rest = numbers.split_off(numbers.len().min(most));
        document.text("UploadId", &upload.id);
        document.text("PartNumberMarker", &after.to_string());
        document.text("NextPartNumberMarker", &numbers.last().unwrap_or(&after).to_string());
        document.text("MaxParts", &most.to_string());
        document.text("IsTruncated", &(!rest.is_empty()).to_string());
        write_plan(&mut document, &upload.plan);
        for number in numbers {
            let Some(part) = upload.part(number)? else { continue };
            document.group("Part", |entry| {
                entry.text("PartNumber", &number.to_string());
                entry.text("LastModified", &xml_date(time_of(part.written)));
                entry.text("ETag", &format!("\"{}\"", part.etag));
                entry.text("Size", &part.size.to_string());
                if let Some(checksum) = &part.checksum {
                    checksum.write(entry);
                }
            });
        }
        Ok(document.into_response(Status::OK))
    };
    budget_of(bucket, call).run(list).await
}

pub async fn list_uploads(bucket: &Arc<Bucket>, call: &Call<'_>) -> Result<Response, S3Error> {
    if !bucket.has_key(call.caller) {
        return Err(S3Error::denied("Uploads are listed only for the bucket's keys."));
    }
    let [prefix, delimiter, key_marker, id_marker] =
        ["prefix", "delimiter", "key-marker", "upload-id-marker"]
            .map(|name| call.parameter(name).unwrap_or_default());
    let most = number(call.parameter("max-uploads"), "max-uploads must be a number.")?;
    let most = most.unwrap_or(MAX_LISTED_UPLOADS).min(MAX_LISTED_UPLOADS);
    let is_encoded = wants_encoding(call)?;
    let mut uploads = Vec::new();
    for home in bucket.site.homes() {
        let site = bucket.site.clone();
        let own = home.clone();
        uploads.extend(home.budget.run(move || Upload::all(&Root::open(&site, &own)?)).await?);
    }
    uploads.retain(|(_, plan)| {
        plan.key.starts_with(&prefix) && bucket.require_right_to(call.caller, &plan.key).is_ok()
    });
    // A common prefix has no upload.
    let mut rows: Vec<_> = (uploads.iter())
        .map(|upload| {
            common_prefix(&upload.1.key, &prefix, &delimiter)
                .map_or((&upload.1.key[..], Some(upload)), |common| (common, None))
        })
        .collect();
    let id_of =
        |upload: Option<&(String, Plan)>| upload.map(|(id, _)| id.clone()).unwrap_or_default();
    rows.retain(|(key, upload)| {
        **key > *key_marker
            || **key == *key_marker
                && !id_marker.is_empty()
                && *id_of(*upload).as_bytes() > *id_marker
    });
    rows.sort_by_cached_key(|(key, upload)| (*key, id_of(*upload)));
    rows.dedup_by_key(|(key, upload)| (*key, id_of(*upload)));
    let rest = rows.split_off(rows.len().min(most));

    let key =
        |document: &mut Document, name, key: &[u8]| write_key(document, name, key, is_encoded);
    let mut document = Document::new("ListMultipartUploadsResult");
    document.text("Bucket", &bucket.name);
    key(&mut document, "KeyMarker", &key_marker);
    document.text("UploadIdMarker", &String::from_utf8_lossy(&id_marker));
    if let Some((last, upload)) = rows.last() {
        key(&mut document, "NextKeyMarker", last);
        document.text("NextUploadIdMarker", &id_of(*upload));
    }
    key(&mut document, "Prefix", &prefix);
    if !delimiter.is_empty() {
        key(&mut document, "Delimiter", &delimiter);
    }
    if is_encoded {
        document.text("EncodingType", "url");
    }
    document.text("MaxUploads", &most.to_string());
    document.text("IsTruncated", &(!rest.is_empty()).to_string());
    for (id, plan) in rows.iter().filter_map(|(_, upload)| *upload) {
        document.group("Upload", |entry| {
            key(entry, "Key", &plan.key);
            entry.text("UploadId", id);
            entry.text("Initiated", &xml_date(time_of(plan.started)));
            write_plan(entry, plan);
        });
    }
    for (common, _) in rows.iter().filter(|(_, upload)| upload.is_none()) {
        document.group("CommonPrefixes", |group| key(group, "Prefix", common));
    }
    Ok(document.into_response(Status::OK))
}

fn write_plan(document: &mut Document, plan: &Plan) {
    write_owner(document, "Initiator");
    write_owner(document, "Owner");
    document.text("StorageClass", "STANDARD");
    if let Some(algorithm) = plan.algorithm {
        document.text("ChecksumAlgorithm", algorithm.name());
        document.text("ChecksumType", checksum_type(plan.sums_whole));
    }
}
