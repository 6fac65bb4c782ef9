//! The arguments of NFSv3's procedures.

use bytes::Bytes;
use rustix::fs::FileType;
use spiral_nfs_proto::names::{create_mode, file_type};
use spiral_nfs_proto::rpc::Refusal;
use spiral_nfs_proto::v3::{acl, procedure, time_how};

use super::acl::AclProcedure;
use crate::fs::{Changes, Create, New, Stability, Time};
use crate::xdr::{Decoded, Garbage, Reader};

const MAX_HANDLE_BYTES: usize = 64;

/// Every procedure but `NULL` begins with a handle.
#[derive(Debug)]
pub struct Request {
    pub handle: Bytes,
    pub procedure: Procedure,
}

#[derive(Debug)]
pub enum Procedure {
    GetAttr,
    /// The second value is the change time that the file must still have.
    SetAttr(Changes, Option<(u32, u32)>),
    Lookup(Bytes),
    Access(u32),
    ReadLink,
    Read {
        offset: u64,
        count: u32,
    },
    Write {
        offset: u64,
        stability: Stability,
        data: Bytes,
    },
    Create(Bytes, Create, Changes),
    /// `MKDIR`, `SYMLINK` and `MKNOD`. `None` is a kind that `MKNOD` does not make.
    Make(Bytes, Option<New>, Changes),
    Remove {
        name: Bytes,
        directory: bool,
    },
    Rename {
        name: Bytes,
        to: Bytes,
        new_name: Bytes,
    },
    Link {
        directory: Bytes,
        name: Bytes,
    },
    /// `plus` limits the bytes of names, ids and cookies in a `READDIRPLUS`.
    ReadDir {
        cookie: u64,
        count: u32,
        plus: Option<u32>,
    },
    FsStat,
    FsInfo,
    PathConf,
    Commit,
    Acl(AclProcedure),
}

impl Request {
    pub fn decode(number: u32, input: &mut Reader) -> Result<Self, Refusal> {
        if !(procedure::GETATTR..=procedure::COMMIT).contains(&number) {
            return Err(Refusal::NoProcedure);
        }
        Ok(Self { handle: handle(input)?, procedure: Procedure::decode(number, input)? })
    }

    /// The same for a call of NFSACL.
    pub fn decode_acl(number: u32, input: &mut Reader) -> Result<Self, Refusal> {
        if !matches!(number, acl::GETACL | acl::SETACL) {
            return Err(Refusal::NoProcedure);
        }
        Ok(Self {
            handle: handle(input)?,
            procedure: Procedure::Acl(AclProcedure::decode(number, input)?),
        })
    }
}

impl Procedure {
    fn decode(number: u32, input: &mut Reader) -> Decoded<Self> {
        Ok(match number {
            procedure::GETATTR => Self::GetAttr,
            procedure::SETATTR => Self::SetAttr(
                changes(input)?,
                input.optional(|input| Ok((input.u32()?, input.u32()?)))?,
            ),
            procedure::LOOKUP => Self::Lookup(input.text()?),
            procedure::ACCESS => Self::Access(input.u32()?),
            procedure::READLINK => Self::ReadLink,
            procedure::READ => Self::Read { offset: input.u64()?, count: input.u32()? },
            procedure::WRITE => {
                let offset = input.u64()?;
                let count = input.u32()? as usize;
                let stability = Stability::from_number(input.u32()?).ok_or(Garbage)?;
                let data =
                    Some(input.bytes(count)?).filter(|data| data.len() == count).ok_or(Garbage)?;
                Self::Write { offset, stability, data }
            }
            procedure::CREATE => match (input.text()?, input.u32()?) {
                (name, create_mode::UNCHECKED) => {
                    Self::Create(name, Create::Unchecked, changes(input)?)
                }
                (name, create_mode::GUARDED) => {
                    Self::Create(name, Create::Guarded, changes(input)?)
                }
                (name, create_mode::EXCLUSIVE) => {
                    Self::Create(name, Create::Exclusive(input.u64()?), Changes::default())
                }
                _ => return Err(Garbage),
            },
            procedure::MKDIR => Self::Make(input.text()?, Some(New::Directory), changes(input)?),
            procedure::SYMLINK => {
                let name = input.text()?;
                let changes = changes(input)?;
                Self::Make(name, Some(New::Link(input.text()?)), changes)
            }
            procedure::MKNOD => node(input.text()?, input)?,
            procedure::REMOVE | procedure::RMDIR => {
                Self::Remove { name: input.text()?, directory: number == procedure::RMDIR }
            }
            procedure::RENAME => {
                Self::Rename { name: input.text()?, to: handle(input)?, new_name: input.text()? }
            }
            procedure::LINK => Self::Link { directory: handle(input)?, name: input.text()? },
            procedure::READDIR | procedure::READDIRPLUS => {
                let cookie = input.u64()?;
                let _verifier = input.u64()?;
                let plus = (number == procedure::READDIRPLUS).then(|| input.u32()).transpose()?;
                Self::ReadDir { cookie, count: input.u32()?, plus }
            }
            procedure::FSSTAT => Self::FsStat,
            procedure::FSINFO => Self::FsInfo,
            procedure::PATHCONF => Self::PathConf,
            _ => {
                // The whole file is committed, whatever the range.
                let _offset = input.u64()?;
                let _count = input.u32()?;
                Self::Commit
            }
        })
    }

    /// Whether running it a second time could give another result, or undo a later change.
    pub fn changes_anything(&self) -> bool {
        use Procedure::{Create, Link, Make, Remove, Rename, SetAttr, Write};
        matches!(
            self,
            SetAttr(..)
                | Write { .. }
                | Create(..)
                | Make(..)
                | Remove { .. }
                | Rename { .. }
                | Link { .. }
                | Self::Acl(AclProcedure::Set { .. })
        )
    }

    /// How many optional sets of attributes follow the status of a failure.
    pub fn attributes_in_failure(&self) -> usize {
        match self {
            Self::GetAttr => 0,
            Self::Rename { .. } => 4,
            Self::Link { .. } => 3,
            Self::Commit => 2,
            Self::Acl(_) => 1,
            _ if self.changes_anything() => 2,
            _ => 1,
        }
    }
}

fn node(name: Bytes, input: &mut Reader) -> Decoded<Procedure> {
    let (kind, is_device) = match input.u32()? {
        file_type::BLK => (FileType::BlockDevice, true),
        file_type::CHR => (FileType::CharacterDevice, true),
        file_type::SOCK => (FileType::Socket, false),
        file_type::FIFO => (FileType::Fifo, false),
        _ => return Ok(Procedure::Make(name, None, Changes::default())),
    };
    let changes = changes(input)?;
    let (major, minor) = if is_device { (input.u32()?, input.u32()?) } else { (0, 0) };
    Ok(Procedure::Make(name, Some(New::Special(kind, major, minor)), changes))
}

fn handle(input: &mut Reader) -> Decoded<Bytes> {
    input.bytes(MAX_HANDLE_BYTES)
}

fn changes(input: &mut Reader) -> Decoded<Changes> {
    let time = |input: &mut Reader| match input.u32()? {
        time_how::DONT_CHANGE => Ok(None),
        time_how::SET_TO_SERVER_TIME => Ok(Some(Time::Now)),
        time_how::SET_TO_CLIENT_TIME => Ok(Some(Time::At(input.u32()?.into(), input.u32()?))),
        _ => Err(Garbage),
    };
    Ok(Changes {
        mode: input.optional(Reader::u32)?,
        umask: 0,
        uid: input.optional(Reader::u32)?,
        gid: input.optional(Reader::u32)?,
        size: input.optional(Reader::u64)?,
        atime: time(input)?,
        mtime: time(input)?,
    })
}
