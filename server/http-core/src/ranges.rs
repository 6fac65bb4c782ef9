//! The `Range` field (RFC 9110, section 14).

use std::ops::Range;

/// A request for more ranges gets the whole file, as section 14.2 allows.
const MAX_RANGES: usize = 200;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    /// The ranges are not empty, lie inside the file, and are in the order asked for.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

/// A field that is malformed, or whose ranges add up to more than the file, selects the whole.
pub fn select(field: &str, size: u64) -> Selection {
    let Some((_, set)) =
        field.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))
    else {
        return Selection::Whole;
    };
    let specs = set.split(',').map(str::trim).filter(|spec| !spec.is_empty()).take(MAX_RANGES + 1);
    let Some(mut parts) = specs.map(|spec| resolve(spec, size)).collect::<Option<Vec<_>>>() else {
        return Selection::Whole;
    };
    if !(1..=MAX_RANGES).contains(&parts.len()) {
        return Selection::Whole;
    }
    parts.retain(|part| !part.is_empty());
    match parts.iter().map(|part| u128::from(part.end - part.start)).sum::<u128>() {
        0 => Selection::Unsatisfiable,
        total if total > size.into() => Selection::Whole,
        _ => Selection::Parts(parts),
    }
}

/// An empty range is one that cannot be satisfied. `None` makes the whole field void.
fn resolve(spec: &str, size: u64) -> Option<Range<u64>> {
    match spec.split_once('-')? {
        // The suffix of an empty file is satisfiable, yet has no Content-Range.
        ("", suffix) => number(suffix)
            .filter(|len| size > 0 || *len == 0)
            .map(|len| size.saturating_sub(len)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

/// A number too large to hold lies past any file's end.
fn number(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::{Parts, Unsatisfiable, Whole};
    use super::*;

    #[test]
    fn ranges_are_resolved_against_the_size() {
        let parts =
            |parts: &[(u64, u64)]| Parts(parts.iter().map(|(start, end)| *start..*end).collect());
        let cases = [
            ("bytes=0-499", parts(&[(0, 500)])),
            ("BYTES=9500-", parts(&[(9500, 10_000)])),
            ("bytes=-500", parts(&[(9500, 10_000)])),
            ("bytes=-99999999999999999999999", parts(&[(0, 10_000)])),
            ("bytes=9999-99999999999999999999999", parts(&[(9999, 10_000)])),
            ("bytes=-1, ,0-0,20000-", parts(&[(9999, 10_000), (0, 1)])),
            ("bytes=10000-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=0-,0-", Whole),
            ("bytes=5-4", Whole),
            ("bytes=+1-2", Whole),
            ("bytes=-", Whole),
            ("bytes=", Whole),
            ("lines=1-2", Whole),
        ];
        for (field, expected) in cases {
            assert_eq!(select(field, 10_000), expected, "{field}");
        }
        assert_eq!((select("bytes=-5", 0), select("bytes=0-", 0)), (Whole, Unsatisfiable));
        assert_eq!(select(&format!("bytes={}", "1-1,".repeat(MAX_RANGES + 1)), 10_000), Whole);
    }
}
