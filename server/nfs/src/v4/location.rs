//! What a file handle stands for: a file of an export, a directory of the pseudo file system that leads to the exports,
//! or a pathless object.

use super::state::File;
use crate::fs::{
    Changes, Kind, MAX_NAME_BYTES, Node, Object, Pathless, Pseudo, Reading, Stability, Tree,
};
use crate::status::{Outcome, Status};

#[derive(Clone)]
pub enum Location {
    Pseudo(Pseudo),
    Object(Box<Object>),
    Pathless(Box<Pathless>),
    /// A file that a client has open, and that could not be kept. It can still be closed.
    Gone(File),
}

/// The name space of one caller: its tree, and the pathless objects.
#[derive(Clone, Copy)]
pub struct View<'a>(pub Tree<'a>);

impl From<Node> for Location {
    fn from(node: Node) -> Self {
        match node {
            Node::Object(object) => Self::Object(object),
            Node::Pseudo(pseudo) => Self::Pseudo(pseudo),
        }
    }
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
            Self::Pseudo(pseudo) => pseudo.handle().into(),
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

    /// Its place in the tree.
    pub fn node(&self) -> Outcome<Node> {
        match self {
            Self::Pseudo(pseudo) => Ok(Node::Pseudo(pseudo.clone())),
            _ => Ok(self.object()?.clone().into()),
        }
    }
}

impl View<'_> {
    pub fn root(self) -> Outcome<Location> {
        self.0.root().map(Location::from)
    }

    pub fn resolve(self, handle: &[u8]) -> Outcome<Location> {
        let Tree { fs, caller } = self.0;
        if Pathless::is_handle(handle) {
            return fs.objects().ok_or(Status::Stale)?.resolve(caller, handle).map(Location::from);
        }
        self.0.resolve(handle).map(Location::from)
    }

    pub fn lookup(self, directory: &Location, name: &[u8]) -> Outcome<Location> {
        if let Some(set) = directory.pathless() {
            return Ok(set.beside(set.item.lookup(text(name)?)?).into());
        }
        directory.require_directory().and(check_name(name))?;
        self.0.lookup(&directory.node()?, name).map(Location::from)
    }

    pub fn parent(self, directory: &Location) -> Outcome<Location> {
        if let Some(member) = directory.pathless() {
            return Ok(member.beside(member.item.parent()?).into());
        }
        directory.require_directory()?;
        self.0.parent(&directory.node()?).map(Location::from)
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

pub fn text(name: &[u8]) -> Outcome<&str> {
    str::from_utf8(name).map_err(|_| Status::BadChar)
}
