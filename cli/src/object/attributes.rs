//! Attributes as they are typed and shown.

use std::io::Write;

use anyhow::Result;
use spiral_daemon::eprintln;
use spiral_nfs_client::{Query, Tags, Value, quoted};
use spiral_nfs_proto::search::{OBJNAME, is_decimal};

use crate::transfer::printable;

pub type Attribute = (String, Option<Value>);

/// Spaces around the name and the value do not count, unless they are inside double quotes.
pub fn attribute(text: &str) -> Result<Attribute, String> {
    let (name, value) =
        text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value.trim())));
    let name = name.trim();
    let has_operator = !name.starts_with('"') && (name.contains(['<', '>']) || name.ends_with('!'));
    // A decimal is no value for an ordering, but whoever writes one means a query all the same.
    let is_comparison = has_operator && text.replace('.', "").parse::<Query>().is_ok();
    if is_comparison || text.split_once(" == ").is_some_and(|(left, _)| left.trim() == name) {
        return Err("this is a query; an attribute is written NAME=VALUE, with such a name in double quotes".into());
    }
    let name = match name.parse() {
        Ok(Value::Text(unquoted)) => unquoted,
        _ => name.into(),
    };
    let value = match value.map(str::parse).transpose() {
        // A name is text, whatever it looks like.
        Ok(Some(Value::Number(_))) | Err(_) if name == OBJNAME => value.map(Value::from),
        parsed => parsed.map_err(|error| error.message)?,
    };
    Ok((name, value))
}

/// The same, for a value that is to be stored.
pub fn new_attribute(text: &str) -> Result<Attribute, String> {
    let (name, value) = attribute(text)?;
    let typed = text.split_once('=').map_or("", |(_, typed)| typed.trim());
    if let Some(surprise) = surprise_in(&name, typed) {
        eprintln!("spiral: {} {surprise}", printable(typed));
    }
    Ok((name, value))
}

/// How a value is stored otherwise than it may seem to be.
fn surprise_in(name: &str, typed: &str) -> Option<&'static str> {
    if typed.strip_prefix('\'').is_some_and(|rest| rest.ends_with('\'')) {
        return Some("is stored with its quotes, since only double ones are taken off");
    }
    (name != OBJNAME && is_decimal(typed))
        .then_some("is stored as text, so no comparison with an integer will match it")
}

pub fn change(tags: &mut Tags, replaced: &[Attribute], added: &[Attribute], removed: &[Attribute]) {
    for (name, value) in removed {
        let is_emptied = |value| {
            tags.0.get_mut(name).is_some_and(|values| values.remove(value) && values.is_empty())
        };
        if value.as_ref().is_none_or(is_emptied) {
            tags.0.remove(name);
        }
    }
    tags.0.retain(|name, _| replaced.iter().all(|(other, _)| name != other));
    [replaced, added].iter().for_each(|attributes| add(tags, attributes));
}

pub fn add(tags: &mut Tags, attributes: &[Attribute]) {
    attributes
        .iter()
        .for_each(|(name, value)| tags.0.entry(name.clone()).or_default().extend(value.clone()));
}

/// One line for each value, as a query would spell it.
pub fn show(tags: &Tags, out: &mut impl Write) -> Result<()> {
    for (name, values) in &tags.0 {
        let name =
            if name.parse() == Ok(Query::test(name, None)) { name.clone() } else { quoted(name) };
        for line in values
            .iter()
            .map(|value| format!("{name} = {value}"))
            .chain(values.is_empty().then(|| name.clone()))
        {
            writeln!(out, "{}", printable(&line))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_and_single_quotes_draw_a_warning() {
        let typed = ["9.99", "'red'", "9", "\"9.99\"", "'"];
        let warned = typed.map(|typed| surprise_in("a", typed).is_some());
        assert_eq!(warned, [true, true, false, false, false]);
    }

    #[test]
    fn only_a_whole_comparison_is_taken_for_a_query() {
        for text in ["price < 20", "price>=9.99", "sky != red", "sky == red"] {
            assert!(attribute(text).unwrap_err().contains("this is a query"), "{text}");
        }
        for (text, name, value) in [
            ("<b>=bold", "<b>", "bold"),
            ("test = a == b", "test", "a == b"),
            (" \"a < b\" = c ", "a < b", "c"),
        ] {
            assert_eq!(attribute(text), Ok((name.into(), Some(value.into()))));
        }
    }
}
