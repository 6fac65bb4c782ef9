//! NFSv4's attributes. Owners are numbers in decimal, as clients expect with `AUTH_SYS`.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use bytes::Bytes;
use rustix::fs::StatVfs;

use spiral_nfs_proto::v4::attr;

use super::bitmap::Bitmap;
use super::facts::{Facts, change};
use super::location::Location;
use super::object_attributes;
use crate::fs::{Changed, Changes, MAX_NAME_BYTES, Moment, Object, Time};
use crate::limits::MAX_IO_BYTES;
use crate::limits::MAX_LINKS;
use crate::status::{Outcome, Status};
use crate::xdr::{Decoded, Reader, Writer};

const READABLE: Bitmap = Bitmap::of(&[
    attr::SUPPORTED_ATTRS,
    attr::TYPE,
    attr::FH_EXPIRE_TYPE,
    attr::CHANGE,
    attr::SIZE,
    attr::LINK_SUPPORT,
    attr::SYMLINK_SUPPORT,
    attr::NAMED_ATTR,
    attr::FSID,
    attr::UNIQUE_HANDLES,
    attr::LEASE_TIME,
    attr::RDATTR_ERROR,
    attr::ACLSUPPORT,
    attr::CANSETTIME,
    attr::CASE_INSENSITIVE,
    attr::CASE_PRESERVING,
    attr::CHOWN_RESTRICTED,
    attr::FILEHANDLE,
    attr::FILEID,
    attr::FILES_AVAIL,
    attr::FILES_FREE,
    attr::FILES_TOTAL,
    attr::HOMOGENEOUS,
    attr::MAXFILESIZE,
    attr::MAXLINK,
    attr::MAXNAME,
    attr::MAXREAD,
    attr::MAXWRITE,
    attr::MODE,
    attr::NO_TRUNC,
    attr::NUMLINKS,
    attr::OWNER,
    attr::OWNER_GROUP,
    attr::RAWDEV,
    attr::SPACE_AVAIL,
    attr::SPACE_FREE,
    attr::SPACE_TOTAL,
    attr::SPACE_USED,
    attr::TIME_ACCESS,
    attr::TIME_DELTA,
    attr::TIME_METADATA,
    attr::TIME_MODIFY,
    attr::MOUNTED_ON_FILEID,
]);
const SET_TIMES: Bitmap = Bitmap::of(&[attr::TIME_ACCESS_SET, attr::TIME_MODIFY_SET]);
/// What versions 4.1 and 4.2 have added.
const ADDED_BY_MINOR_VERSION: [Bitmap; 2] =
    [Bitmap::of(&[attr::SUPPATTR_EXCLCREAT]), Bitmap::of(&[attr::MODE_UMASK, attr::XATTR_SUPPORT])];
/// An exclusive create keeps its verifier in the times, and can set the rest.
pub const VERIFIER_TIMES: Bitmap = Bitmap::of(&[attr::TIME_ACCESS, attr::TIME_MODIFY]);
pub const EXCLUSIVE: Bitmap =
    Bitmap::of(&[attr::SIZE, attr::MODE, attr::OWNER, attr::OWNER_GROUP, attr::MODE_UMASK]);
/// Those that describe how full the file system is.
const USAGE: Bitmap = Bitmap::of(&[
    attr::FILES_AVAIL,
    attr::FILES_FREE,
    attr::FILES_TOTAL,
    attr::SPACE_AVAIL,
    attr::SPACE_FREE,
    attr::SPACE_TOTAL,
]);

/// Attributes in a request, with their values still encoded.
#[derive(Clone, Debug, Default)]
pub struct Given {
    pub bits: Bitmap,
    pub values: Bytes,
}

/// What the values depend on, besides the file.
#[derive(Clone, Copy)]
pub struct Context {
    pub minor: u32,
    pub is_pathless: bool,
    pub lease: Duration,
}

impl Given {
    pub fn decode(input: &mut Reader) -> Decoded<Self> {
        Ok(Self { bits: Bitmap::decode(input)?, values: input.text()? })
    }

    pub fn changes(&self, context: Context) -> Outcome<Changes> {
        context.check_supported(self.bits)?;
        let mut changes = Changes::default();
        let input = &mut Reader(self.values.clone());
        for number in self.bits.numbers() {
            match number {
                attr::SIZE => changes.size = Some(input.u64()?),
                attr::MODE => changes.mode = Some(input.u32()?),
                attr::OWNER => changes.uid = Some(id(&input.text()?)?),
                attr::OWNER_GROUP => changes.gid = Some(id(&input.text()?)?),
                attr::TIME_ACCESS_SET => changes.atime = Some(time(input)?),
                attr::TIME_MODIFY_SET => changes.mtime = Some(time(input)?),
                attr::MODE_UMASK if changes.mode.is_none() => {
                    changes.mode = Some(input.u32()?);
                    changes.umask =
                        Some(input.u32()?).filter(|umask| *umask <= 0o777).ok_or(Status::Inval)?;
                }
                _ => return Err(Status::Inval),
            }
        }
        if input.0.is_empty() { Ok(changes) } else { Err(Status::BadXdr) }
    }

    /// Those that a new file has got. A caller cannot choose just any owner for one.
    pub fn applied(&self, changes: &Changes, made: &Metadata) -> Bitmap {
        let missed =
            [(attr::OWNER, changes.uid, made.uid()), (attr::OWNER_GROUP, changes.gid, made.gid())];
        let missed = missed.into_iter().filter(|(_, wanted, got)| *wanted != Some(*got));
        Bitmap(missed.fold(self.bits.0, |bits, (number, ..)| bits & !(1 << number)))
    }
}

impl Context {
    pub fn check_supported(self, bits: Bitmap) -> Outcome<()> {
        if bits.is_within(self.supported()) { Ok(()) } else { Err(Status::AttrNotSupp) }
    }

    /// An `fattr4` with those of the `wanted` that are supported.
    pub fn describe(self, location: &Location, wanted: Bitmap) -> Outcome<Writer> {
        let bits = Bitmap(wanted.0 & self.supported().0);
        let mut out = Writer::default();
        out.bitmap(bits).bytes(self.values(location, bits)?);
        Ok(out)
    }

    /// The values of attributes that are all supported, going by what the file was like when it was found.
    pub fn values(self, location: &Location, bits: Bitmap) -> Outcome<Bytes> {
        bits.check_readable()?;
        let file = Facts::of(location, bits)?;
        let mut out = Writer::default();
        let usage = location
            .object()
            .ok()
            .filter(|_| bits.0 & USAGE.0 != 0)
            .map(|object| object.usage())
            .transpose()?;
        let usage = |figure: fn(&StatVfs) -> u64| usage.as_ref().map_or(0, figure);
        let block_bytes = usage(|usage| usage.f_frsize);
        for number in bits.numbers() {
            if let Some(object) = location.pathless()
                && object_attributes::write_attribute(&object.item, number, &mut out)?
            {
                continue;
            }
            match number {
                attr::SUPPORTED_ATTRS => out.bitmap(self.supported()),
                attr::TYPE => out.u32(file.kind as u32),
                // Handles never expire; this entry has no error; there are no ACLs.
                attr::FH_EXPIRE_TYPE | attr::RDATTR_ERROR | attr::ACLSUPPORT => out.u32(0),
                attr::CHANGE => out.u64(file.change),
                attr::SIZE => out.u64(file.size),
                attr::LINK_SUPPORT
                | attr::SYMLINK_SUPPORT
                | attr::UNIQUE_HANDLES
                | attr::CANSETTIME
                | attr::CASE_PRESERVING
                | attr::CHOWN_RESTRICTED
                | attr::HOMOGENEOUS
                | attr::NO_TRUNC => out.bool(true),
                attr::NAMED_ATTR | attr::CASE_INSENSITIVE => out.bool(false),
                attr::FSID => out.u64(file.fsid).u64(self.is_pathless.into()),
                attr::LEASE_TIME => out.u32(self.lease.as_secs().try_into().unwrap_or(u32::MAX)),
                attr::FILEHANDLE => out.bytes(location.handle()),
                attr::FILEID => out.u64(file.id),
                attr::FILES_AVAIL => out.u64(usage(|usage| usage.f_favail)),
                attr::FILES_FREE => out.u64(usage(|usage| usage.f_ffree)),
                attr::FILES_TOTAL => out.u64(usage(|usage| usage.f_files)),
                attr::MAXFILESIZE => out.u64(i64::MAX.cast_unsigned()),
                attr::MAXLINK => out.u32(MAX_LINKS),
                attr::MAXNAME => out.count(MAX_NAME_BYTES),
                attr::MAXREAD | attr::MAXWRITE => out.u64(MAX_IO_BYTES.into()),
                attr::MODE => out.u32(file.mode),
                attr::NUMLINKS => out.u32(file.links),
                attr::OWNER | attr::OWNER_GROUP => {
                    out.bytes(file.owners[(number - attr::OWNER) as usize].to_string())
                }
                attr::RAWDEV => {
                    out.u32(rustix::fs::major(file.device)).u32(rustix::fs::minor(file.device))
                }
                attr::SPACE_AVAIL => {
                    out.u64(usage(|usage| usage.f_bavail).saturating_mul(block_bytes))
                }
                attr::SPACE_FREE => {
                    out.u64(usage(|usage| usage.f_bfree).saturating_mul(block_bytes))
                }
                attr::SPACE_TOTAL => {
                    out.u64(usage(|usage| usage.f_blocks).saturating_mul(block_bytes))
                }
                attr::SPACE_USED => out.u64(file.used),
                attr::TIME_ACCESS => out.nfstime4(file.atime),
                attr::TIME_DELTA => out.nfstime4((0, 1)),
                attr::TIME_METADATA => out.nfstime4(file.ctime),
                attr::TIME_MODIFY => out.nfstime4(file.mtime),
                attr::MOUNTED_ON_FILEID => out.u64(file.mounted_on),
                attr::XATTR_SUPPORT => {
                    out.bool(location.object().is_ok_and(Object::supports_xattrs))
                }
                attr::SUPPATTR_EXCLCREAT => out.bitmap(Bitmap(EXCLUSIVE.0 & self.supported().0)),
                _ => return Err(Status::AttrNotSupp),
            };
        }
        Ok(out.into_bytes())
    }

    fn supported(self) -> Bitmap {
        if self.is_pathless {
            return Bitmap(READABLE.0 & !USAGE.0 | object_attributes::OWN.0);
        }
        let later = ADDED_BY_MINOR_VERSION.iter().take(self.minor as usize);
        Bitmap(later.fold(READABLE.0 | SET_TIMES.0, |all, added| all | added.0))
    }
}

pub trait WriteAttributes {
    fn bitmap(&mut self, bits: Bitmap) -> &mut Self;
    fn change_info(&mut self, changed: &Changed) -> &mut Self;
    fn nfstime4(&mut self, moment: Moment) -> &mut Self;
}

impl WriteAttributes for Writer {
    fn bitmap(&mut self, bits: Bitmap) -> &mut Self {
        let words = (128 - bits.0.leading_zeros()).div_ceil(32);
        let bytes = bits.0.to_le_bytes();
        bytes.as_chunks().0[..words as usize]
            .iter()
            .fold(self.u32(words), |out, word| out.u32(u32::from_le_bytes(*word)))
    }

    fn change_info(&mut self, Changed { before, after, change_offset }: &Changed) -> &mut Self {
        [before, after].iter().fold(self.bool(true), |out, file| {
            out.u64(change((file.ctime(), file.ctime_nsec())).wrapping_add(*change_offset))
        })
    }

    fn nfstime4(&mut self, (seconds, nanoseconds): Moment) -> &mut Self {
        self.u64(seconds.cast_unsigned()).u32(nanoseconds.try_into().unwrap_or(0))
    }
}

pub fn id(text: &[u8]) -> Outcome<u32> {
    let number = str::from_utf8(text)
        .ok()
        .filter(|_| text.iter().all(u8::is_ascii_digit))
        .and_then(|text| text.parse().ok());
    number.ok_or(if text.is_empty() { Status::Inval } else { Status::BadOwner })
}

fn time(input: &mut Reader) -> Decoded<Time> {
    Ok(if input.bool()? { Time::At(input.u64()?.cast_signed(), input.u32()?) } else { Time::Now })
}
