//! Decodes a request's body, and checks it against all that its client has said of it. No I/O.
//!
//! A body is the bytes themselves, signed or not, or is in `aws-chunked`, with a signature for each chunk or a checksum at
//! the end or both. Bytes are passed on before they are known to be right, so they count only once [`Decoder::finish`] agrees.

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use spiral_http_core::chunks::{Chunks, Event};
use spiral_http_core::response::Status;

use crate::call::{Call, number};
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::error::S3Error;
use crate::signature::Chain;

const CHECKSUM_PREFIX: &str = "x-amz-checksum-";
const INCOMPLETE: S3Error = S3Error::bad(
    "IncompleteBody",
    "The body does not have the length or the trailer that its head names.",
);
const UNKNOWN_ALGORITHM: S3Error = S3Error::bad(
    "InvalidRequest",
    "A body has one checksum: CRC32, CRC32C, CRC64NVME, SHA1 or SHA256.",
);
pub const BAD_CHECKSUM: S3Error =
    S3Error::bad("BadDigest", "The bytes do not match their checksum.");

/// What a request's head says of its body.
#[derive(Default)]
pub struct Promise {
    pub form: Form,
    /// The length without any chunks' framing.
    pub len: Option<u64>,
    pub md5: Option<[u8; 16]>,
    /// The checksum to work out, and the value that it must have.
    pub algorithm: Option<Algorithm>,
    pub checksum: Option<String>,
    /// Whether that value comes after the last chunk.
    pub has_trailer: bool,
}

#[derive(Default)]
pub enum Form {
    #[default]
    Unsigned,
    /// With its SHA-256.
    Signed([u8; 32]),
    Chunks,
    SignedChunks(Chain),
}

/// The most bytes that a body may have, and the error for one with more.
pub type Limit = (u64, S3Error);

pub struct Decoder {
    promise: Promise,
    limit: Limit,
    chunks: Chunks,
    /// The signature that the chunk under way must have.
    chunk_signature: Option<String>,
    /// The trailer's checksum as it is signed, until its signature has come.
    unsigned_trailer: Option<String>,
    len: u64,
    md5: Md5,
    /// Of the whole body, or of the chunk under way.
    sha256: Context,
    hasher: Option<Hasher>,
}

/// A body that is whole and right.
pub struct Received {
    pub len: u64,
    /// In hex.
    pub md5: String,
    pub checksum: Option<Checksum>,
}

impl Promise {
    /// `framed_len` is the length of the content, if HTTP's framing tells it.
    pub fn of(call: &Call<'_>, framed_len: Option<u64>) -> Result<Self, S3Error> {
        let mut promise = Self::without_checksum(call, framed_len)?;
        let in_head = checksum_in_head(call)?;
        let in_trailer = call
            .field("x-amz-trailer")
            .map(|name| algorithm_of(&name.to_ascii_lowercase()))
            .transpose()?;
        if in_trailer.is_some() && (in_head.is_some() || !promise.form.has_chunks()) {
            return Err(S3Error::bad(
                "InvalidRequest",
                "A checksum is in the head, or in the trailer of aws-chunked.",
            ));
        }
        promise.has_trailer = in_trailer.is_some();
        promise.algorithm =
            in_head.as_ref().map(|checksum| checksum.0).or(in_trailer).or(named_algorithm(call)?);
        promise.checksum = in_head.map(|checksum| checksum.1);
        Ok(promise)
    }

    /// The same for a request whose checksum is that of something else.
    pub fn without_checksum(call: &Call<'_>, framed_len: Option<u64>) -> Result<Self, S3Error> {
        let form = Form::of(call)?;
        let len = match form.has_chunks() {
            true => number(
                call.field("x-amz-decoded-content-length"),
                "x-amz-decoded-content-length must be a number.",
            )?,
            false => framed_len,
        };
        let decode = |text: String| {
            let md5 = BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
            md5.ok_or(S3Error::bad("InvalidDigest", "Content-MD5 is not an MD5 sum in base64."))
        };
        Ok(Self {
            form,
            len,
            md5: call.field("content-md5").map(decode).transpose()?,
            ..Self::default()
        })
    }
}

impl Form {
    fn of(call: &Call<'_>) -> Result<Self, S3Error> {
        let chain = call.signed.map(|signed| &signed.chain);
        let is_chunked =
            call.field("content-encoding").is_some_and(|codings| codings.contains("aws-chunked"));
        match (call.field("x-amz-content-sha256").as_deref(), chain) {
            (Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER"), _) => Ok(Self::Chunks),
            (
                Some(
                    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
                    | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
                ),
                Some(chain),
            ) => Ok(Self::SignedChunks(chain.clone())),
            // Its framing would otherwise be stored as the object's bytes.
            _ if is_chunked && call.field("x-amz-decoded-content-length").is_some() => {
                Err(S3Error::invalid(
                    "With aws-chunked, x-amz-content-sha256 must name its kind of streaming.",
                ))
            }
            (Some("UNSIGNED-PAYLOAD"), _) => Ok(Self::Unsigned),
            (None, _) if call.signed.is_none_or(|signed| signed.is_presigned) => Ok(Self::Unsigned),
            // Such a signature is that of a request with no body.
            (None, _) => Ok(Self::Signed(
                Context::new(&SHA256).finish().as_ref().try_into().expect("it has 32 bytes"),
            )),
            (Some(text), _) => {
                let sum = hex::decode(text).ok().and_then(|bytes| bytes.try_into().ok());
                sum.map(Self::Signed).ok_or(S3Error::invalid(
                    "x-amz-content-sha256 is neither a SHA-256 nor a known kind of body.",
                ))
            }
        }
    }

    fn has_chunks(&self) -> bool {
        matches!(self, Self::Chunks | Self::SignedChunks(_))
    }
}

impl Decoder {
    pub fn new(promise: Promise, limit: Limit) -> Result<Self, S3Error> {
        if promise.len.is_some_and(|len| len > limit.0) {
            return Err(limit.1);
        }
        Ok(Self {
            hasher: promise.algorithm.map(Hasher::new),
            promise,
            limit,
            chunks: Chunks::lenient(),
            chunk_signature: None,
            unsigned_trailer: None,
            len: 0,
            md5: Md5::new(),
            sha256: Context::new(&SHA256),
        })
    }

    /// Gives `out` the bytes that are in `input`, and never more in all than were promised.
    pub fn feed(
        &mut self,
        mut input: &[u8],
        mut out: impl FnMut(&[u8]) -> Result<(), S3Error>,
    ) -> Result<(), S3Error> {
        if !self.promise.form.has_chunks() {
            self.count(input)?;
            return out(input);
        }
        while let Some(event) = self.chunks.next(&mut input)? {
            match event {
                Event::Chunk { len, extension } => {
                    self.end_chunk()?;
                    self.chunk_signature =
                        Some(extension.strip_prefix("chunk-signature=").unwrap_or_default().into());
                    if len == 0 {
                        self.end_chunk()?;
                    }
                }
                Event::Data(data) => {
                    self.count(data)?;
                    out(data)?;
                }
                Event::Trailer(line) => self.take_trailer(&line)?,
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Received, S3Error> {
        let Promise { form, len, md5, checksum, has_trailer, .. } = self.promise;
        if form.has_chunks() && !self.chunks.may_end()
            || len.is_some_and(|len| len != self.len)
            || has_trailer && checksum.is_none()
            || self.unsigned_trailer.is_some()
        {
            return Err(INCOMPLETE);
        }
        if matches!(form, Form::Signed(sum) if sum != self.sha256.finish().as_ref()) {
            return Err(S3Error::bad(
                "XAmzContentSHA256Mismatch",
                "The body does not match x-amz-content-sha256.",
            ));
        }
        let found_md5: [u8; 16] = self.md5.finalize().into();
        if md5.is_some_and(|md5| md5 != found_md5) {
            return Err(S3Error::bad("BadDigest", "The body does not match Content-MD5."));
        }
        let found = self.hasher.map(Hasher::finish);
        if checksum.is_some_and(|checksum| found.as_ref().is_none_or(|found| found.1 != checksum)) {
            return Err(BAD_CHECKSUM);
        }
        Ok(Received { len: self.len, md5: hex::encode(found_md5), checksum: found })
    }

    fn count(&mut self, bytes: &[u8]) -> Result<(), S3Error> {
        self.len += bytes.len() as u64;
        if self.promise.len.is_some_and(|len| self.len > len) {
            return Err(INCOMPLETE);
        } else if self.len > self.limit.0 {
            return Err(self.limit.1);
        }
        self.md5.update(bytes);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(bytes);
        }
        if matches!(self.promise.form, Form::Signed(_) | Form::SignedChunks(_)) {
            self.sha256.update(bytes);
        }
        Ok(())
    }

    fn end_chunk(&mut self) -> Result<(), S3Error> {
        match (&mut self.promise.form, self.chunk_signature.take()) {
            (Form::SignedChunks(chain), Some(signature)) => {
                let sum = std::mem::replace(&mut self.sha256, Context::new(&SHA256)).finish();
                require_signed(chain.accepts_chunk(sum.as_ref(), &signature))
            }
            _ => Ok(()),
        }
    }

    fn take_trailer(&mut self, line: &str) -> Result<(), S3Error> {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        let (name, value) = (name.to_ascii_lowercase(), value.trim());
        let Promise { form, algorithm, checksum, has_trailer, .. } = &mut self.promise;
        match (form, self.unsigned_trailer.take()) {
            (_, waiting) if line.is_empty() => self.unsigned_trailer = waiting,
            (Form::SignedChunks(chain), Some(trailer)) if name == "x-amz-trailer-signature" => {
                require_signed(chain.accepts_trailer(&trailer, value))?;
            }
            (form, _)
                if *has_trailer
                    && checksum.is_none()
                    && algorithm.is_some_and(|its| its.field() == name) =>
            {
                *checksum = Some(value.into());
                self.unsigned_trailer =
                    matches!(form, Form::SignedChunks(_)).then(|| format!("{name}:{value}\n"));
            }
            _ => {
                return Err(S3Error::bad(
                    "MalformedTrailerError",
                    "The trailer has another field than x-amz-trailer names.",
                ));
            }
        }
        Ok(())
    }
}

/// The checksum that a request has in a field of its head.
pub fn checksum_in_head(call: &Call<'_>) -> Result<Option<Checksum>, S3Error> {
    let is_sum = |name: &str| {
        name.strip_prefix(CHECKSUM_PREFIX)
            .is_some_and(|rest| !matches!(rest, "algorithm" | "mode" | "type"))
    };
    let mut sums = call.fields().filter(|(name, _)| is_sum(name));
    match (sums.next(), sums.next()) {
        (None, _) => Ok(None),
        (Some((name, value)), None) => Ok(Some(Checksum(algorithm_of(&name)?, value.into()))),
        _ => Err(UNKNOWN_ALGORITHM),
    }
}

/// The algorithm of the checksum that a request asks the server to work out.
pub fn named_algorithm(call: &Call<'_>) -> Result<Option<Algorithm>, S3Error> {
    let name = call
        .field("x-amz-checksum-algorithm")
        .or_else(|| call.field("x-amz-sdk-checksum-algorithm"));
    name.map(|name| Algorithm::named(&name).ok_or(UNKNOWN_ALGORITHM)).transpose()
}

fn algorithm_of(field: &str) -> Result<Algorithm, S3Error> {
    field.strip_prefix(CHECKSUM_PREFIX).and_then(Algorithm::named).ok_or(UNKNOWN_ALGORITHM)
}

fn require_signed(is_signed: bool) -> Result<(), S3Error> {
    let why = "A chunk's signature does not fit its bytes and the key.";
    is_signed.then_some(()).ok_or(S3Error(Status::FORBIDDEN, "SignatureDoesNotMatch", why))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    /// These are the example in "Signature calculations for trailing headers", in Amazon's reference of S3's API.
    const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
    const TIME: Duration = Duration::from_secs(1_369_353_600);
    const SEED: &str = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
    const CHUNKS: [(usize, &str); 3] = [
        (65_536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2"),
        (1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7"),
        (0, "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992"),
    ];
    const CHECKSUM: &str = "x-amz-checksum-crc32c:sOO8/Q==\r\n";
    const SIGNATURE: &str = "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";

    fn body(chunks: &[(usize, &str)], trailer: &str) -> String {
        let chunk = |&(len, signature): &(usize, &str)| {
            let end = if len > 0 { "\r\n" } else { "" };
            format!("{len:x};chunk-signature={signature}\r\n{}{end}", "a".repeat(len))
        };
        chunks.iter().map(chunk).collect::<String>() + trailer + "\r\n"
    }

    /// Returns the length, or the error's code.
    fn decode(body: &str, has_trailer: bool) -> Result<u64, &'static str> {
        let form = Form::SignedChunks(Chain::new(SECRET, UNIX_EPOCH + TIME, "us-east-1", SEED));
        let algorithm = Some(Algorithm::Crc32c);
        let promise = Promise { form, has_trailer, algorithm, ..Promise::default() };
        let mut decoder = Decoder::new(promise, (u64::MAX, INCOMPLETE)).unwrap();
        let fed =
            body.as_bytes().chunks(1000).try_for_each(|piece| decoder.feed(piece, |_| Ok(())));
        fed.and_then(|()| decoder.finish()).map(|received| received.len).map_err(|error| error.1)
    }

    #[test]
    fn signed_chunks_count_only_if_all_are_there_in_their_order_and_unchanged() {
        const UNSIGNED: Result<u64, &str> = Err("SignatureDoesNotMatch");
        let [first, second, last] = CHUNKS;
        let whole = body(&CHUNKS, &[CHECKSUM, SIGNATURE].concat());
        assert_eq!(decode(&whole, true), Ok(66_560));
        assert_eq!(decode(&body(&CHUNKS, ""), false), Ok(66_560));

        assert_eq!(decode(&whole.replacen("aaaa", "aaab", 1), true), UNSIGNED);
        assert_eq!(decode(&whole.replace("sOO8", "sOO9"), true), UNSIGNED);
        assert_eq!(decode(&body(&[second, first, last], ""), false), UNSIGNED);
        assert_eq!(decode(&body(&[first, last], ""), false), UNSIGNED);
        assert_eq!(decode(body(&[first], "").trim_end(), false), Err("IncompleteBody"));
        assert_eq!(decode(&body(&CHUNKS, CHECKSUM), true), Err("IncompleteBody"));
    }
}
