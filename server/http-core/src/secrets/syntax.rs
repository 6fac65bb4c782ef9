//! The lines of a file of secrets.

/// A shorter one could be guessed.
pub const MIN_SECRET_BYTES: usize = 16;
pub const LINE_ENDS: &str =
    "a carriage return alone ends no line, so save the file with Unix line ends";

/// The lines that are not empty, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
}

pub fn is_comment(line: &str) -> bool {
    line.starts_with('#')
}
