//! What a file handle stands for: a file of an export, a directory of the pseudo file system that leads to the exports,
//! or a pathless object.
//!
//! A client sees only the ways to the exports that have a rule for it.

use std::collections::BTreeSet;

use spiral_host::UrlPath;

use super::state::File;
use crate::fs::{
    Caller, Changes, Fs, Kind, MAX_NAME_BYTES, Object, Pathless, Reading, Stability, path_id,
};
use crate::status::{Outcome, Status};

/// The first byte of a pseudo directory's handle. The id of its path follows.
const PSEUDO_FORMAT: u8 = 0x81;

#[derive(Clone)]
pub enum Location {
    Pseudo(UrlPath),
    Object(Box<Object>),
    Pathless(Box<Pathless>),
    /// A file that was removed while a client had it open.
    Gone(File),
}

/// The name space of one caller.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub fs: &'a Fs,
    pub caller: &'a Caller,
}

impl From<Object> for Location {
    fn from(object: Object) -> Self {
        Self::Object(Box::new(object))
    }
}

impl From<Pathless> for Location {
    fn from(pathless: Pathless) -> Self {
        Self::Pathless(Box::new(pathless))
    }
}

impl Location {
    pub fn handle(&self) -> File {
        match self {
            Self::Pseudo(path) => {
                [&[PSEUDO_FORMAT][..], &path_id(path).to_be_bytes()].concat().into()
            }
            Self::Object(object) => object.handle().into(),
            Self::Pathless(pathless) => pathless.handle().into(),
            Self::Gone(handle) => handle.clone(),
        }
    }

    /// Returns the file, for a caller who means to change it.
    pub fn object(&self) -> Outcome<&Object> {
        match self {
            Self::Pseudo(_) => Err(Status::RoFs),
            Self::Object(object) => Ok(object),
            Self::Pathless(_) => Err(Status::NotSupp),
            Self::Gone(_) => Err(Status::Stale),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Pseudo(_) => Kind::Directory,
            Self::Object(object) => object.kind(),
            Self::Pathless(pathless) if pathless.item.row.is_set() => Kind::Directory,
            Self::Pathless(_) | Self::Gone(_) => Kind::Regular,
        }
    }

    pub fn pathless(&self) -> Option<&Pathless> {
        if let Self::Pathless(pathless) = self { Some(pathless) } else { None }
    }

    /// As [`Object::check_open`].
    pub fn check_open(&self, read: bool, write: bool, owner_may: bool) -> Outcome<()> {
        match self {
            Self::Pathless(pathless) => pathless.check_open(read, write, owner_may),
            _ => self.object()?.check_open(read, write, owner_may),
        }
    }

    pub fn read(&self, offset: u64, count: u32) -> Outcome<Reading> {
        match self {
            Self::Pathless(pathless) => pathless.read(offset, count),
            _ => self.object()?.read(offset, count),
        }
    }

    /// Returns the write verifier.
    pub fn write(&self, offset: u64, bytes: &[u8], stability: Stability) -> Outcome<u64> {
        match self {
            Self::Pathless(pathless) => pathless.write(offset, bytes, stability),
            _ => Ok(self.object()?.write(offset, bytes, stability)?.1),
        }
    }

    /// Returns the write verifier.
    pub fn commit(&self) -> Outcome<u64> {
        self.pathless().map_or_else(|| self.object()?.commit(), Pathless::commit)
    }

    pub fn empty(&self) -> Outcome<()> {
        match self {
            Self::Pathless(pathless) => pathless.resize(0),
            _ => self
                .object()?
                .set(&Changes { size: Some(0), ..Changes::default() }, |_| Ok(()))
                .map(drop),
        }
    }

    /// Checks that a name can be looked up in it.
    pub fn require_directory(&self) -> Outcome<()> {
        match self.kind() {
            Kind::Directory => Ok(()),
            Kind::Link => Err(Status::Symlink),
            _ => Err(Status::NotDir),
        }
    }

    /// Where it is in the pseudo file system, if it is part of that or an export's root.
    fn path(&self) -> Option<&UrlPath> {
        match self {
            Self::Pseudo(path) => Some(path),
            Self::Object(object) if object.is_root() => Some(&object.export().path),
            _ => None,
        }
    }
}

impl View<'_> {
    pub fn root(self) -> Outcome<Location> {
        self.at(UrlPath::default())
    }

    pub fn resolve(self, handle: &[u8]) -> Outcome<Location> {
        if Pathless::is_handle(handle) {
            return self
                .fs
                .objects()
                .ok_or(Status::Stale)?
                .resolve(self.caller, handle)
                .map(Location::from);
        }
        let Some(id) = handle.strip_prefix(&[PSEUDO_FORMAT]) else {
            return self.fs.resolve(self.caller, handle).map(Location::from);
        };
        let id = u64::from_be_bytes(id.try_into().map_err(|_| Status::BadHandle)?);
        let mut ways = self
            .exports()
            .flat_map(|path| (0..path.segments().len()).map(move |depth| path.prefix(depth)));
        ways.find(|way| path_id(way) == id).map(Location::Pseudo).ok_or(Status::Stale)
    }

    /// In an export's root, the name of another export leads there. A longer way to one is taken only if no file has its name.
    pub fn lookup(self, directory: &Location, name: &[u8]) -> Outcome<Location> {
        if let Some(set) = directory.pathless() {
            return Ok(set.beside(set.item.lookup(text(name)?)?).into());
        }
        directory.require_directory().and(check_name(name))?;
        let way = directory
            .path()
            .and_then(|path| self.ways_from(path).find(|way| last_name(way).as_bytes() == name));
        let found = match directory {
            Location::Object(object) if !self.exports().any(|path| Some(path) == way) => {
                object.lookup(name).map(Location::from)
            }
            _ => Err(Status::NoEnt),
        };
        match (found, way) {
            (Err(Status::NoEnt), Some(way)) => self.at(way),
            (found, _) => found,
        }
    }

    pub fn parent(self, directory: &Location) -> Outcome<Location> {
        if let Some(member) = directory.pathless() {
            return Ok(member.beside(member.item.parent()?).into());
        }
        directory.require_directory()?;
        match directory.path() {
            Some(path) => {
                self.at(path.prefix(path.segments().len().checked_sub(1).ok_or(Status::NoEnt)?))
            }
            None => directory.object()?.lookup(b"..").map(Location::from),
        }
    }

    /// The names in a pseudo directory, in order.
    pub fn names(self, path: &UrlPath) -> BTreeSet<String> {
        self.ways_from(path).map(|way| last_name(&way).to_owned()).collect()
    }

    fn at(self, path: UrlPath) -> Outcome<Location> {
        match self
            .fs
            .exports()
            .find(|export| export.path == path && export.rule(self.caller.address.ip()).is_some())
        {
            Some(export) => Object::root(&export, self.caller).map(Location::from),
            None => Ok(Location::Pseudo(path)),
        }
    }

    fn exports(self) -> impl Iterator<Item = UrlPath> {
        let visible =
            self.fs.exports().filter(move |export| export.rule(self.caller.address.ip()).is_some());
        visible.map(|export| export.path.clone())
    }

    /// One step from `path` towards each export below it.
    fn ways_from(self, path: &UrlPath) -> impl Iterator<Item = UrlPath> {
        let below = self
            .exports()
            .filter(move |export| export != path && export.segments().starts_with(path.segments()));
        below.map(|export| export.prefix(path.segments().len() + 1))
    }
}

pub fn check_name(name: &[u8]) -> Outcome<()> {
    match name {
        b"" => Err(Status::Inval),
        b"." | b".." => Err(Status::BadName),
        _ if name.len() > MAX_NAME_BYTES => Err(Status::NameTooLong),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Status::BadChar),
        _ => Ok(()),
    }
}

fn last_name(path: &UrlPath) -> &str {
    path.segments().last().map_or("", String::as_str)
}

pub fn text(name: &[u8]) -> Outcome<&str> {
    str::from_utf8(name).map_err(|_| Status::BadChar)
}
