//! Validators and conditional requests (RFC 9110, sections 8.8 and 13).

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;

use crate::request::Fields;
use crate::response::Status;

pub struct Validators {
    /// Strong, with its quotes.
    pub etag: String,
    pub modified: HttpDate,
    /// Whether the file cannot change again within the second that `modified` names.
    settled: bool,
}

impl Validators {
    /// The tag uses the change time, which unlike the modification time cannot be set back: a resumed
    /// download must never join two versions of a file.
    pub fn of(metadata: &Metadata, now: SystemTime) -> Self {
        let modified = metadata.modified().unwrap_or(now).min(now).max(UNIX_EPOCH);
        Self {
            etag: format!(
                "\"{:x}-{:x}-{:x}.{:x}\"",
                metadata.ino(),
                metadata.len(),
                metadata.ctime(),
                metadata.ctime_nsec()
            ),
            modified: modified.into(),
            settled: modified + Duration::from_secs(1) <= now,
        }
    }

    /// The status that the preconditions demand of a GET or HEAD, in the order of section 13.2.2.
    pub fn check(&self, fields: &Fields) -> Option<Status> {
        let changed = match &fields.if_match {
            Some(tags) => !self.is_in(tags, false),
            None => date(&fields.if_unmodified_since).is_some_and(|since| self.modified > since),
        };
        let fresh = match &fields.if_none_match {
            Some(tags) => self.is_in(tags, true),
            None => date(&fields.if_modified_since).is_some_and(|since| self.modified <= since),
        };
        changed.then_some(Status::PRECONDITION_FAILED).or(fresh.then_some(Status::NOT_MODIFIED))
    }

    pub fn allows_range(&self, fields: &Fields) -> bool {
        fields.if_range.as_ref().is_none_or(|value| {
            *value == self.etag || self.settled && date(&fields.if_range) == Some(self.modified)
        })
    }

    /// Our tags hold no comma, so one that is cut at a comma could not have matched.
    fn is_in(&self, tags: &str, weak: bool) -> bool {
        tags == "*"
            || tags
                .split(',')
                .map(str::trim)
                .any(|tag| tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag) == self.etag)
    }
}

/// A field that is not one date is ignored.
fn date(field: &Option<String>) -> Option<HttpDate> {
    field.as_ref()?.parse().ok()
}
