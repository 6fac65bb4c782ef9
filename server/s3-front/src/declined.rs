//! The features of S3 that this server lacks. Clients that look for one are told that the bucket does not use it, and those
//! that ask for one are refused.

use spiral_http_core::response::{Response, Status};
use spiral_http_core::target::parameters;

use crate::call::{Call, OWN_PREFIX};
use crate::error::S3Error;
use crate::xml::Document;

pub const NO_SUCH_OPERATION: S3Error =
    S3Error::not_implemented("This server does not have this operation.");
/// The parameters that ask for one of a bucket's settings, each with the error that says that there is none.
const ABSENT_SETTINGS: [(&str, &str); 10] = [
    ("cors", "NoSuchCORSConfiguration"),
    ("encryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ("lifecycle", "NoSuchLifecycleConfiguration"),
    ("object-lock", "ObjectLockConfigurationNotFoundError"),
    ("ownershipControls", "OwnershipControlsNotFoundError"),
    ("policy", "NoSuchBucketPolicy"),
    ("publicAccessBlock", "NoSuchPublicAccessBlockConfiguration"),
    ("replication", "ReplicationConfigurationNotFoundError"),
    ("tagging", "NoSuchTagSet"),
    ("website", "NoSuchWebsiteConfiguration"),
];
/// The further parameters that ask for something else than a listing or an object's bytes, which must not pass for the answer.
const OTHER_READS: &str = "accelerate acl analytics attributes intelligent-tiering inventory legal-hold logging metrics \
    notification policyStatus requestPayment retention session torrent uploadId uploads versioning";

/// The answer to a GET or HEAD that asks for something that there is none of.
pub fn answer_read(call: &Call<'_>) -> Option<Result<Response, S3Error>> {
    let is_of_bucket = call.address.key.is_empty();
    parameters(call.address.parts.query).find_map(|(name, _)| {
        let absent = ABSENT_SETTINGS.iter().find(|(setting, _)| *setting == name);
        match absent {
            Some((_, code)) if is_of_bucket => {
                Some(Err(S3Error(Status::NOT_FOUND, code, "Buckets have no such setting here.")))
            }
            None if is_of_bucket && name == "versioning" => {
                Some(Ok(Document::new("VersioningConfiguration").into_response(Status::OK)))
            }
            None if !OTHER_READS.split(' ').any(|other| other == name) => None,
            _ => Some(Err(NO_SUCH_OPERATION)),
        }
    })
}

/// Refuses a write that counts on what would not happen. A storage class is only a hint, and is let pass.
pub fn check_write(call: &Call<'_>) -> Result<(), S3Error> {
    for (name, value) in call.fields() {
        let Some(name) = name.strip_prefix(OWN_PREFIX) else { continue };
        if name.contains("server-side-encryption") {
            return Err(S3Error::not_implemented(
                "This server does not encrypt objects. Encrypt its nodes' disks.",
            ));
        } else if name.starts_with("grant-")
            || name == "acl" && !matches!(&*value, "" | "private" | "bucket-owner-full-control")
        {
            return Err(S3Error::bad(
                "AccessControlListNotSupported",
                "The server's configuration gives all rights, so there are no ACLs.",
            ));
        } else if name.starts_with("object-lock-")
            || name == "bucket-object-lock-enabled" && value.eq_ignore_ascii_case("true")
        {
            return Err(S3Error::not_implemented("This server has no object locks."));
        } else if matches!(
            name,
            "website-redirect-location" | "write-offset-bytes" | "rename-source"
        ) {
            return Err(NO_SUCH_OPERATION);
        }
    }
    Ok(())
}
