//! `ListObjects` in its versions 1 and 2, and `ListObjectVersions`, in which each object is its only version.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use percent_encoding::percent_encode;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::target::RESERVED_IN_PATH;

use crate::buckets::Bucket;
use crate::call::{Call, number};
use crate::error::S3Error;
use crate::object::{date_of, size_of};
use crate::service::write_owner;
use crate::walk::Query;
use crate::xml::Document;

const MAX_KEYS: usize = 1000;

pub struct Listing {
    query: Query,
    operation: Operation,
    has_owners: bool,
    /// The parameters that say where to begin, as they were given.
    start: Option<Vec<u8>>,
    token: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    First,
    Second,
    Versions,
}

impl Listing {
    pub fn parse(call: &Call<'_>) -> Result<Self, S3Error> {
        let get = |name| call.parameter(name);
        let (operation, start) = match get("list-type").unwrap_or_default().as_slice() {
            _ if call.has_parameter("versions") => (Operation::Versions, get("key-marker")),
            b"" => (Operation::First, get("marker")),
            b"2" => (Operation::Second, get("start-after")),
            _ => return Err(S3Error::invalid("The only list-type is 2.")),
        };
        let most = number(get("max-keys"), "max-keys must be a number, 0 or more.")?;
        let token = get("continuation-token").filter(|_| operation == Operation::Second);
        let (began, after) = match token.as_ref().filter(|token| !token.is_empty()) {
            Some(token) => decode_token(token)
                .ok_or(S3Error::invalid("The continuation token is not one of this server's."))?,
            None => (SystemTime::now(), start.clone().unwrap_or_default()),
        };
        let query = Query {
            prefix: get("prefix").unwrap_or_default(),
            delimiter: get("delimiter").unwrap_or_default(),
            after,
            most: most.unwrap_or(MAX_KEYS).min(MAX_KEYS),
            began,
            takes_any_bytes: wants_encoding(call)?,
        };
        let has_owners = operation != Operation::Second
            || get("fetch-owner").is_some_and(|value| value == b"true");
        Ok(Self { query, operation, has_owners, start, token })
    }

    /// The names that lead to the directory that is read.
    pub fn directory(&self) -> Vec<Vec<u8>> {
        self.query.directory().unwrap_or_default().1
    }

    /// It may block.
    pub fn page(&self, bucket: &Bucket) -> Result<Response, S3Error> {
        let query = &self.query;
        let page = query.run(&bucket.site)?;
        let key = |document: &mut Document, name, key: &[u8]| {
            write_key(document, name, key, query.takes_any_bytes)
        };
        let is_of_versions = self.operation == Operation::Versions;
        let mut document =
            Document::new(if is_of_versions { "ListVersionsResult" } else { "ListBucketResult" });
        document.text("Name", &bucket.name);
        key(&mut document, "Prefix", &query.prefix);
        if self.operation == Operation::Second {
            self.start.iter().for_each(|start| key(&mut document, "StartAfter", start));
            if let Some(token) = &self.token {
                document.text("ContinuationToken", &String::from_utf8_lossy(token));
            }
            if let Some(next) = &page.next {
                document.text("NextContinuationToken", &encode_token(query.began, next));
            }
            document.text("KeyCount", &(page.objects.len() + page.prefixes.len()).to_string());
        } else if is_of_versions {
            key(&mut document, "KeyMarker", &query.after);
            document.text("VersionIdMarker", "");
            if let Some(next) = &page.next {
                key(&mut document, "NextKeyMarker", next);
                document.text("NextVersionIdMarker", "null");
            }
        } else {
            key(&mut document, "Marker", &query.after);
            page.next.iter().for_each(|next| key(&mut document, "NextMarker", next));
        }
        document.text("MaxKeys", &query.most.to_string());
        if !query.delimiter.is_empty() {
            key(&mut document, "Delimiter", &query.delimiter);
        }
        if query.takes_any_bytes {
            document.text("EncodingType", "url");
        }
        document.text("IsTruncated", &page.next.is_some().to_string());
        for listed in &page.objects {
            document.group(if is_of_versions { "Version" } else { "Contents" }, |object| {
                key(object, "Key", &listed.key);
                if is_of_versions {
                    object.text("VersionId", "null");
                    object.text("IsLatest", "true");
                }
                object.text("LastModified", &date_of(&listed.metadata));
                object.text("ETag", &listed.etag);
                object.text("Size", &size_of(&listed.metadata).to_string());
                if self.has_owners {
                    write_owner(object, "Owner");
                }
                object.text("StorageClass", "STANDARD");
            });
        }
        for prefix in &page.prefixes {
            document.group("CommonPrefixes", |group| key(group, "Prefix", prefix));
        }
        Ok(document.into_response(Status::OK))
    }
}

/// Whether keys are to be percent-encoded.
pub fn wants_encoding(call: &Call<'_>) -> Result<bool, S3Error> {
    match call.parameter("encoding-type").unwrap_or_default().as_slice() {
        b"" => Ok(false),
        b"url" => Ok(true),
        _ => Err(S3Error::invalid("The only encoding-type is url.")),
    }
}

pub fn write_key(document: &mut Document, name: &str, key: &[u8], is_encoded: bool) {
    match is_encoded {
        true => document.text(name, &percent_encode(key, RESERVED_IN_PATH).to_string()),
        false => document.text(name, &String::from_utf8_lossy(key)),
    }
}

/// A token holds when its listing began, in nanoseconds, and the last key. It grants nothing, so it needs no signature.
fn encode_token(began: SystemTime, after: &[u8]) -> String {
    let began = began.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    format!("{began}.{}", hex::encode(after))
}

fn decode_token(token: &[u8]) -> Option<(SystemTime, Vec<u8>)> {
    let (began, after) = str::from_utf8(token).ok()?.split_once('.')?;
    Some((UNIX_EPOCH + Duration::from_nanos(began.parse().ok()?), hex::decode(after).ok()?))
}
