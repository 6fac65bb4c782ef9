//! A query as a tree, with every NOT moved to the leaves.

use super::{OBJID, Tags, Value};

/// A condition on an object's tags. It can be parsed from text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    Test(Test),
    /// With no parts, it is true.
    All(Vec<Query>),
    /// With no parts, it is false.
    Any(Vec<Query>),
}

/// Whether an object has the tag, with a value that is so related to the wanted one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Test {
    pub name: String,
    /// `None` asks only for the tag.
    pub wanted: Option<(Relation, Value)>,
    pub negated: bool,
}

/// A comparison, numbered as in XDR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equal = 0,
    Greater = 1,
    Less = 2,
}

impl Query {
    pub const EVERYTHING: Self = Self::All(Vec::new());

    pub fn test(name: &str, wanted: Option<(Relation, Value)>) -> Self {
        Self::Test(Test { name: name.into(), wanted, negated: false })
    }

    pub fn equal(name: &str, value: impl Into<Value>) -> Self {
        Self::test(name, Some((Relation::Equal, value.into())))
    }

    pub fn matches(&self, id: u64, tags: &Tags) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.matches(id, tags)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(id, tags)),
            Self::Test(test) if test.name == OBJID => {
                test.holds_for([&Value::Number(id.cast_signed())]) != test.negated
            }
            Self::Test(test) => {
                tags.0.get(&test.name).is_some_and(|values| test.holds_for(values)) != test.negated
            }
        }
    }

    /// OR or AND of the parts, with no needless level.
    pub(super) fn join(is_or: bool, parts: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match (part, is_or) {
                (Self::Any(inner), true) | (Self::All(inner), false) => flat.extend(inner),
                (part, _) => flat.push(part),
            }
        }
        match flat.len() {
            1 => flat.remove(0),
            _ if is_or => Self::Any(flat),
            _ => Self::All(flat),
        }
    }
}

impl std::ops::Not for Query {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Test(test) => Self::Test(Test { negated: !test.negated, ..test }),
            Self::All(parts) => Self::Any(parts.into_iter().map(Self::not).collect()),
            Self::Any(parts) => Self::All(parts.into_iter().map(Self::not).collect()),
        }
    }
}

impl Test {
    fn holds_for<'a>(&self, values: impl IntoIterator<Item = &'a Value>) -> bool {
        let Some((relation, wanted)) = &self.wanted else { return true };
        let mut comparable = values
            .into_iter()
            .filter(|value| std::mem::discriminant(*value) == std::mem::discriminant(wanted));
        comparable.any(|value| match relation {
            Relation::Equal => value == wanted,
            Relation::Greater => value > wanted,
            Relation::Less => value < wanted,
        })
    }
}
