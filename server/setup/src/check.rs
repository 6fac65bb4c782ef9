//! `spiral check`: whether the daemons that a configuration asks for would start. It changes nothing, and asks no node.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, bail};
use spiral_channel::Dialer;
use spiral_config::{Config, Volume};
use spiral_host::manager::{HTTP_UNIT, REDIRECTOR_UNIT};
use spiral_host::preflight;
use spiral_host::rights::Rights;
use spiral_join::Registrar;
use spiral_run_dir::service::Service;
use spiral_sys::dir::writable_dir;
use spiral_warnings::Warning;
use tracing::subscriber::NoSubscriber;

use crate::roles::Role;

#[derive(Clone, Copy, Default)]
pub struct Scope {
    /// Only this half of the file server.
    pub only: Option<Service>,
    /// The daemons run, and have their ports.
    pub is_reload: bool,
    /// A disk that has been in use may be missing, since the agent waits for it.
    pub allows_late_disks: bool,
    pub rights: Rights,
}

#[derive(Default)]
struct Findings {
    faults: Vec<String>,
    addresses: Vec<SocketAddr>,
}

/// Returns the names of the daemons. The error lists every fault.
pub fn check(config: &Config, scope: Scope) -> Result<Vec<String>> {
    let roles = if scope.only.is_some() { vec![Role::Serve] } else { Role::all_of(config) };
    if roles.is_empty() {
        bail!(
            "the configuration has nothing to run; begin with `spiral init` on a file server, or `nad-agent join` on a node"
        );
    }
    let mut findings = Findings::default();
    // The daemons' own checks log as if they were starting, which would mislead in the log of `spiral up`.
    tracing::subscriber::with_default(NoSubscriber::default(), || {
        roles.iter().for_each(|role| findings.check(role, config, scope))
    });
    if !scope.is_reload {
        findings.faults.extend(preflight::ports(&findings.addresses));
    }
    findings.faults.dedup();
    match &findings.faults[..] {
        [] => Ok(roles.iter().map(Role::to_string).collect()),
        [fault] => bail!("{fault}"),
        faults => {
            bail!("the configuration has {} faults:\n  {}", faults.len(), faults.join("\n  "))
        }
    }
}

/// Finds the settings that would be taken, and would not do what they seem to.
pub fn warnings(config: &Config, scope: Scope) -> Vec<Warning> {
    let mut found = spiral_warnings::find(config);
    if scope.only != Some(Service::Nfs) {
        found.extend(spiral_http_core::secrets::warnings(config));
    }
    found
}

impl Findings {
    fn check(&mut self, role: &Role, config: &Config, scope: Scope) {
        match role {
            Role::Agent => {
                self.faults.extend(if scope.allows_late_disks {
                    nad_agent::check_without_late_disks(config, scope.rights)
                } else {
                    nad_agent::check(config, scope.rights)
                });
                self.addresses.push(config.agent.listen);
            }
            Role::Registrar => {
                self.note(Registrar::open(&config.registrar.authority));
                self.addresses.push(config.registrar.listen);
            }
            Role::Guard => {}
            Role::Attach(mount) => {
                let volumes = config.volumes.iter().filter(|volume| volume.mount == *mount);
                volumes.for_each(|volume| self.check_volume(volume, config));
            }
            Role::Redirector => {
                self.note_as(scope.rights, REDIRECTOR_UNIT, || Dialer::new(&config.credentials));
                self.note(writable_dir(&config.control_socket().with_file_name("")));
                let socket = std::os::unix::net::SocketAddr::from_pathname(config.control_socket());
                self.note(socket.map_err(|_| "run_dir is too long for the sockets in it"));
            }
            Role::Serve => {
                let wants =
                    |service, is_needed| scope.only.map_or(is_needed, |only| only == service);
                if wants(Service::Http, config.is_for_http()) {
                    self.check_http(config, scope.rights);
                }
                if wants(Service::Nfs, config.is_for_nfs()) {
                    self.check_nfs(config);
                }
            }
            Role::Admin => self.addresses.push(config.admin.listen),
        }
    }

    fn check_volume(&mut self, volume: &Volume, config: &Config) {
        let mount = volume.mount.display();
        let about = |why: &dyn std::fmt::Display| {
            format!("the volume at {mount} cannot be attached: {why}")
        };
        self.note(spiral_volume::check_members(volume, false).map_err(|error| about(&error)));
        self.note(spiral_volume::check_driver(volume.driver).map_err(|error| about(&error)));
        let earlier = config.volumes.iter().take_while(|other| other.mount != volume.mount);
        for other in earlier.filter(|other| !(other.read_only && volume.read_only)) {
            if let Some(member) =
                volume.members.iter().find(|member| other.members.contains(member))
            {
                self.faults.push(about(&format!("{member} is also in {}", other.mount.display())));
            }
        }
        // A volume that is mounted may hang, and one that is not needs a directory.
        if spiral_volume::mounted_device(&volume.mount).is_none() && !volume.mount.is_dir() {
            self.note(writable_dir(&volume.mount).map_err(|why| about(&why)));
        }
    }

    fn check_http(&mut self, config: &Config, rights: Rights) {
        self.note_as(rights, HTTP_UNIT, || spiral_http::check(config));
        let log = config.http.access_log.as_deref().filter(|path| *path != Path::new("-"));
        self.note_as(rights, HTTP_UNIT, || log.map_or(Ok(()), preflight::writable_file));
        self.addresses.extend(spiral_http::addresses(config));
    }

    fn check_nfs(&mut self, config: &Config) {
        self.note(spiral_nfs::check(config));
        // On a volume that is not attached yet, the folder is not there to be tried.
        if !config.volumes.iter().any(|volume| config.nfs.state_dir.starts_with(&volume.mount)) {
            self.note(writable_dir(&config.nfs.state_dir));
        }
        self.addresses.extend(&config.nfs.listen);
    }

    fn note_as<T, E: ToString>(
        &mut self,
        rights: Rights,
        unit: &str,
        attempt: impl Fn() -> Result<T, E> + Sync,
    ) {
        let find = || attempt().err().iter().map(E::to_string).collect();
        self.faults.extend(rights.faults_of(unit, find));
    }

    fn note<T>(&mut self, result: Result<T, impl ToString>) {
        self.faults.extend(result.err().map(|error| error.to_string()));
    }
}
