//! Decides the response to one request for the buckets, a listing or an object.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use spiral_http_core::conditions::iso_date;
use spiral_http_core::files::{self, Found, at_home, path_of};
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::target::{parameter, parameters};
use spiral_http_core::{content, etag, headers, media_types};

use crate::address::{Address, names_in};
use crate::buckets::{Bucket, Buckets, Caller};
use crate::error::{NO_SUCH_BUCKET, NO_SUCH_KEY, S3Error};
use crate::xml::Document;
use crate::{list, signature};

/// What clients are told. A signature may name any region.
const REGION: &str = "us-east-1";
/// The parameters that ask for something else than a listing or a file's bytes, which must not pass for the answer.
const OTHER_OPERATIONS: &str = "accelerate acl analytics attributes cors encryption intelligent-tiering inventory \
    legal-hold lifecycle logging metrics notification object-lock ownershipControls policy policyStatus \
    publicAccessBlock replication requestPayment retention session tagging torrent uploadId uploads versioning \
    versions website";
/// The fields that a signed request may choose, each by the parameter `response-` and its name in lower case.
const OVERRIDES: [&str; 5] =
    ["Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Expires"];

/// Answers a GET or a HEAD.
pub async fn respond(buckets: &Buckets, peer: IpAddr, request: &Request) -> Response {
    let response = answer(buckets, peer, request).await.unwrap_or_else(Response::from);
    finish(buckets, request, response)
}

/// An error in S3's form, with the headers of the request's bucket.
pub fn refuse(buckets: &Buckets, request: &Request, failure: Failure) -> Response {
    finish(buckets, request, S3Error::from(failure).into())
}

/// The answer to a CORS preflight, if the request is one that its bucket takes.
pub fn preflight(buckets: &Buckets, request: &Request) -> Option<Response> {
    let bucket = buckets.get(&Address::of(request, buckets).ok()?.bucket)?;
    Some(finish(buckets, request, headers::preflight(&bucket.site.export, request)?))
}

/// Adds the export's headers, and then those that the signer of a successful request has asked for.
fn finish(buckets: &Buckets, request: &Request, mut response: Response) -> Response {
    let Ok(address) = Address::of(request, buckets) else { return response };
    let Some(bucket) = buckets.get(&address.bucket) else { return response };
    let has_content = matches!(response.status, Status::OK | Status::PARTIAL_CONTENT);
    let has_content = has_content && response.metadata.is_some();
    let path = path_of(&names_in(&address.key).unwrap_or_default());
    response = headers::add(response, &bucket.site.export, &path, request);
    for name in OVERRIDES.iter().filter(|_| has_content) {
        if let Ok(Some(value)) = chosen_field(address.parts.query, name) {
            response = response.without(name).with(name, value);
        }
    }
    response.with("x-amz-bucket-region", REGION)
}

async fn answer(buckets: &Buckets, peer: IpAddr, request: &Request) -> Result<Response, S3Error> {
    let address = Address::of(request, buckets)?;
    let query = address.parts.query;
    let key =
        signature::verify(request, &address.parts, |id| buckets.secret(id), SystemTime::now())?;
    let caller = Caller { peer, key };
    if address.bucket.is_empty() {
        return list_buckets(buckets, &caller);
    }
    let bucket = buckets.get(&address.bucket).ok_or(NO_SUCH_BUCKET)?;
    bucket.admit(&caller)?;
    if parameters(query).any(|(name, _)| OTHER_OPERATIONS.split(' ').any(|other| other == name)) {
        let why = "This server only lists buckets and reads objects.";
        return Err((Status::NOT_IMPLEMENTED, why).into());
    }
    if !address.key.is_empty() {
        return get_object(bucket, &address, &caller, request).await;
    }
    if request.method == "HEAD" {
        return at_home(bucket.site.home_of(&[]), async { Ok(Response::new(Status::OK)) }).await;
    }
    if parameter(query, "location").is_some() {
        // An empty one stands for the region above.
        return Ok(Document::new("LocationConstraint").into_response(Status::OK));
    }
    if !bucket.has_key(&caller) && !bucket.site.export.listing {
        return Err((Status::FORBIDDEN, "This bucket is listed only for its keys.").into());
    }
    let listing = list::Listing::parse(query)?;
    let home = bucket.site.home_of(&listing.directory());
    let bucket = bucket.clone();
    at_home(home, home.budget.run(move || listing.page(&bucket))).await
}

fn list_buckets(buckets: &Buckets, caller: &Caller) -> Result<Response, S3Error> {
    let is_shown = |bucket: &&Arc<Bucket>| {
        bucket.admit(caller).is_ok() && (bucket.has_key(caller) || bucket.site.export.listing)
    };
    let shown: Vec<_> = buckets.iter().filter(is_shown).collect();
    if shown.is_empty() && caller.key.is_none() {
        return Err((Status::FORBIDDEN, "Listing the buckets needs a key.").into());
    }
    let mut document = Document::new("ListAllMyBucketsResult");
    document.group("Owner", |owner| owner.text("ID", "spiral"));
    document.group("Buckets", |list| {
        for bucket in shown {
            list.group("Bucket", |entry| {
                entry.text("Name", &bucket.name);
                entry.text("CreationDate", &iso_date(UNIX_EPOCH));
            });
        }
    });
    Ok(document.into_response(Status::OK))
}

async fn get_object(
    bucket: &Bucket,
    address: &Address<'_>,
    caller: &Caller,
    request: &Request,
) -> Result<Response, S3Error> {
    let query = address.parts.query;
    for (name, value) in parameters(query) {
        match name {
            "versionId" if value != b"null" => {
                return Err(S3Error(
                    Status::NOT_FOUND,
                    "NoSuchVersion",
                    "Objects have no versions here.",
                ));
            }
            "partNumber" if value != b"1" => {
                return Err(S3Error(
                    Status::RANGE_NOT_SATISFIABLE,
                    "InvalidPartNumber",
                    "Objects have one part here.",
                ));
            }
            _ if name.starts_with("response-") && !bucket.has_key(caller) => {
                return Err(S3Error::invalid(
                    "Only a signed request may choose the response's headers.",
                ));
            }
            _ => {}
        }
    }
    OVERRIDES.iter().try_for_each(|name| chosen_field(query, name).map(drop))?;
    let chosen_type = chosen_field(query, "Content-Type")?;
    let site = &bucket.site;
    let names = names_in(&address.key).ok_or(NO_SUCH_KEY)?;
    let home = site.home_of(&names);
    let send = async {
        let found = files::find(site, home, &path_of(&names), false).await?;
        let Found::File { file, metadata, path } = found else { return Err(NO_SUCH_KEY) };
        let export = &site.export;
        let own_type = media_types::of(&path, &export.types, &export.charset);
        let has_date = etag::has_date(&metadata);
        let content_type = chosen_type.as_deref().unwrap_or(&own_type);
        let size = metadata.len();
        Ok(match content::send(request, file, metadata, content_type, export.etag)? {
            response if response.status == Status::RANGE_NOT_SATISFIABLE => {
                let error =
                    S3Error(response.status, "InvalidRange", "No range lies inside the object.");
                Response::from(error).with("Content-Range", format_args!("bytes */{size}"))
            }
            response if has_date => response,
            // S3's clients count on the field, though such a date validates nothing.
            response => response.with("Last-Modified", HttpDate::from(UNIX_EPOCH)),
        })
    };
    at_home(home, send).await
}

fn chosen_field(query: &str, name: &str) -> Result<Option<String>, S3Error> {
    let value = parameter(query, &format!("response-{}", name.to_ascii_lowercase()));
    let check = |value| {
        let text = String::from_utf8(value).ok().filter(|text| !text.contains(char::is_control));
        text.ok_or(S3Error::invalid("A chosen header must be one line of UTF-8."))
    };
    value.map(check).transpose()
}
