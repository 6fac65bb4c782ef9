//! The volumes, their file systems, and the exports on them. It asks the mount table, since a volume may hang.

use std::path::Path;

use crate::volumes::{attached_at, describe};
use spiral_host::status::{Volume, VolumeState};
use spiral_host::{Config, NodeAddress};
use spiral_redirector::locate::has_trusted_options;

use super::Report;

/// Returns the volumes' nodes.
pub fn check(config: &Config, report: &mut Report<'_>) -> Vec<NodeAddress> {
    if config.volumes.is_empty() {
        report.warning(
            "volume",
            "the configuration has none",
            "Add a [[volume]] table for each, so that it and its nodes are checked.",
        );
    }
    for volume in &config.volumes {
        let mount = volume.mount.display();
        let Volume { mut problems, warnings, state, .. } = describe(&volume.mount, &config.run_dir);
        // Absence has a remedy of its own, below.
        problems.retain(|_| state != VolumeState::Absent);
        for warning in &warnings {
            report.warning("volume", warning, "`spiral volume status` says more.");
        }
        for problem in &problems {
            report.failure("volume", problem, "The logs of its attach and its nodes say more.");
        }
        match attached_at(&volume.mount, &config.run_dir).map(|attached| (has_trusted_options(&attached.device), attached.device)) {
            None => report.failure("volume", format!("{mount} is not attached"), "Start its spiral-attach@ unit, or `spiral attach` with that mount point."),
            Some((Ok(false), _)) => report.failure(
                "file system",
                format!("{mount} is ext4 with data=journal, nodelalloc or dioread_lock, whose block maps cannot be trusted"),
                "Take that out of the volume's options, and attach it again.",
            ),
            Some(_) if !problems.is_empty() => {}
            Some((is_ext4, device)) => report.good("volume", format!("{mount} is {} on {device}", if is_ext4.is_ok() { "ext4" } else { "XFS" })),
        }
    }
    let is_on_volume = |dir: &Path| {
        config
            .volumes
            .iter()
            .any(|volume| dir.starts_with(&volume.mount) || volume.mount.starts_with(dir))
            || dir.canonicalize().is_ok_and(|dir| {
                dir.ancestors().any(|above| attached_at(above, &config.run_dir).is_some())
            })
    };
    for export in config.exports.iter().filter(|export| !is_on_volume(&export.dir)) {
        report.warning(
            "export",
            format!("{} is on no volume, so the server sends all of it", export.dir.display()),
            "Move its large files to a volume.",
        );
    }
    config
        .volumes
        .iter()
        .flat_map(|volume| &volume.members)
        .map(|member| member.node.clone())
        .collect()
}
