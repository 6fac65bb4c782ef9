//! How many current copies a volume has, and which nodes it cannot do without.

use std::collections::{BTreeMap, BTreeSet};

use spiral_run_dir::condition::MemberState;
use spiral_run_dir::status::{Member, Volume};

/// One mirror set of a volume.
pub struct Set<'a> {
    pub number: usize,
    pub members: Vec<&'a Member>,
}

impl<'a> Set<'a> {
    pub fn all(volume: &'a Volume) -> Vec<Self> {
        let mut sets = BTreeMap::<_, Vec<_>>::new();
        for member in &volume.members {
            sets.entry(member.set).or_default().push(member);
        }
        sets.into_iter().map(|(number, members)| Self { number, members }).collect()
    }

    pub fn current_copies(&self) -> usize {
        self.current().count()
    }

    /// The member that the set has come to depend on, if it has others and none of those is current.
    pub fn last_copy(&self) -> Option<&'a Member> {
        self.current().next().filter(|_| self.current_copies() == 1 && self.members.len() > 1)
    }

    fn current(&self) -> impl Iterator<Item = &'a Member> {
        self.members.iter().copied().filter(|member| member.state == MemberState::Current)
    }
}

/// The nodes that must not be restarted, since each has the only current copy of a part of a volume with copies.
pub fn indispensable_nodes<'a>(sets: &[Set<'a>]) -> BTreeSet<&'a str> {
    let has_copies = sets.iter().any(|set| set.members.len() > 1);
    let exposed = sets.iter().filter(|set| has_copies && set.current_copies() == 1);
    exposed.flat_map(Set::current).map(node_of).collect()
}

pub fn node_of(member: &Member) -> &str {
    member.export.rsplit_once('/').map_or(&member.export, |(node, _)| node)
}
