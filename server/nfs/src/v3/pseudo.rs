//! NFSv3's procedures on a pseudo directory, which a client meets between an export and one deep inside it.

use spiral_nfs_proto::names::status::OK;

use super::attributes::WriteAttributes;
use super::{Procedure, Request, describe_file_system, list};
use crate::fs::{Node, Tree};
use crate::status::{Outcome, Status};
use crate::xdr::Writer;

impl Request {
    pub(super) fn run_on_pseudo(
        &self,
        tree: Tree<'_>,
        node: &Node,
        max_io_bytes: u32,
    ) -> Outcome<Writer> {
        let Node::Pseudo(pseudo) = node else { unreachable!("only a pseudo directory comes here") };
        let mut out = Writer::default();
        out.u32(OK);
        match &self.procedure {
            Procedure::GetAttr => out.pseudo_fattr3(pseudo),
            Procedure::Lookup(name) => {
                let found = match &name[..] {
                    b"." => node.clone(),
                    b".." => tree.parent(node)?,
                    name => tree.lookup(node, name)?,
                };
                out.bytes(found.handle()).node_attr(&found).node_attr(node)
            }
            Procedure::Access(wanted) => out.node_attr(node).u32(pseudo.access() & wanted),
            Procedure::ReadDir { cookie, plus, .. } => {
                list(&mut out, tree, node, *cookie, self.bulk_bytes(max_io_bytes) as usize, *plus)?
            }
            // It has no bytes and no files, in all or free.
            Procedure::FsStat => [0; 6].into_iter().fold(out.node_attr(node), Writer::u64).u32(0),
            Procedure::FsInfo | Procedure::PathConf => {
                describe_file_system(out.node_attr(node), &self.procedure, max_io_bytes)
            }
            Procedure::Acl(_) => return Err(Status::NotSupp),
            Procedure::ReadLink => return Err(Status::Inval),
            Procedure::Read { .. } => return Err(Status::IsDir),
            _ => return Err(Status::RoFs),
        };
        Ok(out)
    }
}
