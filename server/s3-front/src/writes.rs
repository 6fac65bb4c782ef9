//! Gives each PUT, POST and DELETE to its operation, once its key's right is known.

use std::sync::Arc;

use spiral_http_core::files::at_home;
use spiral_http_core::incoming::Incoming;
use spiral_http_core::response::Response;

use crate::address::Location;
use crate::buckets::{Bucket, Buckets};
use crate::call::Call;
use crate::copy::{self, SOURCE_FIELD};
use crate::declined::{self, NO_SUCH_OPERATION};
use crate::error::{NO_SUCH_BUCKET, S3Error};
use crate::{delete, multipart, put, service, tagging};

pub async fn answer(
    buckets: &Buckets,
    bucket: Option<&Arc<Bucket>>,
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    let key = &call.address.key;
    let names = call.operation_names();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let method = call.request.method.as_str();
    if method == "PUT" && key.is_empty() && names.is_empty() {
        return service::create_bucket(buckets, bucket, call, content).await;
    }
    let bucket = bucket.ok_or(NO_SUCH_BUCKET)?;
    bucket.admit(call.caller)?;
    match (method, &names[..]) {
        _ if !key.is_empty() => {
            at_home(bucket.home_of(key), write_object(buckets, bucket, &names, call, content)).await
        }
        ("POST", ["delete"]) => delete::delete_objects(bucket, call, content).await,
        ("DELETE", []) => service::delete_bucket(buckets, bucket, call).await,
        _ => Err(NO_SUCH_OPERATION),
    }
}

async fn write_object(
    buckets: &Buckets,
    bucket: &Arc<Bucket>,
    names: &[&str],
    call: &Call<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, S3Error> {
    bucket.require_right_to(call.caller, &call.address.key)?;
    declined::check_write(call)?;
    let location = || Location::to_write(&call.address.key);
    let is_copy = call.field(SOURCE_FIELD).is_some();
    match (call.request.method.as_str(), names) {
        ("PUT", []) if is_copy => copy::copy_object(buckets, bucket, location()?, call).await,
        ("PUT", []) => put::put_object(bucket, location()?, call, content).await,
        ("PUT", ["partNumber", "uploadId"]) if is_copy => {
            multipart::copy_part(buckets, bucket, location()?, call).await
        }
        ("PUT", ["partNumber", "uploadId"]) => {
            multipart::upload_part(bucket, location()?, call, content).await
        }
        ("PUT", ["tagging"] | ["tagging", "versionId"]) => {
            tagging::put(bucket, location()?, call, content).await
        }
        ("POST", ["uploads"]) => multipart::create(buckets, bucket, location()?, call).await,
        ("POST", ["uploadId"]) => multipart::complete(bucket, location()?, call, content).await,
        ("DELETE", [] | ["versionId"]) => delete::delete_object(bucket, call).await,
        ("DELETE", ["uploadId"]) => multipart::abort(bucket, location()?, call).await,
        ("DELETE", ["tagging"] | ["tagging", "versionId"]) => {
            tagging::delete(bucket, location()?, call).await
        }
        _ => Err(NO_SUCH_OPERATION),
    }
}
