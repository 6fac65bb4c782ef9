//! Narrows a set down to the members that may match a query, in the order of their ids.
//!
//! The index gives an equality's matches in that order, but a range's in the order of their values, so a range helps
//! only if all its matches can be read. Each round therefore gives every test a budget of index entries, and falls
//! back on the set's next few members. The budget doubles, so a page costs a small multiple of the cheaper way.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, params};
use spiral_nfs_proto::search::{OBJID, Query, Relation, Test, Value};

use crate::Result;
use crate::row::{NO_VALUE, ids, sql_value};

const FIRST_BUDGET: u32 = 512;
const MAX_BUDGET: u32 = 1 << 18;
/// Trying a member costs as much as reading about this many index entries.
const MEMBER_COST: u32 = 16;

pub struct Candidates<'a> {
    catalog: &'a Connection,
    set: i64,
    query: &'a Query,
    after: i64,
    budget: u32,
}

/// Every match past the last round, up to and including `end`, is among the `ids`, which are sorted.
struct Cover {
    ids: Vec<i64>,
    end: i64,
}

impl<'a> Candidates<'a> {
    pub fn new(catalog: &'a Connection, set: i64, query: &'a Query, after: i64) -> Self {
        Self { catalog, set, query, after, budget: FIRST_BUDGET }
    }

    pub fn next_batch(&mut self) -> Result<Option<Vec<i64>>> {
        if self.after == i64::MAX {
            return Ok(None);
        }
        let limit = self.budget / MEMBER_COST;
        let members = |sql| {
            ids(self.catalog, sql, params![self.after, limit, self.set])
                .map(|ids| Cover::first(ids, limit))
        };
        let cover = match self.set {
            0 => members(
                "SELECT id FROM item INDEXED BY all_sets WHERE name IS NOT NULL AND id > ?1 AND ?3 = 0 ORDER BY id LIMIT ?2",
            )?,
            _ => match self.cover(self.query)? {
                Some(cover) => cover,
                None => members(
                    "SELECT id FROM item INDEXED BY members WHERE parent = ?3 AND id > ?1 ORDER BY id LIMIT ?2",
                )?,
            },
        };
        self.after = cover.end;
        self.budget = MAX_BUDGET.min(self.budget * 2);
        Ok(Some(cover.ids))
    }

    /// `None` if the index does not help.
    fn cover(&self, query: &Query) -> Result<Option<Cover>> {
        let mut sum: Option<Cover> = None;
        match query {
            Query::Test(test) => return self.cover_test(test),
            Query::All(parts) => {
                let ranges =
                    ranges(parts).map(|(name, low, high)| self.cover_between(name, low, high));
                for cover in ranges.chain(parts.iter().map(|part| self.cover(part))) {
                    sum = sum.into_iter().chain(cover?).reduce(Cover::intersect);
                    // Trying those few costs less than another test's budget.
                    if sum.as_ref().is_some_and(|sum| {
                        sum.end == i64::MAX && sum.ids.len() < (self.budget / MEMBER_COST) as usize
                    }) {
                        break;
                    }
                }
            }
            Query::Any(parts) => {
                let mut union = Cover { ids: Vec::new(), end: i64::MAX };
                for part in parts {
                    let Some(cover) = self.cover(part)? else { return Ok(None) };
                    union = union.unite(cover, self.budget as usize);
                }
                sum = Some(union);
            }
        }
        Ok(sum)
    }

    fn cover_test(&self, Test { name, wanted, negated }: &Test) -> Result<Option<Cover>> {
        let set = self.set;
        let after = self.after;
        let budget = self.budget;
        let (above, below) = match wanted {
            _ if *negated => return Ok(None),
            _ if name == OBJID => return Ok(cover_id(wanted.as_ref(), after)),
            Some((Relation::Equal, value)) => {
                let query = "SELECT item FROM tag INDEXED BY by_value WHERE parent = ? AND name = ? AND value = ? AND item > ? ORDER BY item LIMIT ?";
                return Ok(Some(Cover::first(
                    ids(self.catalog, query, params![set, name, sql_value(value), after, budget])?,
                    budget,
                )));
            }
            Some((Relation::Greater, value @ Value::Number(_))) => {
                (sql_value(value), ValueRef::Text(b""))
            }
            Some((Relation::Greater, value)) => (sql_value(value), NO_VALUE),
            Some((Relation::Less, value @ Value::Number(_))) => {
                (ValueRef::Real(f64::NEG_INFINITY), sql_value(value))
            }
            Some((Relation::Less, value)) => (ValueRef::Real(f64::INFINITY), sql_value(value)),
            None => (ValueRef::Real(f64::NEG_INFINITY), ValueRef::Blob(b"\0")),
        };
        let query = "SELECT item FROM tag INDEXED BY by_value WHERE parent = ? AND name = ? AND value > ? AND value < ? LIMIT ?";
        Ok(self.whole(ids(self.catalog, query, params![set, name, above, below, budget])?))
    }

    /// An object with several values may meet each bound with another, and have none between them.
    fn cover_between(&self, name: &str, low: &Value, high: &Value) -> Result<Option<Cover>> {
        let set = self.set;
        let after = self.after;
        let budget = self.budget;
        let query = "SELECT item FROM tag INDEXED BY by_value WHERE parent = ? AND name = ? AND value BETWEEN ? AND ? LIMIT ?";
        let between =
            ids(self.catalog, query, params![set, name, sql_value(low), sql_value(high), budget])?;
        let Some(between) = self.whole(between) else { return Ok(None) };
        let query = "SELECT item FROM tag INDEXED BY several WHERE is_second AND parent = ? AND name = ? AND item > ? ORDER BY item LIMIT ?";
        let several =
            Cover::first(ids(self.catalog, query, params![set, name, after, budget])?, budget);
        Ok(Some(between.unite(several, budget as usize)))
    }

    /// From the matches of a range, unless the budget has cut them short.
    fn whole(&self, mut ids: Vec<i64>) -> Option<Cover> {
        (ids.len() < self.budget as usize).then(|| {
            ids.retain(|id| *id > self.after);
            ids.sort_unstable();
            ids.dedup();
            Cover { ids, end: i64::MAX }
        })
    }
}

/// For each lower bound among tests that must all hold, the lowest upper bound on the same tag.
fn ranges(parts: &[Query]) -> impl Iterator<Item = (&str, &Value, &Value)> {
    let bounds = |relation| parts.iter().filter_map(move |part| bound(part, relation));
    bounds(Relation::Greater).filter(|(name, _)| *name != OBJID).filter_map(move |(name, low)| {
        let highs = bounds(Relation::Less).filter(|(other, _)| *other == name);
        Some((name, low, highs.map(|(_, high)| high).min()?))
    })
}

/// The tag and the value, if the query is such a comparison, with or without equality.
fn bound(query: &Query, relation: Relation) -> Option<(&str, &Value)> {
    match query {
        Query::Test(Test { name, wanted: Some((its, value)), negated: false }) => {
            (*its == relation).then_some((name, value))
        }
        Query::Any(parts) => match &parts[..] {
            [strict, equal] => bound(strict, relation)
                .filter(|strict| bound(equal, Relation::Equal) == Some(*strict)),
            _ => None,
        },
        _ => None,
    }
}

fn cover_id(wanted: Option<&(Relation, Value)>, after: i64) -> Option<Cover> {
    match *wanted? {
        (Relation::Equal, Value::Number(id)) => {
            Some(Cover { ids: (id > after).then_some(id).into_iter().collect(), end: i64::MAX })
        }
        (Relation::Greater, Value::Number(id)) if id > after => {
            Some(Cover { ids: Vec::new(), end: id })
        }
        (Relation::Less, Value::Number(id)) if id <= after + 1 => {
            Some(Cover { ids: Vec::new(), end: i64::MAX })
        }
        _ => None,
    }
}

impl Cover {
    /// Takes the first `limit` ids of a longer or shorter series.
    fn first(ids: Vec<i64>, limit: u32) -> Self {
        Self { end: ids.get(limit as usize - 1).copied().unwrap_or(i64::MAX), ids }
    }

    /// It reaches as far as the farther one.
    fn intersect(self, other: Self) -> Self {
        let (mut far, near) = if self.end >= other.end { (self, other) } else { (other, self) };
        far.ids.retain(|id| *id > near.end || near.ids.binary_search(id).is_ok());
        far
    }

    fn unite(mut self, other: Self, limit: usize) -> Self {
        self.ids.extend(other.ids);
        self.ids.sort();
        self.ids.dedup();
        self.end = self.end.min(other.end).min(self.ids.get(limit).copied().unwrap_or(i64::MAX));
        self.ids.retain(|id| *id <= self.end);
        self
    }
}
