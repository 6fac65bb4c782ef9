//! The steps of a change to the disk, in the order that keeps every pin true:
//!
//! 1. The writer's claim is checked, and the change begins, under one lock. From then on its range cannot be pinned or
//!    frozen, and a new claim waits for it.
//! 2. The blocks that pins need are read and saved.
//! 3. The pages that were frozen before are called back, and waited for.
//! 4. An id that the change gives the disk is put on record.
//! 5. The disk is changed together with its checksums, and the commit log is told.

use std::io;
use std::ops::Range;
use std::time::Duration;

use spiral_sys::lock;

use super::pinning::report_lost;
use super::{Export, Operation};
use crate::disk::Zeroing;
use crate::host::{Host, Log};
use crate::index;
use crate::versions::WriteId;

/// Old blocks are read and saved this much at a time.
const SAVE_STEP_BYTES: usize = 1 << 20;
/// A write that takes this long has waited for the disk, as when the kernel holds too many dirty pages.
const SLOW_WRITE: Duration = Duration::from_millis(10);
/// For how long after a slow write no other counts as quick.
const SLOW_WRITE_BACKOFF: Duration = Duration::from_millis(500);

/// What is to become of a range.
#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    Write(&'a [u8]),
    Trim,
    Zero {
        may_punch: bool,
    },
    /// Zeroing that is declined unless the range can be made a hole.
    FastZero {
        may_punch: bool,
    },
    /// The bytes stay, and count as right. To a pin that is a change, since it has been given others or none.
    Accept,
}

/// How a change has ended, if the disk did not fail.
#[derive(PartialEq, Eq)]
pub(super) enum Outcome {
    Made,
    Declined,
}

impl<H: Host> Export<H> {
    /// Takes all steps but the first, which has given the `write` its id.
    pub(super) async fn change(
        &self,
        write: WriteId,
        range: Range<u64>,
        change: Change<'_>,
    ) -> io::Result<Outcome> {
        self.save_pinned_blocks(&range).await;
        self.recall_frozen(&range);
        self.wait_while(&self.thawed, |state| state.versions.is_frozen(&range)).await;
        let started = self.host.now();
        let result = self.change_disk(range.clone(), change).await;
        let ended = self.host.now();
        match (&self.log, change, &result) {
            (Some(log), Change::Write(data), Ok(_)) => log.note_write(range.start, data),
            (Some(log), ..) => log.note_other_change(range.clone()),
            (None, ..) => {}
        }
        let mut state = lock(&self.state);
        state.versions.end_write(write);
        state.changes.note(&range);
        if ended - started > SLOW_WRITE {
            state.slow_until = ended + SLOW_WRITE_BACKOFF;
        }
        drop(state);
        self.write_ended.notify_waiters();
        result
    }

    /// Forgets the copy whose place a blank disk has taken, if one has. Call it before any change.
    async fn accept_disk(&self) -> io::Result<()> {
        if self.identity.is_deferred() {
            self.mirror_record.remove()?;
        }
        self.learn_blank_disk().await
    }

    /// Puts such a disk's id on record, once the old copy's mirror record has gone.
    pub(super) async fn learn_blank_disk(&self) -> io::Result<()> {
        if self.identity.defer(false) { self.identity.learn(&self.disk).await } else { Ok(()) }
    }

    fn recall_frozen(&self, written: &Range<u64>) {
        let wakers = lock(&self.state).versions.wakers_for(written);
        for waker in wakers {
            waker.wake();
        }
    }

    async fn save_pinned_blocks(&self, written: &Range<u64>) {
        for start in written.clone().step_by(SAVE_STEP_BYTES) {
            let step = start..written.end.min(start + SAVE_STEP_BYTES as u64);
            let Some(blocks) = lock(&self.state).versions.unsaved(&step) else { continue };
            let mut old = vec![0; index(blocks.end.min(self.disk.size()) - blocks.start)];
            let lost = match self.disk.read(&mut old, blocks.start).await {
                Ok(()) => lock(&self.state).versions.save(blocks.start, &old),
                Err(error) => {
                    self.note_error(Operation::Save, blocks.start, old.len() as u64, &error);
                    lock(&self.state).versions.abandon(&step)
                }
            };
            report_lost::<H>(lost);
        }
    }

    async fn change_disk(&self, range: Range<u64>, change: Change<'_>) -> io::Result<Outcome> {
        if let Change::Accept = change {
            return self.disk.accept(range).await.map(|()| Outcome::Made);
        }
        self.accept_disk().await?;
        let data = if let Change::Write(data) = change { Some(data) } else { None };
        let _head = self.identity.prepare(&self.disk, &range, data).await?;
        match change {
            Change::Write(data) => self.disk.write(data, range.start).await?,
            Change::Accept => {}
            Change::Trim => self.disk.trim(range).await?,
            Change::Zero { may_punch } => self.disk.zero(range, may_punch).await?,
            Change::FastZero { may_punch } => {
                if !may_punch || !self.disk.zero_quickly(range, Zeroing::PunchHole).await? {
                    return Ok(Outcome::Declined);
                }
            }
        }
        Ok(Outcome::Made)
    }
}
