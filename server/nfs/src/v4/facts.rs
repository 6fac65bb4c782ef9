//! What the attributes of a file, a pseudo directory or a pathless object are made from.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use spiral_nfs_proto::v4::attr;
use spiral_objects::Item;

use super::bitmap::Bitmap;
use super::location::Location;
use crate::fs::{Kind, Moment};
use crate::status::Outcome;

/// Those for which an object's file must be asked: change, size, space used, and the three times.
const OF_DATA: Bitmap = Bitmap::of(&[
    attr::CHANGE,
    attr::SIZE,
    attr::SPACE_USED,
    attr::TIME_ACCESS,
    attr::TIME_METADATA,
    attr::TIME_MODIFY,
]);

pub struct Facts {
    pub kind: Kind,
    pub mode: u32,
    pub links: u32,
    pub owners: [u32; 2],
    pub size: u64,
    pub used: u64,
    pub device: u64,
    pub fsid: u64,
    pub id: u64,
    pub mounted_on: u64,
    pub change: u64,
    pub atime: Moment,
    pub mtime: Moment,
    pub ctime: Moment,
}

impl Facts {
    /// Only the `wanted` are sure to be right.
    pub fn of(location: &Location, wanted: Bitmap) -> Outcome<Self> {
        Ok(match location {
            Location::Pseudo(pseudo) => Self {
                mode: pseudo.mode(),
                fsid: pseudo.fsid,
                ..Self::bare(pseudo.id, pseudo.changed)
            },
            Location::Pathless(pathless) => {
                Self { kind: location.kind(), ..Self::of_item(&pathless.item, wanted)? }
            }
            _ => {
                let object = location.object()?;
                let fsid = object.export().id;
                let file = Self::of_file(&object.metadata);
                let mounted_on = if object.is_root() { fsid } else { file.id };
                let change = file.change.wrapping_add(object.change_offset());
                Self { fsid, mounted_on, change, ..file }
            }
        })
    }

    fn bare(id: u64, time: Moment) -> Self {
        let kind = Kind::Directory;
        let [atime, mtime, ctime] = [time; 3];
        Self {
            kind,
            mode: 0o555,
            links: 2,
            owners: Default::default(),
            size: Default::default(),
            used: Default::default(),
            device: Default::default(),
            fsid: Default::default(),
            id,
            mounted_on: id,
            change: change(time),
            atime,
            mtime,
            ctime,
        }
    }

    fn of_file(file: &Metadata) -> Self {
        Self {
            kind: Kind::of(file),
            mode: file.mode() & 0o7777,
            links: file.nlink().try_into().unwrap_or(u32::MAX),
            owners: [file.uid(), file.gid()],
            size: file.len(),
            used: file.blocks().saturating_mul(512),
            device: file.rdev(),
            atime: (file.atime(), file.atime_nsec()),
            mtime: (file.mtime(), file.mtime_nsec()),
            ..Self::bare(file.ino(), (file.ctime(), file.ctime_nsec()))
        }
    }

    fn of_item(item: &Item, wanted: Bitmap) -> Outcome<Self> {
        let row = &item.row;
        let id = item.row.id.cast_unsigned();
        let changed = (row.changed / 1_000_000_000, row.changed % 1_000_000_000);
        let file = if wanted.0 & OF_DATA.0 == 0 { None } else { item.metadata()? };
        let data =
            file.as_ref().map_or(Self { change: 0, ..Self::bare(id, changed) }, Self::of_file);
        Ok(Self {
            mode: row.mode,
            links: 1,
            owners: [row.uid, row.gid],
            fsid: item.set().map_or(0, |set| set.id.cast_unsigned()),
            id,
            mounted_on: id,
            // The two clocks differ in their grain, so the later of the two could miss a change.
            change: data.change.wrapping_add(change(changed)),
            ctime: data.ctime.max(changed),
            ..data
        })
    }
}

/// The change attribute is the change time, so that local changes move it too.
pub fn change((seconds, nanoseconds): Moment) -> u64 {
    seconds.wrapping_mul(1_000_000_000).wrapping_add(nanoseconds).cast_unsigned()
}
