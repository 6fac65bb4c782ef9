//! Who may do what with an export, or with sets of objects.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::Clients;

/// What some NFS clients may do with an export.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NfsRule {
    #[serde(deserialize_with = "some_clients")]
    pub clients: Vec<Clients>,
    #[serde(default)]
    pub writable: bool,
    #[serde(default)]
    pub squash: Squash,
    #[serde(default = "nobody", deserialize_with = "id")]
    pub anonymous_uid: u32,
    #[serde(default = "nobody", deserialize_with = "id")]
    pub anonymous_gid: u32,
    #[serde(default = "yes")]
    pub privileged_port: bool,
    /// Whether a user's groups are those that this host knows, and not the 16 that a call can carry.
    #[serde(default)]
    pub server_groups: bool,
}

impl NfsRule {
    pub fn new(clients: Vec<Clients>) -> Self {
        Self {
            clients,
            writable: false,
            squash: Squash::Root,
            anonymous_uid: nobody(),
            anonymous_gid: nobody(),
            privileged_port: true,
            server_groups: false,
        }
    }

    /// Whether it grants no more than the other.
    pub fn is_within(&self, other: &Self) -> bool {
        let anonymous = |rule: &Self| (rule.anonymous_uid, rule.anonymous_gid);
        let squashes_as_much = match (self.squash, other.squash) {
            (_, Squash::None) => true,
            (Squash::All, _) | (Squash::Root, Squash::Root) => anonymous(self) == anonymous(other),
            _ => false,
        };
        squashes_as_much
            && self.writable <= other.writable
            && self.privileged_port >= other.privileged_port
    }
}

/// What some clients may do with some sets of objects.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "ObjectRuleKeys")]
pub struct ObjectRule {
    /// The rule covers these sets and those inside them. `None` means all.
    pub sets: Option<Vec<String>>,
    /// Whether the clients may also read over HTTP, as the anonymous user.
    pub http: bool,
    pub nfs: NfsRule,
}

/// Flattening [`NfsRule`] into it would let unknown keys pass, and lose the lines of mistakes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ObjectRuleKeys {
    sets: Option<Vec<String>>,
    #[serde(default)]
    http: bool,
    #[serde(deserialize_with = "some_clients")]
    clients: Vec<Clients>,
    #[serde(default)]
    writable: bool,
    #[serde(default)]
    squash: Squash,
    #[serde(default = "nobody", deserialize_with = "id")]
    anonymous_uid: u32,
    #[serde(default = "nobody", deserialize_with = "id")]
    anonymous_gid: u32,
    #[serde(default = "yes")]
    privileged_port: bool,
    #[serde(default)]
    server_groups: bool,
}

impl From<ObjectRuleKeys> for ObjectRule {
    fn from(keys: ObjectRuleKeys) -> Self {
        let ObjectRuleKeys {
            sets,
            http,
            clients,
            writable,
            squash,
            anonymous_uid,
            anonymous_gid,
            privileged_port,
            server_groups,
        } = keys;
        Self {
            sets,
            http,
            nfs: NfsRule {
                clients,
                writable,
                squash,
                anonymous_uid,
                anonymous_gid,
                privileged_port,
                server_groups,
            },
        }
    }
}

/// Which of a client's users act as the anonymous one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Squash {
    #[default]
    Root,
    All,
    None,
}

fn nobody() -> u32 {
    65_534
}

fn yes() -> bool {
    true
}

fn id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    Some(u32::deserialize(deserializer)?)
        .filter(|id| *id != u32::MAX)
        .ok_or(D::Error::custom("4294967295 is no user's or group's id"))
}

fn some_clients<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Clients>, D::Error> {
    Some(Vec::deserialize(deserializer)?)
        .filter(|clients| !clients.is_empty())
        .ok_or(D::Error::custom("name at least one address, network or host; [\"*\"] is everyone"))
}
