//! A directory's page, in HTML or JSON.

use std::fmt::Write;
use std::time::SystemTime;

use percent_encoding::percent_encode;
use serde_json::json;
use spiral_http_core::allowance::Allowance;
use spiral_http_core::conditions::iso_date;
use spiral_http_core::directory::Directory;
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::target::{RESERVED, Target, parameter};
use spiral_tp::Piece;

const MAX_ENTRIES: usize = 100_000;
/// In all the listings that are being made or sent.
const MAX_ENTRIES_IN_ALL: usize = 1_000_000;
const STYLE: &str = ":root{color-scheme:light dark}body{font:15px system-ui,sans-serif;margin:2em}h1{font-size:1.3em}\
    table{border-collapse:collapse}th,td{padding:.2em 2em .2em 0;text-align:left;white-space:nowrap}\
    :is(th,td):nth-child(2){text-align:right}a,h1{white-space:pre-wrap;overflow-wrap:anywhere}\
    @media(max-width:40em){body{margin:1em}table{width:100%}th,td{padding:.6em 0 .6em 1em}\
    :is(th,td):first-child{padding-left:0}:is(th,td):nth-child(3){display:none}}";

/// What a listing is of, and how it is wanted.
pub struct Page {
    /// The directory's path in the URL.
    path: Vec<Vec<u8>>,
    has_parent: bool,
    is_json: bool,
}

pub struct Row {
    pub name: Vec<u8>,
    /// `None` for a directory.
    pub size: Option<u64>,
    pub modified: Option<SystemTime>,
}

/// A piece of a name. Numbers compare by their length without leading zeros, and so by their value.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Chunk {
    Number(usize, Vec<u8>),
    Text(Vec<u8>),
}

/// A directory's page. It may block.
pub fn list(directory: &Directory<'_>, page: &Page) -> Result<Response, Failure> {
    static ALLOWANCE: Allowance = Allowance::new(MAX_ENTRIES_IN_ALL);
    let mut share = ALLOWANCE.empty_share();
    let names = directory.names(MAX_ENTRIES, |count| share.grow(count))?.ok_or((
        Status::FORBIDDEN,
        "This directory has over 100,000 entries, which is too many to list.",
    ))?;
    let now = SystemTime::now();
    let mut rows = Vec::new();
    for (name, _) in names {
        let Some(metadata) = directory.entry(&name)?.map(|entry| entry.metadata) else { continue };
        let modified = metadata.modified().ok().map(|modified| modified.min(now));
        rows.push(Row { name, size: metadata.is_file().then_some(metadata.len()), modified });
    }
    let mut response = page.show(rows);
    response.share = Some(share);
    Ok(response)
}

impl Page {
    pub fn new(request: &Request, target: &Target<'_>, has_parent: bool) -> Self {
        let accepts = |kind| request.fields.accept.as_ref().is_some_and(|list| list.contains(kind));
        let is_json = match parameter(target.query, "format") {
            Some(format) => format == b"json",
            None => accepts("application/json") && !accepts("text/html"),
        };
        Self { path: target.segments.clone(), has_parent, is_json }
    }

    pub fn show(&self, mut rows: Vec<Row>) -> Response {
        rows.sort_by_cached_key(|row| (row.size.is_some(), chunks(&row.name), row.name.clone()));
        rows.dedup_by(|a, b| a.name == b.name);
        let (content_type, body) = match self.is_json {
            true => ("application/json", as_json(&rows)),
            false => ("text/html; charset=utf-8", self.as_html(&rows)),
        };
        Response::new(Status::OK)
            .with("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
            .with("Vary", "Accept")
            .with_body(content_type, vec![Piece::Literal(body.into())])
    }

    fn as_html(&self, rows: &[Row]) -> String {
        let title: String = self.path.iter().map(|name| format!("/{}", text(name))).collect();
        let mut html = format!(
            "<!doctype html>\n<meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>Index of {title}/</title><style>{STYLE}</style>\n<h1>Index of {title}/</h1>\n\
             <table><tr><th>Name<th>Size<th>Modified (UTC)\n{}",
            if self.has_parent { "<tr><td><a href=\"../\">../</a>\n" } else { "" }
        );
        for row in rows {
            let size = match row.size {
                Some(size) => format!("<td title=\"{size} bytes\">{}", readable(size)),
                None => "<td>".into(),
            };
            let modified = row.modified.map(iso_date).unwrap_or_default().replace('T', " ");
            let modified = modified.rsplit_once(':').map_or("", |(to_the_minute, _)| to_the_minute);
            let name = text(&row.name) + row.slash();
            writeln!(html, "<tr><td><a href=\"{}\">{name}</a>{size}<td>{modified}", row.link())
                .expect("a string takes any text");
        }
        html + "</table>\n"
    }
}

impl Row {
    fn slash(&self) -> &'static str {
        if self.size.is_none() { "/" } else { "" }
    }

    /// Nothing in it can end the segment or start a scheme.
    fn link(&self) -> String {
        format!("{}{}", percent_encode(&self.name, RESERVED), self.slash())
    }
}

fn as_json(rows: &[Row]) -> String {
    let describe = |row: &Row| {
        json!({
            "name": String::from_utf8_lossy(&row.name),
            "href": row.link(),
            "type": if row.size.is_some() { "file" } else { "directory" },
            "size": row.size,
            "modified": row.modified.map(iso_date),
        })
    };
    format!("{}\n", json!({"entries": rows.iter().map(describe).collect::<Vec<_>>()}))
}

fn chunks(name: &[u8]) -> Vec<Chunk> {
    let runs = name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(|run| {
        if !run[0].is_ascii_digit() {
            return Chunk::Text(run.to_ascii_lowercase());
        }
        let digits: Vec<u8> = run.iter().copied().skip_while(|digit| *digit == b'0').collect();
        Chunk::Number(digits.len(), digits)
    })
    .collect()
}

fn readable(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog(1024).unwrap_or(0) as usize {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * power)) as f64, UNITS[power]),
    }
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
