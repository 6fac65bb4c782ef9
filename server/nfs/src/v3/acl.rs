//! NFSACL, the program beside NFSv3 that carries POSIX ACLs.
//!
//! Linux's client needs it to learn that a directory has a default ACL, and that it must then leave its umask out.

use std::os::unix::fs::MetadataExt;

use spiral_nfs_proto::rpc::Refusal;
use spiral_nfs_proto::v3::acl;

use super::attributes::WriteAttributes;
use crate::fs::Object;
use crate::fs::acl::{AclEntry, tag};
use crate::status::{Outcome, Status};
use crate::xdr::{Decoded, Garbage, Reader, Writer};

const MAX_ENTRIES: usize = 1024;
/// Both lists at their longest, and the attributes.
pub const MAX_RESULT_BYTES: u32 = 25 << 10;

// The bits that say which ACLs a call is about. Each has a second bit, for its count alone.
const ACCESS: u32 = 1;
const DEFAULT: u32 = 4;
const ALL: u32 = 0xF;
/// It is set in the tags of a default ACL.
const DEFAULT_TAG: u32 = 0x1000;

#[derive(Debug)]
pub enum AclProcedure {
    Get(u32),
    Set { access: Option<Vec<AclEntry>>, default: Option<Vec<AclEntry>> },
}

impl AclProcedure {
    /// `input` follows the handle.
    pub fn decode(number: u32, input: &mut Reader) -> Result<Self, Refusal> {
        let which = input.u32()?;
        if number == acl::GETACL {
            return Ok(Self::Get(which));
        }
        let access = Some(decode_entries(input)?).filter(|_| which & ACCESS != 0);
        let default = Some(decode_entries(input)?).filter(|_| which & DEFAULT != 0);
        Ok(Self::Set { access, default })
    }

    /// Adds the results after the status.
    pub fn run<'a>(&self, object: &Object, out: &'a mut Writer) -> Outcome<&'a mut Writer> {
        match self {
            Self::Get(which) if which & !ALL != 0 => Err(Status::Inval),
            &Self::Get(which) => {
                out.post_op_attr(object).u32(which);
                encode_entries(out, object, object.access_acl()?, which & ACCESS != 0, 0)?;
                encode_entries(
                    out,
                    object,
                    object.default_acl()?,
                    which & DEFAULT != 0,
                    DEFAULT_TAG,
                )?;
                Ok(out)
            }
            Self::Set { access, default } => {
                let changed = object.set_acls(access.as_deref(), default.as_deref())?;
                Ok(out.bool(true).fattr3(object.export().id, &changed.after))
            }
        }
    }
}

fn decode_entries(input: &mut Reader) -> Decoded<Vec<AclEntry>> {
    let _count = input.u32()?;
    let mut entries = input.list(MAX_ENTRIES, |input| {
        let tag = (input.u32()? & !DEFAULT_TAG).try_into().map_err(|_| Garbage)?;
        Ok(AclEntry { tag, id: input.u32()?, rights: (input.u32()? & 7) as u16 })
    })?;
    entries.sort_unstable();
    if let [_, group, mask, _] = entries[..]
        && (group.tag, mask.tag, group.rights) == (tag::OWNING_GROUP, tag::MASK, mask.rights)
    {
        entries.retain(|entry| entry.tag != tag::MASK);
    }
    Ok(entries)
}

fn encode_entries(
    out: &mut Writer,
    object: &Object,
    mut entries: Vec<AclEntry>,
    is_wanted: bool,
    flag: u32,
) -> Outcome<()> {
    if entries.len() > MAX_ENTRIES {
        return Err(Status::Inval);
    }
    // On the wire an ACL has a mask, even if it names nobody.
    if let [owner, group, other] = entries[..] {
        entries = vec![owner, group, AclEntry { tag: tag::MASK, ..group }, other];
    }
    let sent = if is_wanted { &entries[..] } else { &[] };
    out.count(entries.len()).count(sent.len());
    for entry in sent {
        let id = match entry.tag {
            tag::OWNER => object.metadata.uid(),
            tag::OWNING_GROUP => object.metadata.gid(),
            tag::MASK | tag::OTHER => 0,
            _ => entry.id,
        };
        out.u32(u32::from(entry.tag) | flag).u32(id).u32(entry.rights.into());
    }
    Ok(())
}
