//! Starts, stops and signals one of a lab's daemons, and tells when it answers.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use nbd_proto::handshake::DEFAULT_PORT;
use rustix::process::Signal;
use serde_json::Value;
use spiral_sys::lock;

use super::Lab;
use super::addresses::{HTTP_PORT, HTTPS_PORT, NFS_PORT, S3_PORT};
use crate::hosts::Rights;
use crate::{Host, Role, hosts, wait_until};

/// A thread that waits for a stalled disk does not stop at all, and does nothing either.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

pub const START_TIMEOUT: Duration = Duration::from_secs(60);

impl Lab {
    pub fn roles(&self) -> Vec<Role> {
        self.supervisor.roles()
    }

    pub fn pid(&self, role: Role) -> Option<u32> {
        self.supervisor.pid(role)
    }

    pub fn log(&self, role: Role) -> String {
        self.supervisor.log(role)
    }

    /// After SIGSTOP this waits for the daemon's threads to stop, which they do only once one of them has run.
    pub fn signal(&self, role: Role, signal: Signal) {
        self.supervisor.signal(role, signal);
        if let (Signal::STOP, Some(pid)) = (signal, self.pid(role)) {
            let _has_stopped = wait_until(STOP_TIMEOUT, || is_stopped(pid));
        }
    }

    /// Stops a daemon cleanly, and keeps it down.
    pub fn stop(&self, role: Role) {
        self.supervisor.stop(role);
    }

    /// Sends a daemon one SIGTERM, and keeps it down once it has exited.
    pub fn ask_to_stop(&self, role: Role) {
        self.supervisor.set_wanted(role, false);
        self.signal(role, Signal::TERM);
    }

    /// Ends a daemon with SIGKILL, and keeps it down.
    pub fn kill(&self, role: Role) {
        self.supervisor.set_wanted(role, false);
        self.signal(role, Signal::KILL);
        self.stop(role);
    }

    /// From its next start on, the daemon runs from this binary.
    pub fn set_binary(&self, role: Role, spiral: impl Into<PathBuf>) {
        lock(&self.binaries).insert(role, spiral.into());
    }

    /// Starts a daemon that was kept down, and waits until it answers.
    pub fn resume(&self, role: Role) -> Result<()> {
        self.supervisor.set_wanted(role, true);
        self.await_ready(role)
    }

    pub(crate) fn is_ready(&self, role: Role) -> bool {
        let serve_is_known = |status: Value| {
            let has = |port: u16| {
                status["ports"].as_array().is_some_and(|ports| ports.contains(&port.into()))
            };
            has(HTTP_PORT)
                && [HTTPS_PORT, S3_PORT, NFS_PORT]
                    .into_iter()
                    .all(|port| has(port) || !self.server.listens_on(port))
        };
        self.pid(role).is_some()
            && match role {
                Role::Agent(node) => self.nodes[node].listens_on(DEFAULT_PORT),
                Role::Attach(volume) => self.attached(volume).is_some(),
                Role::Redirector => self
                    .status()
                    .is_ok_and(|status| self.pid(Role::Serve).is_none() || serve_is_known(status)),
                Role::Guard => self.server.run("nft list table inet spiral_guard").is_ok(),
                Role::Serve => {
                    self.server.listens_on(HTTP_PORT)
                        && self.status().ok().is_none_or(serve_is_known)
                }
            }
    }

    pub(super) fn launch(
        &self,
        role: Role,
        host: &Host,
        rights: Rights,
        config: PathBuf,
        arguments: impl Fn(&mut Command, bool) -> &mut Command + Send + 'static,
    ) {
        let host = host.clone();
        let rights = if self.unprivileged { rights } else { Rights::Root };
        let binaries = self.binaries.clone();
        let usual = self.daemons.clone();
        let log =
            self.cluster_dir().join(format!("{role:?}.log").to_lowercase().replace(['(', ')'], ""));
        let launch = move |first| {
            let spiral = lock(&binaries).get(&role).unwrap_or(&usual).clone();
            let mut command = hosts::daemon(&host, &spiral, rights);
            arguments(&mut command, first).arg("--config").arg(&config);
            command
        };
        self.supervisor.add(role, log, Box::new(launch));
    }

    pub(super) fn await_ready(&self, role: Role) -> Result<()> {
        let allowed = self.supervisor.starts(role) + 1;
        let crashed = || self.supervisor.starts(role) > allowed;
        ensure!(
            wait_until(START_TIMEOUT, || crashed() || self.is_ready(role)) && !crashed(),
            "{role:?} did not start:\n{}",
            self.log(role)
        );
        Ok(())
    }
}

fn is_stopped(pid: impl std::fmt::Display) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let mut states =
        threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("status")));
    states.all(|status| status.contains("State:\tT"))
}
