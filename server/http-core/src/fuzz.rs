//! Entry points for the fuzzers in `benches/fuzz`. They are no part of any interface.

use std::time::{Duration, UNIX_EPOCH};

use crate::conditions::Validators;
use crate::ranges::{self, Selection};
use crate::request::Request;
use crate::response::Status;
use crate::secrets::redact;
use crate::target::Target;

/// Takes `input` as the start of a connection.
pub fn request(input: &[u8]) {
    let Ok(Some((request, len))) = Request::parse(input) else { return };
    assert!(
        matches!(Request::parse(&input[..len - 1]), Ok(None)),
        "a head is taken only when it is whole"
    );
    assert!(redact(&request.target).len() <= 2 * request.target.len());
    for name in Target::parse(&request.target).iter().flat_map(|target| &target.segments) {
        assert!(!matches!(&name[..], b"" | b"." | b".."));
        assert!(!name.contains(&b'/') && !name.contains(&0));
    }
}

/// Takes `input` as a request's fields, and judges their conditions and ranges.
pub fn conditions(input: &[u8]) {
    const TAG: &str = "\"tag\"";
    const FILE_BYTES: u64 = 10_000;
    let head = [b"GET / HTTP/1.0\r\n", input, b"\r\n\r\n"].concat();
    let Ok(Some((Request { fields, .. }, _))) = Request::parse(&head) else { return };
    let modified = UNIX_EPOCH + Duration::from_secs(100);
    let validators = Validators::new(TAG.into(), Some(modified), modified);
    let names_another = |tags: &Option<String>| {
        tags.as_ref().is_some_and(|tags| tags != "*" && !tags.contains(TAG))
    };
    let status = validators.check(&fields);
    assert!(!names_another(&fields.if_match) || status == Some(Status::PRECONDITION_FAILED));
    assert!(!names_another(&fields.if_none_match) || status != Some(Status::NOT_MODIFIED));
    assert_eq!(
        validators.allows_range(&fields),
        fields.if_range.as_ref().is_none_or(|value| value == TAG)
    );
    if let Some(Selection::Parts(parts)) =
        fields.range.map(|field| ranges::select(&field, FILE_BYTES))
    {
        assert!(parts.iter().all(|part| part.start < part.end && part.end <= FILE_BYTES));
        assert!(parts.iter().map(|part| part.end - part.start).sum::<u64>() <= FILE_BYTES);
    }
}
