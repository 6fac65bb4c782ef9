//! What a byte costs a node that was installed from its package, beside the lab's.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Host, Lab, LoopDisk, Machine, Role, output};

use super::Args;
use crate::MIB;
use crate::client::{Download, at_once, download};
use crate::measure::{Stored, let_settle};
use crate::processor::{Apart, used_during};
use crate::report::{Figure, Table};

const FILES: u32 = 4;
const FILE_BYTES: u64 = 256 * MIB;
const DISK_BYTES: u64 = 2 << 30;

/// One node, and the server in front of it.
struct Cluster<'a> {
    name: &'static str,
    node: &'a Host,
    server: SocketAddr,
    volume: usize,
    disk: PathBuf,
}

impl Args {
    /// It runs from the root of a checkout, whose scripts make the packages and boot the hosts.
    pub(super) fn installed(&self) -> Result<Table> {
        let apart = Apart::new()?;
        // The lab's second node has a block device, as the installed one has.
        let mut labs_device = None;
        let results = self.with_lab_under(
            Some("reno"),
            |options| options.nodes = 2,
            |peers| {
                let lab = peers.lab;
                let labs_device = labs_device.insert(put_on_device(lab, 1)?);
                let image = peers.dir.join("installed.img");
                File::create(&image)?.set_len(DISK_BYTES)?;
                let device = LoopDisk::on(&image)?;
                let [server, node] = &install(lab, &apart, peers.dir, &device)?;
                for seed in 0..FILES {
                    for volume in lab.volumes.iter().chain([&server.path("/srv/vol0")]) {
                        Pattern(seed).create(&volume.join(seed.to_string()), FILE_BYTES)?;
                    }
                }
                let_settle();
                let labs = lab.http_addresses()[0];
                let clusters = [
                    Cluster {
                        name: "The lab's, on an image",
                        node: &lab.nodes[0],
                        server: labs,
                        volume: 0,
                        disk: lab.image(0),
                    },
                    Cluster {
                        name: "The lab's, on a block device",
                        node: &lab.nodes[1],
                        server: labs,
                        volume: 1,
                        disk: (&labs_device.0).into(),
                    },
                    Cluster {
                        name: "Installed, on a block device",
                        node: &node.host,
                        server: (server.host.addr, labs.port()).into(),
                        volume: 0,
                        disk: (&device.0).into(),
                    },
                ];
                apart.place(lab, &lab.nodes[0])?;
                apart.steer(&lab.nodes[1], true)?;
                for cluster in &clusters {
                    apart.move_processes(cluster.node)?;
                }
                let cases: Vec<_> = clusters
                    .iter()
                    .flat_map(|cluster| [(cluster, false), (cluster, true)])
                    .collect();
                let runs = self.alternate(&cases, |(cluster, is_cold)| {
                    cluster.measure(&lab.client, *is_cold)
                })?;
                let status = output(&mut server.shell("spiral status"))?;
                ensure!(
                    status.contains("\npath         tuned\n"),
                    "the installed path is not tuned:\n{status}"
                );
                Ok((clusters.map(|cluster| cluster.name), runs))
            },
        );
        let (names, runs) = results?;
        let title = "A node's processor time, for four clients of four files";
        let mut table = Table::new("installed", title, &["Node", "Warm, ms/GB", "Cold, ms/GB"]);
        for (name, runs) in names.iter().zip(runs.chunks(2)) {
            table.row(name, runs.iter().map(|runs| Figure::of(runs, 0, |cost| *cost)));
        }
        Ok(table)
    }
}

impl Cluster<'_> {
    /// Returns the milliseconds for each GB.
    fn measure(&self, client: &Host, is_cold: bool) -> Result<f64> {
        if is_cold {
            // The node unmaps the last run's pages meanwhile, without which they would stay.
            let_settle();
            fadvise(File::open(&self.disk)?, 0, None, Advice::DontNeed)?;
        } else {
            self.download_all(client)?;
            let_settle();
        }
        let before = self.node.traffic()?;
        let (bytes, seconds) = used_during(|| self.download_all(client))?;
        ensure!(self.node.traffic()?.since(before).sent > bytes, "the node has not sent the files");
        Ok(seconds * 1e12 / bytes as f64)
    }

    fn download_all(&self, client: &Host) -> Result<u64> {
        let get = |index: usize| {
            let file = Stored { volume: self.volume, seed: index.try_into()? };
            download(client, self.server, None, &file.path(), Pattern(file.seed), |_| Ok(()))
        };
        at_once(client, FILES as usize, get)?.0.iter().map(Download::whole).sum()
    }
}

/// Has one of the lab's nodes export its image through a loop device.
fn put_on_device(lab: &Lab, node: usize) -> Result<LoopDisk> {
    let image = lab.image(node);
    let path = image.with_extension("device");
    lab.stop(Role::Agent(node));
    let disk = LoopDisk::on(&image)?;
    // The lab's agents may not open the device's own node.
    output(Command::new("mknod").args(["-m", "666"]).arg(&path).args(["b", "7", disk.minor()]))?;
    let config = image.with_extension("toml");
    fs::write(&config, fs::read_to_string(&config)?.replace(".img\"", ".device\""))?;
    lab.resume(Role::Agent(node))?;
    Ok(disk)
}

/// Boots a server and a node on the lab's switch, and follows the set-up guide on them.
fn install(lab: &Lab, apart: &Apart, dir: &Path, disk: &LoopDisk) -> Result<[Machine; 2]> {
    let programs = std::env::current_exe()?.with_file_name("");
    output(Command::new("deploy/make-debs").arg(programs).arg(dir.join("debs")))?;
    let boot = |name, number, is_measured| {
        let host = lab.add_host(name, number)?;
        host.sysctl("ipv4/tcp_congestion_control", "reno")?;
        // Once the host has booted, its /sys is read-only.
        apart.steer(&host, is_measured)?;
        Machine::boot(host, Path::new("lab/systemd-host"), dir)
    };
    let node = boot("packed-node", 101, true)?;
    let server = boot("packed-server", 100, false)?;
    node.connect(disk)?;
    let invitation = output(&mut server.shell("dpkg -i spiral-server_*.deb; spiral init"))?;
    let token = invitation.split_whitespace().find(|word| word.starts_with("spiral1-"));
    let token = token.context("`spiral init` printed no token")?;
    output(
        &mut node
            .shell(&format!("dpkg -i spiral-agent_*.deb; nad-agent join {token} --disk /dev/sdb")),
    )?;
    output(&mut server.shell("spiral volume add --format ext4"))?;
    Ok([server, node])
}
