//! Checks a request's signature, gives it to its operation, and adds the fields that every response has.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{SystemTime, UNIX_EPOCH};

use spiral_http_core::files::{at_home, path_of};
use spiral_http_core::headers;
use spiral_http_core::incoming::Incoming;
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_run_dir::traffic::Account;

use crate::address::{Address, names_in};
use crate::buckets::{Bucket, Buckets, Caller};
use crate::call::Call;
use crate::error::{NO_SUCH_BUCKET, S3Error};
use crate::properties::STANDARD_FIELDS;
use crate::service::{self, REGION};
use crate::xml::Document;
use crate::{declined, get, list, multipart, signature, tagging, writes};

pub async fn respond(
    buckets: &Buckets,
    peer: IpAddr,
    request: &Request,
    content: &mut dyn Incoming,
) -> Response {
    let id = next_request_id();
    let mut account = Account::default();
    let response = answer(buckets, peer, request, &id, content, &mut account).await;
    let mut response = response.unwrap_or_else(|error| error.into_response(&id, &[]));
    response.account = Some(account);
    finish(buckets, request, &id, response)
}

/// An error in S3's form, with the headers of the request's bucket.
pub fn refuse(buckets: &Buckets, request: &Request, failure: Failure) -> Response {
    let id = next_request_id();
    finish(buckets, request, &id, S3Error::from(failure).into_response(&id, &[]))
}

/// The answer to a CORS preflight, if the request is one that its bucket takes.
pub fn preflight(buckets: &Buckets, request: &Request) -> Option<Response> {
    let export = buckets.export_of(&Address::of(request, buckets).ok()?.bucket)?;
    Some(finish(buckets, request, &next_request_id(), headers::preflight(export, request)?))
}

fn next_request_id() -> String {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| {
        let started = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        AtomicU64::new(started.try_into().unwrap_or_default())
    });
    format!("{:016X}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Adds the export's headers, and then those that the signer of a successful request has asked for.
fn finish(buckets: &Buckets, request: &Request, id: &str, response: Response) -> Response {
    let mut response = response.with("x-amz-request-id", id);
    let Ok(address) = Address::of(request, buckets) else { return response };
    let Some(export) = buckets.export_of(&address.bucket) else { return response };
    let has_content = matches!(response.status, Status::OK | Status::PARTIAL_CONTENT);
    let has_content = has_content && response.metadata.is_some();
    let path = path_of(&names_in(&address.key).unwrap_or_default());
    response = headers::add(response, export, &path, request);
    for name in STANDARD_FIELDS.iter().filter(|_| has_content) {
        if let Ok(Some(value)) = get::chosen_field(address.parts.query, name) {
            response = response.without(name).with(name, value);
        }
    }
    response.with("x-amz-bucket-region", REGION)
}

/// Fills in the `account` as its parts become known.
async fn answer(
    buckets: &Buckets,
    peer: IpAddr,
    request: &Request,
    id: &str,
    content: &mut dyn Incoming,
    account: &mut Account,
) -> Result<Response, S3Error> {
    let address = Address::of(request, buckets)?;
    let signed =
        signature::verify(request, &address.parts, |id| buckets.secret(id), SystemTime::now())?;
    let key = signed.as_ref().map(|signed| signed.id.clone());
    account.key = key.clone().unwrap_or_default();
    let call = Call {
        id,
        request,
        address: &address,
        caller: &Caller { peer, key },
        signed: signed.as_ref(),
    };
    if address.bucket.is_empty() {
        return if request.is_read() {
            service::list_buckets(buckets, &call).await
        } else {
            Err(declined::NO_SUCH_OPERATION)
        };
    }
    let bucket = buckets.find(&address.bucket).await?;
    account.bucket = bucket.as_ref().map(|bucket| bucket.name.clone()).unwrap_or_default();
    if !request.is_read() {
        return Box::pin(writes::answer(buckets, bucket.as_ref(), &call, content)).await;
    }
    let bucket = &bucket.ok_or(NO_SUCH_BUCKET)?;
    bucket.admit(call.caller)?;
    if address.key.is_empty() {
        read_bucket(bucket, &call).await
    } else {
        read_object(bucket, &call).await
    }
}

async fn read_object(bucket: &Arc<Bucket>, call: &Call<'_>) -> Result<Response, S3Error> {
    if call.has_parameter("attributes") {
        get::get_attributes(bucket, call).await
    } else if call.has_parameter("tagging") {
        tagging::get(bucket, call).await
    } else if call.has_parameter("uploadId") {
        multipart::list_parts(bucket, call).await
    } else if let Some(answer) = declined::answer_read(call) {
        answer
    } else {
        get::get_object(bucket, call).await
    }
}

async fn read_bucket(bucket: &Arc<Bucket>, call: &Call<'_>) -> Result<Response, S3Error> {
    if call.has_parameter("uploads") {
        return multipart::list_uploads(bucket, call).await;
    } else if let Some(answer) = declined::answer_read(call) {
        return answer;
    }
    if call.request.method == "HEAD" {
        return at_home(bucket.site.home_of(&[]), async { Ok(Response::new(Status::OK)) }).await;
    }
    if call.has_parameter("location") {
        // An empty one stands for the region that clients are told.
        return Ok(Document::new("LocationConstraint").into_response(Status::OK));
    }
    if !bucket.has_key(call.caller) && !bucket.site.export.listing {
        return Err(S3Error::denied("This bucket is listed only for its keys."));
    }
    let listing = list::Listing::parse(call)?;
    let home = bucket.site.home_of(&listing.directory());
    let bucket = bucket.clone();
    at_home(home, home.budget.run(move || listing.page(&bucket))).await
}
