//! `spiral explain`: where a file lies, and whether a read of it would go third-party now.

use std::fs::File;
use std::io;
use std::path::Path;

use indicatif::HumanBytes;
use spiral_config::Config;
use spiral_redirector::locate::{Location, locate};
use spiral_run_dir::attached::AttachedCopy;
use spiral_tp::{Policy, Reason};

use crate::{Status, advice};

const MAX_LISTED_EXTENTS: usize = 8;

/// Returns the lines to print.
pub async fn explain(config: &Config, path: &Path) -> io::Result<Vec<String>> {
    // Opening a named pipe would wait.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let policy = Policy::of(&file);
    let location = locate(&file, &config.run_dir);
    let mut lines = vec![
        format!("file         {}, {}", super::printable(&path.to_string_lossy()), HumanBytes(size)),
        format!("attribute    {}", format!("{policy:?}").to_lowercase()),
    ];
    lines.extend(location.iter().flat_map(describe));
    let status = crate::ask_redirector(config).await.ok();
    let obstacles =
        location.and_then(|location| obstacles(&location, size, policy, status.as_ref()));
    let obstacles = obstacles.unwrap_or_else(|reason| vec![(reason, size)]);
    lines.push(match size.saturating_sub(obstacles.iter().map(|(_, bytes)| bytes).sum()) {
        0 => "third-party  no".into(),
        all if all == size => "third-party  yes".into(),
        part => format!("third-party  in part: {}", HumanBytes(part)),
    });
    lines.extend(obstacles.iter().map(|(why, bytes)| {
        format!("ordinary     {}: {}. {}", why.name(), HumanBytes(*bytes), advice(why.name()))
    }));
    Ok(lines)
}

fn describe(Location { volume, extents, set_bytes }: &Location) -> Vec<String> {
    let stripe = volume.geometry.groups().find_map(|group| group.layout.stripe());
    let stripes =
        stripe.map_or(String::new(), |stripe| format!(", in stripes of {}", HumanBytes(stripe)));
    let mut lines = vec![format!("volume       {}{stripes}", volume.device)];
    for (set, bytes) in volume.sets.iter().zip(set_bytes) {
        let current = set.iter().filter(|copy| copy.is_current);
        lines.extend(
            current.map(|copy| format!("node         {} holds {}", copy.node, HumanBytes(*bytes))),
        );
    }
    lines.extend(extents.iter().take(MAX_LISTED_EXTENTS).map(|extent| {
        format!(
            "extent       {} from byte {} of the file, at byte {} of the volume",
            HumanBytes(extent.len),
            extent.file_offset.0,
            extent.volume_offset.0
        )
    }));
    if let more @ 1.. = extents.len().saturating_sub(MAX_LISTED_EXTENTS) {
        lines.push(format!("extent       and {more} more"));
    }
    lines
}

/// What holds back some of the bytes, and how many. An error holds back all.
fn obstacles(
    location: &Location,
    size: u64,
    policy: Policy,
    status: Option<&Status>,
) -> Result<Vec<(Reason, u64)>, Reason> {
    let status = status.ok_or(Reason::NoRedirector)?;
    match policy {
        Policy::Off => return Err(Reason::AttributeOff),
        Policy::Auto if Some(size) < status.threshold_bytes => return Err(Reason::BelowThreshold),
        _ if status.stopping => return Err(Reason::Stopping),
        _ if status.capturing == Some(false) => return Err(Reason::CaptureDown),
        _ => {}
    }
    let is_down = |set: &[AttachedCopy]| {
        set.iter().all(|copy| !copy.is_current || status.is_down(&copy.node))
    };
    let sets = location.volume.sets.iter().zip(&location.set_bytes);
    let unreachable = sets.filter(|(set, _)| is_down(set)).map(|(_, bytes)| bytes).sum();
    let holes = size.saturating_sub(location.set_bytes.iter().sum());
    Ok([(Reason::NoBlocks, holes), (Reason::NodeDown, unreachable)]
        .into_iter()
        .filter(|(_, bytes)| *bytes > 0)
        .collect())
}
