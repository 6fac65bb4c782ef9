//! `CopyObject`, and the source that it has in common with `UploadPartCopy`.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use spiral_http_core::request::Fields;
use spiral_http_core::response::{Response, Status};
use spiral_http_core::writing::{UNMET, failure};
use spiral_sys::stamp::Stamp;

use crate::address::Location;
use crate::body::named_algorithm;
use crate::buckets::{Bucket, Buckets};
use crate::call::Call;
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::description::{Description, Sums, stand_in_for_md5};
use crate::error::{NO_SUCH_BUCKET, NO_SUCH_VERSION, S3Error};
use crate::object::{Object, date_of};
use crate::properties::Properties;
use crate::put::DIRECTORY_WITH_BYTES;
use crate::store::{Current, Target};
use crate::xml::Document;

pub const SOURCE_FIELD: &str = "x-amz-copy-source";
const READ_BYTES: usize = 512 << 10;
const SOURCE_CHANGED: S3Error = S3Error(
    Status::CONFLICT,
    "OperationAborted",
    "The source has changed while it was copied. Try again.",
);

/// An object that the caller may read, and that meets the request's conditions.
pub struct Source {
    pub object: Object,
    /// Whether it is the very object that is written.
    is_target: bool,
}

pub async fn copy_object(
    buckets: &Buckets,
    bucket: &Arc<Bucket>,
    location: Location,
    call: &Call<'_>,
) -> Result<Response, S3Error> {
    let replaces = |name| match call.field(name).as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(S3Error::invalid("A directive is COPY or REPLACE.")),
    };
    let (replaces_fields, replaces_tags) =
        (replaces("x-amz-metadata-directive")?, replaces("x-amz-tagging-directive")?);
    let given = Properties::of(call)?;
    let algorithm = named_algorithm(call)?;
    let source = Source::open(buckets, call).await?;
    if source.is_target && !replaces_fields && !replaces_tags && algorithm.is_none() {
        return Err(S3Error::bad(
            "InvalidRequest",
            "A copy of an object onto itself must change its metadata.",
        ));
    }
    let own = source.object.description.properties.clone();
    let properties = Properties {
        fields: if replaces_fields { given.fields } else { own.fields },
        tags: if replaces_tags { given.tags } else { own.tags },
    };
    properties.check()?;
    let budget = bucket.site.home_of(&location.names).budget.clone();
    let bucket = bucket.clone();
    let conditions = call.request.fields.clone();
    let copy = move || {
        let description = Description { properties, sums: source.sums(algorithm)? };
        source.copy_to(&Target::open(&bucket, location)?, &conditions, description)
    };
    let stored = budget.run(copy).await?;
    let mut document = Document::new("CopyObjectResult");
    document.text("ETag", &stored.etag);
    document.text("LastModified", &date_of(&stored.metadata));
    if let Some(checksum) = stored.description.checksum() {
        checksum.write(&mut document);
        document.text("ChecksumType", checksum.kind());
    }
    Ok(document.into_response(Status::OK))
}

impl Source {
    pub async fn open(buckets: &Buckets, call: &Call<'_>) -> Result<Self, S3Error> {
        let field = call.field(SOURCE_FIELD).unwrap_or_default();
        let (path, version) = field.split_once("?versionId=").unwrap_or((&field, "null"));
        let path: Vec<u8> = percent_decode_str(path).collect();
        let mut names = path.strip_prefix(b"/").unwrap_or(&path).splitn(2, |byte| *byte == b'/');
        let (Some(name), Some(key @ [_, ..])) = (names.next(), names.next()) else {
            return Err(S3Error::invalid("x-amz-copy-source must be a bucket, a slash and a key."));
        };
        let bucket = buckets.find(name).await?.ok_or(NO_SUCH_BUCKET)?;
        bucket.admit(call.caller)?;
        if version != "null" {
            return Err(NO_SUCH_VERSION);
        }
        let object = Object::open(&bucket.site, key).await?;
        let condition = |name| call.field(&format!("{SOURCE_FIELD}-{name}"));
        let mut conditions = Fields::default();
        conditions.if_match = condition("if-match");
        conditions.if_none_match = condition("if-none-match");
        conditions.if_modified_since = condition("if-modified-since");
        conditions.if_unmodified_since = condition("if-unmodified-since");
        if object.validators().check(&conditions).is_some() {
            return Err(UNMET.into());
        }
        Ok(Self { object, is_target: name == call.address.bucket && key == call.address.key })
    }

    /// Reads a range, and returns its checksum. It may block.
    pub fn checksum(&self, algorithm: Algorithm, range: Range<u64>) -> Result<Checksum, S3Error> {
        let mut hasher = Hasher::new(algorithm);
        let mut buffer = vec![0; READ_BYTES];
        for start in range.clone().step_by(READ_BYTES) {
            let bytes = &mut buffer
                [..usize::try_from(range.end - start).unwrap_or(usize::MAX).min(READ_BYTES)];
            let read = self.object.file.read_exact_at(bytes, start);
            self.require_unchanged().and(read.map_err(|error| failure(error).into()))?;
            hasher.update(bytes);
        }
        Ok(hasher.finish())
    }

    /// Fails if another program has written to the source since it was opened. To replace or delete it does no harm.
    pub fn require_unchanged(&self) -> Result<(), S3Error> {
        let then = &self.object.metadata;
        let now = self.object.file.metadata().map_err(failure)?;
        let is_same =
            then.is_dir() || (then.len(), then.modified().ok()) == (now.len(), now.modified().ok());
        is_same.then_some(()).ok_or(SOURCE_CHANGED)
    }

    /// The sums of a copy. Its bytes are read only for a checksum that the source lacks.
    fn sums(&self, algorithm: Option<Algorithm>) -> Result<Option<Sums>, S3Error> {
        let Object { description, etag, .. } = &self.object;
        let sums = description.sums.clone().map(|sums| Sums { upload: None, ..sums });
        let Some(algorithm) =
            algorithm.filter(|wanted| description.checksum().is_none_or(|own| own.0 != *wanted))
        else {
            return Ok(sums);
        };
        let sums = sums.unwrap_or_else(|| Sums {
            etag: format!("{}-1", stand_in_for_md5(etag)),
            ..Sums::default()
        });
        let checksum = Some(self.checksum(algorithm, 0..self.object.size())?);
        Ok(Some(Sums { checksum, part_checksums: Vec::new(), ..sums }))
    }

    fn copy_to(
        &self,
        target: &Target,
        conditions: &Fields,
        description: Description,
    ) -> Result<Current, S3Error> {
        let Object { file, metadata, .. } = &self.object;
        let size = self.object.size();
        if target.location.is_directory {
            return if size == 0 {
                target.commit_directory(conditions, description)
            } else {
                Err(DIRECTORY_WITH_BYTES)
            };
        }
        // Tools set an object's metadata in this way, which need not cost a copy of its bytes.
        if self.is_target {
            let amended = target.amend(|current| {
                (Stamp::of(&current.metadata) == Stamp::of(metadata))
                    .then_some(())
                    .ok_or(SOURCE_CHANGED)?;
                current.validators().allows_write(conditions).then_some(()).ok_or(UNMET)?;
                current.description = description.clone();
                Ok(())
            });
            // The key may be a link, or its file another user's.
            if !matches!(amended, Err(S3Error(Status::CONFLICT | Status::FORBIDDEN, ..))) {
                return amended;
            }
        }
        let mut draft = target.destination.draft(None)?;
        draft.copy(file, 0..size)?;
        self.require_unchanged()?;
        target.commit(conditions, &draft.file, None, description)
    }
}
