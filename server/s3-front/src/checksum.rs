//! The checksums that clients may send with an object and ask for again.

use aws_lc_rs::digest::{self, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use spiral_http_core::response::Response;

use crate::xml::Document;

/// The names of its variants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64nvme,
    Sha1,
    Sha256,
}

/// A sum in base64. One that is made of its parts' sums has a dash and their number after it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Checksum(pub Algorithm, pub String);

pub struct Hasher(Algorithm, State);

enum State {
    Crc(Box<crc_fast::Digest>),
    Sha(digest::Context),
}

impl Algorithm {
    pub const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// The name of the field that has such a sum.
    pub fn field(self) -> String {
        format!("x-amz-checksum-{}", self.name().to_ascii_lowercase())
    }

    /// The same for XML.
    pub fn element(self) -> String {
        format!("Checksum{}", self.name())
    }

    /// Whether the sum of a whole object follows from those of its parts.
    pub fn is_crc(self) -> bool {
        self.crc().is_some()
    }

    fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

impl Checksum {
    /// The sum of the parts' sums.
    pub fn composite(algorithm: Algorithm, parts: &[(&Self, u64)]) -> Option<Self> {
        let mut hasher = Hasher::new(algorithm);
        for (part, _) in parts {
            hasher.update(&part.bytes()?);
        }
        Some(Self(algorithm, format!("{}-{}", hasher.finish().1, parts.len())))
    }

    /// The CRC of all the parts' bytes, from each part's CRC and length.
    pub fn combined(algorithm: Algorithm, parts: &[(&Self, u64)]) -> Option<Self> {
        let mut whole = 0;
        for (part, len) in parts {
            let crc = part.bytes()?.into_iter().fold(0, |crc, byte| crc << 8 | u64::from(byte));
            whole = crc_fast::checksum_combine(algorithm.crc()?, whole, crc, *len);
        }
        Some(Self::of_crc(algorithm, whole))
    }

    /// What S3 calls its type.
    pub fn kind(&self) -> &'static str {
        if self.1.contains('-') { "COMPOSITE" } else { "FULL_OBJECT" }
    }

    pub fn add_to(&self, response: Response) -> Response {
        response.with(&self.0.field(), &self.1)
    }

    pub fn write(&self, document: &mut Document) {
        document.text(&self.0.element(), &self.1);
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        BASE64_STANDARD.decode(&self.1).ok()
    }

    fn of_crc(algorithm: Algorithm, crc: u64) -> Self {
        let skip = if algorithm == Algorithm::Crc64nvme { 0 } else { size_of::<u32>() };
        Self(algorithm, BASE64_STANDARD.encode(&crc.to_be_bytes()[skip..]))
    }
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let state = match algorithm.crc() {
            Some(crc) => State::Crc(crc_fast::Digest::new(crc).into()),
            None if algorithm == Algorithm::Sha1 => {
                State::Sha(digest::Context::new(&SHA1_FOR_LEGACY_USE_ONLY))
            }
            None => State::Sha(digest::Context::new(&SHA256)),
        };
        Self(algorithm, state)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.1 {
            State::Crc(crc) => crc.update(bytes),
            State::Sha(sha) => sha.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        match self.1 {
            State::Crc(crc) => Checksum::of_crc(self.0, crc.finalize()),
            State::Sha(sha) => Checksum(self.0, BASE64_STANDARD.encode(sha.finish())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn each_crc_has_its_catalogued_check_value_whole_and_from_parts() {
        for (algorithm, check) in [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (Algorithm::Crc64nvme, "ae8b14860a799888"),
        ] {
            let whole = sum(algorithm, b"123456789");
            assert_eq!(hex::encode(whole.bytes().unwrap()), check);
            let [first, last, none] =
                [&b"1234"[..], b"56789", b""].map(|part| sum(algorithm, part));
            assert_eq!(
                Checksum::combined(algorithm, &[(&first, 4), (&last, 5), (&none, 0)]),
                Some(whole)
            );
        }
    }
}
