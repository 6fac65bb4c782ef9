//! The servers that Spiral is compared with: Debian's builds, unpacked by `make bench`, on a lab's hosts.

use std::fmt::Write;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use spiral_lab::{Host, Lab, wait_until};

/// Where nginx listens on each node.
const ORIGIN_PORT: u16 = 8000;

pub struct Peers<'a> {
    pub lab: &'a Lab,
    /// What the packages hold.
    pub root: &'a Path,
    /// For configuration and logs.
    pub dir: &'a Path,
    /// Of the server's peers.
    pub workers: usize,
}

/// A peer's port for HTTPS is this far above its port for HTTP.
const TLS_PORT_DISTANCE: u16 = 400;

/// Dropping it stops it.
pub struct Peer {
    child: Child,
    pub address: SocketAddr,
}

pub fn origin_address(node: &Host) -> SocketAddr {
    (node.addr, ORIGIN_PORT).into()
}

impl Peers<'_> {
    /// What the nodes' own nginx serves. It is laid out like the lab's exports, on the machine's disk.
    pub fn origin_dir(&self) -> PathBuf {
        self.dir.join("origin")
    }

    pub fn origins(&self) -> Result<Vec<Peer>> {
        let site = format!("root {:?};", self.origin_dir());
        self.lab.nodes.iter().map(|node| self.nginx(node, ORIGIN_PORT, 1, "", &site)).collect()
    }

    /// nginx with `sendfile`, on the attached volumes.
    pub fn nginx_on_volumes(&self) -> Result<Peer> {
        let root = self.lab.volumes[0].parent().context("a volume is mounted on /")?;
        self.nginx(&self.lab.server, 8082, self.workers, "", &format!("root {root:?};"))
    }

    /// It keeps its connections to the nodes, and streams through large buffers.
    pub fn nginx_proxy(&self) -> Result<Peer> {
        let mut upstreams = String::new();
        let mut site = String::new();
        site += "proxy_http_version 1.1; proxy_set_header Connection ''; proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;";
        for (index, node) in self.lab.nodes.iter().enumerate() {
            writeln!(
                upstreams,
                "upstream node{index} {{ server {}:{ORIGIN_PORT}; keepalive 64; }}",
                node.addr
            )?;
            writeln!(site, "location /vol{index}/ {{ proxy_pass http://node{index}; }}")?;
        }
        self.nginx(&self.lab.server, 8083, self.workers, &upstreams, &site)
    }

    /// It splices, through pipes of 1 MiB. TLS has to be copied, and gets large buffers.
    pub fn haproxy(&self) -> Result<Peer> {
        let both = self.dir.join("haproxy.pem");
        let certificates = &self.lab.certificates;
        fs::write(&both, [fs::read(&certificates.chain)?, fs::read(&certificates.key)?].concat())?;
        let mut config = format!(
            "global\n nbthread {}\n maxconn 4000\n tune.pipesize 1048576\n tune.bufsize 262144
             defaults\n mode http\n option splice-response\n http-reuse always\n timeout client 60s\n timeout server 60s\n timeout connect 5s
             frontend all\n bind :8084\n bind :{} ssl crt {both:?}\n use_backend %[path,field(2,/)]\n",
            self.workers,
            8084 + TLS_PORT_DISTANCE
        );
        for (index, node) in self.lab.nodes.iter().enumerate() {
            writeln!(config, "backend vol{index}\n server node {}:{ORIGIN_PORT}", node.addr)?;
        }
        self.start(&self.lab.server, 8084, "usr/sbin/haproxy", &config, |command, config| {
            command.args(["-db", "-f"]).arg(config)
        })
    }

    /// NFS-Ganesha on the attached volumes. It speaks only version 4, which needs no rpcbind.
    pub fn ganesha(&self) -> Result<Peer> {
        let mut config = format!(
            "NFS_CORE_PARAM {{ Protocols = 4; NFS_Port = 2050; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; Plugins_Dir = {:?}; }}
             NFSV4 {{ Graceless = true; Only_Numeric_Owners = true; UseGetpwnam = true; RecoveryRoot = {:?}; }}
             NFS_KRB5 {{ Active_krb5 = false; }}\n",
            self.root.join(format!("usr/lib/{}-linux-gnu/ganesha", std::env::consts::ARCH)),
            self.dir
        );
        for (index, volume) in self.lab.volumes.iter().enumerate() {
            let rules = "Access_Type = RW; Squash = None; SecType = sys; FSAL { Name = VFS; }";
            writeln!(
                config,
                "EXPORT {{ Export_Id = {}; Path = {volume:?}; Pseudo = /vol{index}; {rules} }}",
                index + 1
            )?;
        }
        self.start(&self.lab.server, 2050, "usr/bin/ganesha.nfsd", &config, |command, config| {
            command
                .args(["-F", "-L", "STDERR", "-f"])
                .arg(config)
                .arg("-p")
                .arg(config.with_extension("pid"))
        })
    }

    /// nbdkit's file plugin, on the first node.
    pub fn nbdkit(&self, image: &Path) -> Result<Peer> {
        let plugin = self.root.join(format!(
            "usr/lib/{}-linux-gnu/nbdkit/plugins/nbdkit-file-plugin.so",
            std::env::consts::ARCH
        ));
        self.start(&self.lab.nodes[0], 10_810, "usr/bin/nbdkit", "", |command, _| {
            command.args(["-f", "-p", "10810"]).arg(plugin).arg(image)
        })
    }

    /// One of the unpacked programs on a host, tied to this process's life.
    pub fn command(&self, host: &Host, program: &str) -> Result<Command> {
        let program = self.root.join(program);
        let mut command = host.command("setpriv");
        ensure!(
            program.exists(),
            "{} is missing; run `make bench`, which unpacks it",
            program.display()
        );
        let multiarch = format!("{}-linux-gnu", std::env::consts::ARCH);
        let libraries =
            [format!("usr/lib/{multiarch}"), format!("lib/{multiarch}"), "usr/lib/ganesha".into()];
        command.env(
            "LD_LIBRARY_PATH",
            std::env::join_paths(libraries.map(|dir| self.root.join(dir)))?,
        );
        command.args(["--pdeathsig", "TERM"]).arg(program);
        Ok(command)
    }

    fn nginx(
        &self,
        host: &Host,
        port: u16,
        workers: usize,
        upstreams: &str,
        site: &str,
    ) -> Result<Peer> {
        let temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path .;"))
            .concat();
        let config = format!(
            "daemon off; user root; worker_processes {workers}; pid {}-{port}.pid; events {{ worker_connections 4096; }}
             http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=10000; {temporaries}
                     {upstreams} server {{ listen {port} reuseport; listen {} ssl reuseport; ssl_protocols TLSv1.3;
                     ssl_certificate {:?}; ssl_certificate_key {:?}; output_buffers 1 256k; {site} }} }}",
            host.switch_port, port + TLS_PORT_DISTANCE, self.lab.certificates.chain, self.lab.certificates.key
        );
        self.start(host, port, "usr/sbin/nginx", &config, |command, config| {
            command.args(["-e", "stderr", "-p"]).arg(self.dir).arg("-c").arg(config)
        })
    }

    /// Starts a program with this configuration, and waits until it answers on the port.
    pub fn start(
        &self,
        host: &Host,
        port: u16,
        program: &str,
        config: &str,
        arguments: impl for<'c> FnOnce(&'c mut Command, &Path) -> &'c mut Command,
    ) -> Result<Peer> {
        let path = self.dir.join(format!("{}-{port}.conf", host.switch_port));
        let log = path.with_extension("log");
        let mut command = self.command(host, program)?;
        fs::write(&path, config)?;
        let output = File::create(&log)?;
        let child =
            arguments(&mut command, &path).stdout(output.try_clone()?).stderr(output).spawn()?;
        let mut peer = Peer { child, address: (host.addr, port).into() };
        let answers = |address| {
            self.lab.client.enter(|| TcpStream::connect(address).is_ok()).unwrap_or(false)
        };
        let settled = wait_until(Duration::from_secs(20), || {
            answers(peer.address) || !matches!(peer.child.try_wait(), Ok(None))
        });
        ensure!(
            settled && answers(peer.address),
            "{program} did not start:\n{}",
            fs::read_to_string(log)?
        );
        Ok(peer)
    }
}

impl Peer {
    /// Of nginx and HAProxy.
    pub fn https_address(&self) -> SocketAddr {
        (self.address.ip(), self.address.port() + TLS_PORT_DISTANCE).into()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _: Result<(), _> = kill_process(Pid::from_child(&self.child), Signal::TERM);
            if !wait_until(Duration::from_secs(10), || !matches!(self.child.try_wait(), Ok(None))) {
                drop(self.child.kill().and_then(|()| self.child.wait()));
            }
        }
    }
}
