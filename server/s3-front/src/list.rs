//! `ListObjects`, in its versions 1 and 2.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use percent_encoding::percent_encode;
use spiral_http_core::conditions::iso_date;
use spiral_http_core::etag;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::target::{RESERVED_IN_PATH, parameter};

use crate::buckets::Bucket;
use crate::error::S3Error;
use crate::walk::Query;
use crate::xml::Document;

const MAX_KEYS: usize = 1000;

pub struct Listing {
    query: Query,
    is_second_version: bool,
    /// The parameters that say where to begin, as they were given.
    start: Option<Vec<u8>>,
    token: Option<Vec<u8>>,
}

impl Listing {
    pub fn parse(parameters: &str) -> Result<Self, S3Error> {
        let get = |name| parameter(parameters, name);
        let is = |name, only: &[u8], why| match get(name).filter(|value| !value.is_empty()) {
            Some(value) if value != only => Err(S3Error::invalid(why)),
            value => Ok(value.is_some()),
        };
        let is_second_version = is("list-type", b"2", "The only list-type is 2.")?;
        let number = |text: Vec<u8>| String::from_utf8(text).ok()?.parse::<usize>().ok();
        let most = get("max-keys").map_or(Some(MAX_KEYS), number);
        let start = get(if is_second_version { "start-after" } else { "marker" });
        let token =
            get("continuation-token").filter(|token| is_second_version && !token.is_empty());
        let (began, after) = match &token {
            Some(token) => decode_token(token)
                .ok_or(S3Error::invalid("The continuation token is not one of this server's."))?,
            None => (SystemTime::now(), start.clone().unwrap_or_default()),
        };
        let query = Query {
            prefix: get("prefix").unwrap_or_default(),
            delimiter: get("delimiter").unwrap_or_default(),
            after,
            most: most
                .ok_or(S3Error::invalid("max-keys must be a number, 0 or more."))?
                .min(MAX_KEYS),
            began,
            takes_any_bytes: is("encoding-type", b"url", "The only encoding-type is url.")?,
        };
        Ok(Self { query, is_second_version, start, token })
    }

    /// The names that lead to the directory that is read.
    pub fn directory(&self) -> Vec<Vec<u8>> {
        self.query.directory().unwrap_or_default().1
    }

    /// It may block.
    pub fn page(&self, bucket: &Bucket) -> Result<Response, S3Error> {
        let query = &self.query;
        let page = query.run(&bucket.site)?;
        let key = |document: &mut Document, name, key: &[u8]| match query.takes_any_bytes {
            true => document.text(name, &percent_encode(key, RESERVED_IN_PATH).to_string()),
            false => document.text(name, &String::from_utf8_lossy(key)),
        };
        let mut document = Document::new("ListBucketResult");
        document.text("Name", &bucket.name);
        key(&mut document, "Prefix", &query.prefix);
        if self.is_second_version {
            self.start.iter().for_each(|start| key(&mut document, "StartAfter", start));
            if let Some(token) = &self.token {
                document.text("ContinuationToken", &String::from_utf8_lossy(token));
            }
            if let Some(next) = &page.next {
                document.text("NextContinuationToken", &encode_token(query.began, next));
            }
            document.text("KeyCount", &(page.objects.len() + page.prefixes.len()).to_string());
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
        for (name, metadata) in &page.objects {
            let modified = metadata.modified().ok().filter(|_| etag::has_date(metadata));
            document.group("Contents", |object| {
                key(object, "Key", name);
                // Some clients insist on the milliseconds that S3 gives.
                object.text(
                    "LastModified",
                    &iso_date(modified.unwrap_or(UNIX_EPOCH)).replace('Z', ".000Z"),
                );
                object.text("ETag", &etag::of(bucket.site.export.etag, metadata, None));
                object.text("Size", &metadata.len().to_string());
                object.text("StorageClass", "STANDARD");
            });
        }
        for prefix in &page.prefixes {
            document.group("CommonPrefixes", |group| key(group, "Prefix", prefix));
        }
        Ok(document.into_response(Status::OK))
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
