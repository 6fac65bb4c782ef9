//! `spiral doctor` and `spiral explain`: find out why a server, or one file, is not bypassed. Neither changes anything.

mod explain;
mod host;
mod listener;
mod node;
mod probe;
mod volumes;

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;

pub use explain::explain;
pub use listener::{DEFAULT_PORT, listen};
use spiral_channel::Dialer;
use spiral_host::{Config, NodeAddress};

use self::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Good,
    /// Transfers work, but slower than they could, or something could not be checked.
    Warning,
    Failure,
}

pub struct Finding {
    pub level: Level,
    topic: &'static str,
    fact: String,
    /// Only a good finding has no remedy.
    remedy: String,
}

/// Passes each finding on as it is made, since some take seconds.
struct Report<'a>(&'a mut dyn FnMut(Finding));

/// Checks this server and its nodes. With a `client` on which [`listen`] runs, also their ways there.
pub async fn examine(config: &Config, client: Option<SocketAddr>, found: &mut dyn FnMut(Finding)) {
    let report = &mut Report(found);
    let status = crate::ask_redirector(config).await;
    host::check(&status, report);
    let mut addresses = volumes::check(config, report);
    addresses.extend(
        status
            .iter()
            .flat_map(|status| &status.nodes)
            .filter(|node| node.connected)
            .filter_map(|node| node.address.parse::<NodeAddress>().ok()),
    );
    let dialer = match Dialer::new(&config.credentials) {
        Ok(dialer) => dialer,
        Err(error) => return report.failure("credentials", error, "Copy the folder `server` from `spiral keygen` there, and run this as root or as its owner."),
    };
    host::check_secrecy(&config.credentials, report);
    let mut seen = BTreeSet::new();
    for address in addresses.into_iter().filter(|address| seen.insert(address.to_string())) {
        let Some(mut node) = Node::reach(&dialer, address, report).await else { continue };
        let checked = match client {
            Some(client) => probe::check(&mut node, client, report).await,
            None => node.check_link(report).await,
        };
        if let Err(error) = checked {
            report.failure(
                "node",
                format!("{}: {error}", node.address),
                "Look at the agent's log, and try again.",
            );
        }
    }
    if client.is_none() {
        report.warning("direct return", "not checked", "Run `spiral doctor --listen` on a client, and then `spiral doctor --client ADDRESS` here.");
    }
}

impl Report<'_> {
    fn good(&mut self, topic: &'static str, fact: impl ToString) {
        self.add(Level::Good, topic, fact, "");
    }

    fn warning(&mut self, topic: &'static str, fact: impl ToString, remedy: impl ToString) {
        self.add(Level::Warning, topic, fact, remedy);
    }

    fn failure(&mut self, topic: &'static str, fact: impl ToString, remedy: impl ToString) {
        self.add(Level::Failure, topic, fact, remedy);
    }

    fn add(
        &mut self,
        level: Level,
        topic: &'static str,
        fact: impl ToString,
        remedy: impl ToString,
    ) {
        self.0(Finding {
            level,
            topic,
            fact: printable(&fact.to_string()),
            remedy: printable(&remedy.to_string()),
        });
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            Level::Good => "ok",
            Level::Warning => "warn",
            Level::Failure => "FAIL",
        };
        write!(out, "{level:<5}{:<15}{}", self.topic, self.fact)?;
        if self.remedy.is_empty() { Ok(()) } else { write!(out, "\n{:<20}{}", "", self.remedy) }
    }
}

/// A file's name must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{FFFD}")
}
