//! Turns the exports of the kernel's NFS server into a configuration that grants no more than they do.

mod options;
mod syntax;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use toml::Value;

use self::options::Options;
use self::syntax::Entry;
use crate::file::{Mistake, decode, read_with};
use crate::{Clients, Error, NfsRule, Squash, UrlPath};

const MAIN_FILE: &str = "/etc/exports";
const FURTHER_FILES: &str = "/etc/exports.d/[!.]*.exports";

/// It shows as TOML, with each remark as a comment above its export.
#[derive(Default)]
pub struct Conversion {
    exports: Vec<Export>,
    positions: HashMap<UrlPath, usize>,
    server_groups: bool,
}

struct Export {
    path: UrlPath,
    grants: Vec<Grant>,
    remarks: Vec<String>,
}

/// One client of an entry, with its options.
struct Grant {
    /// The file, the line and the client.
    place: String,
    rank: Rank,
    /// It has no clients if it cannot be carried over.
    rule: NfsRule,
}

/// Of the entries that name a client, the kernel's server takes the first of the lowest rank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Host,
    Network,
    Wildcard,
    Netgroup,
    All,
}

impl Conversion {
    /// With no files, it reads those that exportfs reads. `server_groups` stands for mountd's `manage-gids`.
    pub fn of(files: &[PathBuf], server_groups: bool) -> Result<Self, Error> {
        let usual: Vec<_> = match files {
            [] => {
                let further = glob::glob(FURTHER_FILES).into_iter().flatten().flatten();
                [MAIN_FILE.into()].into_iter().chain(further).collect()
            }
            _ => Vec::new(),
        };
        let mut conversion = Self { server_groups, ..Self::default() };
        for file in files.iter().chain(&usual) {
            read_with(file, |bytes| conversion.add_file(file, &decode(bytes)?))?;
        }
        conversion.exports.iter_mut().for_each(Export::settle);
        Ok(conversion)
    }

    /// All that was not carried over, and why.
    pub fn remarks(&self) -> impl Iterator<Item = &str> {
        self.exports.iter().flat_map(|export| &export.remarks).map(String::as_str)
    }

    fn add_file(&mut self, file: &Path, text: &str) -> Result<(), Mistake> {
        for Entry { line, dir, words } in syntax::entries(text)? {
            let path: UrlPath = dir.parse().map_err(|mistake| (line, mistake))?;
            let position = *self.positions.entry(path.clone()).or_insert(self.exports.len());
            if position == self.exports.len() {
                self.exports.push(Export { path, grants: Vec::new(), remarks: Vec::new() });
            }
            let place = format!("{}, line {line}", file.to_string_lossy().escape_debug());
            self.exports[position].add_words(&place, &words).map_err(|mistake| (line, mistake))?;
        }
        Ok(())
    }
}

impl Export {
    fn add_words(&mut self, place: &str, words: &[String]) -> Result<(), String> {
        let mut defaults = Options::new();
        let mut names_clients = false;
        for word in words {
            if let Some(list) = word.strip_prefix('-') {
                self.remark(place, defaults.add(list));
                continue;
            }
            let (client, list) = match word.split_once('(') {
                None => (word.as_str(), ""),
                Some((client, rest)) => (
                    client,
                    rest.strip_suffix(')')
                        .ok_or_else(|| format!("{word:?} does not end in a parenthesis"))?,
                ),
            };
            if client.is_empty() && names_clients {
                let trap = format!("{word:?} follows a space, so it applies to every client");
                self.remark(place, [trap]);
            }
            self.add_grant(place, client, defaults.clone(), list);
            names_clients = true;
        }
        if !names_clients {
            self.add_grant(place, "", defaults, "");
        }
        Ok(())
    }

    fn add_grant(&mut self, place: &str, client: &str, mut options: Options, list: &str) {
        let client = if client.is_empty() { "*" } else { client };
        let place = format!("{place}, for {client:?}");
        self.remark(&place, options.add(list));
        let clients = match client.starts_with("gss/") {
            true => Err("there is no Kerberos".to_owned()),
            false => without_brackets(client).parse(),
        };
        let rank = match &clients {
            Ok(Clients::Network(network)) if !network.is_one_address() => Rank::Network,
            Ok(Clients::Wildcard(_)) => Rank::Wildcard,
            Ok(Clients::All) => Rank::All,
            Err(_) if client.starts_with('@') => Rank::Netgroup,
            Err(_) if client.starts_with("gss/") => Rank::All,
            _ => Rank::Host,
        };
        let mut rule = options.rule();
        match options.obstacle().map(str::to_owned).map_or(clients, Err) {
            Ok(clients) => rule.clients.push(clients),
            Err(why) => self.remark(&place, [format!("the rule is left out: {why}")]),
        }
        self.grants.push(Grant { place, rank, rule });
    }

    /// Puts the rules in the kernel's order. The clients of one that is left out fall to later rules, so those must
    /// not give them more.
    fn settle(&mut self) {
        let mut grants = std::mem::take(&mut self.grants);
        grants.sort_by_key(|grant| grant.rank);
        let mut ceiling: Option<NfsRule> = None;
        for mut grant in grants {
            let is_excessive = grant.rank != Rank::Host
                && ceiling.as_ref().is_some_and(|ceiling| !grant.rule.is_within(ceiling));
            if is_excessive && grant.rule.clients.pop().is_some() {
                let why = "the rule is left out: it could give more to the clients of another that is left out";
                self.remark(&grant.place, [why.to_owned()]);
            }
            if grant.rule.clients.is_empty() {
                ceiling = Some(stricter(grant.rule, ceiling));
            } else {
                self.grants.push(grant);
            }
        }
    }

    fn remark(&mut self, place: &str, remarks: impl IntoIterator<Item = String>) {
        self.remarks.extend(remarks.into_iter().map(|remark| format!("{place}: {remark}")));
    }
}

/// A rule that grants no more than either.
fn stricter(rule: NfsRule, other: Option<NfsRule>) -> NfsRule {
    let Some(other) = other else { return rule };
    let writable = rule.writable && other.writable;
    let privileged_port = rule.privileged_port || other.privileged_port;
    let squashes_more = other.squash == Squash::None || rule.squash == Squash::All;
    NfsRule { writable, privileged_port, ..if squashes_more { rule } else { other } }
}

/// exportfs takes an IPv6 address in brackets too, as in `[fd00::]/64`.
fn without_brackets(client: &str) -> String {
    if client.contains(':') { client.replace(['[', ']'], "") } else { client.to_owned() }
}

impl fmt::Display for Conversion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Export { path, grants, remarks } in &self.exports {
            remarks.iter().try_for_each(|remark| writeln!(f, "# {remark}"))?;
            // An export without an NFS rule would be served over HTTP, to all.
            if !grants.is_empty() {
                let path = Value::from(path.to_string());
                writeln!(f, "[[export]]\npath = {path}\ndir = {path}")?;
            }
            for Grant { rule, .. } in grants {
                write_rule(f, &NfsRule { server_groups: self.server_groups, ..rule.clone() })?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// Keys that have their default are not written.
fn write_rule(f: &mut fmt::Formatter<'_>, rule: &NfsRule) -> fmt::Result {
    let keys = |rule: &NfsRule| -> [(&str, Value); 7] {
        let squash = match rule.squash {
            Squash::Root => "root",
            Squash::All => "all",
            Squash::None => "none",
        };
        [
            ("clients", rule.clients.iter().map(Clients::to_string).collect::<Vec<_>>().into()),
            ("writable", rule.writable.into()),
            ("squash", squash.into()),
            ("anonymous_uid", rule.anonymous_uid.into()),
            ("anonymous_gid", rule.anonymous_gid.into()),
            ("privileged_port", rule.privileged_port.into()),
            ("server_groups", rule.server_groups.into()),
        ]
    };
    writeln!(f, "\n[[export.nfs]]")?;
    let defaults = keys(&NfsRule::new(Vec::new()));
    let mut changed = keys(rule).into_iter().filter(|key| !defaults.contains(key));
    changed.try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))
}
