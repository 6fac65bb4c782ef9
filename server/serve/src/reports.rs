//! Writes the [reports](spiral_run_dir::service) from which the status and the health check are made.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::IpAddr;
use std::time::Instant;

use spiral_config::Export;
use spiral_daemon::VERSION;
use spiral_daemon::denials::{self, Denial};
use spiral_host::addresses;
use spiral_run_dir::service::{Publisher, Report, ServedExport, Server, Service, State};
use spiral_run_dir::traffic::{Protocol, Usage};
use tracing::warn;

use crate::Services;

pub struct Reporter {
    started: Instant,
    publishers: BTreeMap<Service, Publisher>,
    has_complained: bool,
    pub phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Stopping,
    /// The exports, certificates and counters are the successor's to report.
    Retired,
}

impl Reporter {
    pub fn new() -> Self {
        let publishers = BTreeMap::new();
        Self { started: Instant::now(), publishers, has_complained: false, phase: Phase::Serving }
    }

    pub fn report(&mut self, services: &Services) {
        let own = addresses::own();
        let reports = [describe_http(services, &own), describe_nfs(services, &own)];
        for (service, report) in Service::ALL.into_iter().zip(reports) {
            if report.is_none() {
                self.publishers.remove(&service);
            }
            if let Some(Err(error)) = report.map(|report| self.publish(services, service, report))
                && !std::mem::replace(&mut self.has_complained, true)
            {
                let dir = services.config.run_dir.join(service.name());
                warn!(
                    "cannot write in {}, so the status will not show this server: {error}",
                    dir.display()
                );
            }
        }
    }

    fn publish(&mut self, services: &Services, service: Service, report: Report) -> io::Result<()> {
        let server = Server {
            service,
            state: if self.phase == Phase::Serving { State::Running } else { State::Stopping },
            pid: std::process::id(),
            version: VERSION.into(),
            uptime_seconds: self.started.elapsed().as_secs(),
            denied: denials::report([
                (Denial::Cachestat, spiral_sys::file::is_cachestat_denied()),
                (Denial::LockedMemory, spiral_sys::zeros::lacks_locked_memory()),
            ]),
        };
        let publisher = match self.publishers.entry(service) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Publisher::new(&services.config.run_dir, service)?)
            }
        };
        let report = if self.phase == Phase::Retired { Report::default() } else { report };
        publisher.publish(&Report { server, ..report })
    }
}

fn describe_http(services: &Services, own: &[IpAddr]) -> Option<Report> {
    let http = services.http.get()?;
    let protocols = [Protocol::Http, Protocol::Https, Protocol::S3];
    Some(Report {
        s3_usage: Usage::all(),
        certificates: http.certificates(),
        ..describe(services, Service::Http, &protocols, |export| http.urls(export, own))
    })
}

fn describe_nfs(services: &Services, own: &[IpAddr]) -> Option<Report> {
    let nfs = services.nfs()?;
    let (nfs_clients, count) = nfs.clients();
    let urls =
        |export: &Export| export.nfs.first().map(|_| nfs.url(export, own)).into_iter().collect();
    Some(Report {
        nfs_clients,
        nfs_client_count: count as u64,
        ..describe(services, Service::Nfs, &[Protocol::Nfs3, Protocol::Nfs4], urls)
    })
}

/// An export without `urls` is not this service's.
fn describe(
    services: &Services,
    service: Service,
    protocols: &[Protocol],
    urls: impl Fn(&Export) -> Vec<String>,
) -> Report {
    let watched = services.watch.exports();
    let exports = watched.iter().map(|watched| ServedExport {
        service,
        path: watched.export.path.to_string(),
        dir: watched.export.dir.display().to_string(),
        urls: urls(&watched.export),
        volume: watched.home.mount_point.as_ref().map(|mount| mount.display().to_string()),
        problem: watched.problem(),
    });
    Report {
        exports: exports.filter(|export| !export.urls.is_empty()).collect(),
        requests: protocols
            .iter()
            .map(|protocol| (protocol.name().into(), protocol.requests()))
            .collect(),
        ..Report::default()
    }
}
