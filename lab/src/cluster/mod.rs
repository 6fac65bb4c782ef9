//! Builds a lab, and takes it down when it is dropped.

mod addresses;
mod daemons;
mod files;
mod nodes;
mod options;
mod paths;
mod server;
mod status;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use spiral_daemon::eprintln;
use spiral_sys::dir::create_public_dir;

pub use self::addresses::PRELOAD_PORT;
use self::files::Files;
pub use self::options::Options;
use crate::distance::Distance;
use crate::faulty_disk::{Faults, FaultyDisk};
use crate::network::Network;
use crate::supervisor::Supervisor;
use crate::{Certificates, Host, Role, hosts};

const MAX_NODES: usize = 64;

pub struct Lab {
    pub switch: Host,
    pub client: Host,
    pub server: Host,
    pub nodes: Vec<Host>,
    /// The mount points. Number `n` is served as `/voln`.
    pub volumes: Vec<PathBuf>,
    /// Whether the redirector and the agents run as `nobody`. They do if that user can reach the lab's directory.
    pub unprivileged: bool,
    pub certificates: Certificates,
    pub(crate) dir: PathBuf,
    /// Outside `dir`, because a socket's path must be short.
    pub(crate) run_dir: PathBuf,
    spiral: PathBuf,
    /// What each daemon is started from, unless it is `daemons`.
    binaries: Arc<Mutex<BTreeMap<Role, PathBuf>>>,
    daemons: PathBuf,
    // Dropped in this order.
    supervisor: Supervisor,
    _guard: DetachedGuard,
    distance: Option<Distance>,
    /// The first node's disk, and its commit log.
    faulty_disks: Vec<FaultyDisk>,
    network: Network,
    _files: Files,
}

impl Lab {
    /// Returns when every service answers.
    pub fn start(options: &Options) -> Result<Self> {
        static LABS: AtomicU32 = AtomicU32::new(0);
        hosts::check_machine(options.file_system, &[])?;
        ensure!((1..=MAX_NODES).contains(&options.nodes), "a lab has 1 to {MAX_NODES} nodes");
        ensure!(options.nodes >= options.copies.into(), "each copy needs a node of its own");
        let name =
            format!("spiral-{}-{}", std::process::id(), LABS.fetch_add(1, Ordering::Relaxed));
        let volumes =
            if options.stripe.is_some() || options.copies > 1 { 1 } else { options.nodes };
        let files = Files::make(&options.dir, &name, volumes)?;

        let (network, switch) = Network::new(&name)?;
        let server = network.add_host(&switch, "server", 1)?;
        let client = network.add_host(&switch, "client", 2)?;
        let nodes = (0..options.nodes + options.spare_nodes)
            .zip(11..)
            .map(|(index, number)| network.add_host(&switch, &format!("node{index}"), number));
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        for host in nodes.iter().chain([&server]) {
            options.card.fit(host, options.rate.as_deref())?;
        }
        let certificates = Certificates::make(
            &files.dir.join("cluster"),
            &[server.addr.into(), server.addr6.into()],
        )?;
        let mut lab = Self {
            _guard: DetachedGuard(server.clone()),
            distance: None,
            certificates,
            switch,
            client,
            server,
            nodes,
            volumes: files.mount_points.clone(),
            unprivileged: hosts::is_public(&files.dir),
            dir: files.dir.clone(),
            run_dir: files.run_dir.clone(),
            spiral: options.spiral.clone(),
            binaries: Arc::default(),
            daemons: options.daemons.as_ref().unwrap_or(&options.spiral).clone(),
            supervisor: Supervisor::new()?,
            faulty_disks: Vec::new(),
            network,
            _files: files,
        };
        let names: Vec<_> =
            lab.nodes.iter().map(|node| format!("{},{}", node.addr, node.addr6)).collect();
        create_public_dir(&lab.credentials())?;
        spiral_channel::credentials::keygen(&lab.credentials(), &names)?;
        lab.start_nodes(options)?;
        lab.start_server(options)?;
        lab.distance = lab.lay_client_path(&options.client_path)?;
        Ok(lab)
    }

    /// What the first node exports, if it has a delay.
    pub fn faulty_disk(&self) -> Option<&FaultyDisk> {
        self.faulty_disks.first()
    }

    /// The device of that node's commit log.
    pub fn faulty_log(&self) -> Option<&FaultyDisk> {
        self.faulty_disks.get(1)
    }

    /// Whether TCP makes large packets for far clients too, as with `deploy/sysctl.conf` and `deploy/sysctl-borrow.conf`.
    pub fn use_large_packets(&self, is_on: bool) -> Result<()> {
        let set = |host: &Host| host.sysctl("ipv4/tcp_tso_rtt_log", if is_on { "24" } else { "9" });
        self.nodes.iter().chain([&self.server]).try_for_each(set)
    }

    /// One more host on the switch, at 10.77.0.`number`.
    pub fn add_host(&self, name: &str, number: u8) -> Result<Host> {
        self.network.add_host(&self.switch, name, number)
    }
}

impl Drop for Lab {
    /// No daemon could end while its disk is stalled.
    fn drop(&mut self) {
        self.faulty_disks.iter().for_each(|disk| disk.set_faults(Faults::default()));
    }
}

/// A later `spiral net up` on this host may start a guard of its own, which would keep the namespace alive.
struct DetachedGuard(Host);

impl Drop for DetachedGuard {
    fn drop(&mut self) {
        if let Ok(Err(error)) = self.0.enter(spiral_redirector::network::release_guard) {
            eprintln!("cannot end the guard in {}: {error}", self.0.netns);
        }
    }
}
