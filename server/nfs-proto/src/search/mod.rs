//! Search attributes, here called tags, and queries over them.

mod query;
mod text;
mod wire;

use std::collections::{BTreeMap, BTreeSet};

pub use query::{Query, Relation, Test};
use serde::Serialize;
pub use text::{SyntaxError, is_decimal, quoted};

/// Every object and set has this tag.
pub const OBJNAME: &str = "objname";
/// A query can test an object's id under this name, which no tag may have.
pub const OBJID: &str = "objid";

const MAX_NAME_BYTES: usize = 255;
const MAX_TEXT_BYTES: usize = 1024;
/// A tag with no value counts as one.
const MAX_VALUES: usize = 1024;
/// The most that an object's tags may take in XDR. It leaves room for an object in any page of a listing.
const MAX_TAGS_BYTES: usize = 32 << 10;
const MAX_TESTS: usize = 256;

/// One of a tag's values. A number never equals a text, nor is it less or greater.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub enum Value {
    Number(i64),
    /// Texts are ordered by their bytes.
    Text(String),
}

/// Names, each with any number of values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tags(pub BTreeMap<String, BTreeSet<Value>>);

/// Why tags or a query are refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    #[error("the XDR is damaged")]
    Garbage,
    #[error("an attribute's name is empty, or is objid, which is reserved")]
    Name,
    #[error("a name is over 255 bytes, or a value over 1,024")]
    TooLong,
    #[error("a name or a value is not UTF-8, or holds a zero byte")]
    Character,
    #[error("objname must be text")]
    Objname,
    #[error("an object has at most 1,024 attribute values, in 32 KiB")]
    TooManyValues,
    #[error("a query has at most 256 comparisons")]
    TooManyTests,
    #[error("a query is nested too deeply")]
    TooDeep,
    #[error("the query's parts are not joined into one chain")]
    Chain,
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl Tags {
    pub fn add(&mut self, name: &str, value: impl Into<Value>) {
        self.0.entry(name.into()).or_default().insert(value.into());
    }

    /// The first of its names.
    pub fn objname(&self) -> &str {
        match self.0.get(OBJNAME).and_then(BTreeSet::first) {
            Some(Value::Text(name)) => name,
            _ => "",
        }
    }

    pub fn check(&self) -> Result<(), Invalid> {
        for (name, values) in &self.0 {
            check_name(name).and(if name == OBJID { Err(Invalid::Name) } else { Ok(()) })?;
            for value in values {
                match value {
                    Value::Text(text) => check_text(text, MAX_TEXT_BYTES)?,
                    Value::Number(_) if name == OBJNAME => return Err(Invalid::Objname),
                    Value::Number(_) => {}
                }
            }
        }
        let values: usize = self.0.values().map(|values| values.len().max(1)).sum();
        if values > MAX_VALUES || self.encode().len() > MAX_TAGS_BYTES {
            Err(Invalid::TooManyValues)
        } else {
            Ok(())
        }
    }
}

fn check_name(name: &str) -> Result<(), Invalid> {
    if name.is_empty() { Err(Invalid::Name) } else { check_text(name, MAX_NAME_BYTES) }
}

fn check_text(text: &str, max_bytes: usize) -> Result<(), Invalid> {
    match text {
        _ if text.len() > max_bytes => Err(Invalid::TooLong),
        _ if text.contains('\0') => Err(Invalid::Character),
        _ => Ok(()),
    }
}
