//! The volumes, their file systems, and the exports on them. It asks the mount table, since a volume may hang.

use std::collections::BTreeSet;
use std::path::Path;

use spiral_config::{Config, NodeAddress, RemoteExport};
use spiral_redirector::locate::has_trusted_options;
use spiral_run_dir::status::{Status, Volume, VolumeState};

use super::Report;
use crate::volumes::attached_at;

/// Checks those that are configured or attached, and returns their nodes.
pub fn check(config: &Config, status: &Status, report: &mut Report<'_>) -> Vec<NodeAddress> {
    if status.volumes.is_empty() {
        report.warning(
            "volume",
            "none is configured or attached, so no node is checked",
            "Add one with `spiral volume add`.",
        );
    }
    status.volumes.iter().for_each(|volume| check_volume(config, volume, report));
    let is_on_volume = |dir: &Path| {
        status
            .volumes
            .iter()
            .any(|volume| dir.starts_with(&volume.mount) || volume.mount.starts_with(dir))
    };
    let exports = status.exports.iter().filter(|export| export.volume.is_none());
    let dirs: BTreeSet<_> = exports.map(|export| &export.dir).collect();
    for dir in dirs.into_iter().filter(|dir| !is_on_volume(Path::new(dir))) {
        report.warning(
            "export",
            format!("{dir} is on no volume, so the server sends all of it"),
            "Move its large files to a volume.",
        );
    }
    status.volumes.iter().flat_map(|volume| nodes_of(config, volume)).collect()
}

fn check_volume(config: &Config, volume: &Volume, report: &mut Report<'_>) {
    let mount = volume.mount.display();
    let attached = attached_at(&volume.mount, &config.run_dir);
    let Some(attached) = attached.filter(|_| volume.state != VolumeState::Absent) else {
        let remedy = "Start its spiral-attach@ unit, or `spiral attach` with that mount point.";
        return report.failure("volume", format!("{mount} is not attached"), remedy);
    };
    for warning in &volume.warnings {
        report.warning("volume", warning, "`spiral volume status` says more.");
    }
    for problem in &volume.problems {
        report.failure("volume", problem, "The logs of its attach and its nodes say more.");
    }
    let device = attached.device;
    let file_system = match has_trusted_options(&device) {
        Ok(true) => "ext4",
        Ok(false) => return report.failure(
            "file system",
            format!("{mount} is ext4 with data=journal, nodelalloc or dioread_lock, whose block maps cannot be trusted"),
            "Take that out of the volume's options, and attach it again.",
        ),
        Err(_) if Path::new("/sys/fs/xfs").join(&device).exists() => "XFS",
        Err(error) => {
            let fact = format!("the options of {mount} are not checked: {error}");
            return report.warning("file system", fact, "Run this as root, with /proc and /sys mounted.");
        }
    };
    if volume.problems.is_empty() {
        report.good("volume", format!("{mount} is {file_system} on {device}"));
    }
}

/// A running attach knows of members that were added since the configuration was written.
fn nodes_of(config: &Config, volume: &Volume) -> Vec<NodeAddress> {
    let running =
        volume.members.iter().filter_map(|member| member.export.parse::<RemoteExport>().ok());
    let mut nodes: Vec<_> = running.map(|member| member.node).collect();
    if nodes.is_empty() {
        let attached = attached_at(&volume.mount, &config.run_dir);
        nodes.extend(
            attached.iter().flat_map(|attached| attached.copies()).map(|copy| copy.node.clone()),
        );
        let configured = config.volumes.iter().filter(|table| table.mount == volume.mount);
        nodes.extend(configured.flat_map(|table| &table.members).map(|member| member.node.clone()));
    }
    nodes
}
