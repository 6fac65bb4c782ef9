//! Keeps the calls for one volume apart from all others, so that one which hangs holds up nothing else.
//!
//! A lane has its own threads, and on each connection its own slots and memory. A call that would have to wait for
//! any of those while its lane is stalled is shed: its client is told to try later.

use std::sync::Arc;

use spiral_objects::Store;
use spiral_sys::budget::{Budget, Turn};

use crate::fs::{Claimed, Export, Fs, Pathless};
use crate::status::Status;

/// What a call may wait for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum LaneId {
    /// The state directory at most. Leases are renewed here.
    State,
    /// Whichever export a walk from the root leads to.
    Walk,
    Objects,
    Export(u64),
}

pub struct Lane {
    pub id: LaneId,
    pub threads: Budget,
    export: Option<Arc<Export>>,
    store: Option<Store>,
}

/// The threads of the lanes that belong to no export.
#[derive(Clone, Default)]
pub struct Lanes {
    state: Budget,
    walk: Budget,
}

impl Lanes {
    pub fn state(&self) -> Lane {
        Lane { id: LaneId::State, threads: self.state.clone(), export: None, store: None }
    }

    pub fn walk(&self) -> Lane {
        Lane { id: LaneId::Walk, threads: self.walk.clone(), export: None, store: None }
    }

    pub fn objects(&self, fs: &Fs) -> Lane {
        let lane = |store: Store| Lane {
            id: LaneId::Objects,
            threads: store.budget().clone(),
            export: None,
            store: Some(store),
        };
        fs.objects().map_or_else(|| self.walk(), |objects| lane(objects.store))
    }

    /// The handle need not be valid.
    pub fn of_handle(&self, fs: &Fs, handle: &[u8]) -> Lane {
        if Pathless::is_handle(handle) {
            return self.objects(fs);
        }
        let id = Claimed::parse(handle).map(|claimed| claimed.export);
        fs.exports().find(|export| Some(export.id) == id).map_or_else(|| self.walk(), Lane::of)
    }
}

impl Lane {
    pub fn of(export: Arc<Export>) -> Self {
        Self {
            id: LaneId::Export(export.id),
            threads: export.home.budget.clone(),
            export: Some(export),
            store: None,
        }
    }

    /// A thread for a call that has its turn on the connection. `None` if the call is to be shed.
    pub async fn thread(&self, admitted: Option<&Turn>) -> Option<Turn> {
        admitted?;
        self.threads.unless_stalled(self.threads.turn()).await
    }

    /// See [`Export::excuse`].
    pub fn excuse(&self, status: Status) -> Status {
        if matches!(status, Status::Io | Status::RoFs)
            && self.store.as_ref().is_some_and(Store::lacks_a_volume)
        {
            return Status::Delay;
        }
        self.export.as_ref().map_or(status, |export| export.excuse(status))
    }
}
