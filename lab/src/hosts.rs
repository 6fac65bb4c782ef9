//! What the lab needs of the machine, and each host's files and commands.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use spiral_volume::FileSystem;
use toml::{Table, Value, toml};

use crate::{Host, Lab, Options, PRELOAD_PORT};

/// The user and group `nobody`.
const UNPRIVILEGED_ID: u32 = 65_534;

/// Says all that is missing at once.
pub fn check_machine(file_system: FileSystem, extra_tools: &[(&str, &str)]) -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "the lab needs root, to make network namespaces, a loop or nbd device, and a mount; run it with sudo"
    );
    let mkfs = if file_system == FileSystem::Xfs {
        ("mkfs.xfs", "xfsprogs")
    } else {
        ("mkfs.ext4", "e2fsprogs")
    };
    let tools = [
        ("ip", "iproute2"),
        ("nft", "nftables"),
        ("nsenter", "util-linux"),
        ("setpriv", "util-linux"),
        ("mount", "mount"),
        mkfs,
    ];
    let path = std::env::var_os("PATH").unwrap_or_default();
    let missing = tools
        .iter()
        .chain(extra_tools)
        .filter(|(tool, _)| !std::env::split_paths(&path).any(|dir| dir.join(tool).exists()));
    let missing: Vec<_> =
        missing.map(|(tool, package)| format!("{tool} (Debian package {package})")).collect();
    ensure!(missing.is_empty(), "the lab needs {}", missing.join(", "));
    Ok(())
}

/// Whether a daemon that runs as `nobody` can get to `dir`.
pub fn is_public(dir: &Path) -> bool {
    dir.ancestors()
        .all(|dir| dir.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 1 != 0))
}

/// Gives a file, or a directory and the files in it, to `nobody`.
pub fn hand_over(path: &Path) -> Result<()> {
    let inside = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
    inside
        .chain([path.into()])
        .try_for_each(|path| Ok(chown(path, Some(UNPRIVILEGED_ID), Some(UNPRIVILEGED_ID))?))
}

/// So that a later write changes none of the machine's own metadata, as on a real disk.
pub fn fill_with_zeros(path: &Path, len: u64) -> Result<()> {
    let mut file = fs::File::create(path)?;
    std::io::copy(
        &mut std::io::Read::take(std::io::repeat(0), len),
        &mut std::io::BufWriter::with_capacity(1 << 20, &mut file),
    )?;
    Ok(file.sync_all()?)
}

/// What a daemon may do.
#[derive(Clone, Copy)]
pub enum Rights {
    Root,
    /// It is `nobody`, with `CAP_NET_RAW` alone.
    Sender,
    /// It also has `CAP_NET_ADMIN`, and may lock any amount of memory.
    Borrower,
}

impl Rights {
    fn capabilities(self) -> Option<&'static str> {
        match self {
            Self::Root => None,
            Self::Sender => Some("+net_raw"),
            // A container may not let the limit be raised, as a unit does.
            Self::Borrower => Some("+net_raw,+net_admin,+ipc_lock"),
        }
    }
}

/// `spiral` on a host, tied to the lab's life.
pub fn daemon(host: &Host, spiral: &Path, rights: Rights) -> Command {
    let mut command = host.command("setpriv");
    if let Some(capabilities) = rights.capabilities() {
        command.args([
            format!("--reuid={UNPRIVILEGED_ID}"),
            format!("--regid={UNPRIVILEGED_ID}"),
            "--clear-groups".into(),
        ]);
        command.args(
            ["--bounding-set", "--inh-caps", "--ambient-caps"]
                .map(|set| format!("{set}=-all,{capabilities}")),
        );
    }
    command.args(["--pdeathsig", "TERM"]).arg(spiral);
    command
}

impl Lab {
    pub(crate) fn write_node_config(
        &self,
        index: usize,
        disk: &Path,
        commit_log: Option<&PathBuf>,
        options: &Options,
    ) -> Result<PathBuf> {
        let credentials = text(&self.node_credentials(index))?;
        let run_dir = text(&self.node_run_dir(index))?;
        let state_dir = text(&self.state_dir(index))?;
        let disk = text(disk)?;
        let mut disk = toml! {
            name = "disk0"
            path = disk
        };
        disk.extend(
            commit_log
                .map(|path| text(path))
                .transpose()?
                .map(|path| ("commit_log".to_owned(), path.into())),
        );
        let mut disks = vec![disk];
        for number in 1..options.disks_per_node() {
            let image = self.image(index).with_extension(format!("{number}.img"));
            fs::File::create(&image)?.set_len(options.disk_size.0)?;
            hand_over(&image)?;
            let name = format!("disk{number}");
            let path = text(&image)?;
            disks.push(toml! {
                name = name
                path = path
            });
        }
        let mut config = toml! {
            credentials = credentials
            run_dir = run_dir
            [agent]
            state_dir = state_dir
            disk = disks
        };
        // An older release would refuse the key.
        if options.lend {
            merge(&mut config, toml! { agent = { borrow = true } });
        }
        write(self.cluster_dir().join(format!("node{index}.toml")), config, &options.node_config)
    }

    pub(crate) fn write_server_config(&self, options: &Options) -> Result<PathBuf> {
        let nodes = &self.nodes[..options.nodes];
        let on_all_nodes =
            |number| nodes.iter().map(move |node| format!("{}/disk{number}", node.addr));
        let members: Vec<String> = (0..options.disks_per_node()).flat_map(on_all_nodes).collect();
        let mut volumes = Vec::new();
        let mut exports = Vec::new();
        for (index, members) in members.chunks(members.len() / self.volumes.len()).enumerate() {
            let dir = text(&self.volumes[index])?;
            let path = format!("/vol{index}");
            let members = members.to_vec();
            let mut volume = toml! {
                mount = (dir.clone())
                members = members
            };
            volume.extend(
                options.stripe.map(|stripe| ("stripe".to_owned(), stripe.0.to_string().into())),
            );
            volume
                .extend((options.copies > 1).then(|| ("copies".to_owned(), options.copies.into())));
            merge(&mut volume, options.volume_config.parse()?);
            volumes.push(volume);
            let mut export = toml! {
                path = path
                dir = dir
                listing = true
                http = true
                nfs = [{ clients = ["0.0.0.0/0", "::/0"], writable = true, squash = "none", privileged_port = false }]
            };
            let keys = text(&self.s3_keys())?;
            export.extend(options.s3.then(|| {
                ("s3".to_owned(), toml! { keys = keys writers = [{ key = "lab" }] }.into())
            }));
            exports.push(export);
        }
        if options.s3 {
            fs::write(self.s3_keys(), format!("lab {:032x}\n", spiral_sys::random_u128()?))?;
            fs::set_permissions(self.s3_keys(), fs::Permissions::from_mode(0o600))?;
        }
        let run_dir = text(&self.run_dir)?;
        let credentials = text(&self.server_credentials())?;
        let state_dir = text(&self.cluster_dir().join("server-state"))?;
        let certificate = text(&self.certificates.chain)?;
        let key = text(&self.certificates.key)?;
        let dirs = self.volumes.iter().map(|dir| text(dir)).collect::<Result<Vec<_>>>()?;
        let mut config = toml! {
            run_dir = run_dir
            credentials = credentials
            volume = volumes
            export = exports
            [redirector]
            ports = [PRELOAD_PORT]
            [https]
            certificate = certificate
            key = key
            [objects]
            volumes = dirs
            rule = [{ clients = ["0.0.0.0/0", "::/0"], writable = true, squash = "none", privileged_port = false, http = true }]
            [nfs]
            udp = true
            state_dir = state_dir
        };
        // An older release would refuse the key.
        if options.daemons.is_none() {
            let state_dir = text(&self.attach_state_dir())?;
            config.insert("attach".into(), toml! { state_dir = state_dir }.into());
        }
        write(self.server_config(), config, &options.server_config)
    }
}

fn write(path: PathBuf, mut config: Table, extra: &str) -> Result<PathBuf> {
    merge(&mut config, extra.parse()?);
    fs::write(&path, config.to_string())?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644))?;
    Ok(path)
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(into)), Value::Table(from)) => merge(into, from),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

fn text(path: &Path) -> Result<String> {
    path.to_str().map(str::to_owned).with_context(|| format!("{path:?} is not UTF-8"))
}
