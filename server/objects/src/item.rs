//! An object, a set or the root in the hands of one caller, and the ways from one to another.

use std::sync::Arc;

use rusqlite::Connection;
use spiral_nfs_proto::search::{OBJNAME, Query, Tags};

use crate::access::Visit;
use crate::row::ids;
use crate::search::Candidates;
use crate::{Caller, EXECUTE, Error, READ, Result, Row, Store, WRITE};

/// As of when it was found.
#[derive(Clone)]
pub struct Item {
    /// The caller's visit to the set itself, or to an object's set.
    pub(crate) visit: Arc<Visit>,
    pub row: Row,
    pub(crate) tags: Tags,
}

impl Store {
    pub fn root(&self, caller: &Caller) -> Result<Item> {
        Ok(Item {
            visit: Visit::new(self, caller, Vec::new())?.into(),
            row: Row::root(),
            tags: Tags::default(),
        })
    }

    pub fn get(&self, caller: &Caller, id: i64, generation: i64) -> Result<Item> {
        if (id, generation) == (0, 0) {
            return self.root(caller);
        }
        let catalog = self
            .catalog(false)
            .map_err(|error| if matches!(error, Error::Missing) { Error::Stale } else { error })?;
        catalog.read(|catalog| {
            let row = Row::load(catalog, id)?
                .filter(|row| row.generation == generation)
                .ok_or(Error::Stale)?;
            Item::load(self, caller, catalog, row)
        })
    }
}

impl Item {
    pub fn is_root(&self) -> bool {
        self.row.id == 0
    }

    /// The set that it is, or that it lies in. The root has none.
    pub fn set(&self) -> Option<&Row> {
        self.visit.sets.first()
    }

    pub fn tags(&self) -> Result<&Tags> {
        self.require(READ, true).map(|()| &self.tags)
    }

    /// With `owner_may`, the owner needs no right, since it could change the mode.
    pub fn require(&self, rights: u32, owner_may: bool) -> Result<()> {
        match self.visit.require(&self.row, rights) {
            Err(Error::Denied) if owner_may && self.visit.owns(&self.row) => Ok(()),
            result => result,
        }
    }

    pub fn refreshed(&self) -> Result<Self> {
        self.visit.store.get(&self.visit.caller, self.row.id, self.row.generation)
    }

    pub fn parent(&self) -> Result<Self> {
        let Visit { store, caller, sets, .. } = &*self.visit;
        let index = usize::from(self.row.is_set());
        match sets.get(index) {
            Some(set) => store.get(caller, set.id, set.generation),
            None if self.is_root() => Err(Error::Missing),
            None => store.root(caller),
        }
    }

    /// The one member with this name that the caller may read. From the root, any set.
    pub fn lookup(&self, name: &str) -> Result<Self> {
        let Visit { store, caller, .. } = &*self.visit;
        if self.is_root() {
            return store.catalog(false)?.read(|catalog| {
                let id = ids(catalog, "SELECT id FROM item WHERE name = ?", [name])?.pop();
                let row = id
                    .map(|id| Row::load(catalog, id))
                    .transpose()?
                    .flatten()
                    .ok_or(Error::Missing)?;
                Self::load(store, caller, catalog, row).map_err(|error| {
                    if matches!(error, Error::Denied) { Error::Missing } else { error }
                })
            });
        }
        let mut found = Vec::new();
        self.scan(EXECUTE, &Query::equal(OBJNAME, name), 0, |item| {
            found.push(item);
            found.len() < 2
        })?;
        if found.len() > 1 { Err(Error::Ambiguous) } else { found.pop().ok_or(Error::Missing) }
    }

    /// Offers `take` the members that match and that the caller may read, by rising id from past `after`, until it
    /// declines one. Returns whether it took the last. The root's members are all sets.
    pub fn search(
        &self,
        query: &Query,
        after: i64,
        take: impl FnMut(Self) -> bool,
    ) -> Result<bool> {
        self.scan(READ | EXECUTE, query, after, take)
    }

    pub(crate) fn require_set(&self, rights: u32) -> Result<()> {
        match self.row.is_set() {
            false => Err(Error::NotASet),
            // Each set's own rule decides.
            true if self.is_root() && rights & WRITE != 0 => Ok(()),
            true => self.require(rights, false),
        }
    }

    fn scan(
        &self,
        rights: u32,
        query: &Query,
        after: i64,
        mut take: impl FnMut(Self) -> bool,
    ) -> Result<bool> {
        self.require_set(rights)?;
        let catalog = match self.visit.store.catalog(false) {
            Err(Error::Missing) => return Ok(true),
            catalog => catalog?,
        };
        catalog.read(|catalog| {
            let mut candidates = Candidates::new(catalog, self.row.id, query, after);
            while let Some(batch) = candidates.next_batch()? {
                for id in batch {
                    if self.member(catalog, id, query)?.is_some_and(|item| !take(item)) {
                        return Ok(false);
                    }
                }
            }
            Ok(true)
        })
    }

    fn member(&self, catalog: &Connection, id: i64, query: &Query) -> Result<Option<Self>> {
        let is_member = |row: &Row| {
            !row.pending && if self.is_root() { row.is_set() } else { row.parent == self.row.id }
        };
        let Some(row) = Row::load(catalog, id)?.filter(is_member) else { return Ok(None) };
        let item = if row.is_set() {
            match Self::load(&self.visit.store, &self.visit.caller, catalog, row) {
                Err(Error::Denied | Error::NotPermitted) => return Ok(None),
                item => item?,
            }
        } else {
            Self { visit: self.visit.clone(), tags: row.tags(catalog)?, row }
        };
        Ok(Some(item)
            .filter(|item| item.tags().is_ok_and(|tags| query.matches(id.cast_unsigned(), tags))))
    }

    fn load(store: &Store, caller: &Caller, catalog: &Connection, row: Row) -> Result<Self> {
        let visit =
            Visit::load(store, caller, catalog, if row.is_set() { row.id } else { row.parent })?;
        if !row.is_set() {
            visit.require(visit.sets.first().ok_or(Error::Stale)?, EXECUTE)?;
        }
        Ok(Self { visit: visit.into(), tags: row.tags(catalog)?, row })
    }
}
