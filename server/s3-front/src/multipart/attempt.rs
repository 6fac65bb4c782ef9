//! One attempt to write a part, to its slot if it can have that. All here may block, and so may dropping it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, linkat};
use spiral_http_core::places::proc_path;
use spiral_http_core::response::Failure;
use spiral_http_core::writing::{Draft, failure, require_room};

use super::upload::{DATA, NO_SUCH_UPLOAD, Part, Place, Upload, now, random_name, unless_ended};
use crate::checksum::Checksum;
use crate::error::S3Error;

/// S3's own limits: on every part but the last, and on an object.
pub const MIN_PART_BYTES: u64 = 5 << 20;
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// What the name of a slot's claim begins with.
pub const CLAIM: &str = "claim";
const SLOT_BYTES: &str = "slot";
/// Clients begin several parts at once, and the last is shorter than a slot should be. So the others wait this long for the first.
const FIRST_PART_POLLS: usize = 50;
const FIRST_PART_POLL: Duration = Duration::from_millis(4);

pub struct Attempt {
    upload: Upload,
    number: u32,
    draft: Draft,
    /// The slot's offset and its claim, which counts for as long as it has a name.
    claim: Option<(u64, File)>,
}

impl Attempt {
    /// The attempt must write no more than `len`, if that is given.
    pub fn begin(upload: Upload, number: u32, len: Option<u64>) -> Result<Self, S3Error> {
        let offset = len.map(|len| slot_for(&upload, number, len)).transpose()?.flatten();
        let locked = upload.lock_shared()?;
        let mut claim = None;
        let mut draft = None;
        if let Some(offset) = offset {
            let data = File::options().write(true).open(upload.path(DATA)).map_err(unless_ended)?;
            match File::create_new(upload.path(&format!("{CLAIM}.{number}"))) {
                Ok(file) => (claim, draft) = (Some((offset, file)), Some(Draft::at(data, offset))),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(unless_ended(error)),
            }
        }
        let draft = draft.map_or_else(|| Draft::unnamed(&upload.directory, None), Ok)?;
        drop(locked);
        Ok(Self { upload, number, draft, claim })
    }

    pub fn require_room(&self, len: Option<u64>) -> Result<(), Failure> {
        require_room(&self.upload.directory, len)
    }

    /// Has `write` add to the part, unless the upload has ended or has taken the slot back.
    pub fn write(
        &mut self,
        write: impl FnOnce(&mut Draft) -> Result<(), S3Error>,
    ) -> Result<(), S3Error> {
        let _locked = self.upload.lock_shared()?;
        self.require_claim()?;
        write(&mut self.draft)
    }

    /// Makes the part durable, and then puts it on record.
    pub fn finish(
        mut self,
        size: u64,
        etag: String,
        checksum: Option<Checksum>,
    ) -> Result<Part, S3Error> {
        self.draft.file.sync_data().map_err(failure)?;
        let locked = self.upload.lock_shared()?;
        self.require_claim()?;
        // From here on the claim stays, whatever fails: the record may have been made.
        let place = match self.claim.take() {
            Some((offset, _)) => Place::Slot(offset),
            None => {
                let name = format!("file.{}", random_name()?);
                let own = proc_path(self.draft.file.as_fd());
                linkat(CWD, own, &self.upload.directory, &name, AtFlags::SYMLINK_FOLLOW)
                    .map_err(failure)?;
                Place::File(name)
            }
        };
        let earlier = self.upload.part(self.number)?;
        let part = Part { size, etag, checksum, written: now(), place };
        self.upload.record(self.number, &part)?;
        drop(locked);
        self.upload.directory.sync_all().map_err(failure)?;
        if let Some(Part { place: Place::File(name), .. }) = earlier {
            // Another attempt may have been faster, and the upload's end takes whatever is left.
            drop(fs::remove_file(self.upload.path(&name)));
        }
        Ok(part)
    }

    fn require_claim(&self) -> Result<(), S3Error> {
        match &self.claim {
            Some((_, claim)) if claim.metadata().map_err(failure)?.nlink() == 0 => {
                Err(NO_SUCH_UPLOAD)
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Attempt {
    /// Leaves the slot of an attempt that has failed to the next one.
    fn drop(&mut self) {
        if self.claim.is_some()
            && let Ok(_locked) = self.upload.lock_shared()
            && self.require_claim().is_ok()
        {
            drop(fs::remove_file(self.upload.path(&format!("{CLAIM}.{}", self.number))));
        }
    }
}

/// The offset of a part's slot, if it fits one.
fn slot_for(upload: &Upload, number: u32, len: u64) -> Result<Option<u64>, S3Error> {
    // The first part's place does not depend on the slots' size, but a longer one would reach into the second.
    if number > 1 {
        for _ in 0..FIRST_PART_POLLS {
            if upload.read_note(SLOT_BYTES)?.is_some() || upload.part(1)?.is_some() {
                break;
            }
            std::thread::sleep(FIRST_PART_POLL);
        }
    }
    if len >= MIN_PART_BYTES {
        match symlink(len.to_string(), upload.path(SLOT_BYTES)) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                return Err(unless_ended(error));
            }
            _ => {}
        }
    }
    let slot_bytes = upload.read_note(SLOT_BYTES)?.and_then(|text| text.parse::<u64>().ok());
    let slot_bytes = slot_bytes.or((number == 1).then_some(MIN_PART_BYTES));
    let offset = slot_bytes
        .filter(|slot| len <= *slot)
        .and_then(|slot| slot.checked_mul((number - 1).into()));
    Ok(offset.filter(|offset| offset.saturating_add(len) <= MAX_OBJECT_BYTES))
}
