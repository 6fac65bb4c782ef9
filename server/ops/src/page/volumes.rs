//! Each volume's part of the page: its capacity, its redundancy, its last scrub, and its mirror sets.

use spiral_run_dir::condition::MemberState;
use spiral_run_dir::status::{Member, Volume, VolumeState};

use super::bytes;
use super::html::{Tile, coloured, first_few, text, tiles};
use crate::redundancy::{Set, indispensable_nodes};
use crate::volumes::describe_scrubs;

/// `now` is in seconds since 1970.
pub fn render(volume: &Volume, now: u64) -> String {
    let class = match volume.state {
        _ if !volume.problems.is_empty() => "bad",
        VolumeState::Healthy => "good",
        _ => "warning",
    };
    let mount = text(&volume.mount.to_string_lossy());
    let title = format!("<h2>Volume {mount} {}</h2>", coloured(class, volume.state.name()));
    if volume.members.is_empty() {
        return title;
    }
    let mut sets = Set::all(volume);
    let tiles = tiles([capacity(volume), redundancy(volume, &sets), last_scrub(volume, now)]);
    // With many sets, those in trouble must be in sight.
    sets.sort_by_key(|set| (set.current_copies(), set.current_copies() == set.members.len()));
    let cards: String = sets.iter().map(card).collect();
    format!("{title}{tiles}{}<ol class=sets>{cards}</ol>\n", damaged_files(volume))
}

fn capacity(volume: &Volume) -> Tile {
    let size = volume.size_bytes;
    let Some(free) = volume.free_bytes else {
        return Tile { name: "Capacity", value: bytes(size), details: "read-only".into() };
    };
    let meter = format!(
        "<meter value={} max={size} high={} optimum=0></meter>",
        size.saturating_sub(free),
        size / 10 * 9
    );
    let details = format!("of {} {meter}", bytes(size));
    Tile { name: "Capacity", value: format!("{} free", bytes(free)), details }
}

fn redundancy(volume: &Volume, sets: &[Set<'_>]) -> Tile {
    let fewest = sets.iter().map(Set::current_copies).min().unwrap_or(0);
    let most = sets.iter().map(|set| set.members.len()).max().unwrap_or(0);
    let indispensable = Vec::from_iter(indispensable_nodes(sets));
    let details = match fewest {
        0 => "A part of the volume cannot be read.".into(),
        _ if most == 1 => "Requests wait while any of its nodes is away.".into(),
        1 => format!("Do not restart {}.", indispensable.join(", ")),
        _ if volume.state == VolumeState::Healthy => "Any one node may be lost.".into(),
        _ => "Losing a node costs no data, but may break downloads.".into(),
    };
    let value = match fewest {
        1 if most == 1 => "1 copy".into(),
        _ if fewest == most => coloured("good", &format!("{most} copies")),
        0 | 1 => coloured("bad", &format!("{fewest} of {most} copies")),
        _ => coloured("warning", &format!("{fewest} of {most} copies")),
    };
    Tile { name: "Redundancy", value, details: text(&details) }
}

fn last_scrub(volume: &Volume, now: u64) -> Tile {
    let (when, details) = describe_scrubs(volume, now);
    let value = match volume.scrubs.last_scrub {
        Some(last) if last.damaged_bytes > 0 => coloured("bad", &when),
        Some(last) if last.repaired_bytes > 0 => coloured("warning", &when),
        _ => text(&when),
    };
    Tile { name: "Last scrub", value, details: text(&details) }
}

fn damaged_files(volume: &Volume) -> String {
    let files = volume.damaged_files.iter().map(|path| format!("Damaged: {}", text(path)));
    first_few("bad", files, "status")
}

fn card(set: &Set<'_>) -> String {
    let line = |member: &&Member| {
        let is_last = set.last_copy().is_some_and(|last| last.export == member.export);
        let state = match member.state {
            MemberState::Current if is_last => coloured("bad", "last copy"),
            MemberState::Current if member.has_recent_error => coloured("warning", "errors"),
            MemberState::Current => coloured("good", "current"),
            MemberState::Rebuilding => {
                coloured("warning", &format!("rebuilding, {}% done", member.percent_done))
            }
            MemberState::Away => coloured("bad", "away"),
        };
        format!("<p><span>{}</span> {state}", text(&member.export))
    };
    let size = set.members.iter().map(|member| member.size_bytes).filter(|size| *size > 0).min();
    format!(
        "<li><small>Set {}{}</small>{}\n",
        set.number,
        size.map(|size| format!(", {}", bytes(size))).unwrap_or_default(),
        set.members.iter().map(line).collect::<String>()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fifty sets of two, on ten nodes.
    fn volume(away: &[(usize, usize)]) -> Volume {
        let member = |set: usize, copy: usize| Member {
            export: format!("node{}:10809/disk{}", set % 5 * 2 + copy, set / 5),
            set,
            state: if away.contains(&(set, copy)) {
                MemberState::Away
            } else {
                MemberState::Current
            },
            ..Member::default()
        };
        Volume {
            state: if away.is_empty() { VolumeState::Healthy } else { VolumeState::Degraded },
            members: (0..50).flat_map(|set| [member(set, 0), member(set, 1)]).collect(),
            ..Volume::default()
        }
    }

    #[test]
    fn among_a_hundred_disks_the_nodes_that_must_stay_up_and_their_sets_come_first() {
        assert!(render(&volume(&[]), 0).contains("Any one node may be lost."));
        let page = render(&volume(&[(43, 0), (48, 0), (30, 1)]), 0);
        assert!(page.contains("Do not restart node0:10809, node7:10809."), "{page}");
        let sets: Vec<_> = page.split("<small>Set ").skip(1).map(|card| &card[..2]).collect();
        assert_eq!((sets.len(), &sets[..4]), (50, &["30", "43", "48", "0<"][..]));
        assert_eq!(page.matches("last copy").count(), 3);
    }
}
