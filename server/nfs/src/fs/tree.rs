//! The one tree that a caller sees: the exports that have a rule for it, each at its path.
//!
//! Every lookup and listing of every version goes through here, so that all cross into an export alike.

use std::collections::BTreeSet;
use std::sync::Arc;

use spiral_config::UrlPath;

use super::nesting::{last_name, step};
use super::pseudo::{Named, Pseudo};
use super::{Caller, Export, Fs, Kind, Object, path_id};
use crate::status::{Outcome, Status};

/// Ways are listed first, with cookies from here up. A file system's own are small, or hashes of 63 bits.
const FIRST_WAY_COOKIE: u64 = i64::MAX.cast_unsigned() - (1 << 20);

#[derive(Clone)]
pub enum Node {
    Object(Box<Object>),
    Pseudo(Pseudo),
}

#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub fs: &'a Fs,
    pub caller: &'a Caller,
}

pub struct Entry<'a> {
    pub name: &'a [u8],
    pub file_id: u64,
    /// Where to go on after this entry.
    pub cookie: u64,
    /// What to show of a way whose export cannot be reached now. Its handle must not be given out.
    pub stand_in: Option<Pseudo>,
    find: &'a dyn Fn() -> Outcome<Node>,
}

impl Entry<'_> {
    /// What a lookup of its name gives.
    pub fn node(&self) -> Outcome<Node> {
        (self.find)()
    }
}

impl From<Object> for Node {
    fn from(object: Object) -> Self {
        Self::Object(Box::new(object))
    }
}

impl Node {
    pub fn handle(&self) -> Vec<u8> {
        match self {
            Self::Object(object) => object.handle(),
            Self::Pseudo(pseudo) => pseudo.handle(),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Object(object) => object.kind(),
            Self::Pseudo(_) => Kind::Directory,
        }
    }

    /// Returns the file, for a caller who means to change it.
    pub fn object(&self) -> Outcome<&Object> {
        match self {
            Self::Object(object) => Ok(object),
            Self::Pseudo(_) => Err(Status::RoFs),
        }
    }
}

impl Tree<'_> {
    pub fn root(self) -> Outcome<Node> {
        self.at(UrlPath::default())
    }

    pub fn resolve(self, handle: &[u8]) -> Outcome<Node> {
        let Some(named) = Named::parse(handle) else {
            return self.fs.resolve(self.caller, handle).map(Node::from);
        };
        self.fs.admit(self.caller.address)?;
        match named {
            Named::Way(id) => {
                let above = self.exports().flat_map(|export| {
                    (1..export.path.segments().len()).map(move |depth| export.path.prefix(depth))
                });
                let mut paths = [UrlPath::default()].into_iter().chain(above);
                Ok(self.pseudo(paths.find(|path| path_id(path) == id).ok_or(Status::Stale)?))
            }
            Named::MountPoint { export, id } => {
                self.exports().find(|known| known.id == export).ok_or(Status::Stale)?;
                Ok(Node::Pseudo(Pseudo {
                    path: None,
                    id,
                    fsid: export,
                    changed: self.fs.changed(),
                }))
            }
        }
    }

    pub fn lookup(self, directory: &Node, name: &[u8]) -> Outcome<Node> {
        let Node::Object(object) = directory else { return self.enter(directory, name) };
        // An inner export is under its own rule, whatever the mode of the outer one's root.
        match object.require_search(name) {
            Err(Status::Access) if object.is_root() => {
                let export = object.way(name)?.and_then(|way| self.export_at(&way));
                self.root_of(&export.ok_or(Status::Access)?).map(Node::from)
            }
            allowed => allowed.and_then(|()| self.enter(directory, name)),
        }
    }

    /// Looks a name up with the server's rights.
    pub fn enter(self, directory: &Node, name: &[u8]) -> Outcome<Node> {
        match directory {
            Node::Object(object) => {
                match object.check_name(name).and_then(|()| object.way(name))? {
                    Some(way) => self.at(way),
                    None => self.child(object, name),
                }
            }
            Node::Pseudo(pseudo) => {
                let mut ways = self.ways_from(pseudo.enter()?).into_iter();
                self.at(ways.find(|way| last_name(way).as_bytes() == name).ok_or(Status::NoEnt)?)
            }
        }
    }

    /// From an export's root it leads out of the export.
    pub fn parent(self, directory: &Node) -> Outcome<Node> {
        let path = match directory {
            Node::Object(object) if !object.is_root() => return self.lookup(directory, b".."),
            Node::Object(object) => &object.export().path,
            Node::Pseudo(pseudo) => pseudo.enter()?,
        };
        self.at(path.prefix(path.segments().len().checked_sub(1).ok_or(Status::NoEnt)?))
    }

    /// Offers `take` the entries after `cookie` until it declines one. Returns whether it took the last.
    pub fn list(
        self,
        directory: &Node,
        cookie: u64,
        mut take: impl FnMut(&Entry<'_>) -> Outcome<bool>,
    ) -> Outcome<bool> {
        let (may_search, ways) = match directory {
            Node::Object(object) => (object.check_listing()?, object.ways()?),
            Node::Pseudo(pseudo) => (true, self.ways_from(pseudo.enter()?)),
        };
        let is_among_ways =
            cookie == 0 || (FIRST_WAY_COOKIE..i64::MAX.cast_unsigned()).contains(&cookie);
        let ways_left =
            (FIRST_WAY_COOKIE..).zip(&ways).filter(|(at, _)| is_among_ways && *at > cookie);
        for (cookie, way) in ways_left {
            let name = last_name(way).as_bytes();
            let file_id = path_id(way);
            let stand_in = Pseudo { fsid: file_id, ..Pseudo::at(way.clone(), self.fs.changed()) };
            let find = &|| self.lookup(directory, name);
            if !take(&Entry { name, file_id, cookie, stand_in: Some(stand_in), find })? {
                return Ok(false);
            }
        }
        let Node::Object(object) = directory else { return Ok(true) };
        let hidden: BTreeSet<&[u8]> = ways.iter().map(|way| last_name(way).as_bytes()).collect();
        object.list(if is_among_ways { 0 } else { cookie }, |name, file_id, cookie| {
            let find = &|| if may_search { self.child(object, name) } else { Err(Status::Access) };
            Ok(hidden.contains(name)
                || take(&Entry { name, file_id, cookie, stand_in: None, find })?)
        })
    }

    /// What lies at an export's path, or on the way to one.
    fn at(self, path: UrlPath) -> Outcome<Node> {
        let client = self.caller.address.ip();
        // While a name cannot be looked up, what an export hides must not take the writes that are meant for it.
        let around = self.fs.exports().filter(|export| {
            path.segments().starts_with(export.path.segments())
                && export.rules.iter().any(|rule| spiral_nfs_rules::may_name(rule, client))
        });
        let found = match around.max_by_key(|export| export.path.segments().len()) {
            Some(export) => self.root_of(&export)?.descend(&path)?,
            None => None,
        };
        Ok(found.map_or_else(|| self.pseudo(path), Node::from))
    }

    /// The caller may hold a thread of another export, which must not wait for this one's volume.
    fn root_of(self, export: &Arc<Export>) -> Outcome<Object> {
        if !export.home.is_answering() {
            return export.admit(self.caller.address).and(Err(Status::Delay));
        }
        Object::root(export, self.caller).map_err(|status| export.excuse(status))
    }

    fn child(self, directory: &Object, name: &[u8]) -> Outcome<Node> {
        match directory.child(name) {
            Err(Status::XDev) => {
                Ok(Node::Pseudo(Pseudo::mount_point(directory, name, self.fs.changed())))
            }
            found => found.map(Node::from),
        }
    }

    fn pseudo(self, path: UrlPath) -> Node {
        Node::Pseudo(Pseudo::at(path, self.fs.changed()))
    }

    fn exports(self) -> impl Iterator<Item = Arc<Export>> {
        let client = self.caller.address.ip();
        self.fs.exports().filter(move |export| {
            export.rules.iter().any(|rule| spiral_nfs_rules::names(rule, client))
        })
    }

    fn export_at(self, path: &UrlPath) -> Option<Arc<Export>> {
        self.exports().find(|export| export.path == *path)
    }

    fn ways_from(self, path: &UrlPath) -> BTreeSet<UrlPath> {
        self.exports().filter_map(|export| step(path, &export.path)).collect()
    }
}
