//! An object's or a set's rows in the catalog.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, params};
use spiral_nfs_proto::search::{Tags, Value};

use crate::{Result, now};

/// As `schema.sql` describes it.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub id: i64,
    /// It is random, so that a handle never comes to mean something else.
    pub generation: i64,
    pub parent: i64,
    /// A set's name. The root's is empty.
    pub name: Option<String>,
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    pub(crate) volume: i64,
    pub(crate) has_file: bool,
    /// No search finds it yet.
    pub pending: bool,
    pub changed: i64,
}

impl Row {
    pub fn is_set(&self) -> bool {
        self.name.is_some()
    }

    pub(crate) fn root() -> Self {
        Self { name: Some(String::new()), mode: 0o1777, ..Self::default() }
    }

    pub(crate) fn load(catalog: &Connection, id: i64) -> Result<Option<Self>> {
        let sql = "SELECT generation, parent, name, uid, gid, mode, volume, has_file, pending, changed FROM item WHERE id = ?";
        let found = catalog.prepare_cached(sql)?.query_row([id], |row| {
            let (generation, parent, name, uid, gid, mode, volume, has_file, pending, changed) =
                row.try_into()?;
            Ok(Self {
                id,
                generation,
                parent,
                name,
                uid,
                gid,
                mode,
                volume,
                has_file,
                pending,
                changed,
            })
        });
        Ok(found.optional()?)
    }

    /// Stores all but its tags, with a new change time. An id of 0 is replaced by a new one.
    pub(crate) fn save(&mut self, catalog: &Connection) -> Result<()> {
        let sql = "INSERT INTO item VALUES (nullif(?1, 0), ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT (id)
                   DO UPDATE SET (uid, gid, mode, has_file, pending, changed) = (?5, ?6, ?7, ?9, ?10, ?11)";
        self.changed = now().max(self.changed + 1);
        let Self {
            id,
            generation,
            parent,
            name,
            uid,
            gid,
            mode,
            volume,
            has_file,
            pending,
            changed,
        } = &*self;
        catalog.prepare_cached(sql)?.execute(params![
            id, generation, parent, name, uid, gid, mode, volume, has_file, pending, changed
        ])?;
        if self.id == 0 {
            self.id = catalog.last_insert_rowid();
        }
        Ok(())
    }

    pub(crate) fn tags(&self, catalog: &Connection) -> Result<Tags> {
        let mut tags = Tags::default();
        let mut statement = catalog.prepare_cached("SELECT name, value FROM tag WHERE item = ?")?;
        let mut rows = statement.query([self.id])?;
        while let Some(row) = rows.next()? {
            tags.0.entry(row.get(0)?).or_default().extend(match row.get_ref(1)? {
                ValueRef::Integer(number) => Some(Value::Number(number)),
                ValueRef::Text(_) => Some(Value::Text(row.get(1)?)),
                _ => None,
            });
        }
        Ok(tags)
    }

    pub(crate) fn set_tags(&self, catalog: &Connection, tags: &Tags) -> Result<()> {
        catalog.prepare_cached("DELETE FROM tag WHERE item = ?")?.execute([self.id])?;
        let mut insert = catalog.prepare_cached("INSERT INTO tag VALUES (?, ?, ?, ?, ?)")?;
        for (name, values) in &tags.0 {
            let rows = values.iter().map(sql_value).chain(values.is_empty().then_some(NO_VALUE));
            for (index, value) in rows.enumerate() {
                insert.execute(params![self.id, name, value, self.parent, index == 1])?;
            }
        }
        Ok(())
    }

    /// An object's file is left for [`crate::Store::tidy`].
    pub(crate) fn discard(&self, catalog: &Connection) -> Result<()> {
        self.set_tags(catalog, &Tags::default())?;
        catalog.prepare_cached("DELETE FROM item WHERE id = ?")?.execute([self.id])?;
        if !self.is_set() {
            catalog.prepare_cached("INSERT INTO trash VALUES (?, ?, ?)")?.execute([
                self.id,
                self.generation,
                self.volume,
            ])?;
        }
        Ok(())
    }
}

/// SQLite orders all numbers before all texts, and those before this.
pub const NO_VALUE: ValueRef<'static> = ValueRef::Blob(b"");

pub fn sql_value(value: &Value) -> ValueRef<'_> {
    match value {
        Value::Number(number) => ValueRef::Integer(*number),
        Value::Text(text) => ValueRef::Text(text.as_bytes()),
    }
}

/// The first column of all that a statement selects.
pub fn ids(catalog: &Connection, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<i64>> {
    Ok(catalog
        .prepare_cached(sql)?
        .query_map(parameters, |row| row.get(0))?
        .collect::<rusqlite::Result<_>>()?)
}
