//! Validators and conditional requests (RFC 9110, sections 8.8 and 13).

use std::fs::Metadata;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use time::UtcDateTime;
use time::macros::format_description;

use crate::etag;
use crate::request::Fields;
use crate::response::Status;

pub struct Validators {
    /// The strong entity tag, with its quotes.
    pub etag: String,
    /// `None` if the file's date says nothing about its bytes.
    pub modified: Option<HttpDate>,
    /// Whether the file cannot change again within the second that `modified` names.
    settled: bool,
    takes_bare_tags: bool,
}

impl Validators {
    /// Those of a file with this tag, now.
    pub fn of(etag: String, metadata: &Metadata) -> Self {
        Self::new(
            etag,
            metadata.modified().ok().filter(|_| etag::has_date(metadata)),
            SystemTime::now(),
        )
    }

    /// Lets a condition name a tag without its quotes, as S3 does.
    pub fn taking_bare_tags(self) -> Self {
        Self { takes_bare_tags: true, ..self }
    }

    pub(crate) fn new(etag: String, modified: Option<SystemTime>, now: SystemTime) -> Self {
        let modified = modified.map(|modified| modified.min(now).max(UNIX_EPOCH));
        let settled = modified.is_some_and(|modified| modified + Duration::from_secs(1) <= now);
        Self { etag, modified: modified.map(HttpDate::from), settled, takes_bare_tags: false }
    }

    /// The status that the preconditions demand of a GET or HEAD, in the order of section 13.2.2.
    pub fn check(&self, fields: &Fields) -> Option<Status> {
        let changed = match &fields.if_match {
            Some(tags) => !self.is_in(tags, false),
            None => self.is_newer_than(&fields.if_unmodified_since) == Some(true),
        };
        let fresh = match &fields.if_none_match {
            Some(tags) => self.is_in(tags, true),
            None => self.is_newer_than(&fields.if_modified_since) == Some(false),
        };
        changed.then_some(Status::PRECONDITION_FAILED).or(fresh.then_some(Status::NOT_MODIFIED))
    }

    /// Whether the preconditions let the file be replaced or deleted.
    pub fn allows_write(&self, fields: &Fields) -> bool {
        self.check(fields) != Some(Status::PRECONDITION_FAILED)
            && !fields.if_none_match.as_ref().is_some_and(|tags| self.is_in(tags, true))
    }

    pub fn allows_range(&self, fields: &Fields) -> bool {
        fields.if_range.as_ref().is_none_or(|value| {
            self.is_own(value) || self.settled && date(&fields.if_range) == self.modified
        })
    }

    fn is_newer_than(&self, field: &Option<String>) -> Option<bool> {
        Some(date(field)? < self.modified?)
    }

    /// Our tags hold no comma, so one that is cut at a comma could not have matched.
    fn is_in(&self, tags: &str, weak: bool) -> bool {
        tags == "*"
            || tags
                .split(',')
                .map(str::trim)
                .any(|tag| self.is_own(tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag)))
    }

    fn is_own(&self, tag: &str) -> bool {
        tag == self.etag || self.takes_bare_tags && tag == self.etag.trim_matches('"')
    }
}

/// A time in the form of ISO 8601, to the second. One in the future is given as now.
pub fn iso_date(time: SystemTime) -> String {
    let form = format_description!("[year]-[month]-[day]T[hour]:[minute]:[second]Z");
    let time = UtcDateTime::from(time.min(SystemTime::now()).max(UNIX_EPOCH));
    time.format(form).expect("the form has only what every time has")
}

/// A field that is not one date is ignored.
fn date(field: &Option<String>) -> Option<HttpDate> {
    field.as_ref()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::Request;

    const BEFORE: &str = "Thu, 01 Jan 1970 00:01:39 GMT";
    const MODIFIED: &str = "Thu, 01 Jan 1970 00:01:40 GMT";

    fn validators(now_milliseconds: u64) -> Validators {
        let now = UNIX_EPOCH + Duration::from_millis(now_milliseconds);
        Validators::new("\"tag\"".into(), Some(UNIX_EPOCH + Duration::from_secs(100)), now)
    }

    fn fields(lines: &str) -> Fields {
        let head = format!("GET / HTTP/1.0\n{lines}\n\n");
        Request::parse(head.as_bytes()).unwrap().unwrap().0.fields
    }

    #[test]
    fn preconditions_are_judged_in_the_order_of_the_rfc() {
        let failed = Some(Status::PRECONDITION_FAILED);
        let fresh = Some(Status::NOT_MODIFIED);
        let cases = [
            ("If-Match: \"other\", \"tag\"".into(), None),
            ("If-Match: *".into(), None),
            ("If-Match: W/\"tag\"".into(), failed),
            ("If-None-Match: W/\"tag\"".into(), fresh),
            ("If-Match: \"other\"\nIf-None-Match: \"tag\"".into(), failed),
            (format!("If-Unmodified-Since: {BEFORE}"), failed),
            (format!("If-Unmodified-Since: {BEFORE}\nIf-Match: \"tag\""), None),
            (format!("If-Modified-Since: {MODIFIED}"), fresh),
            (format!("If-Modified-Since: {BEFORE}"), None),
            (format!("If-Modified-Since: {MODIFIED}\nIf-None-Match: \"other\""), None),
            ("If-Unmodified-Since: yesterday".into(), None),
        ];
        for (lines, status) in cases {
            assert_eq!(validators(200_000).check(&fields(&lines)), status, "{lines}");
        }
    }

    #[test]
    fn a_range_is_resumed_only_by_a_strong_validator() {
        let allows =
            |now, value: &str| validators(now).allows_range(&fields(&format!("If-Range: {value}")));
        assert!(allows(100_500, "\"tag\""));
        assert!(allows(101_000, MODIFIED));
        // The file could still change within the second that the date names.
        assert!(!allows(100_500, MODIFIED));
        for stale in ["W/\"tag\"", "*", BEFORE] {
            assert!(!allows(200_000, stale), "{stale}");
        }
    }

    #[test]
    fn a_time_in_the_future_is_given_as_now() {
        assert_eq!(validators(99_000).modified.unwrap().to_string(), BEFORE);
    }
}
