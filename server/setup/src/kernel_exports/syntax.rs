//! The lines and words of exports(5).

use spiral_config::file::{Mistake, look_alike};

/// exportfs takes no longer path or client.
const MAX_WORD_BYTES: usize = 1024;

/// A directory, and the words that follow it.
pub struct Entry {
    pub line: usize,
    pub dir: String,
    pub words: Vec<String>,
}

pub fn entries(text: &str) -> Result<Vec<Entry>, Mistake> {
    let mut entries = Vec::new();
    let mut words = Vec::new();
    let mut first_line = 1;
    // The empty line ends an entry whose last line asks to be continued.
    for (line, number) in text.lines().chain([""]).zip(1..) {
        if words.is_empty() {
            first_line = number;
        }
        let goes_on = split(line, &mut words).map_err(|mistake| (number, mistake.to_owned()))?;
        if !goes_on && !words.is_empty() {
            let dir = words.remove(0);
            // A client that is taken for a part of the path would leave an export to everyone.
            if let Some(hint) = look_alike(&dir)
                && words.is_empty()
                && dir.ends_with(')')
            {
                return Err((first_line, format!("{dir:?} has no clients{hint}")));
            }
            entries.push(Entry { line: first_line, dir, words: std::mem::take(&mut words) });
        }
    }
    Ok(entries)
}

/// The first line whose CR LF exportfs takes for the end of the file, or for the end of an entry that goes on.
pub fn misread_line_end(text: &str) -> Option<usize> {
    let is_misread =
        |line: &str| line.trim_start_matches([' ', '\t']) == "\r" || line.ends_with("\\\r");
    let index = text.trim_end().split('\n').position(is_misread)?;
    Some(index + 1)
}

/// Adds the line's words, and returns whether the next line continues it.
fn split(line: &str, words: &mut Vec<String>) -> Result<bool, &'static str> {
    if line.trim_end().contains('\r') {
        return Err("a carriage return alone ends no line; save the file with Unix line ends");
    }
    let unbroken = line.strip_suffix('\\');
    let mut rest = unbroken.unwrap_or(line).as_bytes();
    loop {
        rest = rest.trim_ascii_start();
        match rest.first() {
            None => return Ok(unbroken.is_some()),
            Some(b'#') => return Ok(false),
            Some(_) => words.push(take_word(&mut rest)?),
        }
    }
}

fn take_word(rest: &mut &[u8]) -> Result<String, &'static str> {
    let mut word = Vec::new();
    let mut is_quoted = false;
    while let Some(byte) = rest.split_off_first().copied() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            _ if byte.is_ascii_whitespace() && !is_quoted => break,
            b'\\' => word.push(take_octal(rest).unwrap_or(byte)),
            _ => word.push(byte),
        }
    }
    if is_quoted {
        return Err("a quotation mark is not closed");
    }
    if word.len() > MAX_WORD_BYTES {
        return Err("a word is longer than 1,024 bytes");
    }
    String::from_utf8(word).map_err(|_| "an octal escape gives a name that is not UTF-8")
}

fn take_octal(rest: &mut &[u8]) -> Option<u8> {
    let (digits, after) = rest.split_first_chunk::<3>().filter(|(digits, _)| digits[0] != b'+')?;
    let byte = u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?;
    *rest = after;
    Some(byte)
}
