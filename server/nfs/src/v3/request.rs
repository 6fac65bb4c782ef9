//! The arguments of NFSv3's procedures.

use bytes::Bytes;
use rustix::fs::FileType;
use spiral_nfs_proto::rpc::Refusal;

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
    /// With the change time that the file must still have.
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
}

impl Request {
    pub fn decode(number: u32, input: &mut Reader) -> Result<Self, Refusal> {
        if !(1..=21).contains(&number) {
            return Err(Refusal::NoProcedure);
        }
        Ok(Self { handle: handle(input)?, procedure: Procedure::decode(number, input)? })
    }
}

impl Procedure {
    fn decode(number: u32, input: &mut Reader) -> Decoded<Self> {
        Ok(match number {
            1 => Self::GetAttr,
            2 => Self::SetAttr(
                changes(input)?,
                input.optional(|input| Ok((input.u32()?, input.u32()?)))?,
            ),
            3 => Self::Lookup(input.text()?),
            4 => Self::Access(input.u32()?),
            5 => Self::ReadLink,
            6 => Self::Read { offset: input.u64()?, count: input.u32()? },
            7 => {
                let (offset, count) = (input.u64()?, input.u32()? as usize);
                let stability = Stability::from_number(input.u32()?).ok_or(Garbage)?;
                let data =
                    Some(input.bytes(count)?).filter(|data| data.len() == count).ok_or(Garbage)?;
                Self::Write { offset, stability, data }
            }
            8 => match (input.text()?, input.u32()?) {
                (name, 0) => Self::Create(name, Create::Unchecked, changes(input)?),
                (name, 1) => Self::Create(name, Create::Guarded, changes(input)?),
                (name, 2) => {
                    Self::Create(name, Create::Exclusive(input.u64()?), Changes::default())
                }
                _ => return Err(Garbage),
            },
            9 => Self::Make(input.text()?, Some(New::Directory), changes(input)?),
            10 => {
                let (name, changes) = (input.text()?, changes(input)?);
                Self::Make(name, Some(New::Link(input.text()?)), changes)
            }
            11 => node(input.text()?, input)?,
            12 | 13 => Self::Remove { name: input.text()?, directory: number == 13 },
            14 => Self::Rename { name: input.text()?, to: handle(input)?, new_name: input.text()? },
            15 => Self::Link { directory: handle(input)?, name: input.text()? },
            16 | 17 => {
                let (cookie, _verifier) = (input.u64()?, input.u64()?);
                let plus = (number == 17).then(|| input.u32()).transpose()?;
                Self::ReadDir { cookie, count: input.u32()?, plus }
            }
            18 => Self::FsStat,
            19 => Self::FsInfo,
            20 => Self::PathConf,
            _ => {
                // The whole file is committed, whatever the range.
                let (_offset, _count) = (input.u64()?, input.u32()?);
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
        )
    }

    /// How many optional sets of attributes follow the status of a failure.
    pub fn attributes_in_failure(&self) -> usize {
        match self {
            Self::GetAttr => 0,
            Self::Rename { .. } => 4,
            Self::Link { .. } => 3,
            Self::Commit => 2,
            _ if self.changes_anything() => 2,
            _ => 1,
        }
    }
}

fn node(name: Bytes, input: &mut Reader) -> Decoded<Procedure> {
    let (kind, is_device) = match input.u32()? {
        3 => (FileType::BlockDevice, true),
        4 => (FileType::CharacterDevice, true),
        6 => (FileType::Socket, false),
        7 => (FileType::Fifo, false),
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
        0 => Ok(None),
        1 => Ok(Some(Time::Now)),
        2 => Ok(Some(Time::At(input.u32()?.into(), input.u32()?))),
        _ => Err(Garbage),
    };
    Ok(Changes {
        mode: input.optional(Reader::u32)?,
        uid: input.optional(Reader::u32)?,
        gid: input.optional(Reader::u32)?,
        size: input.optional(Reader::u64)?,
        atime: time(input)?,
        mtime: time(input)?,
    })
}
