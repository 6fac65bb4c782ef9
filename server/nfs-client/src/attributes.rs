//! The attributes that the client asks for and sets.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use spiral_nfs_proto::extension::{NOPATHOBJ, OBJSET, SRCHATTRLIST};
use spiral_nfs_proto::names::file_type;
use spiral_nfs_proto::v4::attr::{FILEHANDLE, FILEID, TIME_MODIFY, TYPE};
pub use spiral_nfs_proto::v4::attr::{MODE, SIZE};
use spiral_nfs_proto::xdr::{Reader, Writer};

use crate::{Error, Result, Tags};

pub const OF_ENTRY: u128 = 1 << TYPE | 1 << SIZE | 1 << MODE | 1 << TIME_MODIFY;
pub const OF_ID: u128 = 1 << TYPE | 1 << FILEHANDLE | 1 << FILEID;
pub const OF_OBJECT: u128 = OF_ENTRY | OF_ID | 1 << SRCHATTRLIST;

/// A file, as a listing shows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its name in its directory.
    pub name: OsString,
    /// What it is.
    pub kind: Kind,
    /// Its size in bytes.
    pub size: u64,
    /// Its permission bits.
    pub mode: u32,
    /// When its bytes last changed.
    pub modified: SystemTime,
}

/// The kinds of files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Link,
    /// A device, a pipe or a socket.
    Special,
}

/// What an `fattr4` held. The rest have their defaults.
pub struct Attributes {
    pub entry: Entry,
    pub handle: Bytes,
    pub id: u64,
    pub tags: Tags,
}

impl Attributes {
    pub fn decode(input: &mut Reader) -> Result<Self> {
        let words = input.list(4, Reader::u32)?;
        let bits = words.iter().rev().fold(0, |bits, word| bits << 32 | u128::from(*word));
        let values = &mut Reader(input.text()?);
        let entry = Entry {
            name: OsString::new(),
            kind: Kind::Special,
            size: 0,
            mode: 0,
            modified: UNIX_EPOCH,
        };
        let mut all = Self { entry, handle: Bytes::new(), id: 0, tags: Tags::default() };
        for number in (0..128).filter(|number| bits >> number & 1 == 1) {
            match number {
                TYPE => {
                    all.entry.kind = match values.u32()? {
                        file_type::REG | NOPATHOBJ => Kind::File,
                        file_type::DIR | OBJSET => Kind::Directory,
                        file_type::LNK => Kind::Link,
                        _ => Kind::Special,
                    }
                }
                SIZE => all.entry.size = values.u64()?,
                FILEHANDLE => all.handle = crate::compound::handle(values)?,
                FILEID => all.id = values.u64()?,
                SRCHATTRLIST => all.tags = Tags::decode(values).map_err(|_| Error::Damaged)?,
                MODE => all.entry.mode = values.u32()?,
                TIME_MODIFY => {
                    all.entry.modified =
                        time(values.u64()?.cast_signed(), values.u32()?).unwrap_or(UNIX_EPOCH)
                }
                _ => return Err(Error::Damaged),
            }
        }
        Ok(all)
    }

    pub fn named(mut self, name: &[u8]) -> Self {
        self.entry.name = OsStr::from_bytes(name).into();
        self
    }
}

/// Writes a bitmap.
pub fn ask(out: &mut Writer, bits: u128) -> &mut Writer {
    let words = (128 - bits.leading_zeros()).div_ceil(32);
    let bytes = bits.to_le_bytes();
    bytes.as_chunks().0[..words as usize]
        .iter()
        .fold(out.u32(words), |out, word| out.u32(u32::from_le_bytes(*word)))
}

fn time(seconds: i64, nanoseconds: u32) -> Option<SystemTime> {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time =
        if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    time?.checked_add(Duration::from_nanos(nanoseconds.into()))
}
