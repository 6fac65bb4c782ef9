//! `spiral doctor` and `spiral explain`: find out why a server, or one file, is not bypassed. Neither changes anything.

mod explain;
mod host;
mod listener;
mod node;
mod on_node;
mod probe;
mod volumes;

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;

pub use explain::explain;
pub use listener::{DEFAULT_PORT, listen};
use spiral_channel::Dialer;
use spiral_config::{Config, NodeAddress};

use self::node::Node;
use crate::health::Topic;
use crate::hosts::{is_node, is_server};
use crate::{Overview, printable};

/// The topic of what a daemon is denied.
const SANDBOX: &str = "sandbox";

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

/// Checks this host, and if it is a server, its nodes. With a `client` on which [`listen`] runs, also their ways there.
pub async fn examine(config: &Config, client: Option<SocketAddr>, found: &mut dyn FnMut(Finding)) {
    let report = &mut Report(found);
    if is_node(config) {
        on_node::check(config, report).await;
    }
    if is_server(config) {
        return examine_server(config, client, report).await;
    }
    let remedy =
        "This host is a disk node. Run `spiral doctor` on the file server, which tests each node.";
    match client {
        Some(_) => report.failure(probe::TOPIC, "not checked", remedy),
        None => report.warning("file server", "not checked", remedy),
    }
}

async fn examine_server(config: &Config, client: Option<SocketAddr>, report: &mut Report<'_>) {
    let overview = Overview::of(config).await;
    let status = &overview.status;
    host::check(&overview, report);
    let mut addresses = volumes::check(config, status, report);
    check_service(&overview, report);
    check_settings(config, report);
    let connected = status.nodes.iter().filter(|node| node.connected);
    addresses.extend(connected.filter_map(|node| node.address.parse::<NodeAddress>().ok()));
    let dialer = match Dialer::new(&config.credentials) {
        Ok(dialer) => dialer,
        Err(error) => {
            return report.failure("credentials", error, "No node is checked without them.");
        }
    };
    if addresses.is_empty() && client.is_some() {
        let remedy = "Attach a volume first, or add one with `spiral volume add`.";
        report.failure(probe::TOPIC, "not checked, since no node is known", remedy);
    }
    host::check_secrecy(&config.credentials, report);
    let mut seen = BTreeSet::new();
    for address in addresses.into_iter().filter(|address| seen.insert(address.to_string())) {
        let reached = Node::reach(&dialer, address, client.is_some(), report).await;
        let Some(mut node) = reached else { continue };
        let checked = match client {
            Some(client) => probe::check(&mut node, client, report).await,
            None => node.check_link(report).await,
        };
        let known = status.nodes.iter().find(|known| known.address == node.address.to_string());
        let borrowing = known.and_then(|known| known.borrowing);
        if let Err(error) = checked.and(node.check_state(borrowing, report).await) {
            report.failure(
                "node",
                format!("{}: {error}", node.address),
                "Look at the agent's log, and try again.",
            );
        }
    }
    if client.is_none() {
        report.warning(probe::TOPIC, "not checked", "Run `spiral doctor --listen` on a client, and then `spiral doctor --client ADDRESS` here.");
    }
}

/// Says what the health check says of the file servers and their exports. The rest is examined more closely elsewhere.
fn check_service(overview: &Overview, report: &mut Report<'_>) {
    for concern in &overview.concerns {
        let topic = match concern.topic {
            Topic::Redirector | Topic::Volume | Topic::NodeSandbox | Topic::Lending => continue,
            Topic::Sandbox => SANDBOX,
            Topic::Server => "file server",
            Topic::Export => "export",
            Topic::Certificate => "certificate",
            Topic::Path => probe::TOPIC,
        };
        let level = if concern.is_problem { Level::Failure } else { Level::Warning };
        let remedy = match concern.remedy.as_str() {
            "" => "The file server's log may say more.".into(),
            clause => as_sentence(clause),
        };
        report.add(level, topic, &concern.fact, remedy);
    }
    for export in overview.status.exports.iter().filter(|export| export.problem.is_none()) {
        report.good("export", format!("{} is served at {}", export.dir, export.urls.join(" and ")));
    }
}

/// Says what `spiral check` warns of.
fn check_settings(config: &Config, report: &mut Report<'_>) {
    for warning in
        [spiral_warnings::find(config), spiral_http_core::secrets::warnings(config)].concat()
    {
        report.warning("configuration", warning.fact, as_sentence(&warning.remedy));
    }
}

fn as_sentence(clause: &str) -> String {
    let (first, rest) = clause.split_at_checked(1).unwrap_or(("", clause));
    format!("{}{rest}.", first.to_uppercase())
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
