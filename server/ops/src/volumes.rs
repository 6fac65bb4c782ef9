//! The volumes, as their attaches report them. Nothing here touches one, which could hang.

use std::fmt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use spiral_config::Config;
use spiral_run_dir::attached::{Attached, command_socket};
use spiral_run_dir::condition::{
    Condition, MemberCondition, MemberState, ScrubTimes, unix_seconds,
};
use spiral_run_dir::status::{Member, Node, Volume, VolumeState};

use crate::Text;
use crate::redundancy::{Set, indispensable_nodes, node_of};
use crate::status::span;

/// Those of the configuration, and then any other that is attached.
pub fn all(config: &Config) -> Vec<Volume> {
    let mut mounts: Vec<PathBuf> =
        config.volumes.iter().map(|volume| volume.mount.clone()).collect();
    let mut devices: Vec<_> = mounts.iter().filter_map(|mount| device_at(mount)).collect();
    for (device, mount) in spiral_volume::block_mounts() {
        if !devices.contains(&device) && Attached::find(&config.run_dir, device).is_some() {
            devices.push(device);
            mounts.push(mount);
        }
    }
    mounts.iter().map(|mount| describe(mount, &config.run_dir)).collect()
}

pub fn describe(mount_point: &Path, run_dir: &Path) -> Volume {
    let sentences = |rests: Vec<String>| {
        rests
            .into_iter()
            .map(|rest| format!("the volume at {} {rest}", mount_point.display()))
            .collect()
    };
    let absent = Volume { mount: mount_point.into(), ..Volume::default() };
    let Some(device) = attached_device(mount_point, run_dir) else {
        return Volume { problems: sentences(vec!["is not attached".into()]), ..absent };
    };
    let condition = Condition::read(run_dir, device).unwrap_or_default();
    let members: Vec<_> = condition.members.iter().enumerate().map(describe_member).collect();
    let has = |state| members.iter().any(|member| member.state == state);
    let state = if condition.is_stale || has(MemberState::Away) {
        VolumeState::Degraded
    } else if has(MemberState::Rebuilding) || condition.comparison.unresolved_bytes > 0 {
        VolumeState::Rebuilding
    } else {
        VolumeState::Healthy
    };
    Volume {
        state,
        is_readable: condition.is_answering(),
        size_bytes: condition.size_bytes,
        free_bytes: condition.free_bytes,
        members,
        comparison: condition.comparison,
        scrubs: condition.scrubs,
        problems: sentences(condition.problems()),
        warnings: sentences(condition.warnings()),
        damaged_files: condition.damaged_files,
        ..absent
    }
}

/// Adds what the redirector knows of a volume's nodes. The volume is healthy only if any one of them can be lost with no
/// download broken.
pub fn heed_redirector(volume: &mut Volume, nodes: &[Node]) {
    let has_copies = |member: &&Member| {
        volume.members.iter().filter(|other| other.set == member.set).count() > 1
    };
    let has_copy = |node: &&Node| {
        volume.members.iter().filter(has_copies).any(|member| node_of(member) == node.address)
    };
    let nodes: Vec<_> = nodes.iter().filter(has_copy).collect();
    let mount = volume.mount.display();
    if volume.state != VolumeState::Healthy {
        return;
    }
    if let Some(unheard) = nodes.iter().find(|node| !node.connected || node.silent) {
        volume.state = VolumeState::Degraded;
        let node = &unheard.address;
        volume.warnings.push(format!(
            "the volume at {mount} is degraded, since the redirector does not hear {node}"
        ));
    } else if nodes.iter().any(|node| node.missing_spares > 0) {
        volume.state = VolumeState::Rebuilding;
        volume
            .warnings
            .push(format!("the volume at {mount} has downloads that still lack a second copy"));
    }
}

/// The record of the running attach that holds a mount point.
pub fn attached_at(mount_point: &Path, run_dir: &Path) -> Option<Attached> {
    Attached::find(run_dir, device_at(mount_point)?)
}

/// Where that attach takes commands.
pub fn command_socket_at(mount_point: &Path, run_dir: &Path) -> Option<PathBuf> {
    attached_device(mount_point, run_dir).map(|device| command_socket(run_dir, device))
}

impl fmt::Display for Text<'_, Volume> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(volume) = self;
        write!(out, "volume       {}: {}", volume.mount.display(), volume.state.name())?;
        if volume.size_bytes > 0 {
            write!(out, ", {}", HumanBytes(volume.size_bytes))?;
        }
        volume.free_bytes.map(|free| write!(out, " with {} free", HumanBytes(free))).transpose()?;
        writeln!(out)?;
        for Member { export, set, state, behind_bytes, percent_done, size_bytes, .. } in
            &volume.members
        {
            let state = match state {
                MemberState::Current => "current".into(),
                MemberState::Away => "away".into(),
                MemberState::Rebuilding => {
                    format!("rebuilding, {percent_done}% done, {} left", HumanBytes(*behind_bytes))
                }
            };
            let size = (*size_bytes > 0).then(|| format!(" ({})", HumanBytes(*size_bytes)));
            writeln!(out, "  set {set:<6} {export}: {state}{}", size.unwrap_or_default())?;
        }
        for node in indispensable_nodes(&Set::all(volume)) {
            writeln!(out, "  keep up    {node}, which has the only current copy of a set")?;
        }
        if let bytes @ 1.. = volume.comparison.unresolved_bytes {
            writeln!(
                out,
                "  crash      {} left to compare; any one copy may be lost meanwhile",
                HumanBytes(bytes)
            )?;
        }
        if let bytes @ 1.. = volume.comparison.new_bytes {
            writeln!(
                out,
                "  new space  {} left to make equal; what is written there is on all copies",
                HumanBytes(bytes)
            )?;
        }
        if volume.state != VolumeState::Absent {
            let (last, details) = describe_scrubs(volume, unix_seconds());
            writeln!(out, "  scrubbed   {last}; {details}")?;
        }
        for name in &volume.damaged_files {
            writeln!(out, "  damaged    {}", name.escape_debug())?;
        }
        volume.problems.iter().try_for_each(|problem| writeln!(out, "  problem    {problem}"))?;
        volume.warnings.iter().try_for_each(|warning| writeln!(out, "  warning    {warning}"))
    }
}

/// When the volume was last scrubbed, and then what that found and what comes next.
pub(crate) fn describe_scrubs(volume: &Volume, now: u64) -> (String, String) {
    let ScrubTimes { last_scrub, next_scrub } = volume.scrubs;
    let next = match (volume.comparison.scrub_left_bytes, next_scrub) {
        (bytes @ 1.., _) => format!("one is under way, with {} left", HumanBytes(bytes)),
        (_, Some(due)) if due > now => format!("the next is in {}", span(due - now)),
        (_, Some(_)) => "one is due".into(),
        (_, None) => "none is scheduled".into(),
    };
    let Some(last) = last_scrub else { return ("never".into(), next) };
    let found = match (last.repaired_bytes, last.damaged_bytes) {
        (0, 0) => "nothing was wrong".into(),
        (repaired, 0) => format!("{} were repaired", HumanBytes(repaired)),
        (repaired, damaged) => {
            format!("{} were damaged and {} repaired", HumanBytes(damaged), HumanBytes(repaired))
        }
    };
    (format!("{} ago", span(now.saturating_sub(last.ended))), format!("{found}; {next}"))
}

fn describe_member((index, member): (usize, &MemberCondition)) -> Member {
    Member {
        export: member.export.clone(),
        set: member.set.unwrap_or(index),
        state: if member.is_missing() { MemberState::Away } else { member.state },
        behind_bytes: member.behind_bytes,
        percent_done: member.percent_done(),
        size_bytes: member.size_bytes,
        has_recent_error: member.has_recent_error(),
    }
}

fn attached_device(mount_point: &Path, run_dir: &Path) -> Option<u64> {
    device_at(mount_point).filter(|device| Attached::find(run_dir, *device).is_some())
}

fn device_at(mount_point: &Path) -> Option<u64> {
    let in_real_parent =
        || Some(mount_point.parent()?.canonicalize().ok()?.join(mount_point.file_name()?));
    let linked = || mount_point.is_symlink().then(|| mount_point.canonicalize().ok())?;
    spiral_volume::mounted_device(&linked().or_else(in_real_parent)?)
}
