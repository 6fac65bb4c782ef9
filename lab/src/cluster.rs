//! Builds a lab, and takes it down when it is dropped.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nbd_proto::handshake::DEFAULT_PORT;
use rustix::process::Signal;
use serde_json::Value;
use spiral_config::{Config, Size};
use spiral_daemon::eprintln;
use spiral_run_dir::attached::Attached;
use spiral_run_dir::condition::{Condition, MemberCondition, MemberState};
use spiral_sys::dir::create_public_dir;
use spiral_sys::lock;
use spiral_volume::FileSystem;

use crate::distance::{ClientPath, Distance};
use crate::faulty_disk::{Faults, FaultyDisk};
use crate::network::{Network, output};
use crate::supervisor::Supervisor;
use crate::{Card, Certificates, Host, Role, hosts, wait_until};

const HTTP_PORT: u16 = 8080;
const HTTPS_PORT: u16 = 8443;
const S3_PORT: u16 = 9000;
const NFS_PORT: u16 = 2049;
/// Registered, and left free for a stock server.
pub const PRELOAD_PORT: u16 = 8081;
const MAX_NODES: usize = 64;
const START_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Options {
    /// The `spiral` binary.
    pub spiral: PathBuf,
    /// Another binary, such as an older release's, for all daemons but the guard.
    pub daemons: Option<PathBuf>,
    pub dir: PathBuf,
    pub nodes: usize,
    /// What the server and each node may send, as `tc` spells it.
    pub rate: Option<String>,
    /// The card of the server and of each node.
    pub card: Card,
    pub client_path: ClientPath,
    /// One volume across all nodes, instead of one on each.
    pub stripe: Option<Size>,
    /// With more than one, too, there is one volume across all nodes.
    pub copies: u8,
    /// How many further nodes there are, whose disks are blank and in no volume.
    pub spare_nodes: usize,
    pub disk_size: Size,
    pub file_system: FileSystem,
    /// Added to each read of the first node's disk.
    pub read_delay: Option<Duration>,
    /// Added to each flush of the first node's disk and commit log.
    pub flush_delay: Option<Duration>,
    /// Whether each node has one, beside its image.
    pub commit_log: bool,
    /// Whether the exports are buckets too, for signed requests.
    pub s3: bool,
    /// The features of an ext4 that is made on each image beforehand, with all its blocks allocated.
    pub ext4_features: Option<String>,
    /// TOML that is merged into the server's file, each of its volumes, and each node's file.
    pub server_config: String,
    pub volume_config: String,
    pub node_config: String,
}

impl Options {
    pub fn new(spiral: impl Into<PathBuf>, dir: impl Into<PathBuf>) -> Self {
        Self {
            spiral: spiral.into(),
            daemons: None,
            dir: dir.into(),
            nodes: 1,
            rate: None,
            card: Card::default(),
            client_path: ClientPath::default(),
            stripe: None,
            copies: 1,
            spare_nodes: 0,
            disk_size: Size(2 << 30),
            file_system: FileSystem::Ext4,
            read_delay: None,
            flush_delay: None,
            commit_log: false,
            s3: false,
            ext4_features: None,
            server_config: Default::default(),
            volume_config: Default::default(),
            node_config: Default::default(),
        }
    }

    /// If the copies do not divide the nodes, each node has a disk for each copy.
    pub(crate) fn disks_per_node(&self) -> usize {
        if self.nodes.is_multiple_of(self.copies.into()) { 1 } else { self.copies.into() }
    }
}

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

    /// The URL of a volume, with no slash at its end.
    pub fn url(&self, volume: usize) -> String {
        format!("http://{}:{HTTP_PORT}/vol{volume}", self.server.addr)
    }

    /// The same for HTTPS.
    pub fn https_url(&self, volume: usize) -> String {
        format!("https://{}/vol{volume}", self.https_addresses()[0])
    }

    /// Where HTTPS is served, over IPv4 and over IPv6.
    pub fn https_addresses(&self) -> [SocketAddr; 2] {
        self.http_addresses().map(|address| (address.ip(), HTTPS_PORT).into())
    }

    /// Where HTTP is served, over IPv4 and over IPv6.
    pub fn http_addresses(&self) -> [SocketAddr; 2] {
        [(self.server.addr, HTTP_PORT).into(), (self.server.addr6, HTTP_PORT).into()]
    }

    /// Where NFS and MOUNT are served, over IPv4 and over IPv6.
    pub fn nfs_addresses(&self) -> [SocketAddr; 2] {
        [(self.server.addr, NFS_PORT).into(), (self.server.addr6, NFS_PORT).into()]
    }

    pub fn image(&self, node: usize) -> PathBuf {
        self.cluster_dir().join(format!("node{node}.img"))
    }

    /// The node's first disk, as a member of a volume.
    pub fn member(&self, node: usize) -> String {
        format!("{}:{DEFAULT_PORT}/disk0", self.nodes[node].addr)
    }

    /// What a volume's attach reports.
    pub fn condition(&self, volume: usize) -> Option<Condition> {
        Condition::read(&self.run_dir, spiral_volume::mounted_device(&self.volumes[volume])?)
    }

    /// Whether all of a volume's copies are there, current and equal.
    pub fn is_settled(&self, volume: usize) -> bool {
        let is_current =
            |member: &MemberCondition| member.state == MemberState::Current && !member.is_missing();
        self.condition(volume).is_some_and(|condition| {
            let members = &condition.members;
            !members.is_empty()
                && members.iter().all(is_current)
                && condition.comparison.new_bytes == 0
        })
    }

    /// What the first node exports, if it has a delay.
    pub fn faulty_disk(&self) -> Option<&FaultyDisk> {
        self.faulty_disks.first()
    }

    /// The device of that node's commit log.
    pub fn faulty_log(&self) -> Option<&FaultyDisk> {
        self.faulty_disks.get(1)
    }

    pub fn commit_log(&self, node: usize) -> PathBuf {
        self.state_dir(node).join("disk0.commits")
    }

    pub fn server_config(&self) -> PathBuf {
        self.cluster_dir().join("server.toml")
    }

    pub fn server_credentials(&self) -> PathBuf {
        self.credentials().join("server")
    }

    pub fn node_credentials(&self, node: usize) -> PathBuf {
        self.credentials().join(format!("node-{}", self.nodes[node].addr))
    }

    pub fn control_socket(&self) -> PathBuf {
        Config { run_dir: self.run_dir.clone(), ..Config::default() }.control_socket()
    }

    /// What a volume's attach has published.
    pub fn attached(&self, volume: usize) -> Option<Attached> {
        Attached::find(&self.run_dir, spiral_volume::mounted_device(&self.volumes[volume])?)
    }

    /// The environment under which a stock server uses the shim, if that lies where a build or the package puts it.
    pub fn preload_env(&self) -> Option<[(&'static str, PathBuf); 2]> {
        let places = ["libspiral_preload.so", "../lib/spiral/libspiral_preload.so"];
        let shim = places
            .iter()
            .find_map(|place| self.spiral.with_file_name(place).canonicalize().ok())?;
        Some([("LD_PRELOAD", shim), ("SPIRAL_RUN_DIR", self.run_dir.clone())])
    }

    /// Whether the server's TCP makes large packets for far clients too, as with `deploy/sysctl.conf`.
    pub fn use_large_packets(&self, is_on: bool) -> Result<()> {
        self.server.sysctl("ipv4/tcp_tso_rtt_log", if is_on { "24" } else { "9" })
    }

    /// One more host on the switch, at 10.77.0.`number`.
    pub fn add_host(&self, name: &str, number: u8) -> Result<Host> {
        self.network.add_host(&self.switch, name, number)
    }

    /// The redirector's `spiral status --json`.
    pub fn status(&self) -> Result<Value> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(serde_json::from_str(&runtime.block_on(spiral_tp::status(&self.control_socket()))?)?)
    }

    /// How many the redirector has had, by any method.
    pub fn captured_packets(&self) -> Result<u64> {
        let status = self.status()?;
        let counts =
            status["captured_packets"].as_object().context("the status has no such count")?;
        Ok(counts.values().filter_map(Value::as_u64).sum())
    }

    /// Whether no flow and no pin is left, in the redirector or on any node that it talks to.
    pub fn is_idle(&self) -> Result<bool> {
        let status = self.status()?;
        let is_empty = |node: &Value| node["pins"] == 0 && node["saved_bytes"] == 0;
        Ok(status["flows"] == 0
            && status["pins"] == 0
            && status["nodes"].as_array().into_iter().flatten().all(is_empty))
    }

    pub fn roles(&self) -> Vec<Role> {
        self.supervisor.roles()
    }

    pub fn pid(&self, role: Role) -> Option<u32> {
        self.supervisor.pid(role)
    }

    pub fn log(&self, role: Role) -> String {
        self.supervisor.log(role)
    }

    pub fn signal(&self, role: Role, signal: Signal) {
        self.supervisor.signal(role, signal);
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

    pub fn s3_endpoint(&self) -> String {
        format!("http://{}:{S3_PORT}", self.server.addr)
    }

    /// The id and the secret of the key to the buckets, if there are any.
    pub fn s3_key(&self) -> Option<(String, String)> {
        let line = std::fs::read_to_string(self.s3_keys()).ok()?;
        line.trim().split_once(' ').map(|(id, secret)| (id.into(), secret.into()))
    }

    pub(crate) fn s3_keys(&self) -> PathBuf {
        self.cluster_dir().join("s3-keys")
    }

    pub(crate) fn cluster_dir(&self) -> PathBuf {
        self.dir.join("cluster")
    }

    pub fn state_dir(&self, node: usize) -> PathBuf {
        self.cluster_dir().join(format!("node{node}-state"))
    }

    fn credentials(&self) -> PathBuf {
        self.cluster_dir().join("credentials")
    }

    fn start_nodes(&mut self, options: &Options) -> Result<()> {
        for index in 0..self.nodes.len() {
            let image = self.image(index);
            File::create(&image)
                .and_then(|file| file.set_len(options.disk_size.0))
                .context("cannot make a disk image")?;
            fs::create_dir(self.state_dir(index))?;
            [&image, &self.state_dir(index), &self.node_credentials(index)]
                .into_iter()
                .try_for_each(|path| hosts::hand_over(path))?;
            if let Some(features) = &options.ext4_features {
                hosts::fill_with_zeros(&image, options.disk_size.0)?;
                let extended = "nodiscard,assume_storage_prezeroed=1";
                output(
                    Command::new("mkfs.ext4")
                        .args(["-qF", "-b4096", "-E", extended, "-O", features])
                        .arg(&image),
                )?;
            }
            let mut paths: Vec<_> = [image]
                .into_iter()
                .chain(options.commit_log.then(|| self.commit_log(index)))
                .collect();
            let is_slow = index == 0 && options.read_delay.or(options.flush_delay).is_some();
            for path in paths.iter_mut().filter(|_| is_slow) {
                if !path.exists() {
                    hosts::fill_with_zeros(path, 64 << 20)?;
                }
                let slow = FaultyDisk::new(
                    path,
                    options.read_delay.unwrap_or_default(),
                    options.flush_delay.unwrap_or_default(),
                )?;
                path.clone_from(&slow.device);
                self.faulty_disks.push(slow);
            }
            let config = self.write_node_config(index, &paths[0], paths.get(1), options)?;
            self.launch(
                Role::Agent(index),
                &self.nodes[index],
                self.unprivileged && !is_slow,
                config,
                |command, _| command.arg("agent"),
            );
        }
        (0..self.nodes.len()).try_for_each(|index| self.await_ready(Role::Agent(index)))
    }

    fn start_server(&self, options: &Options) -> Result<()> {
        let config = self.write_server_config(options)?;
        // Linux has had this setting since 5.18.
        drop(self.use_large_packets(true));
        let server = self.server.clone();
        let spiral = self.spiral.clone();
        let guard = move |_| {
            let mut command = hosts::daemon(&server, &spiral, false);
            command.args(["net", "guard"]);
            command
        };
        self.supervisor.add(Role::Guard, self.cluster_dir().join("guard.log"), Box::new(guard));
        self.await_ready(Role::Guard)?;
        output(self.server.command(&self.spiral).args(["net", "up"]))?;
        let socket_dir = self.control_socket().with_file_name("");
        create_public_dir(&socket_dir)?;
        [socket_dir, self.server_credentials()]
            .iter()
            .try_for_each(|path| hosts::hand_over(path))?;

        for (index, mount_point) in self.volumes.iter().cloned().enumerate() {
            let format = ["--format", options.file_system.name()];
            let is_blank = options.ext4_features.is_none();
            self.launch(
                Role::Attach(index),
                &self.server,
                false,
                config.clone(),
                move |command, first| {
                    command.arg("attach").arg(&mount_point).args(if first && is_blank {
                        &format[..]
                    } else {
                        &[]
                    })
                },
            );
        }
        self.launch(
            Role::Redirector,
            &self.server,
            self.unprivileged,
            config.clone(),
            |command, _| command.arg("redirector"),
        );
        self.roles().into_iter().try_for_each(|role| self.await_ready(role))?;
        let is_settled = options.copies == 1 || wait_until(START_TIMEOUT, || self.is_settled(0));
        ensure!(
            is_settled,
            "the volume's copies did not become equal:\n{}",
            self.log(Role::Attach(0))
        );
        // As root, so that any file that is copied in can be served.
        self.launch(Role::Serve, &self.server, false, config, |command, _| command.arg("serve"));
        self.await_ready(Role::Serve)
    }

    fn launch(
        &self,
        role: Role,
        host: &Host,
        unprivileged: bool,
        config: PathBuf,
        arguments: impl Fn(&mut Command, bool) -> &mut Command + Send + 'static,
    ) {
        let host = host.clone();
        let binaries = self.binaries.clone();
        let usual = self.daemons.clone();
        let log =
            self.cluster_dir().join(format!("{role:?}.log").to_lowercase().replace(['(', ')'], ""));
        let launch = move |first| {
            let spiral = lock(&binaries).get(&role).unwrap_or(&usual).clone();
            let mut command = hosts::daemon(&host, &spiral, unprivileged);
            arguments(&mut command, first).arg("--config").arg(&config);
            command
        };
        self.supervisor.add(role, log, Box::new(launch));
    }

    fn await_ready(&self, role: Role) -> Result<()> {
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

/// The directories of one lab. Dropping it removes them.
struct Files {
    dir: PathBuf,
    made_dir: bool,
    run_dir: PathBuf,
    mount_points: Vec<PathBuf>,
}

impl Files {
    fn make(dir: &Path, name: &str, volumes: usize) -> Result<Self> {
        let made_dir = !dir.exists();
        let dir = create_public_dir(dir)
            .and_then(|()| dir.canonicalize())
            .with_context(|| format!("cannot make {}", dir.display()))?;
        let mount_points: Vec<_> =
            (0..volumes).map(|index| dir.join(format!("vol{index}"))).collect();
        let cluster = dir.join("cluster");
        let run_dir = Path::new("/run").join(name);
        for path in mount_points.iter().chain([&cluster, &dir.join("lab.json")]) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} exists; is another lab running there? Use an empty directory",
                path.display()
            );
        }
        let files = Self { dir, made_dir, run_dir, mount_points };
        files
            .mount_points
            .iter()
            .chain([&cluster, &files.run_dir])
            .try_for_each(|path| create_public_dir(path))?;
        Ok(files)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        for mount_point in &self.mount_points {
            // Only an attach that was killed leaves its mount.
            if spiral_volume::mounted_device(mount_point).is_some() {
                let _: Result<(), _> =
                    rustix::mount::unmount(mount_point, rustix::mount::UnmountFlags::DETACH);
            }
            drop(fs::remove_dir(mount_point));
        }
        drop(fs::remove_file(self.dir.join("lab.json")));
        drop(fs::remove_dir_all(self.dir.join("cluster")));
        drop(fs::remove_dir_all(&self.run_dir));
        if self.made_dir {
            drop(fs::remove_dir(&self.dir));
        }
    }
}
