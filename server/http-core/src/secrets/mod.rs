//! The files that hold tokens and keys, and how secrets are kept out of the logs.

mod slips;
mod syntax;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use spiral_config::Config;
use spiral_warnings::Warning;
use tracing::warn;

use self::syntax::{LINE_ENDS, MIN_SECRET_BYTES, is_comment, lines};
use crate::Error;
use crate::target::SIGNED_MARKER;

const MAX_FILE_BYTES: u64 = 1 << 20;
const READABLE_BY_ALL: u32 = 0o004;
/// What follows one of these in a URL is a secret, also where that URL is a parameter of another.
const LEAD_INS: [&str; 7] = [
    SIGNED_MARKER,
    "signature=",
    "signature%3d",
    "token=",
    "token%3d",
    "credential=",
    "credential%3d",
];

/// Reads a file whose lines have `WORDS` words each, of which the last is a secret. No error quotes it.
pub fn read<const WORDS: usize>(path: &Path, form: &str) -> Result<Vec<[String; WORDS]>, Error> {
    let text = read_text(path)?;
    if path.metadata().is_ok_and(|metadata| metadata.mode() & READABLE_BY_ALL != 0) {
        warn!("any user of this host can read the secrets in {}", path.display());
    }
    for warning in slips::find(path, &text) {
        warn!("{warning}");
    }
    let mut entries = Vec::new();
    for (number, line) in lines(&text).filter(|(_, line)| !is_comment(line)) {
        let words: Vec<_> = line.split_whitespace().map(str::to_owned).collect();
        let remedy = match <[String; WORDS]>::try_from(words) {
            Ok(words) if line.is_ascii() && words[WORDS - 1].len() >= MIN_SECRET_BYTES => {
                entries.push(words);
                continue;
            }
            _ if line.contains('\r') => LINE_ENDS,
            _ => "`openssl rand -hex 32` makes one",
        };
        let why = format!(
            "line {number} must be {form} of at least {MIN_SECRET_BYTES} ASCII characters; {remedy}"
        );
        return Err(Error::Secrets(path.into(), why));
    }
    Ok(entries)
}

/// Finds what no client can match in the files of secrets that the exports use.
pub fn warnings(config: &Config) -> Vec<Warning> {
    let mut paths = BTreeSet::new();
    for export in &config.exports {
        paths.extend(export.s3.iter().flat_map(|bucket| &bucket.keys));
        if export.is_for_http() {
            paths.extend(export.access.tokens.iter().chain(&export.access.signing_keys));
            paths.extend(export.uploads.tokens.iter().chain(&export.uploads.signing_keys));
        }
    }
    let mut warnings = Vec::new();
    for path in paths {
        match read_text(path) {
            Ok(text) => warnings.extend(slips::find(path, &text)),
            Err(error) => {
                let remedy = "`spiral check`, as root, tells whether the server can".into();
                warnings.push(Warning { fact: error.to_string(), remedy });
            }
        }
    }
    warnings
}

fn read_text(path: &Path) -> Result<String, Error> {
    let failed = |why| Error::Secrets(path.into(), why);
    let bytes = read_small(path).map_err(failed)?;
    String::from_utf8(bytes).map_err(|_| failed("it is not text in UTF-8; save it as that".into()))
}

/// Leaves out a byte-order mark.
pub fn read_small(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 > MAX_FILE_BYTES {
        return Err("it is over 1 MiB, so it is no certificate or key".into());
    }
    Ok(bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes).into())
}

/// A URL with a dash in the place of each signature and token.
pub fn redact(url: &str) -> String {
    let lower = url.to_ascii_lowercase();
    let mut secrets: Vec<Range<usize>> = Vec::new();
    for lead_in in LEAD_INS {
        let ends: &[char] = if lead_in == SIGNED_MARKER { &['/', '?', '&'] } else { &['&'] };
        let mut from = 0;
        while let Some(at) = lower[from..].find(lead_in) {
            let start = from + at + lead_in.len();
            from = lower[start..].find(ends).map_or(url.len(), |len| start + len);
            secrets.push(start..from);
        }
    }
    secrets.sort_by_key(|secret| secret.start);
    let mut shown = String::new();
    let mut done = 0;
    for secret in secrets {
        if secret.start >= done {
            shown.extend([&url[done..secret.start], "-"]);
        }
        done = done.max(secret.end);
    }
    shown + &url[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_and_tokens_are_cut_out_of_urls() {
        let cases = [
            ("/_signed.1.2.abc/a/é", "/_signed.-/a/é"),
            (
                "/a?X-Amz-Credential=k%2F1&X-Amz-Signature=s&b",
                "/a?X-Amz-Credential=-&X-Amz-Signature=-&b",
            ),
            (
                "/play?src=https%3A%2F%2Fa%2F_signed.1.2.abc%2Ftoken=b&c",
                "/play?src=https%3A%2F%2Fa%2F_signed.-&c",
            ),
            ("/a?access_token=t", "/a?access_token=-"),
            ("/a?b=c", "/a?b=c"),
        ];
        for (url, shown) in cases {
            assert_eq!(redact(url), shown);
        }
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "\u{FEFF}# Ours.\r\n\r\n id 0123456789abcdef \r\n").unwrap();
        assert_eq!(read::<2>(file.path(), "").unwrap(), [["id", "0123456789abcdef"]]);
        std::fs::write(&file, "0123456789abcdef\nhunter2\n").unwrap();
        let error = read::<1>(file.path(), "a token").unwrap_err().to_string();
        assert!(error.contains("line 2 must be a token") && !error.contains("hunter2"), "{error}");
    }
}
