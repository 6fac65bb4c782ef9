//! Making, changing and removing objects and sets. Each change is on stable storage when its function returns.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rusqlite::Connection;
use spiral_nfs_proto::search::{OBJNAME, Tags};

use crate::access::{MAX_DEPTH, Visit};
use crate::data::Making;
use crate::row::ids;
use crate::volumes::{file_name, sync};
use crate::{EXECUTE, Error, Item, Result, Row, Store, WRITE, now, random};

const STICKY: u32 = 0o1000;
/// A pending object that nobody has touched for this many seconds is given up.
const ABANDONED_AFTER: i64 = 24 * 3600;

#[derive(Clone, Debug, Default)]
pub struct New {
    pub is_set: bool,
    /// An object's may be empty. It joins any `objname` among the tags.
    pub name: String,
    pub with: Changes,
}

#[derive(Clone, Debug, Default)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// These replace all the tags that it has. Its `objname` stays, unless they have one.
    pub tags: Option<Tags>,
    /// Only a new object can become pending.
    pub pending: Option<bool>,
}

impl Item {
    pub fn create(&self, new: New) -> Result<Self> {
        self.create_all([new])?.ok_or(Error::Missing)
    }

    /// Makes all or none, and returns the last.
    pub fn create_all(&self, all: impl IntoIterator<Item = New>) -> Result<Option<Self>> {
        self.require_set(WRITE | EXECUTE)?;
        // A caller who is refused must not bring the catalog into being.
        let mut all = all.into_iter().map(|new| self.draft(new)).peekable();
        if let Some(Err(error)) = all.next_if(Result::is_err) {
            return Err(error);
        }
        let store = &self.visit.store;
        let mut last = None;
        let open = store.catalog(self.is_root())?;
        let folders = store.folders_with_room(&open)?;
        open.reserve.refill();
        open.write(|catalog| {
            touch(catalog, self.row.id)?;
            // The turn of the folders goes by the ids.
            let first_turn = ids(catalog, "SELECT seq FROM sqlite_sequence", [])?
                .pop()
                .unwrap_or(0)
                .try_into()
                .unwrap_or(0);
            for (turn, item) in (first_turn..).zip(all) {
                let mut item = item?;
                if item.row.is_set()
                    && !ids(catalog, "SELECT id FROM item WHERE name = ?", [&item.row.name])?
                        .is_empty()
                {
                    return Err(Error::Exists);
                }
                item.row.volume = folders[turn % folders.len()];
                item.row.save(catalog).and_then(|()| item.row.set_tags(catalog, &item.tags))?;
                last = Some(item);
            }
            Ok(())
        })?;
        last.map(|item| if item.row.is_set() { item.refreshed() } else { Ok(item) }).transpose()
    }

    /// Fails with [`Error::Changed`] if another change has come since the item was found.
    pub fn change(&mut self, changes: Changes) -> Result<()> {
        let visit = &self.visit;
        let mut row = self.row.clone();
        self.require(WRITE, true).and(if self.is_root() {
            Err(Error::ReadOnly)
        } else {
            Ok(())
        })?;
        let uid = changes.uid.unwrap_or(row.uid);
        let gid = changes.gid.unwrap_or(row.gid);
        let mode = changes.mode.unwrap_or(row.mode) & 0o7777;
        let is_ordinary = uid == row.uid && (gid == row.gid || visit.is_in_group(gid));
        if (uid, gid, mode) != (row.uid, row.gid, row.mode)
            && !(visit.user.uid == 0 || visit.owns(&row) && is_ordinary)
        {
            return Err(Error::NotPermitted);
        }
        let tags = changes.tags.map(|tags| named(tags, &row, &self.tags)).transpose()?;
        match changes.pending {
            Some(true) if !row.pending => return Err(Error::Misplaced),
            Some(false) if row.pending => (row.has_file, row.pending) = (self.sync_file()?, false),
            _ => {}
        }
        row.uid = uid;
        row.gid = gid;
        row.mode = mode;
        visit.store.catalog(false)?.write(|catalog| {
            let stored = self.current(catalog)?;
            if stored.changed != row.changed {
                return Err(Error::Changed);
            }
            row.has_file |= stored.has_file;
            row.save(catalog)?;
            tags.as_ref().map_or(Ok(()), |tags| row.set_tags(catalog, tags))?;
            if stored.pending != row.pending { touch(catalog, row.parent) } else { Ok(()) }
        })?;
        self.row = row;
        self.tags = tags.unwrap_or_else(|| self.tags.clone());
        Ok(())
    }

    /// A set must be empty, but for pending objects, which go with it.
    pub fn remove(&self) -> Result<()> {
        let visit = &self.visit;
        let root = Row::root();
        let parent = visit.sets.get(usize::from(self.row.is_set())).unwrap_or(&root);
        visit.require(parent, WRITE | EXECUTE)?;
        if self.is_root()
            || parent.mode & STICKY != 0 && !visit.owns(parent) && !visit.owns(&self.row)
        {
            return Err(Error::NotPermitted);
        }
        visit.store.catalog(false)?.write_even_if_full(|catalog| {
            let members = |sql| ids(catalog, sql, [self.row.id]);
            if !members(
                "SELECT id FROM item INDEXED BY members WHERE parent = ? AND NOT pending LIMIT 1",
            )?
            .is_empty()
            {
                return Err(Error::NotEmpty);
            }
            for id in members("SELECT id FROM item INDEXED BY members WHERE parent = ?")? {
                Row::load(catalog, id)?.ok_or(Error::Stale)?.discard(catalog)?;
            }
            self.current(catalog)?.discard(catalog).and_then(|()| touch(catalog, self.row.parent))
        })?;
        // It is gone for all callers, and the next tidying tries again.
        drop(visit.store.empty_trash());
        Ok(())
    }

    pub(crate) fn current(&self, catalog: &Connection) -> Result<Row> {
        Row::load(catalog, self.row.id)?
            .filter(|row| row.generation == self.row.generation)
            .ok_or(Error::Stale)
    }

    fn draft(&self, New { is_set, name, with }: New) -> Result<Self> {
        let mut row = Row::default();
        let mut names = Tags::default();
        let pending = with.pending == Some(true);
        if is_set
            && (matches!(&*name, "" | "." | "..")
                || name.len() > 255
                || name.contains(|c: char| c == '/' || c.is_control()))
        {
            return Err(Error::SetName);
        }
        let is_misplaced =
            if is_set { pending || self.visit.sets.len() == MAX_DEPTH } else { self.is_root() };
        if is_misplaced {
            return Err(Error::Misplaced);
        }
        names.add(OBJNAME, &*name);
        let mut tags = with.tags.unwrap_or_default();
        if !name.is_empty() {
            tags.add(OBJNAME, &*name);
        }
        (row.name, row.parent, row.generation, row.pending) =
            (is_set.then_some(name), self.row.id, random()?, pending);
        let visit = match is_set {
            true => Arc::new(Visit::new(
                &self.visit.store,
                &self.visit.caller,
                [&[row.clone()], &self.visit.sets[..]].concat(),
            )?),
            false => self.visit.clone(),
        };
        if !visit.writable {
            return Err(Error::ReadOnly);
        }
        // Clients name the owner they expect, which for a squashed user is one that it may not set.
        let user = &visit.user;
        row.uid = with.uid.filter(|_| user.uid == 0).unwrap_or(user.uid);
        row.gid =
            with.gid.filter(|gid| user.uid == 0 || visit.is_in_group(*gid)).unwrap_or(user.gid);
        row.mode = with.mode.unwrap_or(if is_set { 0o755 } else { 0o644 }) & 0o7777;
        Ok(Self { tags: named(tags, &row, &names)?, row, visit })
    }
}

impl Store {
    /// Removes abandoned uploads, and the files that a crash has left of removed objects.
    pub fn tidy(&self) -> Result<()> {
        let catalog = match self.catalog(false) {
            Err(Error::Missing) => return Ok(()),
            catalog => catalog?,
        };
        catalog.reserve.refill();
        let oldest = now() / 1_000_000_000 - ABANDONED_AFTER;
        let sql =
            "SELECT id FROM item INDEXED BY unfinished WHERE pending AND changed / 1000000000 < ?";
        for id in catalog.read(|catalog| ids(catalog, sql, [oldest]))? {
            let is_abandoned = |row: &Row| {
                let file = self
                    .folder(row.volume)
                    .map(|folder| folder.join(file_name(id, row.generation)).metadata());
                row.pending && file.is_ok_and(|file| !file.is_ok_and(|file| file.ctime() >= oldest))
            };
            // Its file's volume is not asked while the writer is held.
            let Some(seen) = catalog.read(|catalog| Row::load(catalog, id))?.filter(is_abandoned)
            else {
                continue;
            };
            catalog.write_even_if_full(|catalog| {
                let unchanged = Row::load(catalog, id)?.filter(|row| row.changed == seen.changed);
                unchanged.map_or(Ok(()), |row| row.discard(catalog))
            })?;
        }
        self.empty_trash()
    }

    fn empty_trash(&self) -> Result<()> {
        let catalog = self.catalog(false)?;
        let mut gone = Vec::new();
        let trash: Vec<(i64, i64, i64)> = catalog.read(|catalog| {
            Ok(catalog
                .prepare_cached("SELECT * FROM trash")?
                .query_map([], |row| row.try_into())?
                .collect::<rusqlite::Result<_>>()?)
        })?;
        let folders = self.folders()?;
        for (id, generation, volume) in
            trash.into_iter().filter(|(id, ..)| !Making::is_under_way(*id))
        {
            let Some(path) =
                folders.get(&volume).map(|folder| folder.join(file_name(id, generation)))
            else {
                continue;
            };
            let unless_absent = |result: std::io::Result<()>| {
                result.or_else(|error| {
                    if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) }
                })
            };
            unless_absent(std::fs::remove_file(&path))
                .and_then(|()| unless_absent(sync(&path.with_file_name(""))))?;
            gone.push(id);
        }
        gone.chunks(1024).try_for_each(|gone| {
            catalog.write_even_if_full(|catalog| {
                gone.iter().try_for_each(|id| {
                    Ok(catalog.execute("DELETE FROM trash WHERE id = ?", [id]).map(drop)?)
                })
            })
        })
    }
}

/// Notes that a set's members have changed.
fn touch(catalog: &Connection, set: i64) -> Result<()> {
    if set == 0 { Ok(()) } else { Row::load(catalog, set)?.ok_or(Error::Stale)?.save(catalog) }
}

/// Gives the tags the `objname` of `earlier` if they have none, and checks them.
fn named(mut tags: Tags, row: &Row, earlier: &Tags) -> Result<Tags> {
    let names = tags.0.entry(OBJNAME.into()).or_default();
    if names.is_empty() {
        names.extend(earlier.0.get(OBJNAME).into_iter().flatten().cloned());
    }
    if row.name.as_ref().is_some_and(|name| !names.iter().eq([&name[..].into()])) {
        return Err(Error::SetName);
    }
    Ok(tags.check().map(|()| tags)?)
}
