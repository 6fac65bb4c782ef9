//! What must hold of a mirror set whenever its tasks wait. The simulation checks it after each step.

use spiral_run_dir::attached::AttachedCopy;
use spiral_sys::lock;

use super::Mirror;
use super::state::{CopyState, MirrorCopy};
use crate::member::Recovery;

impl Mirror {
    /// Panics unless the set's state is sound, and is what the redirector has been told in `published`.
    pub fn assert_invariants(&self, published: &[AttachedCopy]) {
        let state = lock(&self.state);
        assert!(state.current().next().is_some(), "a mirror set has no current copy");
        assert_eq!(published, state.published(), "the redirector goes by outdated copies");
        assert!(
            state.stored.max(state.required) <= state.changes,
            "a change is stored before it is made"
        );
        let is_dirty = state.recorded_dirty.ranges().all(|range| state.dirty.covers(&range));
        assert!(is_dirty, "a region may be written to that the next record will call clean");
        assert!(
            state.unresolved.is_empty() || state.current().count() > 1,
            "a copy has nothing to be compared with"
        );
        for copy in &state.copies {
            assert_copy(copy);
            let others = || state.copies.iter().filter(|other| other.id != copy.id);
            assert_eq!(others().count() + 1, state.copies.len(), "two copies have one id");
            if let Some(old) = copy.replaces {
                assert!(others().any(|other| other.id == old), "a copy replaces one that has left");
            }
        }
    }
}

fn assert_copy(copy: &MirrorCopy) {
    let recovery = copy.member.as_ref().map(|member| member.recovery());
    let is_right = match copy.state {
        CopyState::Current => recovery == Some(Recovery::ReplayAndAnnounce),
        CopyState::Joining => recovery.is_some(),
        CopyState::Resyncing => recovery == Some(Recovery::Fail),
        CopyState::Faulted => recovery.is_none(),
    };
    assert!(is_right, "a copy is {:?}, and its member's recovery is {recovery:?}", copy.state);
    assert!(!copy.state.has_all_writes() || copy.behind.is_empty(), "a current copy is behind");
}
