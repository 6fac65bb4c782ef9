//! The lines of a file of secrets that are taken, and that no client will match as their writer meant.
//!
//! Such a line is not read as it was meant, since that would let in a client that has been kept out so far.

use std::collections::BTreeMap;
use std::path::Path;

use spiral_warnings::Warning;

use super::syntax::{LINE_ENDS, MIN_SECRET_BYTES, is_comment, lines};

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('`', '`'), ('<', '>')];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Slip {
    CarriageReturn,
    ControlCharacter,
    ForeignComment,
    Quotes,
    Separator,
    Label,
}

/// One warning for each kind of slip in the file's `text`. None quotes a secret.
pub fn find(path: &Path, text: &str) -> Vec<Warning> {
    let path = path.display();
    let mut numbers = BTreeMap::<_, Vec<_>>::new();
    for (number, line) in lines(text) {
        if let Some(slip) = Slip::of(line) {
            numbers.entry(slip).or_default().push(number.to_string());
        }
    }
    let mut warnings = Vec::new();
    for (slip, numbers) in numbers {
        let noun = if numbers.len() == 1 { "line" } else { "lines" };
        let (fact, remedy) = slip.words();
        let fact = format!("{path}, {noun} {}: {fact}", numbers.join(", "));
        warnings.push(Warning { fact, remedy: remedy.into() });
    }
    if warnings.is_empty() && lines(text).all(|(_, line)| is_comment(line)) {
        let fact = format!("{path} has no secret, so it lets no client in");
        warnings.push(Warning { fact, remedy: "add one from `openssl rand -hex 32`".into() });
    }
    warnings
}

impl Slip {
    fn of(line: &str) -> Option<Self> {
        if is_comment(line) {
            return line.contains('\r').then_some(Self::CarriageReturn);
        }
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        let (secret, ids) = words.split_last()?;
        let is_quoted = |text: &&str| {
            QUOTES.iter().any(|(open, close)| text.starts_with(*open) && text.ends_with(*close))
        };
        // A comma also ends the id in a request's Authorization field.
        let has_separator = |id: &&str| id.ends_with([':', '=', ';']) || id.contains(',');
        if words.iter().any(|word| word.contains(char::is_control)) {
            Some(Self::ControlCharacter)
        } else if line.starts_with(';') || ids.iter().any(|id| id.starts_with("//")) {
            Some(Self::ForeignComment)
        } else if is_quoted(&line) || words.iter().any(is_quoted) {
            Some(Self::Quotes)
        } else if secret.ends_with([',', ';']) || ids.iter().any(has_separator) {
            Some(Self::Separator)
        } else if has_label(secret) {
            Some(Self::Label)
        } else {
            None
        }
    }

    /// The fact and the remedy.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::CarriageReturn => ("a comment hides the lines after it", LINE_ENDS),
            Self::ControlCharacter => (
                "a control character is part of the secret or its id",
                "type the line again, and save the file as UTF-8",
            ),
            Self::ForeignComment => ("this is taken for a secret", "begin a comment with #"),
            Self::Quotes => ("the quotes are part of the secret or its id", "drop them"),
            Self::Separator => (
                "a colon, comma or the like is part of the secret or its id",
                "drop it, and put only a space between an id and its secret",
            ),
            Self::Label => (
                "the name before the colon or equals sign is part of the secret",
                "move it to a comment on a line of its own",
            ),
        }
    }
}

/// Whether the word is `NAME=SECRET` or `NAME:SECRET`. Base64 has equals signs only at its end.
fn has_label(word: &str) -> bool {
    let is_name = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    word.split_once([':', '='])
        .is_some_and(|(name, rest)| is_name(name) && rest.len() >= MIN_SECRET_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slip_is_told_from_a_sound_line() {
        for (line, expected) in [
            ("SECRET", None),
            ("//SECRET+/==", None),
            ("team/ann\tSECRET", None),
            ("# \"Ours\": SECRET,", None),
            ("# Ours.\rid SECRET", Some(Slip::CarriageReturn)),
            ("S\0E\0C\0", Some(Slip::ControlCharacter)),
            ("SECRET\x1A", Some(Slip::ControlCharacter)),
            (";SECRET", Some(Slip::ForeignComment)),
            ("'SECRET'", Some(Slip::Quotes)),
            ("\"id\" SECRET", Some(Slip::Quotes)),
            ("\"id SECRET\"", Some(Slip::Quotes)),
            ("id: SECRET", Some(Slip::Separator)),
            ("a,b SECRET", Some(Slip::Separator)),
            ("SECRET,", Some(Slip::Separator)),
            ("export TOKEN=SECRET", Some(Slip::Label)),
            ("ann:SECRET", Some(Slip::Label)),
        ] {
            assert_eq!(Slip::of(&line.replace("SECRET", "0123456789abcdef")), expected, "{line:?}");
        }
    }

    #[test]
    fn each_cause_is_told_once_and_an_empty_file_is_named() {
        let facts = |text| -> Vec<_> {
            find("keys".as_ref(), text).into_iter().map(|warning| warning.fact).collect()
        };
        assert_eq!(
            facts("'a'\r\nb\r\n'c'"),
            ["keys, lines 1, 3: the quotes are part of the secret or its id"]
        );
        assert_eq!(facts("# None.\n\n"), ["keys has no secret, so it lets no client in"]);
    }
}
