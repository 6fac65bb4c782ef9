//! Tags and queries in XDR. A query is a chain there, in which priorities stand for brackets.

use bytes::Bytes;

use super::{
    Invalid, MAX_TESTS, MAX_TEXT_BYTES, MAX_VALUES, Query, Relation, Tags, Test, Value, check_name,
    check_text,
};
use crate::xdr::{Garbage, Reader, Writer};

const MAX_LINKS: u32 = 1024;
/// Room for the 32 brackets that text may nest, with an AND and an OR in each.
const MAX_DEPTH: usize = 72;

const NONE: u32 = 0;
const AND: u32 = 1;
const OR: u32 = 2;

/// An `srchquery`.
struct Link {
    query: Query,
    /// To the next.
    join: u32,
    priority: u32,
}

impl From<Garbage> for Invalid {
    fn from(_: Garbage) -> Self {
        Self::Garbage
    }
}

impl Tags {
    /// An `srchattrlist`.
    pub fn encode(&self) -> Bytes {
        let mut out = Writer::default();
        out.count(self.0.len());
        self.0.iter().for_each(|(name, values)| write_tag(&mut out, name, values.iter()));
        out.into_bytes()
    }

    pub fn decode(input: &mut Reader) -> Result<Self, Invalid> {
        let mut tags = Self::default();
        let mut room = MAX_VALUES;
        for _ in 0..input.u32()? {
            let (name, values) = read_tag(input, &mut room, Invalid::TooManyValues)?;
            tags.0.entry(name).or_default().extend(values);
        }
        tags.check().map(|()| tags)
    }
}

impl Query {
    /// An `srchquerylist`.
    pub fn encode(&self) -> Bytes {
        let mut links = Vec::new();
        let mut out = Writer::default();
        self.chain(&mut links);
        out.count(links.len());
        for Link { query, join, priority } in links {
            let (relation, negated) = match &query {
                Self::Test(Test { name, wanted, negated }) => {
                    write_tag(out.count(1), name, wanted.iter().map(|(_, value)| value));
                    (wanted.as_ref().map_or(0, |(relation, _)| *relation as u32), *negated)
                }
                constant => {
                    out.count(0);
                    (0, matches!(constant, Self::Any(_)))
                }
            };
            out.u32(relation).u32(join).u32(priority).bool(negated);
        }
        out.into_bytes()
    }

    pub fn decode(input: &mut Reader) -> Result<Self, Invalid> {
        let count = input.u32()?;
        let mut room = MAX_TESTS;
        let mut links = Vec::new();
        if count > MAX_LINKS {
            return Err(Invalid::TooManyTests);
        }
        for left in (0..count).rev() {
            let tags = (0..input.u32()?)
                .map(|_| read_tag(input, &mut room, Invalid::TooManyTests))
                .collect::<Result<Vec<_>, _>>()?;
            let relation = *[Relation::Equal, Relation::Greater, Relation::Less]
                .get(input.u32()? as usize)
                .ok_or(Garbage)?;
            let join = input.u32()?;
            let priority = input.u32()?;
            let negated = input.bool()?;
            if join > OR || (join == NONE) != (left == 0) {
                return Err(Invalid::Chain);
            }
            let tests = tags.into_iter().map(|(name, values)| match values.len() {
                0 => Self::test(&name, None),
                _ => Self::join(
                    true,
                    values.into_iter().map(|value| Self::test(&name, Some((relation, value)))),
                ),
            });
            let query = Self::join(false, tests);
            links.push(Link { query: if negated { !query } else { query }, join, priority });
        }
        group(&links, MAX_DEPTH)
    }

    /// Appends its links, and returns its height. Tests have priority 0, and a join between groups gets a looser one
    /// from a link that changes nothing: true amid ANDs, and false amid ORs.
    fn chain(&self, links: &mut Vec<Link>) -> u32 {
        let (parts, join, neutral) = match self {
            Self::All(parts) if !parts.is_empty() => (parts, AND, Self::All(Vec::new())),
            Self::Any(parts) if !parts.is_empty() => (parts, OR, Self::Any(Vec::new())),
            _ => {
                links.push(Link { query: self.clone(), join: NONE, priority: 0 });
                return 0;
            }
        };
        let mut chains: Vec<_> = parts.iter().map(|_| Vec::new()).collect();
        let priority =
            parts.iter().zip(&mut chains).map(|(part, chain)| part.chain(chain)).max().unwrap_or(0);
        for (index, chain) in chains.into_iter().enumerate() {
            if let Some(last) = links.last_mut().filter(|_| index > 0) {
                last.join = join;
                links.extend((priority > 0).then(|| Link {
                    query: neutral.clone(),
                    join,
                    priority,
                }));
            }
            links.extend(chain);
        }
        priority + 1
    }
}

/// A join is as loose as the looser of its two links. Among equals, OR is looser than AND.
fn group(links: &[Link], depth: usize) -> Result<Query, Invalid> {
    let looseness = |left: &Link, right: &Link| (left.priority.max(right.priority), left.join);
    let Some(loosest) = links.windows(2).map(|pair| looseness(&pair[0], &pair[1])).max() else {
        return Ok(links.first().map_or(Query::EVERYTHING, |link| link.query.clone()));
    };
    let depth = depth.checked_sub(1).ok_or(Invalid::TooDeep)?;
    let parts = links
        .chunk_by(|left, right| looseness(left, right) != loosest)
        .map(|part| group(part, depth));
    Ok(Query::join(loosest.1 == OR, parts.collect::<Result<Vec<_>, _>>()?))
}

fn write_tag<'a>(
    out: &mut Writer,
    name: &str,
    values: impl ExactSizeIterator<Item = &'a Value> + Clone,
) {
    out.bytes(name)
        .bool(!matches!(values.clone().next(), Some(Value::Number(_))))
        .count(values.len());
    for value in values {
        match value {
            Value::Number(number) => out.bool(false).u64(number.cast_unsigned()),
            Value::Text(text) => out.bool(true).bytes(text),
        };
    }
}

/// Its values are taken off `room`.
fn read_tag(
    input: &mut Reader,
    room: &mut usize,
    too_many: Invalid,
) -> Result<(String, Vec<Value>), Invalid> {
    let name = text(input)?;
    let _type = input.bool()?;
    let count = input.u32()?;
    check_name(&name)?;
    *room = room.checked_sub(count.max(1) as usize).ok_or(too_many)?;
    let mut value = || {
        Ok(if input.bool()? {
            Value::Text(text(input)?)
        } else {
            Value::Number(input.u64()?.cast_signed())
        })
    };
    Ok((name, (0..count).map(|_| value()).collect::<Result<_, Invalid>>()?))
}

fn text(input: &mut Reader) -> Result<String, Invalid> {
    let bytes = input.text()?;
    let text = str::from_utf8(&bytes).map_err(|_| Invalid::Character)?;
    check_text(text, MAX_TEXT_BYTES).map(|()| text.into())
}
