//! Exports whose paths lie below another's, as the outer one's directories see them.
//!
//! A *way* is a name that leads to an inner export, or towards one. It hides whatever else has that name, and cannot
//! be made, removed or renamed. A caller has ways only to the exports that have a rule for it.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use spiral_config::{Config, NfsRule, UrlPath};

use super::{Kind, Object};
use crate::status::{Outcome, Status};

/// The exports below one export.
pub struct Inner {
    exports: Vec<(UrlPath, Vec<NfsRule>)>,
    /// It is added to the change attribute of the outer export's directories, so that clients see ways come and go.
    pub digest: u64,
}

impl Inner {
    pub fn of(outer: &UrlPath, config: &Config) -> Self {
        let below = config
            .exports
            .iter()
            .filter(|export| !export.nfs.is_empty() && step(outer, &export.path).is_some());
        let exports: Vec<_> =
            below.map(|export| (export.path.clone(), export.nfs.clone())).collect();
        let mut hasher = DefaultHasher::new();
        for (path, rules) in &exports {
            path.hash(&mut hasher);
            rules.iter().for_each(|rule| rule.clients.hash(&mut hasher));
        }
        let digest = if exports.is_empty() { 0 } else { hasher.finish() };
        Self { exports, digest }
    }
}

impl Object {
    /// The path that `name` leads to, if it is a way in this directory.
    pub(super) fn way(&self, name: &[u8]) -> Outcome<Option<UrlPath>> {
        let has_name = |path: &&UrlPath| path.segments().iter().any(|own| own.as_bytes() == name);
        let ways = self.ways_towards(self.inner_paths(has_name))?;
        Ok(ways.into_iter().find(|way| last_name(way).as_bytes() == name))
    }

    pub(super) fn ways(&self) -> Outcome<BTreeSet<UrlPath>> {
        self.ways_towards(self.inner_paths(|_| true))
    }

    /// The directory at `path`, if this root of an export has one there. The caller needs no right to search.
    pub(super) fn descend(&self, path: &UrlPath) -> Outcome<Option<Self>> {
        let mut directory = self.clone();
        for name in &path.segments()[self.export().path.segments().len()..] {
            directory = match directory.child(name.as_bytes()) {
                Ok(child) if child.kind() == Kind::Directory => child,
                Ok(_) | Err(Status::NoEnt | Status::XDev | Status::NameTooLong) => return Ok(None),
                Err(status) => return Err(status),
            };
        }
        Ok(Some(directory))
    }

    fn inner_paths(&self, is_wanted: impl Fn(&&UrlPath) -> bool) -> Vec<&UrlPath> {
        let client = self.visit.caller.address.ip();
        let visible = self.export().inner.exports.iter().filter(|(path, rules)| {
            is_wanted(&path) && rules.iter().any(|rule| spiral_nfs_rules::may_name(rule, client))
        });
        visible.map(|(path, _)| path).collect()
    }

    fn ways_towards(&self, targets: Vec<&UrlPath>) -> Outcome<BTreeSet<UrlPath>> {
        let Some(place) = self.place(&targets)? else { return Ok(BTreeSet::new()) };
        Ok(targets.into_iter().filter_map(|target| step(&place, target)).collect())
    }

    /// This directory's path, if it lies above one of the `targets`.
    fn place(&self, targets: &[&UrlPath]) -> Outcome<Option<UrlPath>> {
        if targets.is_empty() {
            return Ok(None);
        }
        let top = &self.export().path;
        if self.is_root() {
            return Ok(Some(top.clone()));
        }
        let between = targets.iter().flat_map(|target| {
            (top.segments().len() + 1..target.segments().len()).map(|depth| target.prefix(depth))
        });
        let root = Self::new(&self.visit, self.visit.root.try_clone()?)?;
        for path in between.collect::<BTreeSet<_>>() {
            if root.descend(&path)?.is_some_and(|found| found.inode == self.inode) {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }
}

/// One step from `from` towards `to`, if that lies below it.
pub fn step(from: &UrlPath, to: &UrlPath) -> Option<UrlPath> {
    let is_below = to != from && to.segments().starts_with(from.segments());
    is_below.then(|| to.prefix(from.segments().len() + 1))
}

pub fn last_name(path: &UrlPath) -> &str {
    path.segments().last().map_or("", String::as_str)
}
