//! What can be checked on a disk node, without the server's credentials.

use std::net::Ipv4Addr;
use std::os::unix::fs::FileTypeExt;

use spiral_channel::credentials;
use spiral_config::{Config, Disk};
use spiral_host::addresses;

use super::{Report, host};

pub async fn check(config: &Config, report: &mut Report<'_>) {
    match credentials::for_node(&config.credentials) {
        Ok(_) => report.good(
            "credentials",
            format!("{} holds a node's key and certificate", config.credentials.display()),
        ),
        Err(error) => report.failure(
            "credentials",
            error,
            "Until then, the file server cannot use this node.",
        ),
    }
    host::check_secrecy(&config.credentials, report);
    if config.agent.disks.is_empty() {
        let remedy = "If the agent is given them as flags, all is well. Otherwise add an [[agent.disk]] table for each.";
        report.warning("disk", "the configuration has none, so none is checked", remedy);
    }
    config.agent.disks.iter().for_each(|disk| check_disk(disk, report));
    let address = addresses::reachable(config.agent.listen, &[Ipv4Addr::LOCALHOST.into()]);
    match spiral_channel::ping(address).await {
        Ok(()) => report.good("agent", format!("it answers on port {}", address.port())),
        Err(error) => report.failure(
            "agent",
            format!("none answers at {address}: {error}"),
            "Start it: `systemctl start spiral-agent`, or `nad-agent`.",
        ),
    }
}

fn check_disk(Disk { name, path, .. }: &Disk, report: &mut Report<'_>) {
    const REMEDY: &str = "Connect the disk, or correct its path, and reload the agent.";
    let subject = format!("{}, {},", name.as_str(), path.display());
    match path.metadata().map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_block_device() => {
            report.good("disk", format!("{subject} is a block device"))
        }
        Ok(kind) if kind.is_file() => report.good("disk", format!("{subject} is an image file")),
        Ok(_) => report.failure(
            "disk",
            format!("{subject} is neither a block device nor a file"),
            REMEDY,
        ),
        Err(error) => report.failure("disk", format!("{subject} cannot be found: {error}"), REMEDY),
    }
}
