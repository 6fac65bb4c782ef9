//! A directory's page.

use std::fmt::Write;
use std::fs::File;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_encode};
use rustix::fs::{AtFlags, Dir, FileType, statat};
use rustix::io::Errno;
use spiral_tp::Piece;

use crate::files::UNREADABLE;
use crate::response::{Failure, Response, Status};

const MAX_ENTRIES: usize = 100_000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const STYLE: &str = ":root{color-scheme:light dark}body{font:15px system-ui,sans-serif;margin:2em}h1{font-size:1.3em}\
    th,td{padding:.2em 2em .2em 0;text-align:left;white-space:nowrap}:is(th,td):nth-child(2){text-align:right}\
    a,h1{white-space:pre-wrap;overflow-wrap:anywhere}";

/// A file's name as one segment of a URL. Nothing in it can end the segment or start a scheme.
pub fn link(name: &[u8]) -> PercentEncode<'_> {
    percent_encode(name, RESERVED)
}

/// May block. `path` is the directory's in the URL.
pub fn page(directory: &File, path: &[Vec<u8>], has_parent: bool) -> Result<Response, Failure> {
    let entries = Dir::read_from(directory)
        .map_err(|_| UNREADABLE)?
        .map(|entry| entry.map(|entry| entry.file_name().to_bytes().to_vec()));
    let names =
        entries.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))).take(MAX_ENTRIES + 1);
    let mut names = names.collect::<Result<Vec<_>, _>>().map_err(|_| UNREADABLE)?;
    if names.len() > MAX_ENTRIES {
        return Err((
            Status::FORBIDDEN,
            "This directory has over 100,000 entries, which is too many to list.",
        ));
    }
    names.retain(|name| name != spiral_objects::FOLDER.as_bytes());
    names.sort_unstable();

    let title: String = path.iter().map(|name| format!("/{}", text(name))).collect();
    let mut html = format!(
        "<!doctype html>\n<meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>Index of {title}/</title><style>{STYLE}</style>\n<h1>Index of {title}/</h1>\n\
         <table><tr><th>Name<th>Bytes<th>Modified\n{}",
        if has_parent { "<tr><td><a href=\"../\">../</a>\n" } else { "" }
    );
    let now = SystemTime::now();
    for name in names {
        // Links are not followed, so nothing is told of what lies outside the export.
        let stat = match statat(directory, &name[..], AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT | Errno::ACCESS) => continue,
            // A mirror would delete what is left out.
            stat => stat.map_err(|_| UNREADABLE)?,
        };
        let (slash, size) = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => ("/", String::new()),
            FileType::RegularFile => ("", stat.st_size.to_string()),
            _ => ("", String::new()),
        };
        let modified =
            UNIX_EPOCH.checked_add(Duration::from_secs(stat.st_mtime.try_into().unwrap_or(0)));
        let modified = HttpDate::from(modified.map_or(now, |modified| modified.min(now)));
        writeln!(
            html,
            "<tr><td><a href=\"{}{slash}\">{}{slash}</a><td>{size}<td>{modified}",
            link(&name),
            text(&name)
        )
        .expect("a string takes any text");
    }
    html.push_str("</table>\n");
    Ok(Response::new(Status::OK)
        .with("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
        .with_body("text/html; charset=utf-8", vec![Piece::Literal(html.into())]))
}

/// A file's name as HTML text. Control characters, and those that reverse the text's direction, are replaced.
fn text(name: &[u8]) -> String {
    let mut escaped = String::new();
    for character in String::from_utf8_lossy(name).chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\0'..='\x1F'
            | '\x7F'..='\u{9F}'
            | '\u{202A}'..='\u{202E}'
            | '\u{2066}'..='\u{2069}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}
