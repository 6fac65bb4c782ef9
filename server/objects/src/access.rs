//! What a caller may do in a set: first by the configuration's rules, and then by owners and modes as in a directory.

use std::net::SocketAddr;

use rusqlite::Connection;
use spiral_sys::identity::User;

use crate::{Error, Result, Row, Store};

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;
pub const EXECUTE: u32 = 1;
pub const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub struct Caller {
    pub address: SocketAddr,
    /// The user that the client claims to be.
    pub user: Option<User>,
    pub over_http: bool,
}

/// A caller in one set.
pub struct Visit {
    pub store: Store,
    pub caller: Caller,
    /// The set, and then those around it. It is empty at the root.
    pub sets: Vec<Row>,
    pub user: User,
    pub writable: bool,
}

impl Visit {
    /// Fails unless the caller may reach the set. Any rule that names a caller lets it reach the root.
    pub fn new(store: &Store, caller: &Caller, sets: Vec<Row>) -> Result<Self> {
        let covers = |names: &Vec<String>| {
            sets.is_empty()
                || sets.iter().flat_map(|set| &set.name).any(|name| names.contains(name))
        };
        let client = caller.address.ip();
        let covering = store.rules().iter().filter(|rule| rule.sets.as_ref().is_none_or(covers));
        spiral_nfs_rules::await_lookups(
            covering.clone().flat_map(|rule| &rule.nfs.clients),
            client,
        );
        let mut rules = covering.clone().filter(|rule| spiral_nfs_rules::names(&rule.nfs, client));
        let takes_port = |privileged: bool| !privileged || caller.address.port() < 1024;
        let admits = |rule: &&spiral_config::ObjectRule| {
            if caller.over_http { rule.http } else { takes_port(rule.nfs.privileged_port) }
        };
        let first =
            spiral_nfs_rules::first_for(covering, |rule| &rule.nfs, client).ok_or(Error::Denied)?;
        let rule = if sets.is_empty() { rules.find(admits) } else { Some(first).filter(admits) };
        let rule =
            &rule.ok_or(if caller.over_http { Error::Denied } else { Error::NotPermitted })?.nfs;
        let user =
            spiral_nfs_rules::acting_user(rule, caller.user.as_ref()).ok_or(Error::Groups)?;
        let writable = rule.writable && !caller.over_http;
        let visit = Self { store: store.clone(), caller: caller.clone(), sets, user, writable };
        if visit.sets.iter().skip(1).all(|set| visit.may(set, EXECUTE)) {
            Ok(visit)
        } else {
            Err(Error::Denied)
        }
    }

    pub fn load(store: &Store, caller: &Caller, catalog: &Connection, mut id: i64) -> Result<Self> {
        let mut sets = Vec::new();
        while id != 0 && sets.len() < MAX_DEPTH {
            let set = Row::load(catalog, id)?.ok_or(Error::Stale)?;
            id = set.parent;
            sets.push(set);
        }
        Self::new(store, caller, sets)
    }

    /// Whether the mode gives all these rights.
    pub fn may(&self, row: &Row, rights: u32) -> bool {
        let shift = match &self.user {
            user if user.uid == 0 => return true,
            user if user.uid == row.uid => 6,
            _ if self.is_in_group(row.gid) => 3,
            _ => 0,
        };
        row.mode >> shift & rights == rights
    }

    pub fn require(&self, row: &Row, rights: u32) -> Result<()> {
        match rights & WRITE {
            1.. if !self.writable => Err(Error::ReadOnly),
            _ if self.may(row, rights) => Ok(()),
            _ => Err(Error::Denied),
        }
    }

    pub fn owns(&self, row: &Row) -> bool {
        [0, row.uid].contains(&self.user.uid)
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.user.gid == gid || self.user.groups.contains(&gid)
    }
}
