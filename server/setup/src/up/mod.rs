//! `spiral up`: runs a host's daemons in the foreground, for containers and hosts without systemd.
//!
//! Each is a process of its own, as under systemd, so that one's death is no other's.

mod child;

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use spiral_config::{Config, HostArgs};
use spiral_daemon::StopSignals;
use spiral_host::manager::{self, Manager, REDIRECTOR_UNIT};
use spiral_sys::dir::create_public_dir;
use tokio::net::UnixDatagram;
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

use self::child::Daemon;
pub use self::child::follow_supervisor;
use crate::roles::Role;
use crate::{Scope, check};

struct Supervisor<'a> {
    program: &'a Path,
    host: &'a HostArgs,
    daemons: BTreeMap<Role, Daemon>,
    has_network: bool,
}

/// Runs until SIGINT or SIGTERM. `program` is `spiral`.
pub fn up(program: &Path, host: &HostArgs) -> Result<()> {
    let config = host.load()?;
    let is_running = matches!(Manager::find(host, &config, REDIRECTOR_UNIT), Manager::Up(_));
    ensure!(!is_running, "`spiral up` is running with this configuration already");
    check(&config, Scope { allows_late_disks: true, ..Scope::default() })?;
    spiral_daemon::start();
    let path = manager::up_socket(host, &config);
    let result =
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut stop = StopSignals::new()?;
            let requests =
                listen(&path).with_context(|| format!("cannot make {}", path.display()))?;
            let mut supervisor =
                Supervisor { program, host, daemons: BTreeMap::new(), has_network: false };
            let result = tokio::select! {
                result = supervisor.run(&config, &requests) => result,
                () = stop.next() => Ok(()),
            };
            drop(requests);
            supervisor.stop(&mut stop).await;
            result
        });
    drop(fs::remove_file(path));
    result
}

fn listen(path: &Path) -> std::io::Result<UnixDatagram> {
    create_public_dir(&path.with_file_name(""))?;
    drop(fs::remove_file(path));
    let socket = UnixDatagram::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| socket)
}

impl Supervisor<'_> {
    async fn run(&mut self, config: &Config, requests: &UnixDatagram) -> Result<()> {
        let mut hangups = signal(SignalKind::hangup())?;
        let mut restarts = signal(SignalKind::user_defined2())?;
        self.start(config).await?;
        info!("all daemons have been started");
        spiral_daemon::notify_ready();
        loop {
            tokio::select! {
                _ = hangups.recv() => {}
                _ = requests.recv(&mut []) => {}
                _ = restarts.recv() => {
                    self.restart_server();
                    continue;
                }
            }
            if let Err(why) = self.reload().await {
                error!("{why:#}; no further daemon is started");
            }
            // Even with a mistake in the file, the server takes a renewed certificate and reopens its log.
            let readers = [Role::Agent, Role::Serve].map(|role| self.daemons.get(&role));
            readers.into_iter().flatten().for_each(|daemon| daemon.signal(Signal::HUP));
        }
    }

    /// The new file server is the one that is installed now, and reads the configuration for itself.
    fn restart_server(&self) {
        match self.daemons.get(&Role::Serve).filter(|daemon| !daemon.has_ended()) {
            Some(daemon) => daemon.signal(Signal::USR2),
            None => warn!("there is no file server to restart; SIGHUP starts one"),
        }
    }

    /// A daemon that the configuration no longer asks for goes on, since clients may be using it.
    async fn reload(&mut self) -> Result<()> {
        let config = self.host.load()?;
        check(&config, Scope { is_reload: true, allows_late_disks: true, ..Scope::default() })?;
        self.start(&config).await
    }

    /// Starts each missing daemon when the last is ready or has failed. Volumes are attached side by side.
    async fn start(&mut self, config: &Config) -> Result<()> {
        self.daemons.retain(|_, daemon| !daemon.has_ended());
        let roles = Role::all_of(config);
        for stage in roles.chunk_by(|a, b| matches!((a, b), (Role::Attach(_), Role::Attach(_)))) {
            let mut starts = Vec::new();
            for role in stage {
                if !self.daemons.contains_key(role) {
                    let (daemon, started) = Daemon::start(role.clone(), self.program, self.host);
                    self.daemons.insert(role.clone(), daemon);
                    starts.push(started);
                }
            }
            for started in starts {
                started.await;
            }
            if stage == [Role::Guard] && !self.has_network {
                self.has_network = true;
                self.network("up").await?;
            }
        }
        Ok(())
    }

    /// A further signal is passed on, and cuts the daemon's draining short.
    async fn stop(mut self, signals: &mut StopSignals) {
        while let Some((role, mut daemon)) = self.daemons.pop_last() {
            if role == Role::Guard
                && let Err(why) = self.network("down").await
            {
                warn!("{why:#}; the guard stays");
                continue;
            }
            loop {
                daemon.signal(Signal::TERM);
                tokio::select! {
                    () = daemon.end() => break,
                    () = signals.next() => {}
                }
            }
        }
    }

    async fn network(&self, verb: &str) -> Result<()> {
        let status = Command::new(self.program)
            .args(["net", verb])
            .env_remove("NOTIFY_SOCKET")
            .status()
            .await?;
        ensure!(status.success(), "`spiral net {verb}` has failed");
        Ok(())
    }
}
