//! `spiral init` and `spiral node`: the server's credentials, and the nodes that it trusts.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Result, bail, ensure};
use spiral_channel::credentials::{self, Authority, KeyId};
use spiral_config::edit::Editor;
use spiral_config::{Config, HostArgs, NodeAddress, Period, RemoteExport};
use spiral_daemon::println;
use spiral_host::addresses;
use spiral_host::manager::{Manager, Order};
use spiral_join::{Node, Roster, Token};

const REGISTRAR_UNIT: &str = "spiral-registrar.service";

/// What a token is to say.
pub struct Invitation {
    /// The names or addresses by which nodes reach this server. With none, its own addresses are used.
    pub hosts: Vec<String>,
    /// The name by which this server is to dial the node.
    pub name: Option<String>,
    pub expires: Period,
}

/// Makes whatever a file server lacks, and invites a node. It is safe to repeat.
pub fn init(host: &HostArgs, invitation: &Invitation) -> Result<()> {
    let mut editor = Editor::open(host)?;
    editor.keep_beside(host, &["credentials"])?;
    editor.keep_beside(host, &["registrar", "authority"])?;
    let config = editor.config()?;
    let own = &config.credentials;
    let dir = &config.registrar.authority;
    let has_credentials = credentials::are_for_server(own) || credentials::are_for_node(own);
    ensure!(
        dir.exists() || !has_credentials,
        "{} holds credentials from an authority that is not here; copy the folder `authority` that `spiral keygen` has made to {}",
        own.display(),
        dir.display()
    );
    editor.save()?;
    let authority = if dir.exists() { Authority::open(dir)? } else { Authority::create(dir)? };
    ensure!(
        !has_credentials || credentials::authority_of(own)? == credentials::authority_of(dir)?,
        "the credentials in {} are not from the authority in {}",
        own.display(),
        dir.display()
    );
    if !credentials::are_for_server(own) {
        credentials::store_for_server(own, &authority)?;
    }
    println!(
        "This file server's credentials are in {}, and the authority that signs them in {}.",
        own.display(),
        dir.display()
    );
    invitation.issue(host).map(drop)
}

impl Invitation {
    /// Starts the registrar, and prints the line for the node.
    pub fn issue(&self, host: &HostArgs) -> Result<Token> {
        let config = host.load()?;
        let addresses = self.addresses(&config)?;
        let mut roster = open_roster(&config)?;
        let token =
            roster.invite(addresses, self.name.clone(), SystemTime::now() + self.expires.0)?;
        roster.save()?;
        // The registrar reads the roster when it starts.
        drop(roster);
        let manager = Manager::find(host, &config, REGISTRAR_UNIT);
        manager.apply(&[(REGISTRAR_UNIT, Order::Start)])?;
        if let Manager::User = manager {
            println!(
                "Keep `spiral up` or `spiral registrar` running here, so that a node can join."
            );
        }
        let minutes = self.expires.0.as_secs().div_ceil(60);
        println!(
            "Run this on a disk node, with the path of its disk. It works once, within {minutes} min.\n"
        );
        println!("  nad-agent join {token} --disk PATH\n");
        Ok(token)
    }

    fn addresses(&self, config: &Config) -> Result<Vec<NodeAddress>> {
        let listen = config.registrar.listen;
        self.hosts.iter().try_for_each(|host| Authority::check_name(host))?;
        let mut hosts = self.hosts.clone();
        if hosts.is_empty() {
            let own =
                if listen.ip().is_unspecified() { addresses::own() } else { vec![listen.ip()] };
            hosts.extend(
                own.iter().filter(|ip| ip.is_ipv4() || listen.is_ipv6()).map(ToString::to_string),
            );
        }
        ensure!(
            !hosts.is_empty(),
            "this host has no address that a node could reach; give one with --address"
        );
        Ok(hosts.into_iter().map(|host| NodeAddress { host, port: listen.port() }).collect())
    }
}

pub(crate) fn open_roster(config: &Config) -> Result<Roster> {
    let dir = &config.registrar.authority;
    ensure!(dir.exists(), "there is no authority in {}; run `spiral init` first", dir.display());
    Ok(Roster::open(dir)?)
}

/// Each disk of a volume that is configured or attached, with that volume's mount point.
pub(crate) fn disks_in_use(config: &Config) -> Vec<(RemoteExport, String)> {
    let mut disks = Vec::new();
    for volume in spiral_ops::volumes::all(config) {
        let table = config.volumes.iter().filter(|table| table.mount == volume.mount);
        let running = volume.members.iter().filter_map(|member| member.export.parse().ok());
        for disk in table.flat_map(|table| table.members.clone()).chain(running) {
            let entry = (disk, volume.mount.display().to_string());
            if !disks.contains(&entry) {
                disks.push(entry);
            }
        }
    }
    disks
}

/// Prints each disk of each node that has joined.
pub fn list_nodes(config: &Config) -> Result<()> {
    let roster = open_roster(config)?;
    let in_use = disks_in_use(config);
    if roster.nodes().is_empty() {
        println!("No node has joined. `spiral node invite` prints the line to run on one.");
    }
    for node in roster.nodes() {
        for disk in node.exports() {
            let volume = in_use.iter().find(|(member, _)| *member == disk);
            let place = volume.map_or("in no volume".into(), |(_, mount)| format!("in {mount}"));
            println!(
                "{:32} {place}{}",
                disk.to_string(),
                if node.revoked { ", revoked" } else { "" }
            );
        }
    }
    Ok(())
}

/// `node` is one that has joined, or the folder that `spiral keygen` has made for it.
pub fn revoke(config: &Config, node: &str) -> Result<()> {
    let dir = &config.credentials;
    credentials::for_server(dir)?;
    let mut roster =
        config.registrar.authority.exists().then(|| open_roster(config)).transpose()?;
    let nodes = roster.as_mut().map(|roster| roster.revoke(node)).unwrap_or_default();
    let keys: Vec<_> = match nodes[..] {
        [] if Path::new(node).is_dir() => vec![KeyId::of_folder(Path::new(node))?],
        [] => bail!(
            "no node has joined as {node:?}; `spiral node list` names those that have. For a node from `spiral keygen`, give its folder"
        ),
        _ => nodes.iter().flat_map(Node::keys).collect(),
    };
    credentials::revoke(dir, &keys, node)?;
    roster.as_mut().map(Roster::save).transpose()?;
    println!("This server no longer trusts {node}, and closes its connections to it.");
    for (disk, mount) in disks_in_use(config) {
        if nodes.iter().any(|node| node.address == disk.node.to_string()) {
            println!(
                "{mount} has lost {disk}. If it has another copy, `spiral volume replace` makes up for that."
            );
        }
    }
    println!("If there is a standby server, copy {} to it.", dir.join("revoked-keys").display());
    Ok(())
}
