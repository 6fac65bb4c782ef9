//! Attributes as they are typed and shown.

use std::io::Write;

use anyhow::Result;
use spiral_nfs_client::{Query, Tags, Value, quoted};

use crate::transfer::printable;

pub type Attribute = (String, Option<Value>);

pub fn attribute(text: &str) -> Result<Attribute, String> {
    let (name, value) =
        text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
    let value = match value.map(str::parse).transpose() {
        // A name is text, whatever it looks like.
        Ok(Some(Value::Number(_))) | Err(_) if name == "objname" => value.map(Value::from),
        parsed => parsed.map_err(|error| error.message)?,
    };
    Ok((name.into(), value))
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
