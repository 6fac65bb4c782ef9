//! What S3 knows of an object beside its bytes. It is kept in an extended attribute of the file, as JSON. This is a stored
//! format, which `docs/s3.md` spells out.
//!
//! Other programs change files and know nothing of this. So a description counts only while the file has the size and the
//! modification time that it names. That time can be set back, so the sums count only while the file's change time is no
//! later than that of the describing. Whoever may write the file may set the attribute too, so nothing in it is taken
//! unchecked.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, LazyLock, Mutex};

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use spiral_config::EtagKind;
use spiral_http_core::response::Failure;
use spiral_http_core::{attributes, etag};
use spiral_sys::budget::Budget;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

use crate::checksum::Checksum;
use crate::properties::Properties;

pub const ATTRIBUTE: &str = "user.spiral.s3";
pub const MAX_PARTS: u32 = 10_000;
const VERSION: u32 = 1;
const MD5_BYTES: usize = 16;
/// An empty file's MD5 sum, which is a directory's tag.
const EMPTY_TAG: &str = "\"d41d8cd98f00b204e9800998ecf8427e\"";
/// The descriptions of so many files are kept in memory, of those that take no more than a block.
const MAX_KEPT: usize = 4096;
const MAX_KEPT_BYTES: usize = 4096;

static KEPT: LazyLock<Mutex<HashMap<Stamp, Arc<Description>>>> = LazyLock::new(Mutex::default);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub properties: Properties,
    pub sums: Option<Sums>,
}

/// What follows from an object's bytes, and from the parts in which they came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Sums {
    /// Without its quotes.
    pub etag: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Checksum>,
    /// The parts' sizes, each with the number of parts in a row that have it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<(u64, u32)>,
    /// One for each part, or none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub part_checksums: Vec<String>,
    /// The id of the upload in parts that has made the object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<String>,
}

/// One of the parts in which an object was uploaded.
pub struct Part {
    pub range: Range<u64>,
    pub checksum: Option<Checksum>,
}

/// Times are in nanoseconds since 1970.
#[derive(Deserialize, Serialize)]
struct Stored {
    version: u32,
    size: u64,
    modified: i64,
    /// The latest change time at which the sums count.
    until: i64,
    #[serde(flatten)]
    properties: Properties,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sums: Option<Sums>,
}

impl Description {
    /// The description of a file or directory, which may be open only as a place. It may block.
    pub fn read(place: &File, metadata: &Metadata) -> Result<Option<Self>, Failure> {
        Ok(attributes::get(place.as_fd(), ATTRIBUTE)?
            .and_then(|bytes| Self::decode(&bytes, metadata)))
    }

    /// The same for a file that is to be served, from memory if it can. The file comes back too.
    pub async fn of(
        file: File,
        metadata: &Metadata,
        budget: &Budget,
    ) -> Result<(File, Arc<Self>), Failure> {
        let stamp = Stamp::of(metadata);
        if let Some(kept) = lock(&KEPT).get(&stamp) {
            return Ok((file, kept.clone()));
        }
        let is_settled = stamp.is_settled();
        let (bytes, file) =
            budget.run(move || (attributes::get(file.as_fd(), ATTRIBUTE), file)).await;
        let bytes = bytes?.unwrap_or_default();
        let description = Arc::new(Self::decode(&bytes, metadata).unwrap_or_default());
        if is_settled && bytes.len() <= MAX_KEPT_BYTES {
            let mut kept = lock(&KEPT);
            if kept.len() == MAX_KEPT {
                kept.clear();
            }
            kept.insert(stamp, description.clone());
        }
        Ok((file, description))
    }

    /// The entity tag, with its quotes. `file` is given if its bytes are about to be served.
    ///
    /// Clients check the bytes against a tag with no dash, and some hang on one with two. So an object without sums gets the
    /// shape of one that was uploaded in a single part.
    pub fn etag(&self, kind: EtagKind, metadata: &Metadata, file: Option<&File>) -> String {
        match &self.sums {
            _ if metadata.is_dir() => EMPTY_TAG.into(),
            Some(sums) => format!("\"{}\"", sums.etag),
            None => format!("\"{}-1\"", stand_in_for_md5(&etag::of(kind, metadata, file))),
        }
    }

    pub fn checksum(&self) -> Option<&Checksum> {
        self.sums.as_ref()?.checksum.as_ref()
    }

    /// None, unless the object was uploaded in parts.
    pub fn parts(&self) -> Vec<Part> {
        let Some(sums) = &self.sums else { return Vec::new() };
        let sizes = sums.parts.iter().flat_map(|(size, count)| (0..*count).map(|_| *size));
        let mut checksums = sums.part_checksums.iter();
        let mut end = 0;
        let part = |size| {
            end += size;
            let checksum = sums.checksum.as_ref().zip(checksums.next());
            Part {
                range: end - size..end,
                checksum: checksum.map(|(whole, sum)| Checksum(whole.0, sum.clone())),
            }
        };
        sizes.map(part).collect()
    }

    /// `until` is the latest change time that the describing may give the file.
    pub fn encode(&self, metadata: &Metadata, until: i64) -> Vec<u8> {
        let Self { properties, sums } = self.clone();
        let modified = nanoseconds(metadata.mtime(), metadata.mtime_nsec());
        let stored =
            Stored { version: VERSION, size: metadata.len(), modified, until, properties, sums };
        serde_json::to_vec(&stored).expect("it has only strings and numbers")
    }

    fn decode(bytes: &[u8], metadata: &Metadata) -> Option<Self> {
        let Stored { version, size, modified, until, properties, sums } =
            serde_json::from_slice(bytes).ok()?;
        let is_current = metadata.is_dir()
            || (size, modified)
                == (metadata.len(), nanoseconds(metadata.mtime(), metadata.mtime_nsec()));
        let is_untouched =
            metadata.is_file() && nanoseconds(metadata.ctime(), metadata.ctime_nsec()) <= until;
        let sums = sums.filter(|sums| is_untouched && sums.is_valid(size));
        (version == VERSION && is_current && properties.check().is_ok())
            .then_some(Self { properties, sums })
    }
}

impl Sums {
    fn is_valid(&self, size: u64) -> bool {
        let (md5, count) = self.etag.split_once('-').unwrap_or((&self.etag, "1"));
        let is_base64 = |sum: &String| {
            sum.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=-".contains(&byte))
        };
        let parts: u64 = self.parts.iter().map(|(_, count)| u64::from(*count)).sum();
        let bytes = self.parts.iter().try_fold(0u64, |sum, (size, count)| {
            sum.checked_add(size.checked_mul((*count).into())?)
        });
        hex::decode(md5).is_ok_and(|md5| md5.len() == MD5_BYTES)
            && count.parse().is_ok_and(|count| (1..=MAX_PARTS).contains(&count))
            && self
                .checksum
                .iter()
                .map(|checksum| &checksum.1)
                .chain(&self.part_checksums)
                .all(is_base64)
            && (parts == 0 || parts <= MAX_PARTS.into() && bytes == Some(size))
    }
}

/// A hash of the `text` that looks like an MD5 sum.
pub fn stand_in_for_md5(text: &str) -> String {
    hex::encode(&digest(&SHA256, text.as_bytes()).as_ref()[..MD5_BYTES])
}

pub fn nanoseconds(seconds: i64, fraction: i64) -> i64 {
    seconds.saturating_mul(1_000_000_000).saturating_add(fraction)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;
    use crate::checksum::Algorithm;

    /// Version 1, as it is stored.
    const STORED: &str = r#"{"version":1,"size":5,"modified":7000000000,"until":9000000000000000000,"fields":[["x-amz-meta-a","b"]],"tags":[["c","d"]],"sums":{"etag":"00112233445566778899aabbccddeeff-3","checksum":["crc32","AAAAAA==-3"],"parts":[[2,2],[1,1]],"part_checksums":["A","B","C"],"upload":"u"}}"#;

    fn metadata() -> Metadata {
        let file = tempfile::tempfile().unwrap();
        file.set_len(5).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(7)).unwrap();
        file.metadata().unwrap()
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let metadata = metadata();
        let description = Description::decode(STORED.as_bytes(), &metadata).unwrap();
        assert_eq!(description.encode(&metadata, 9_000_000_000_000_000_000), STORED.as_bytes());
        let last = description.parts().pop().unwrap();
        assert_eq!(
            (last.range, last.checksum),
            (4..5, Some(Checksum(Algorithm::Crc32, "C".into())))
        );
    }

    #[test]
    fn what_is_outdated_or_malformed_does_not_count() {
        let has_sums = |from, to| {
            let description = Description::decode(STORED.replace(from, to).as_bytes(), &metadata());
            description.map(|description| description.sums.is_some())
        };
        for (from, to) in [
            (":5,", ":6,"),
            (":7000", ":7001"),
            (":1,", ":2,"),
            ("\"b\"", "\"\\r\\n\""),
            ("x-amz-meta-a", "set-cookie"),
        ] {
            assert_eq!(has_sums(from, to), None, "{to}");
        }
        for (from, to) in [
            (":9000", ":1"),
            ("ff-3", "ff-3-"),
            ("0011", "\\n"),
            ("[2,2]", "[2,3]"),
            ("[1,1]", "[1,1],[0,99999]"),
            ("\"B\"", "\"\\n\""),
        ] {
            assert_eq!(has_sums(from, to), Some(false), "{to}");
        }
    }
}
