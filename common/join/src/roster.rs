//! The tokens that were given out and the nodes that have joined, in one file beside the authority's key.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use spiral_channel::credentials::{self, Authority, KeyId};
use spiral_config::{NodeAddress, RemoteExport};

use crate::{Error, Token};

const FILE: &str = "roster.toml";
const VERSION: u32 = 1;
/// For this long after it has expired, a token is refused with the reason.
const REMEMBERED_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

/// The file, locked. Changes count once they are saved.
pub struct Roster {
    dir: PathBuf,
    contents: Contents,
    _locked: File,
}

#[derive(Deserialize, Serialize)]
struct Contents {
    version: u32,
    #[serde(default, rename = "invitation", skip_serializing_if = "Vec::is_empty")]
    invitations: Vec<Invitation>,
    #[serde(default, rename = "node", skip_serializing_if = "Vec::is_empty")]
    nodes: Vec<Node>,
}

#[derive(Deserialize, Serialize)]
struct Invitation {
    /// The SHA-256 of the token's secret, so that a copy of this file lets nobody join.
    digest: String,
    /// In seconds since 1970.
    expires: u64,
    /// The name that the node is to be dialled by, if not the address that it joins from.
    name: Option<String>,
    used_by: Option<String>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Node {
    /// As `HOST:PORT`.
    pub address: String,
    pub disks: Vec<String>,
    /// The ids of all keys that were signed for this address.
    keys: Vec<String>,
    #[serde(default)]
    pub revoked: bool,
}

impl Roster {
    /// `dir` is the authority's folder. It waits for others who have the file open.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let path = dir.join(FILE);
        let failed = |why: String| Error::Roster(path.clone(), why);
        let locked = File::open(dir)
            .and_then(|dir| dir.lock().map(|()| dir))
            .map_err(|error| failed(error.to_string()))?;
        let contents = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Contents { version: VERSION, invitations: Vec::new(), nodes: Vec::new() }
            }
            Err(error) => return Err(failed(error.to_string())),
            Ok(text) => toml::from_str(&text).map_err(|error| failed(error.message().into()))?,
        };
        match contents.version {
            VERSION => Ok(Self { dir: dir.into(), contents, _locked: locked }),
            _ => Err(failed("it is from a later release".into())),
        }
    }

    pub fn save(&mut self) -> Result<(), Error> {
        let oldest = seconds(SystemTime::now() - REMEMBERED_FOR);
        self.contents.invitations.retain(|invitation| invitation.expires > oldest);
        let path = self.dir.join(FILE);
        let text = toml::to_string(&self.contents).map_err(io::Error::other)?;
        spiral_sys::stable_file::replace(&path, text.as_bytes())
            .map_err(|error| Error::Roster(path, error.to_string()))
    }

    /// Makes a token for a registrar at these addresses.
    pub fn invite(
        &mut self,
        addresses: Vec<NodeAddress>,
        name: Option<String>,
        expires: SystemTime,
    ) -> Result<Token, Error> {
        name.as_deref().map(Authority::check_name).transpose()?;
        let token = Token::new(addresses, &credentials::authority_of(&self.dir)?)?;
        let invitation = Invitation {
            digest: digest_of(&token.secret),
            expires: seconds(expires),
            name,
            used_by: None,
        };
        self.contents.invitations.push(invitation);
        Ok(token)
    }

    pub fn nodes(&self) -> &[Node] {
        &self.contents.nodes
    }

    /// The node that has used this token.
    pub fn guest_of(&self, token: &Token) -> Option<&Node> {
        let digest = digest_of(&token.secret);
        let invitation = self.contents.invitations.iter().find(|known| known.digest == digest)?;
        self.nodes().iter().find(|node| Some(&node.address) == invitation.used_by.as_ref())
    }

    /// Marks the nodes as revoked that have this address, or this host. Returns them.
    pub fn revoke(&mut self, name: &str) -> Vec<Node> {
        let host = name.trim_matches(['[', ']']);
        let is_named = |node: &&mut Node| {
            node.address == name
                || node.address.parse::<NodeAddress>().is_ok_and(|address| address.host == host)
        };
        let revoke = |node: &mut Node| {
            node.revoked = true;
            node.clone()
        };
        self.contents.nodes.iter_mut().filter(is_named).map(revoke).collect()
    }

    /// Uses up the token with this secret, and returns where the node at `seen` is to be dialled. The error is for that node.
    pub(crate) fn redeem(
        &mut self,
        secret: &[u8],
        seen: NodeAddress,
    ) -> Result<NodeAddress, String> {
        const REMEDY: &str = "get a new one with `spiral node invite` on the server";
        let digest = digest_of(secret);
        match self.contents.invitations.iter_mut().find(|known| known.digest == digest) {
            None => Err(format!("it has not given this token out; {REMEDY}")),
            Some(Invitation { used_by: Some(node), .. }) => {
                Err(format!("this token has been used, by {node}; {REMEDY}"))
            }
            Some(Invitation { expires, .. }) if *expires <= seconds(SystemTime::now()) => {
                Err(format!("this token has expired; {REMEDY}"))
            }
            Some(Invitation { name, used_by, .. }) => {
                let address =
                    NodeAddress { host: name.clone().unwrap_or(seen.host), port: seen.port };
                *used_by = Some(address.to_string());
                Ok(address)
            }
        }
    }

    /// A node that joins again keeps its earlier keys on record, so that a revocation covers them too.
    pub(crate) fn enrol(&mut self, address: &NodeAddress, disks: Vec<String>, key: &KeyId) {
        let address = address.to_string();
        let earlier = self.contents.nodes.extract_if(.., |node| node.address == address);
        let keys = earlier.flat_map(|node| node.keys).chain([key.to_string()]).collect();
        self.contents.nodes.push(Node { address, disks, keys, revoked: false });
    }
}

impl Node {
    /// Its disks, as a volume would list them.
    pub fn exports(&self) -> impl Iterator<Item = RemoteExport> {
        self.disks.iter().filter_map(|disk| format!("{}/{disk}", self.address).parse().ok())
    }

    pub fn keys(&self) -> impl Iterator<Item = KeyId> {
        self.keys.iter().filter_map(|key| KeyId::parse(key))
    }
}

fn digest_of(secret: &[u8]) -> String {
    hex::encode(digest(&SHA256, secret))
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
