//! Who may read and write an export over HTTP.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use spiral_config::{Access, Config, Export, Network, Uploads};
use spiral_http_core::networks::{WRONG_NETWORK, describe_clients, list};
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Status};
use spiral_http_core::secrets;
use spiral_http_core::site::Site;

use crate::Error;
use crate::signing::{Right, Signer};

/// A site, with the gate that its HTTP clients must pass.
pub struct GatedSite {
    pub site: Arc<Site>,
    pub(crate) gate: Gate,
    /// `None` if nobody may write.
    pub(crate) write_gate: Option<Gate>,
}

/// An export's [`Access`], with its files read.
pub struct Gate {
    access: Access,
    /// Digests, so that the time of a lookup tells nothing of a token.
    tokens: Option<HashSet<Vec<u8>>>,
    signer: Option<Signer>,
}

impl GatedSite {
    /// Looks at the export's directory, and reads its tokens and signing keys. It may block.
    pub fn check(export: &Export, config: &Config) -> Result<Self, Error> {
        let site = Site::check(export, config)?;
        let Uploads { tokens, signing_keys } = export.uploads.clone();
        let writers = Access {
            tokens,
            signing_keys,
            trusted: Vec::new(),
            clients: export.access.clients.clone(),
        };
        let write_gate =
            writers.has_secrets().then(|| Gate::load(&writers, Right::Write)).transpose()?;
        Ok(Self {
            site: Arc::new(site),
            gate: Gate::load(&export.access, Right::Read)?,
            write_gate,
        })
    }
}

impl Gate {
    fn load(access: &Access, right: Right) -> Result<Self, Error> {
        let tokens = access.tokens.as_ref().map(|path| secrets::read(path, "one token"));
        let tokens = tokens.transpose()?;
        Ok(Self {
            access: access.clone(),
            tokens: tokens.map(|tokens| tokens.iter().map(|[token]| hash(token)).collect()),
            signer: access
                .signing_keys
                .as_deref()
                .map(|path| Signer::read(path, right))
                .transpose()?,
        })
    }

    /// `signature` is the URL's signed segment, and `names` is the path after it.
    pub fn check(
        &self,
        peer: IpAddr,
        request: &Request,
        signature: Option<&[u8]>,
        names: &[Vec<u8>],
    ) -> Result<(), Failure> {
        if !self.access.admits(peer) {
            return Err(WRONG_NETWORK);
        }
        if !self.access.has_secrets() || Network::any_contains(&self.access.trusted, peer) {
            return Ok(());
        }
        match (&self.tokens, bearer_token(request), self.signer.as_ref().zip(signature)) {
            (Some(tokens), Some(token), _) if tokens.contains(&hash(token)) => Ok(()),
            (_, _, Some((signer, segment))) => {
                signer.verify(segment, &request.host, names, SystemTime::now())
            }
            (Some(_), Some(_), None) => Err((Status::UNAUTHORIZED, "The token is not valid.")),
            (Some(_), None, None) => Err((Status::UNAUTHORIZED, "This needs a bearer token.")),
            (None, _, None) => Err((Status::FORBIDDEN, "This needs a signed link.")),
        }
    }
}

/// Who may read, in words for the log.
pub fn describe(access: &Access) -> String {
    let means = match (&access.tokens, &access.signing_keys) {
        (None, None) => return describe_clients(access),
        (Some(_), None) => "a token",
        (None, Some(_)) => "a signed URL",
        (Some(_), Some(_)) => "a token or a signed URL",
    };
    let trusted = match &access.trusted[..] {
        [] => String::new(),
        networks => format!(", which {} may omit", list(networks)),
    };
    format!("{} with {means}{trusted}", describe_clients(access))
}

fn bearer_token(request: &Request) -> Option<&str> {
    let (scheme, token) = request.fields.authorization.as_ref()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn hash(token: &str) -> Vec<u8> {
    digest(&SHA256, token.as_bytes()).as_ref().into()
}
