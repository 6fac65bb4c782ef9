//! Finds the directory that a client asks to mount.
//!
//! The walk has the server's rights, since it is root who mounts for all of a host's users, and root is often squashed.
//! It follows the symbolic links that stay inside the export.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::fs::{Export, Fs, Kind, Node, Object, Tree};
use crate::status::{Outcome, Status};

/// As many as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// The innermost export that the path lies in.
pub fn holder(fs: &Fs, path: &[u8]) -> Option<Arc<Export>> {
    let names: Vec<_> = split(path).collect();
    let holders = fs.exports().filter(|export| {
        let segments = export.path.segments();
        names.len() >= segments.len()
            && segments.iter().zip(&names).all(|(segment, name)| segment.as_bytes() == *name)
    });
    holders.max_by_key(|export| export.path.segments().len())
}

pub fn find(tree: Tree<'_>, path: &[u8]) -> Outcome<Node> {
    let export = holder(tree.fs, path).ok_or(Status::NoEnt)?;
    let below = split(path).skip(export.path.segments().len());
    let found = walk(tree, &export, below.map(Vec::from).collect());
    match found.map_err(|status| export.excuse(status))? {
        Node::Pseudo(pseudo) if pseudo.path.is_none() => Err(Status::Access),
        found if found.kind() == Kind::Directory => Ok(found),
        _ => Err(Status::NotDir),
    }
}

fn walk(tree: Tree<'_>, export: &Arc<Export>, mut names: VecDeque<Vec<u8>>) -> Outcome<Node> {
    let mut at = Node::from(Object::root(export, tree.caller)?);
    let mut links = 0;
    while let Some(name) = names.pop_front() {
        let is_at_root = at.object().is_ok_and(Object::is_root);
        if name == b".." && is_at_root && links > 0 {
            return Err(Status::Access);
        }
        match tree.enter(&at, &name)? {
            Node::Object(link) if link.kind() == Kind::Link => {
                links += 1;
                if links > MAX_LINKS {
                    return Err(Status::NoEnt);
                }
                let mut target = link.read_link()?;
                if target.starts_with(b"/") {
                    target = inside(link.export(), &target).ok_or(Status::Access)?;
                    at = Object::root(link.export(), tree.caller)?.into();
                }
                split(&target).rev().for_each(|name| names.push_front(name.into()));
            }
            next => at = next,
        }
    }
    Ok(at)
}

/// The rest of a path on the server, after the export's directory.
fn inside(export: &Export, path: &[u8]) -> Option<Vec<u8>> {
    let path = Path::new(OsStr::from_bytes(path));
    let below_real = || path.strip_prefix(export.dir.canonicalize().ok()?).ok();
    let rest = path.strip_prefix(&export.dir).ok().or_else(below_real)?;
    Some(rest.as_os_str().as_bytes().into())
}

fn split(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}
