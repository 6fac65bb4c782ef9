//! Queries and values as people type them. docs/objects.md has the syntax.

use std::fmt;
use std::str::FromStr;

use super::{
    Invalid, MAX_TESTS, MAX_TEXT_BYTES, OBJNAME, Query, Relation, Value, check_name, check_text,
};

const MAX_QUERY_BYTES: usize = 16 << 10;
const MAX_BRACKETS: usize = 32;
/// How many characters on either side of a mistake are shown.
const SHOWN: usize = 36;

/// What is wrong with a text, and where. It prints as three lines, the last of which points at the place.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct SyntaxError {
    /// The column counts characters, from 1.
    pub column: usize,
    pub message: String,
    /// Some of the text before the place, and from there on.
    around: [String; 2],
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Token<'a> {
    Word(&'a str),
    Quoted(String),
    Sign(&'a str),
    End,
}

struct Parser<'a> {
    text: &'a str,
    token: Token<'a>,
    /// Where the token begins and ends.
    at: usize,
    end: usize,
    tests: usize,
}

impl FromStr for Query {
    type Err = SyntaxError;

    /// A blank text matches everything.
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.len() > MAX_QUERY_BYTES {
            return Err(SyntaxError::new(
                text,
                text.floor_char_boundary(MAX_QUERY_BYTES),
                "a query is at most 16 KiB",
            ));
        }
        let mut parser = Parser::new(text)?;
        let query =
            if parser.token == Token::End { Self::EVERYTHING } else { parser.joined(true, 0)? };
        match parser.token {
            Token::End => Ok(query),
            Token::Sign(")") => Err(parser.error("this bracket closes none")),
            _ => Err(parser.error("expected `and`, `or` or the end")),
        }
    }
}

impl FromStr for Value {
    type Err = SyntaxError;

    /// What reads as an integer is one. One string in double quotes is its content. All else is text as it stands.
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match Parser::new(text) {
            Ok(Parser { token: Token::Quoted(content), end, .. })
                if text.starts_with('"') && end == text.len() =>
            {
                Ok(Self::Text(content))
            }
            _ => unquoted(text).map_err(|message| SyntaxError::new(text, 0, message)),
        }
    }
}

/// As a query spells it.
impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(out, "{number}"),
            Self::Text(text) => out.write_str(&quoted(text)),
        }
    }
}

/// A name or a text, for use in a query.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self, SyntaxError> {
        let mut parser = Self { text, token: Token::End, at: 0, end: 0, tests: 0 };
        parser.advance().map(|()| parser)
    }

    /// Parts with `or` between them, or with `and`.
    fn joined(&mut self, is_or: bool, depth: usize) -> Result<Query, SyntaxError> {
        let mut parts = Vec::new();
        while parts.is_empty() || self.take(if is_or { "or" } else { "and" })? {
            parts.push(if is_or { self.joined(false, depth)? } else { self.factor(depth)? });
        }
        Ok(Query::join(is_or, parts))
    }

    fn factor(&mut self, depth: usize) -> Result<Query, SyntaxError> {
        let mut negated = false;
        while self.take("not")? {
            negated = !negated;
        }
        let opened_at = self.at;
        if depth == MAX_BRACKETS && self.token == Token::Sign("(") {
            return Err(self.error("brackets nest at most 32 deep"));
        }
        let query = if self.take("(")? {
            let inner = self.joined(true, depth + 1)?;
            match self.token {
                Token::End => {
                    return Err(SyntaxError::new(
                        self.text,
                        opened_at,
                        "this bracket is never closed",
                    ));
                }
                Token::Sign(")") => self.advance().map(|()| inner)?,
                _ => return Err(self.error("expected `and`, `or` or `)`")),
            }
        } else {
            self.comparison()?
        };
        Ok(if negated { !query } else { query })
    }

    fn comparison(&mut self) -> Result<Query, SyntaxError> {
        use Relation::{Equal, Greater, Less};
        let name = match &self.token {
            Token::Word(word) if !is_keyword(word) => (*word).to_owned(),
            Token::Quoted(text) => text.clone(),
            _ => return Err(self.error("expected an attribute's name")),
        };
        let start = self.at;
        check_name(&name).map_err(|invalid| self.error(invalid))?;
        self.advance()?;
        let (relations, negated): (&[Relation], _) = match self.token {
            Token::Sign("=" | "==") => (&[Equal], false),
            Token::Sign("!=") => (&[Equal], true),
            Token::Sign(">") => (&[Greater], false),
            Token::Sign("<") => (&[Less], false),
            Token::Sign(">=") => (&[Greater, Equal], false),
            Token::Sign("<=") => (&[Less, Equal], false),
            _ => (&[], false),
        };
        self.tests += relations.len().max(1);
        if self.tests > MAX_TESTS {
            return Err(SyntaxError::new(self.text, start, Invalid::TooManyTests));
        }
        if relations.is_empty() {
            return Ok(Query::test(&name, None));
        }
        self.advance()?;
        let value = self.value(&name, relations != [Equal])?;
        let query = Query::join(
            true,
            relations.iter().map(|relation| Query::test(&name, Some((*relation, value.clone())))),
        );
        self.advance().map(|()| if negated { !query } else { query })
    }

    fn value(&self, name: &str, is_ordering: bool) -> Result<Value, SyntaxError> {
        let value = match &self.token {
            // An object's name is text, whatever it looks like.
            Token::Word(word) if name == OBJNAME && !is_keyword(word) => Value::from(*word),
            Token::Word(word) if is_ordering && is_decimal(word) => return Err(self.error(
                "only integers are numbers, so this would be compared as text, where 100.5 comes before 20.0; store a smaller unit, such as cents, or put it in quotes to compare text",
            )),
            Token::Word(word) if !is_keyword(word) => {
                unquoted(word).map_err(|message| self.error(message))?
            }
            Token::Quoted(text) => Value::Text(text.clone()),
            _ => return Err(self.error("expected a value")),
        };
        if let Value::Text(text) = &value {
            check_text(text, MAX_TEXT_BYTES).map_err(|invalid| self.error(invalid))?;
        }
        Ok(value)
    }

    /// Passes the token if it is this keyword or sign.
    fn take(&mut self, wanted: &str) -> Result<bool, SyntaxError> {
        let is_next = matches!(self.token, Token::Word(text) | Token::Sign(text) if text.eq_ignore_ascii_case(wanted));
        if is_next { self.advance().map(|()| true) } else { Ok(false) }
    }

    fn advance(&mut self) -> Result<(), SyntaxError> {
        let rest = self.text[self.end..].trim_start();
        self.at = self.text.len() - rest.len();
        let sign = ["==", "!=", ">=", "<=", "=", "<", ">", "(", ")"]
            .into_iter()
            .find(|sign| rest.starts_with(sign));
        let word = rest
            .split(|c: char| c.is_whitespace() || "=!<>()\"'&|,;\u{201C}\u{201D}".contains(c))
            .next()
            .unwrap_or_default();
        let len;
        (self.token, len) =
            match (sign, rest.chars().next()) {
                (Some(sign), _) => (Token::Sign(sign), sign.len()),
                (_, None) => (Token::End, 0),
                (_, Some(quote @ ('"' | '\''))) => {
                    unquote(rest, quote).ok_or_else(|| self.error("this quote is never closed"))?
                }
                _ if word.is_empty() => return Err(self.error(
                    "this sign means nothing; write `and`, `or`, `not`, or text in straight quotes",
                )),
                _ => (Token::Word(word), word.len()),
            };
        self.end = self.at + len;
        Ok(())
    }

    fn error(&self, message: impl ToString) -> SyntaxError {
        SyntaxError::new(self.text, self.at, message)
    }
}

/// A backslash before the quote or another backslash stands for that character. Any other stands for itself.
fn unquote(text: &str, quote: char) -> Option<(Token<'static>, usize)> {
    let mut content = String::new();
    let mut rest = text.char_indices().skip(1).peekable();
    loop {
        match rest.next()? {
            (at, c) if c == quote => return Some((Token::Quoted(content), at + 1)),
            (_, '\\') => content
                .push(rest.next_if(|(_, c)| [quote, '\\'].contains(c)).map_or('\\', |(_, c)| c)),
            (_, c) => content.push(c),
        }
    }
}

fn unquoted(text: &str) -> Result<Value, &'static str> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(text.into());
    }
    text.parse()
        .map(Value::Number)
        .map_err(|_| "this integer needs more than 64 bits; in double quotes it is text")
}

/// Whether a person would take the word for a number, although it is kept as text.
pub fn is_decimal(word: &str) -> bool {
    matches!(unquoted(word), Ok(Value::Text(_)))
        && word.contains(|c: char| c.is_ascii_digit())
        && word.parse::<f64>().is_ok()
}

fn is_keyword(word: &str) -> bool {
    ["and", "or", "not"].iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
}

impl SyntaxError {
    fn new(text: &str, at: usize, message: impl ToString) -> Self {
        let (before, after) = text.split_at(at);
        let column = before.chars().count() + 1;
        let shown = |c: char| if c.is_control() { ' ' } else { c };
        let before = before.chars().skip(column.saturating_sub(SHOWN + 1)).map(shown).collect();
        Self {
            column,
            message: message.to_string(),
            around: [before, after.chars().take(SHOWN).map(shown).collect()],
        }
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { column, message, around: [before, after] } = self;
        write!(
            out,
            "column {column}: {message}\n    {before}{after}\n    {}^",
            " ".repeat(before.chars().count())
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xdr::Reader;

    #[test]
    fn each_mistake_is_pointed_at() {
        let deep = "(".repeat(5000);
        let long = "a >= 1 or ".repeat(200);
        for (text, column, words) in [
            ("year > ", 8, "expected a value"),
            ("é = 1 and and", 11, "expected an attribute's name"),
            ("a = 1 b = 2", 7, "expected `and`, `or` or the end"),
            ("a and (b or (c)", 7, "never closed"),
            ("a) or b", 2, "closes none"),
            ("a = 'x\\'", 5, "quote is never closed"),
            ("a = 1 && b", 7, "means nothing"),
            ("a = 9223372036854775808", 5, "more than 64 bits"),
            ("price < 20.0", 9, "compared as text"),
            ("a >= -.5", 6, "compared as text"),
            ("\"\" = 1", 1, "name is empty"),
            (&deep, 33, "at most 32 deep"),
            (&long, 1281, "at most 256 comparisons"),
            (&"a".repeat(20_000), 16_385, "at most 16 KiB"),
        ] {
            let error = text.parse::<Query>().unwrap_err();
            assert!(error.column == column && error.message.contains(words), "{error}");
        }
        assert_eq!(
            "a =\n)".parse::<Query>().unwrap_err().to_string(),
            "column 5: expected a value\n    a = )\n        ^"
        );
    }

    #[test]
    fn a_value_is_an_integer_unless_it_is_quoted() {
        for (text, value) in
            [("-007", Value::Number(-7)), ("\"7\"", "7".into()), ("\"a\\\"\\b\"", "a\"\\b".into())]
        {
            assert_eq!(text.parse(), Ok(value));
        }
        for text in [
            "",
            "-",
            "+7",
            "7.0",
            " 7",
            "'7'",
            "\"a\" or \"b\"",
            "\"open",
            "'; DROP TABLE tag; --'",
        ] {
            assert_eq!(text.parse(), Ok(Value::from(text)));
            assert_eq!(format!("a = {}", quoted(text)).parse(), Ok(Query::equal("a", text)));
        }
    }

    #[test]
    fn a_name_is_always_text_and_a_decimal_may_be_matched_or_quoted() {
        assert_eq!("objname = 007".parse(), Ok(Query::equal("objname", "007")));
        for text in
            ["a = 9.99", "a != 9.99", "a < '20.0'", "a < 1.2.3", "a > 2021-01-01", "a < inf"]
        {
            text.parse::<Query>().unwrap();
        }
    }

    #[test]
    fn whatever_text_may_say_the_wire_can_carry() {
        let deepest =
            format!("{}z <= 1 and y or x{}", "a or b and not (".repeat(32), ")".repeat(32));
        let longest = vec!["a and b"; 128].join(" or ");
        for text in [deepest, longest] {
            let query: Query = text.parse().unwrap();
            assert_eq!(Query::decode(&mut Reader(query.encode())), Ok(query));
        }
    }
}
