//! What a client says about an object when it stores it: the fields that come back with it, and its tags.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use spiral_http_core::response::Response;
use spiral_http_core::target::parameters;

use crate::call::Call;
use crate::error::S3Error;

/// The standard fields that are stored, as they are spelled in a response.
pub const STANDARD_FIELDS: [&str; 6] = [
    "Cache-Control",
    "Content-Disposition",
    "Content-Encoding",
    "Content-Language",
    "Content-Type",
    "Expires",
];
const USER_PREFIX: &str = "x-amz-meta-";
/// These are S3's own limits.
const MAX_USER_BYTES: usize = 2048;
const MAX_FIELD_BYTES: usize = 8192;
const MAX_TAGS: usize = 10;
const MAX_TAG_KEY_CHARACTERS: usize = 128;
const MAX_TAG_VALUE_CHARACTERS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Properties {
    /// Their names are in lower case.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<(String, String)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<(String, String)>,
}

impl Properties {
    pub fn of(call: &Call<'_>) -> Result<Self, S3Error> {
        let mut fields = BTreeMap::<String, String>::new();
        for (name, value) in call.fields().filter(|(name, _)| is_stored(name)) {
            let joined =
                fields.entry(name.into()).and_modify(|earlier| earlier.extend([",", &value]));
            joined.or_insert_with(|| value.into());
        }
        // That coding is the request's, and not the object's.
        if let Some(list) = fields.remove("content-encoding") {
            let own: Vec<_> =
                list.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
            fields.extend(
                (!own.is_empty()).then(|| ("content-encoding".into(), own.join(",").trim().into())),
            );
        }
        let decode = |(key, value): (&str, Vec<u8>)| {
            let key = percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned();
            (key, String::from_utf8_lossy(&value).into_owned())
        };
        let mut tags: Vec<_> =
            parameters(&call.field("x-amz-tagging").unwrap_or_default()).map(decode).collect();
        tags.sort();
        let properties = Self { fields: fields.into_iter().collect(), tags };
        properties.check().map(|()| properties)
    }

    pub fn check(&self) -> Result<(), S3Error> {
        let is_name = |name: &str| {
            name.bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
        };
        let is_line =
            |text: &str| !text.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t');
        if !self
            .fields
            .iter()
            .all(|(name, value)| is_stored(name) && is_name(name) && is_line(value))
        {
            return Err(S3Error::invalid(
                "Metadata must have the names and values of HTTP's fields.",
            ));
        }
        let user_bytes = self
            .fields
            .iter()
            .filter_map(|(name, value)| Some(name.strip_prefix(USER_PREFIX)?.len() + value.len()));
        let all_bytes = self.fields.iter().map(|(name, value)| name.len() + value.len());
        if user_bytes.sum::<usize>() > MAX_USER_BYTES || all_bytes.sum::<usize>() > MAX_FIELD_BYTES
        {
            return Err(S3Error::bad(
                "MetadataTooLarge",
                "An object has at most 2 KiB of its own metadata, and 8 KiB in all.",
            ));
        }
        let fits = |(key, value): &(String, String)| {
            (1..=MAX_TAG_KEY_CHARACTERS).contains(&key.chars().count())
                && value.chars().count() <= MAX_TAG_VALUE_CHARACTERS
        };
        let keys: BTreeSet<_> = self.tags.iter().map(|(key, _)| key).collect();
        if self.tags.len() > MAX_TAGS || keys.len() < self.tags.len() || !self.tags.iter().all(fits)
        {
            let why = "An object has at most 10 tags, with different keys of 1 to 128 characters and values of at most 256.";
            return Err(S3Error::bad("InvalidTag", why));
        }
        Ok(())
    }

    /// Its fields take the place of the response's own.
    pub fn add_to(&self, mut response: Response) -> Response {
        for (name, value) in &self.fields {
            response = match standard(name) {
                Some(name) => response.without(name).with(name, value),
                None => response.with(name, value),
            };
        }
        if self.tags.is_empty() {
            response
        } else {
            response.with("x-amz-tagging-count", self.tags.len())
        }
    }
}

fn is_stored(name: &str) -> bool {
    name.starts_with(USER_PREFIX) || standard(name).is_some()
}

fn standard(name: &str) -> Option<&'static str> {
    STANDARD_FIELDS.into_iter().find(|known| known.eq_ignore_ascii_case(name))
}
