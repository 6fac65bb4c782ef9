//! Makes an upload's parts one object. All here may block.

use std::collections::BTreeMap;
use std::fs::{self, File};

use md5::{Digest, Md5};
use spiral_http_core::request::Fields;
use spiral_http_core::writing::{Draft, failure};

use super::attempt::{CLAIM, MAX_OBJECT_BYTES, MIN_PART_BYTES};
use super::upload::{DATA, NO_SUCH_UPLOAD, Part, Place, Plan, Upload};
use crate::body::BAD_CHECKSUM;
use crate::checksum::{Algorithm, Checksum};
use crate::description::{Description, Sums};
use crate::element::{Element, MALFORMED};
use crate::error::S3Error;
use crate::store::{Current, Target};

const INVALID_PART: S3Error =
    S3Error::bad("InvalidPart", "A part has not been uploaded, or has another tag or checksum.");

/// What a client asks for in `CompleteMultipartUpload`.
pub struct Order {
    pub id: Vec<u8>,
    pub key: Vec<u8>,
    pub parts: Element,
    pub checksum: Option<Checksum>,
    pub size: Option<u64>,
    pub conditions: Fields,
}

impl Order {
    /// A client that repeats its order, for want of an answer, gets the same one.
    pub fn carry_out(&self, target: &Target) -> Result<Current, S3Error> {
        let completed = Upload::open(&target.destination.root, &self.id, &self.key)
            .and_then(|upload| self.complete(&upload, target));
        if !matches!(&completed, Err(error) if *error == NO_SUCH_UPLOAD) {
            return completed;
        }
        let change = target.destination.begin()?;
        let is_made = |current: &Current| {
            let upload = current.description.sums.as_ref().and_then(|sums| sums.upload.as_ref());
            upload.is_some_and(|id| id.as_bytes() == self.id)
        };
        let current = target.current(&change)?.filter(is_made).ok_or(NO_SUCH_UPLOAD)?;
        // The server may have been killed before its sync.
        change.end_unchanged()?.sync()?;
        Ok(current)
    }

    fn complete(&self, upload: &Upload, target: &Target) -> Result<Current, S3Error> {
        let _locked = upload.lock()?;
        let mut recorded = BTreeMap::new();
        for number in upload.numbers("part")? {
            recorded.extend(upload.part(number)?.map(|part| (number, part)));
        }
        let parts = self.choose(&recorded)?;
        let description = Description {
            properties: upload.plan.properties.clone(),
            sums: Some(self.sum(upload, &parts)?),
        };
        drop(target.begin(&self.conditions)?);
        let stored = match lies_in_place(&parts, &recorded) {
            _ if target.location.is_directory => {
                target.commit_directory(&self.conditions, description)?
            }
            true => target.commit(
                &self.conditions,
                &fill_gaps(upload, &parts, &recorded)?,
                Some(&upload.path(DATA)),
                description,
            )?,
            false => target.commit(
                &self.conditions,
                &join(upload, &parts, target)?,
                None,
                description,
            )?,
        };
        // The object is there. Whatever is left of the upload will expire.
        let _: Result<(), _> = upload.remove();
        Ok(stored)
    }

    fn choose<'a>(&self, recorded: &'a BTreeMap<u32, Part>) -> Result<Vec<&'a Part>, S3Error> {
        let mut named: Vec<(u32, &Element)> = Vec::new();
        for element in self.parts.all("Part") {
            let number = element
                .text_of("PartNumber")
                .and_then(|text| text.trim().parse().ok())
                .ok_or(MALFORMED)?;
            if named.last().is_some_and(|(last, _)| *last >= number) {
                return Err(S3Error::bad(
                    "InvalidPartOrder",
                    "The parts must be listed by their numbers, each once.",
                ));
            }
            named.push((number, element));
        }
        let find = |(number, element): (u32, &Element)| {
            let part = recorded.get(&number)?;
            let agrees = |algorithm: &Algorithm| {
                let own = part.checksum.as_ref().filter(|own| own.0 == *algorithm);
                own.zip(element.text_of(&algorithm.element()))
                    .is_none_or(|(own, given)| given.is_empty() || own.1 == given)
            };
            (element.text_of("ETag")?.trim().trim_matches('"') == part.etag
                && Algorithm::ALL.iter().all(agrees))
            .then_some(part)
        };
        let parts: Vec<_> =
            named.into_iter().map(find).collect::<Option<_>>().ok_or(INVALID_PART)?;
        let (_, others) = parts.split_last().ok_or(MALFORMED)?;
        if others.iter().any(|part| part.size < MIN_PART_BYTES) {
            return Err(S3Error::bad(
                "EntityTooSmall",
                "Every part but the last must have at least 5 MiB.",
            ));
        }
        match parts.iter().map(|part| part.size).sum::<u64>() {
            size if size > MAX_OBJECT_BYTES => {
                Err(S3Error::bad("EntityTooLarge", "An object has at most 5 TiB."))
            }
            size if self.size.is_some_and(|given| given != size) => Err(S3Error::bad(
                "InvalidRequest",
                "The parts do not add up to x-amz-mp-object-size.",
            )),
            _ => Ok(parts),
        }
    }

    fn sum(&self, upload: &Upload, parts: &[&Part]) -> Result<Sums, S3Error> {
        let mut md5 = Md5::new();
        let mut runs: Vec<(u64, u32)> = Vec::new();
        for part in parts {
            md5.update(hex::decode(&part.etag).map_err(|_| INVALID_PART)?);
            match runs.last_mut().filter(|(size, _)| *size == part.size) {
                Some((_, count)) => *count += 1,
                None => runs.push((part.size, 1)),
            }
        }
        let checksum = self.checksum_of(&upload.plan, parts)?;
        let of_parts = parts.iter().filter_map(|part| Some(part.checksum.as_ref()?.1.clone()));
        Ok(Sums {
            etag: format!("{}-{}", hex::encode(md5.finalize()), parts.len()),
            part_checksums: if checksum.is_some() { of_parts.collect() } else { Vec::new() },
            checksum,
            parts: runs,
            upload: Some(upload.id.clone()),
        })
    }

    /// The object's checksum, which must be the one that the order names.
    fn checksum_of(&self, plan: &Plan, parts: &[&Part]) -> Result<Option<Checksum>, S3Error> {
        let given = self.checksum.as_ref();
        let (algorithm, sums_whole) = match (plan.algorithm, given) {
            (Some(algorithm), _) => (algorithm, plan.sums_whole),
            (None, Some(Checksum(algorithm, value))) => {
                (*algorithm, algorithm.is_crc() && !value.contains('-'))
            }
            (None, None) => return Ok(None),
        };
        let sums: Option<Vec<_>> = parts
            .iter()
            .map(|part| Some((part.checksum.as_ref().filter(|own| own.0 == algorithm)?, part.size)))
            .collect();
        let found = sums.and_then(|sums| {
            if sums_whole {
                Checksum::combined(algorithm, &sums)
            } else {
                Checksum::composite(algorithm, &sums)
            }
        });
        let found = found.ok_or(S3Error::bad(
            "InvalidRequest",
            "The parts lack the checksums from which the object's would follow.",
        ))?;
        let is_right = |given: &Checksum| {
            *given == found || given.0 == algorithm && found.1.split('-').next() == Some(&given.1)
        };
        if given.is_none_or(is_right) { Ok(Some(found)) } else { Err(BAD_CHECKSUM) }
    }
}

/// Whether each acknowledged slot is a part of the object, and at its right offset. Only then can the rest be copied around
/// them with no harm to a later order, should this one fail.
fn lies_in_place(parts: &[&Part], recorded: &BTreeMap<u32, Part>) -> bool {
    let in_place =
        offsets(parts).filter(|(offset, part)| part.place == Place::Slot(*offset)).count();
    in_place == recorded.values().filter(|part| matches!(part.place, Place::Slot(_))).count()
}

/// Ends the attempts that are under way in slots, and copies the parts with files of their own to their places.
fn fill_gaps(
    upload: &Upload,
    parts: &[&Part],
    recorded: &BTreeMap<u32, Part>,
) -> Result<File, S3Error> {
    for number in upload.numbers(CLAIM)? {
        if !matches!(recorded.get(&number), Some(Part { place: Place::Slot(_), .. })) {
            fs::remove_file(upload.path(&format!("{CLAIM}.{number}"))).map_err(failure)?;
        }
    }
    let mut data = File::options().write(true).open(upload.path(DATA)).map_err(failure)?;
    for (offset, part) in offsets(parts) {
        if let Place::File(name) = &part.place {
            let mut draft = Draft::at(data, offset);
            draft.copy(&File::open(upload.path(name)).map_err(failure)?, 0..part.size)?;
            data = draft.file;
        }
    }
    data.set_len(parts.iter().map(|part| part.size).sum()).map_err(failure)?;
    Ok(data)
}

/// Copies all parts to a new file.
fn join(upload: &Upload, parts: &[&Part], target: &Target) -> Result<File, S3Error> {
    let mut draft = target.destination.draft(None)?;
    for part in parts {
        let (name, start) = match &part.place {
            Place::Slot(offset) => (DATA, *offset),
            Place::File(name) => (name.as_str(), 0),
        };
        draft.copy(&File::open(upload.path(name)).map_err(failure)?, start..start + part.size)?;
    }
    Ok(draft.file)
}

fn offsets<'a>(parts: &'a [&Part]) -> impl Iterator<Item = (u64, &'a Part)> {
    parts.iter().scan(0, |end, part| Some((std::mem::replace(end, *end + part.size), *part)))
}
