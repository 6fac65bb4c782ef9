//! Applies the NFS rules of an export, or of objects, to a caller: which rule is for it, and as whom it acts.
//!
//! A rule may name hosts, and may take a user's groups from this host, so the answers can depend on a name service.

mod clients;
mod lookups;
mod name_service;

use std::net::IpAddr;

use spiral_config::{NfsRule, Squash};
use spiral_sys::identity::User;

pub use crate::clients::{await_lookups, begin_lookups};
use crate::name_service::GROUPS;
pub use crate::name_service::expire_lookups;

/// The first of the rules that names the client.
///
/// While a name service fails, it may be unknown whether a rule names it. A later rule then applies only if it
/// grants no more than that one.
pub fn first_for<T>(
    rules: impl IntoIterator<Item = T>,
    nfs: impl Fn(&T) -> &NfsRule,
    client: IpAddr,
) -> Option<T> {
    let mut undecided = Vec::new();
    for rule in rules {
        match decide(nfs(&rule), client) {
            Some(true) => {
                let is_safe = undecided.iter().all(|earlier| nfs(&rule).is_within(nfs(earlier)));
                return is_safe.then_some(rule);
            }
            Some(false) => {}
            None => undecided.push(rule),
        }
    }
    None
}

/// Whether the rule is known to name the client.
pub fn names(rule: &NfsRule, client: IpAddr) -> bool {
    decide(rule, client) == Some(true)
}

/// Whether the rule names the client, or only a name service that fails could tell.
pub fn may_name(rule: &NfsRule, client: IpAddr) -> bool {
    decide(rule, client) != Some(false)
}

fn decide(rule: &NfsRule, client: IpAddr) -> Option<bool> {
    let mut decision = Some(false);
    for clients in &rule.clients {
        match clients::include(clients, client) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => decision = None,
        }
    }
    decision
}

/// Who a caller acts as under the rule. `None` if its groups cannot be looked up now. It may block.
pub fn acting_user(rule: &NfsRule, claimed: Option<&User>) -> Option<User> {
    let uid = rule.anonymous_uid;
    let gid = rule.anonymous_gid;
    let Some(user) = claimed.filter(|_| rule.squash != Squash::All) else {
        return Some(User { uid, gid, groups: Vec::new() });
    };
    let groups = if rule.server_groups { &GROUPS.wait(&user.uid)?[..] } else { &user.groups };
    // To the kernel the highest id means "no change", which would leave the server's own in place.
    let map = |id, anonymous| {
        if id == u32::MAX || id == 0 && rule.squash == Squash::Root { anonymous } else { id }
    };
    Some(User {
        uid: map(user.uid, uid),
        gid: map(user.gid, gid),
        groups: groups.iter().map(|group| map(*group, gid)).collect(),
    })
}
