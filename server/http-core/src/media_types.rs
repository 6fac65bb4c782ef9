//! The `Content-Type` of a file.

use std::borrow::Cow;
use std::path::Path;

use spiral_config::{Charset, TypeRule};

/// The extensions for which `mime_guess` has no type, or one that players and package tools do not expect.
const KNOWN: [(&str, &str); 36] = [
    ("aac", "audio/aac"),
    ("arrow", "application/vnd.apache.arrow.file"),
    ("asc", "text/plain"),
    ("cmfa", "audio/mp4"),
    ("cmft", "application/mp4"),
    ("cmfv", "video/mp4"),
    ("deb", "application/vnd.debian.binary-package"),
    ("dsc", "text/plain"),
    ("flac", "audio/flac"),
    ("gz", "application/gzip"),
    ("iso", "application/x-iso9660-image"),
    ("jsonl", "application/jsonl"),
    ("key", "application/octet-stream"),
    ("m2ts", "video/mp2t"),
    ("m3u", "audio/mpegurl"),
    ("m3u8", "application/vnd.apple.mpegurl"),
    ("m4a", "audio/mp4"),
    ("m4b", "audio/mp4"),
    ("m4s", "video/iso.segment"),
    ("m4v", "video/mp4"),
    ("mpd", "application/dash+xml"),
    ("mts", "video/mp2t"),
    ("ndjson", "application/x-ndjson"),
    ("opus", "audio/ogg"),
    ("parquet", "application/vnd.apache.parquet"),
    ("rpm", "application/x-rpm"),
    ("sha256", "text/plain"),
    ("sha512", "text/plain"),
    ("sig", "application/pgp-signature"),
    ("srt", "application/x-subrip"),
    ("tgz", "application/gzip"),
    ("ts", "video/mp2t"),
    ("ttml", "application/ttml+xml"),
    ("udeb", "application/vnd.debian.binary-package"),
    ("whl", "application/zip"),
    ("zst", "application/zstd"),
];

/// `path` is relative to the export.
pub fn of<'a>(path: &Path, rules: &'a [TypeRule], charset: &Charset) -> Cow<'a, str> {
    let ruled = rules.iter().rfind(|rule| rule.pattern.matches(path));
    let media_type = ruled.map_or_else(|| by_extension(path), |rule| &rule.media_type);
    // XML names its own encoding.
    let is_bare_text =
        media_type.starts_with("text/") && media_type != "text/xml" && !media_type.contains(';');
    match charset.name().filter(|_| is_bare_text) {
        Some(charset) => [media_type, "; charset=", charset].concat().into(),
        None => media_type.into(),
    }
}

fn by_extension(path: &Path) -> &'static str {
    let extension = path.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
    let known = KNOWN.iter().find(|(known, _)| known.eq_ignore_ascii_case(extension));
    known
        .map(|(_, media_type)| *media_type)
        .or_else(|| mime_guess::from_ext(extension).first_raw())
        .unwrap_or("application/octet-stream")
}
