//! The word that an operator carries from the server to a node.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::CertificateDer;
use spiral_config::NodeAddress;

use crate::Error;

const PREFIX: &str = "spiral1-";
const SECRET_BYTES: usize = 16;
pub const MAX_ADDRESSES: usize = 4;
const MAX_TOKEN_BYTES: usize = 2048;

#[derive(Clone)]
pub struct Token {
    /// Where the registrar may be reached. A node tries them in turn.
    pub(crate) addresses: Vec<NodeAddress>,
    pub(crate) authority: [u8; SHA256_OUTPUT_LEN],
    pub(crate) secret: [u8; SECRET_BYTES],
}

impl Token {
    pub(crate) fn new(
        mut addresses: Vec<NodeAddress>,
        authority: &CertificateDer<'_>,
    ) -> Result<Self, Error> {
        addresses.truncate(MAX_ADDRESSES);
        let authority =
            digest(&SHA256, authority).as_ref().try_into().expect("the length of SHA-256");
        Ok(Self { addresses, authority, secret: spiral_sys::random_u128()?.to_be_bytes() })
    }

    /// Whether this is the certificate of its authority.
    pub fn names(&self, authority: &CertificateDer<'_>) -> bool {
        digest(&SHA256, authority).as_ref() == self.authority
    }
}

/// One word, with nothing in it that a shell would change.
impl fmt::Display for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: String =
            self.addresses.iter().map(|address| format!("{address}\n")).collect();
        let bytes = [&self.authority[..], &self.secret, addresses.as_bytes()].concat();
        write!(out, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let encoded =
                text.trim().strip_prefix(PREFIX).filter(|rest| rest.len() <= MAX_TOKEN_BYTES)?;
            let bytes = URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (authority, rest) = bytes.split_first_chunk()?;
            let (secret, rest) = rest.split_first_chunk()?;
            let lines = str::from_utf8(rest).ok()?.strip_suffix('\n')?.split('\n');
            let addresses =
                lines.take(MAX_ADDRESSES).map(|line| line.parse().ok()).collect::<Option<_>>()?;
            Some(Self { addresses, authority: *authority, secret: *secret })
        };
        parse().ok_or(Error::NoToken)
    }
}
