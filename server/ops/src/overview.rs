//! Puts together what the redirector, the attaches and the file servers say. Nothing here touches a volume.

use spiral_config::Config;
use spiral_run_dir::service::{Report, Service, State, VOLUME_AWAY};
use spiral_run_dir::status::Status;

use crate::health::{self, Concern};
use crate::{Error, tuning, volumes};

pub struct Overview {
    /// Without a redirector, only the fields that the tools fill in mean anything.
    pub status: Status,
    /// Why the redirector has not answered.
    pub redirector_error: Option<Error>,
    pub(crate) concerns: Vec<Concern>,
}

impl Overview {
    pub async fn of(config: &Config) -> Self {
        let (mut status, redirector_error) = match ask_redirector(config).await {
            Ok(status) => (status, None),
            Err(error) => (Status::default(), Some(error)),
        };
        status.volumes = volumes::all(config);
        for volume in &mut status.volumes {
            volumes::heed_redirector(volume, &status.nodes);
        }
        for service in Service::ALL {
            let mut reports = service.reports(&config.run_dir);
            reports.sort_by_key(|report| report.server.pid);
            reports.into_iter().for_each(|report| add(&mut status, report));
        }
        status.tuned = tuning::shortfalls(&status).is_empty();
        let concerns = health::concerns(config, &status, redirector_error.as_ref());
        let sentences = |is_problem| {
            let chosen = concerns.iter().filter(|concern| concern.is_problem == is_problem);
            chosen.map(Concern::to_string).collect()
        };
        status.problems = sentences(true);
        status.warnings = sentences(false);
        Self { status, redirector_error, concerns }
    }
}

/// Only the redirector's own fields.
pub async fn ask_redirector(config: &Config) -> Result<Status, Error> {
    let socket = config.control_socket();
    let json =
        spiral_tp::status(&socket).await.map_err(|error| Error::NoRedirector(socket, error))?;
    Ok(serde_json::from_str(&json)?)
}

fn add(status: &mut Status, report: Report) {
    let state = report.server.state;
    for mut export in report.exports {
        // An attach's word is newer than the server's.
        let mount = export.volume.as_deref();
        if let Some(volume) = status.volumes.iter().find(|volume| volume.mount.to_str() == mount) {
            export.problem.take_if(|problem| problem == VOLUME_AWAY);
            export.problem = (!volume.is_readable).then(|| VOLUME_AWAY.into()).or(export.problem);
        }
        if state != State::Running {
            export.problem = Some(format!("{} {}", health::OF_ITS_SERVER, state.name()));
        }
        status.exports.push(export);
    }
    status.servers.push(report.server);
    if state == State::Dead {
        return;
    }
    for (protocol, requests) in report.requests {
        status.requests.entry(protocol).or_default().add(&requests);
    }
    for usage in report.s3_usage {
        usage.add_to(&mut status.s3_usage);
    }
    status.nfs_clients.extend(report.nfs_clients);
    status.nfs_client_count = status.nfs_client_count.saturating_add(report.nfs_client_count);
    status.certificates.extend(report.certificates);
}
