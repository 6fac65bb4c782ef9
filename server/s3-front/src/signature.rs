//! Checks Signature Version 4, in a header or in a presigned URL, by having AWS's own library sign the request again.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SignatureLocation, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::{SigningParams, calculate_signature, generate_signing_key};
use percent_encoding::{percent_decode_str, percent_encode};
use spiral_http_core::request::Request;
use spiral_http_core::response::Status;
use spiral_http_core::target::{Parts, RESERVED, RESERVED_IN_PATH, parameter, parameters};
use time::UtcDateTime;
use time::format_description::BorrowedFormatItem;
use time::macros::format_description;

use crate::call::OWN_PREFIX;
use crate::error::S3Error;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const TIME_FORM: &[BorrowedFormatItem<'_>] =
    format_description!("[year][month][day]T[hour][minute][second]Z");
/// So many of the names that a signature lists are looked for, which is more than a request may have.
const MAX_SIGNED_FIELDS: usize = 200;
/// Both are S3's own limits.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// The parameters of a presigned URL that the library adds by itself.
const ADDED: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];
const OLD_VERSION: S3Error = S3Error(
    Status::BAD_REQUEST,
    "InvalidRequest",
    "This server takes only AWS4-HMAC-SHA256. In boto3, set signature_version to s3v4.",
);

/// What a request says of its signature.
struct Claim {
    id: String,
    region: String,
    time: SystemTime,
    /// Only a presigned URL has one.
    lifetime: Option<Duration>,
    signed_headers: String,
    signature: String,
}

/// A request's valid signature.
pub struct Signed {
    /// The id of its key.
    pub id: String,
    pub is_presigned: bool,
    pub chain: Chain,
}

/// The signatures of a body's chunks. Each covers the one before it, and the first covers the request's.
#[derive(Clone)]
pub struct Chain {
    signing_key: Vec<u8>,
    /// The time and the scope, each on a line.
    context: String,
    last: String,
}

/// Returns `None` if the request is not signed at all.
pub fn verify<'a>(
    request: &Request,
    parts: &Parts<'_>,
    secret_of: impl FnOnce(&str) -> Option<&'a str>,
    now: SystemTime,
) -> Result<Option<Signed>, S3Error> {
    let Some(claim) = Claim::of(request, parts.query)? else { return Ok(None) };
    let denied = |code, sentence| S3Error(Status::FORBIDDEN, code, sentence);
    let secret = secret_of(&claim.id).ok_or(denied("InvalidAccessKeyId", "No key has this id."))?;
    // Most clients sign the path in its canonical spelling, and some sign it as they send it.
    let decoded: Vec<u8> = percent_decode_str(parts.path).collect();
    let canonical = percent_encode(&decoded, RESERVED_IN_PATH).to_string();
    let is_signed = |path: &str| {
        claim.expected(request, path, parts.query, secret).is_some_and(|expected| {
            verify_slices_are_equal(expected.as_bytes(), claim.signature.as_bytes()).is_ok()
        })
    };
    // The library would take what follows a `#` for a fragment, and an absolute target may name another bucket's host.
    let is_covered = !request.target.contains('#')
        && parts.authority.is_none_or(|authority| field(request, "host") == Some(authority));
    if !is_covered || !is_signed(&canonical) && !is_signed(parts.path) {
        return Err(denied(
            "SignatureDoesNotMatch",
            "The signature does not fit the request and the key.",
        ));
    }
    // Whoever has a link for one PUT could otherwise make it a copy of any object.
    let is_unsigned = |(name, _): &(String, String)| {
        name.starts_with(OWN_PREFIX)
            && name != "x-amz-content-sha256"
            && !claim.signed_headers.split(';').any(|its| its == name)
    };
    if !request.is_read() && request.fields.all.iter().any(is_unsigned) {
        return Err(S3Error::denied("A write must have all its x-amz- fields signed."));
    }
    match claim.lifetime {
        Some(lifetime) if now > claim.time + lifetime => {
            Err(denied("AccessDenied", "The request has expired."))
        }
        lifetime
            if claim.time > now + MAX_SKEW || lifetime.is_none() && now > claim.time + MAX_SKEW =>
        {
            Err(denied(
                "RequestTimeTooSkewed",
                "The client's clock is over 15 minutes from the server's.",
            ))
        }
        lifetime => {
            let chain = Chain::new(secret, claim.time, &claim.region, &claim.signature);
            Ok(Some(Signed { id: claim.id, is_presigned: lifetime.is_some(), chain }))
        }
    }
}

impl Chain {
    pub fn new(secret: &str, time: SystemTime, region: &str, seed: &str) -> Self {
        let moment = UtcDateTime::from(time)
            .format(TIME_FORM)
            .expect("the form has only what every time has");
        let day = moment.split('T').next().unwrap_or_default();
        Self {
            signing_key: generate_signing_key(secret, time, region, "s3").as_ref().into(),
            context: format!("{moment}\n{day}/{region}/s3/aws4_request"),
            last: seed.into(),
        }
    }

    /// Whether this is the signature of the next chunk, whose bytes have the SHA-256 `sum`.
    pub fn accepts_chunk(&mut self, sum: &[u8], signature: &str) -> bool {
        let sums = format!("{}\n{}", hex::encode(digest(&SHA256, b"")), hex::encode(sum));
        self.accepts("PAYLOAD", &sums, signature)
    }

    pub fn accepts_trailer(&mut self, trailer: &str, signature: &str) -> bool {
        self.accepts("TRAILER", &hex::encode(digest(&SHA256, trailer.as_bytes())), signature)
    }

    fn accepts(&mut self, kind: &str, sums: &str, signature: &str) -> bool {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{sums}", self.context, self.last);
        self.last = calculate_signature(&self.signing_key, text.as_bytes());
        verify_slices_are_equal(self.last.as_bytes(), signature.as_bytes()).is_ok()
    }
}

impl Claim {
    fn of(request: &Request, query: &str) -> Result<Option<Self>, S3Error> {
        let in_query =
            |name: &str| String::from_utf8(parameter(query, &format!("X-Amz-{name}"))?).ok();
        let (claim, code) = match (&request.fields.authorization, in_query("Algorithm")) {
            (None, None) if parameter(query, "AWSAccessKeyId").is_none() => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(S3Error::invalid("The request is signed in two ways."));
            }
            (None, Some(algorithm)) if algorithm == ALGORITHM => {
                let lifetime = in_query("Expires").and_then(|text| text.parse::<i64>().ok());
                let lifetime = lifetime.map(|seconds| seconds.max(0).cast_unsigned());
                let lifetime =
                    lifetime.map(Duration::from_secs).filter(|time| *time <= MAX_LIFETIME);
                let claim = Self::new(in_query, in_query("Date").as_deref(), lifetime);
                (claim.filter(|_| lifetime.is_some()), "AuthorizationQueryParametersError")
            }
            (Some(header), None) => {
                let list = header.strip_prefix(ALGORITHM).ok_or(OLD_VERSION)?;
                let in_header = |name: &str| {
                    let mut items = list.split(',').map(str::trim);
                    items.find_map(|item| Some(item.strip_prefix(name)?.strip_prefix('=')?.into()))
                };
                (
                    Self::new(in_header, field(request, "x-amz-date"), None),
                    "AuthorizationHeaderMalformed",
                )
            }
            _ => return Err(OLD_VERSION),
        };
        let why = "A signature needs a credential for s3, an X-Amz-Date, a signed host, and a life of at most 7 days.";
        claim.map(Some).ok_or(S3Error(Status::BAD_REQUEST, code, why))
    }

    fn new(
        part: impl Fn(&str) -> Option<String>,
        date: Option<&str>,
        lifetime: Option<Duration>,
    ) -> Option<Self> {
        let credential = part("Credential")?;
        let ["aws4_request", "s3", region, day, id] =
            credential.rsplitn(5, '/').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let date = date.filter(|date| date.split_once('T').is_some_and(|(its, _)| its == day))?;
        let time =
            UtcDateTime::parse(date, TIME_FORM).ok().filter(|time| time.unix_timestamp() >= 0)?;
        let has_host = |names: &String| names.split(';').any(|name| name == "host");
        Some(Self {
            id: id.into(),
            region: region.into(),
            time: time.into(),
            lifetime,
            signed_headers: part("SignedHeaders").filter(has_host)?,
            signature: part("Signature")?,
        })
    }

    fn expected(&self, request: &Request, path: &str, query: &str, secret: &str) -> Option<String> {
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.excluded_headers = None;
        settings.expires_in = self.lifetime;
        let body = match field(request, "x-amz-content-sha256") {
            _ if self.lifetime.is_some() => {
                settings.signature_location = SignatureLocation::QueryParams;
                SignableBody::UnsignedPayload
            }
            Some(digest) => SignableBody::Precomputed(digest.into()),
            None => SignableBody::empty(),
        };
        // Names count as they are spelled. Otherwise one could be signed here and overlooked elsewhere.
        let encode = |text: &[u8]| percent_encode(text, RESERVED).to_string();
        let own =
            parameters(query).filter(|(name, _)| self.lifetime.is_none() || !ADDED.contains(name));
        let own: Vec<_> = own
            .map(|(name, value)| format!("{}={}", encode(name.as_bytes()), encode(&value)))
            .collect();
        // The host that counts is the signed field's.
        let uri = format!("http://s3{path}?{}", own.join("&"));
        let fields = request.fields.all.iter().map(|(name, value)| (&**name, &**value));
        let signed =
            fields.filter(|(name, _)| self.signed_headers.split(';').any(|its| its == *name));
        // curl signs a field that it was told to leave out, as an empty one.
        let names = self.signed_headers.split(';').take(MAX_SIGNED_FIELDS);
        let absent = names.filter(|name| field(request, name).is_none());
        let signed = signed.chain(absent.map(|name| (name, "")));
        let identity = Credentials::new(&self.id, secret, None, None, "spiral").into();
        let params = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name("s3")
            .time(self.time)
            .settings(settings);
        let request = SignableRequest::new(&request.method, uri, signed, body).ok()?;
        Some(sign(request, &params.build().ok()?.into()).ok()?.signature().into())
    }
}

fn field<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.fields.all.iter().find(|(its, _)| its == name).map(|(_, value)| value.trim())
}
