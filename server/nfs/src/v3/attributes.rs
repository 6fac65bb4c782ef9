//! Attributes in NFSv3's replies.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use crate::fs::{Changed, Kind, Node, Object, Pseudo};
use crate::xdr::Writer;

/// The protocol's times run from 1970 to 2106.
pub fn time(seconds: i64, nanoseconds: i64) -> (u32, u32) {
    (seconds.max(0).try_into().unwrap_or(u32::MAX), nanoseconds.try_into().unwrap_or(0))
}

pub trait WriteAttributes {
    fn fattr3(&mut self, fsid: u64, file: &Metadata) -> &mut Self;
    /// The object's attributes as of when it was found.
    fn post_op_attr(&mut self, object: &Object) -> &mut Self;
    fn node_attr(&mut self, node: &Node) -> &mut Self;
    fn pseudo_fattr3(&mut self, pseudo: &Pseudo) -> &mut Self;
    fn wcc_data(&mut self, fsid: u64, changed: &Changed) -> &mut Self;
    fn modified_and_changed(&mut self, file: &Metadata) -> &mut Self;
    fn nfstime3(&mut self, seconds: i64, nanoseconds: i64) -> &mut Self;
}

impl WriteAttributes for Writer {
    fn fattr3(&mut self, fsid: u64, file: &Metadata) -> &mut Self {
        self.u32(Kind::of(file) as u32)
            .u32(file.mode() & 0o7777)
            .u32(file.nlink().try_into().unwrap_or(u32::MAX));
        self.u32(file.uid()).u32(file.gid()).u64(file.len()).u64(file.blocks().saturating_mul(512));
        self.u32(rustix::fs::major(file.rdev()))
            .u32(rustix::fs::minor(file.rdev()))
            .u64(fsid)
            .u64(file.ino());
        self.nfstime3(file.atime(), file.atime_nsec()).modified_and_changed(file)
    }

    fn post_op_attr(&mut self, object: &Object) -> &mut Self {
        self.bool(true).fattr3(object.export().id, &object.metadata)
    }

    fn node_attr(&mut self, node: &Node) -> &mut Self {
        match node {
            Node::Object(object) => self.post_op_attr(object),
            Node::Pseudo(pseudo) => self.bool(true).pseudo_fattr3(pseudo),
        }
    }

    fn pseudo_fattr3(&mut self, pseudo: &Pseudo) -> &mut Self {
        let links = 2;
        self.u32(Kind::Directory as u32).u32(pseudo.mode()).u32(links);
        // It is root's, and has no size, blocks or device.
        self.u32(0).u32(0).u64(0).u64(0).u64(0).u64(pseudo.fsid).u64(pseudo.id);
        [pseudo.changed; 3].into_iter().fold(self, |out, time| out.nfstime3(time.0, time.1))
    }

    fn wcc_data(&mut self, fsid: u64, Changed { before, after, .. }: &Changed) -> &mut Self {
        self.bool(true)
            .u64(before.len())
            .modified_and_changed(before)
            .bool(true)
            .fattr3(fsid, after)
    }

    fn modified_and_changed(&mut self, file: &Metadata) -> &mut Self {
        self.nfstime3(file.mtime(), file.mtime_nsec()).nfstime3(file.ctime(), file.ctime_nsec())
    }

    fn nfstime3(&mut self, seconds: i64, nanoseconds: i64) -> &mut Self {
        let (seconds, nanoseconds) = time(seconds, nanoseconds);
        self.u32(seconds).u32(nanoseconds)
    }
}
