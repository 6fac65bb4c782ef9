//! What version 4.2 adds: holes, copies and clones (RFC 7862), and extended attributes (RFC 8276).

use bytes::Bytes;
use rustix::fs::XattrFlags;
use spiral_nfs_proto::v4::{content, op, setxattr};

use super::attributes::WriteAttributes;
use super::execution::Execution;
use super::location::Location;
use super::state::{READ, StateId, WRITE};
use crate::fs::{Kind, Object, Span, Stability, access};
use crate::limits::MAX_XATTR_BYTES;
use crate::status::{Outcome, Status};
use crate::xdr::{Decoded, Garbage, Reader, Writer};

// The bits of ACCESS for extended attributes.
const XATTR_READ: u32 = 0x40;
const XATTR_WRITE: u32 = 0x80;
const XATTR_LIST: u32 = 0x100;

#[derive(Debug)]
pub enum Addition {
    Allocate { id: StateId, offset: u64, len: u64 },
    Deallocate { id: StateId, offset: u64, len: u64 },
    Seek { id: StateId, offset: u64, what: u32 },
    Copy(Duplication),
    Clone(Duplication),
    GetXattr(Bytes),
    SetXattr { flags: XattrFlags, name: Bytes, value: Bytes },
    ListXattrs { cookie: u64, max_bytes: u32 },
    RemoveXattr(Bytes),
}

/// A span of the saved file that is to go to the current one.
#[derive(Debug)]
pub struct Duplication {
    source: StateId,
    destination: StateId,
    span: Span,
}

impl Duplication {
    fn decode(input: &mut Reader) -> Decoded<Self> {
        Ok(Self {
            source: StateId::decode(input)?,
            destination: StateId::decode(input)?,
            span: Span { from: input.u64()?, to: input.u64()?, len: input.u64()? },
        })
    }
}

impl Addition {
    /// `None` is an operation that is declined: copies between servers, hints, `READ_PLUS`, `WRITE_SAME` and those of pNFS.
    pub fn decode(number: u32, input: &mut Reader) -> Decoded<Option<Self>> {
        Ok(Some(match number {
            op::ALLOCATE => Self::Allocate {
                id: StateId::decode(input)?,
                offset: input.u64()?,
                len: input.u64()?,
            },
            op::DEALLOCATE => Self::Deallocate {
                id: StateId::decode(input)?,
                offset: input.u64()?,
                len: input.u64()?,
            },
            op::SEEK => {
                Self::Seek { id: StateId::decode(input)?, offset: input.u64()?, what: input.u32()? }
            }
            op::COPY => {
                let duplication = Duplication::decode(input)?;
                let (_is_consecutive, _is_synchronous, other_servers) =
                    (input.bool()?, input.bool()?, input.u32()?);
                return Ok((other_servers == 0).then_some(Self::Copy(duplication)));
            }
            op::CLONE => Self::Clone(Duplication::decode(input)?),
            op::GETXATTR => Self::GetXattr(input.text()?),
            op::SETXATTR => {
                let flags = match input.u32()? {
                    setxattr::EITHER => XattrFlags::empty(),
                    setxattr::CREATE => XattrFlags::CREATE,
                    setxattr::REPLACE => XattrFlags::REPLACE,
                    _ => return Err(Garbage),
                };
                Self::SetXattr { flags, name: input.text()?, value: input.text()? }
            }
            op::LISTXATTRS => Self::ListXattrs { cookie: input.u64()?, max_bytes: input.u32()? },
            op::REMOVEXATTR => Self::RemoveXattr(input.text()?),
            _ => return Ok(None),
        }))
    }

    pub fn changes_anything(&self) -> bool {
        !matches!(self, Self::Seek { .. } | Self::GetXattr(_) | Self::ListXattrs { .. })
    }

    /// How large its results can get, if that is more than a few hundred bytes.
    pub fn bulk_bytes(&self) -> Option<u32> {
        matches!(self, Self::GetXattr(_) | Self::ListXattrs { .. }).then_some(MAX_XATTR_BYTES)
    }
}

impl Execution {
    pub fn run_addition(&self, operation: Addition) -> Outcome<Writer> {
        let mut out = Writer::default();
        let location = self.location()?;
        let is_pseudo = matches!(location, Location::Pseudo(_));
        match operation {
            Addition::Allocate { id, offset, len } => {
                self.check_io(id, WRITE)?;
                location.object()?.allocate(offset, len)?;
            }
            Addition::Deallocate { id, offset, len } => {
                self.check_io(id, WRITE)?;
                location.object()?.deallocate(offset, len)?;
            }
            Addition::Seek { id, offset, what: what @ (content::DATA | content::HOLE) } => {
                self.check_io(id, READ)?;
                let (found, is_at_end) = location.object()?.seek(offset, what == content::HOLE)?;
                out.bool(is_at_end).u64(found);
            }
            Addition::Seek { .. } => return Err(Status::UnionNotSupp),
            Addition::Copy(duplication) => {
                let source = self.source_of(&duplication)?;
                let (len, verifier) = location.object()?.copy_from(source, duplication.span)?;
                // No callback follows: the copy was consecutive and synchronous.
                out.count(0)
                    .u64(len)
                    .u32(Stability::FileSync as u32)
                    .u64(verifier)
                    .bool(true)
                    .bool(true);
            }
            Addition::Clone(duplication) => {
                let source = self.source_of(&duplication)?;
                location.object()?.clone_from_file(source, duplication.span)?;
            }
            Addition::GetXattr(_) if is_pseudo => return Err(Status::NoXattr),
            Addition::GetXattr(name) => _ = out.bytes(location.object()?.xattr(&name)?),
            Addition::SetXattr { flags, name, value } => {
                out.change_info(&location.object()?.set_xattr(&name, &value, flags)?);
            }
            Addition::ListXattrs { cookie, max_bytes } => {
                let names =
                    if is_pseudo { Vec::new() } else { location.object()?.xattr_names()? };
                out = page(&names, cookie, max_bytes.min(MAX_XATTR_BYTES) as usize)?;
            }
            Addition::RemoveXattr(name) => {
                _ = out.change_info(&location.object()?.remove_xattr(&name)?)
            }
        }
        Ok(out)
    }

    /// The saved file, if the stateids let it be read and the current one be written.
    fn source_of(&self, duplication: &Duplication) -> Outcome<&Object> {
        let (source, saved_id) = self.saved.as_ref().ok_or(Status::NoFileHandle)?;
        if [source, self.location()?].iter().any(|file| file.kind() != Kind::Regular) {
            return Err(Status::WrongType);
        }
        let id = saved_id
            .filter(|_| duplication.source == StateId::CURRENT)
            .unwrap_or(duplication.source);
        self.state(|state| state.check_io(id, self.via(), &source.handle(), READ))?;
        self.check_io(duplication.destination, WRITE)?;
        source.object()
    }
}

/// Adds the rights to a file's extended attributes, which follow from those to the file.
pub fn with_xattr_access(rights: u32) -> u32 {
    let read = if rights & access::READ != 0 { XATTR_READ | XATTR_LIST } else { 0 };
    let write = if rights & access::MODIFY != 0 { XATTR_WRITE } else { 0 };
    rights | read | write
}

/// A cookie is the number of names that the client has.
fn page(names: &[Vec<u8>], cookie: u64, max_bytes: usize) -> Outcome<Writer> {
    /// The cookie, the count and `eof`.
    const FRAME_BYTES: usize = 16;
    let rest =
        usize::try_from(cookie).ok().and_then(|at| names.get(at..)).ok_or(Status::BadCookie)?;
    let mut room = max_bytes.checked_sub(FRAME_BYTES).ok_or(Status::TooSmall)?;
    let fits = |name: &&Vec<u8>| {
        room.checked_sub(4 + name.len().next_multiple_of(4)).map(|left| room = left).is_some()
    };
    let taken: Vec<_> = rest.iter().take_while(fits).collect();
    if taken.is_empty() && !rest.is_empty() {
        return Err(Status::TooSmall);
    }
    let mut out = Writer::default();
    out.u64(cookie + taken.len() as u64).count(taken.len());
    taken.iter().fold(&mut out, |out, name| out.bytes(name)).bool(taken.len() == rest.len());
    Ok(out)
}
