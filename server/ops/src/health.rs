//! Whether clients can read every export, third-party. Nothing here touches a volume, which could hang.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use spiral_config::{Config, Export};
use spiral_daemon::denials::Denial;
use spiral_host::addresses;
use spiral_run_dir::service::{Service, State, VOLUME_AWAY};
use spiral_run_dir::status::{Borrowing, Status};

use crate::volumes::attached_at;
use crate::{Error, tuning};

/// How the problem of an export begins if it is its server's.
pub const OF_ITS_SERVER: &str = "its server is";
const DAY_SECONDS: i64 = 24 * 3600;
/// Tools that renew certificates mostly do so before this.
const EXPIRY_WARNING_SECONDS: i64 = 2 * DAY_SECONDS;
const CONNECT_TIMEOUT: Duration = Duration::from_millis(200);

/// A problem fails the health check. Any other concern is a warning.
pub struct Concern {
    pub is_problem: bool,
    pub topic: Topic,
    pub fact: String,
    /// It is empty if the fact says all that is known.
    pub remedy: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Redirector,
    Volume,
    Server,
    Export,
    Certificate,
    Path,
    /// Something that one of the server's daemons is denied.
    Sandbox,
    NodeSandbox,
    Lending,
}

#[derive(Default)]
struct Concerns(Vec<Concern>);

pub fn concerns(
    config: &Config,
    status: &Status,
    redirector_error: Option<&Error>,
) -> Vec<Concern> {
    let mut concerns = Concerns::default();
    concerns.check_redirector(config, status, redirector_error);
    concerns.check_volumes(config, status);
    Service::ALL.into_iter().for_each(|service| concerns.check_service(config, status, service));
    concerns.check_certificates(status);
    concerns.check_borrowers(status);
    concerns.check_denials(Topic::Sandbox, tuning::denied_on_server(status));
    concerns.check_denials(Topic::NodeSandbox, tuning::denied_on_nodes(status));
    concerns.0
}

impl Concerns {
    fn check_redirector(&mut self, config: &Config, status: &Status, error: Option<&Error>) {
        let halves = [
            (config.is_for_http(), config.http.third_party),
            (config.is_for_nfs(), config.nfs.third_party),
        ];
        let is_switched_off = halves.contains(&(true, false)) && !halves.contains(&(true, true));
        let serves_no_volume = status.volumes.is_empty() && !status.servers.is_empty();
        if let Some(error) = error.filter(|_| !is_switched_off && !serves_no_volume) {
            self.problem(Topic::Redirector, error, "start `spiral redirector`, or its unit");
        }
        if status.stopping {
            self.problem(Topic::Redirector, "the redirector is stopping", "");
        }
        status.faults().into_iter().for_each(|fault| self.problem(Topic::Redirector, fault, ""));
        if status.capture_diverted && status.faults().is_empty() {
            self.warning(
                Topic::Path,
                "packets do not reach the redirector, so the server sends all bytes itself",
                "run `spiral net up`, and look for a firewall rule that drops them or changes marks",
            );
        }
        for node in &status.nodes {
            let Some(client) = node.blocked_example else { continue };
            let others = match node.blocked_clients.saturating_sub(1) {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            self.warning(
                Topic::Path,
                format!("the path from {} to {client}{others} is blocked, so the server sends in its place", node.address),
                format!("find the cause with `spiral doctor --client {client}`"),
            );
        }
    }

    fn check_borrowers(&mut self, status: &Status) {
        for node in &status.nodes {
            if let Some((cause, remedy)) = node.borrowing.and_then(Borrowing::fault) {
                let fact =
                    format!("the node {} borrows no connections, since {cause}", node.address);
                self.warning(Topic::Lending, fact, remedy);
            }
        }
    }

    fn check_volumes(&mut self, config: &Config, status: &Status) {
        for volume in &status.volumes {
            volume.problems.iter().for_each(|problem| self.problem(Topic::Volume, problem, ""));
            volume.warnings.iter().for_each(|warning| self.warning(Topic::Volume, warning, ""));
            let attached = attached_at(&volume.mount, &config.run_dir);
            for set in attached.into_iter().flat_map(|attached| attached.sets) {
                let current = || set.iter().filter(|copy| copy.is_current).map(|copy| &copy.node);
                if current().all(|node| status.is_down(node)) {
                    for node in current() {
                        let fact = format!("the node {node} of {} is down", volume.mount.display());
                        self.problem(Topic::Volume, fact, "");
                    }
                }
            }
        }
    }

    fn check_service(&mut self, config: &Config, status: &Status, service: Service) {
        let name = service.name().to_uppercase();
        let start = format!("start `spiral serve`, or the unit spiral-{}", service.name());
        let servers = || status.servers.iter().filter(|server| server.service == service);
        let is_running = servers().any(|server| server.state == State::Running);
        for server in servers() {
            let subject = format!("the {name} server, process {},", server.pid);
            match server.state {
                State::Dead => self.problem(Topic::Server, format!("{subject} has died"), &start),
                State::Frozen => {
                    self.problem(Topic::Server, format!("{subject} does not answer"), "restart it")
                }
                State::Stopping if !is_running => {
                    self.problem(Topic::Server, format!("{subject} is stopping"), "")
                }
                State::Stopping | State::Running => {}
            }
        }
        let (is_wanted, listen) = match service {
            Service::Http => (
                config.is_for_http(),
                [config.http.listen.clone(), config.https.addresses()].concat(),
            ),
            Service::Nfs => (config.is_for_nfs(), config.nfs.listen.clone()),
        };
        if is_running {
            self.check_exports(config, status, service);
        } else if is_wanted && servers().next().is_none() {
            if listen.into_iter().any(is_listened_on) {
                let dir = config.run_dir.join(service.name());
                self.warning(
                    Topic::Server,
                    format!("the {name} server sends no reports, so its exports are not checked"),
                    format!("upgrade it, and let it write in {}", dir.display()),
                );
            } else {
                self.problem(Topic::Server, format!("no {name} server is running"), start);
            }
        }
    }

    fn check_exports(&mut self, config: &Config, status: &Status, service: Service) {
        let name = service.name().to_uppercase();
        let served = || status.exports.iter().filter(|export| export.service == service);
        for export in served() {
            let mount = export.volume.as_deref();
            let is_listed = status.volumes.iter().any(|volume| volume.mount.to_str() == mount);
            // What is wrong with a server or a listed volume has been said.
            let is_news = |problem: &&String| {
                !(problem.starts_with(OF_ITS_SERVER) || is_listed && *problem == VOLUME_AWAY)
            };
            if let Some(problem) = export.problem.as_ref().filter(is_news) {
                let fact = format!("{} cannot be read over {name}, since {problem}", export.path);
                self.problem(Topic::Export, fact, "");
            }
        }
        let is_wanted = |export: &&Export| match service {
            Service::Http => export.is_for_http() || export.s3.is_some(),
            Service::Nfs => !export.nfs.is_empty(),
        };
        let paths: std::collections::HashSet<_> = served().map(|export| &export.path).collect();
        for path in config.exports.iter().filter(is_wanted).map(|export| export.path.to_string()) {
            if !paths.contains(&path) {
                let fact = format!("{path} is in the configuration, and is not served over {name}");
                self.warning(Topic::Export, fact, "run `spiral check`, and reload the server");
            }
        }
    }

    fn check_certificates(&mut self, status: &Status) {
        const REMEDY: &str = "renew it, and reload the server";
        for certificate in &status.certificates {
            let subject = format!("the certificate {}", certificate.path);
            match certificate.seconds_left {
                ..0 => self.problem(Topic::Certificate, format!("{subject} has expired"), REMEDY),
                left @ 0..EXPIRY_WARNING_SECONDS => self.warning(
                    Topic::Certificate,
                    format!("{subject} expires in {} hours", left / 3600),
                    REMEDY,
                ),
                _ => {}
            }
        }
    }

    fn check_denials(&mut self, topic: Topic, denials: Vec<(String, &str)>) {
        for (daemon, name) in denials {
            let (fact, remedy) = Denial::explain(name);
            self.warning(topic, format!("{daemon} {fact}"), remedy);
        }
    }

    fn problem(&mut self, topic: Topic, fact: impl ToString, remedy: impl ToString) {
        self.0.push(Concern {
            is_problem: true,
            topic,
            fact: fact.to_string(),
            remedy: remedy.to_string(),
        });
    }

    fn warning(&mut self, topic: Topic, fact: impl ToString, remedy: impl ToString) {
        self.0.push(Concern {
            is_problem: false,
            topic,
            fact: fact.to_string(),
            remedy: remedy.to_string(),
        });
    }
}

/// One line, whatever the names in it hold.
impl fmt::Display for Concern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = if self.remedy.is_empty() { "" } else { "; " };
        out.write_str(&crate::printable(&format!("{}{separator}{}", self.fact, self.remedy)))
    }
}

fn is_listened_on(address: SocketAddr) -> bool {
    let address = addresses::reachable(address, &[Ipv4Addr::LOCALHOST.into()]);
    TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).is_ok()
}
