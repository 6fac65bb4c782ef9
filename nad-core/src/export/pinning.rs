//! An export's pins, as its tunnels take, read and release them. `versions` has the rules.

use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use nbd_proto::tunnel::{Changes, FromNode, PinSeq, Refusal};
use spiral_sys::lock;

use super::Export;
use crate::disk::Disk;
use crate::host::{Host, Redirector};
use crate::versions::{FreezeId, PinId};

/// The redirector that took a pin, and its number for it.
pub type PinOwner<H> = (<H as Host>::Redirector, PinSeq);

/// What an export's pins take up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub pins: u64,
    pub saved_bytes: u64,
}

/// A range of a pin that may be sent straight from the disk's cache. No write changes it until this is dropped.
pub struct Frozen<H: Host> {
    export: Arc<Export<H>>,
    id: FreezeId,
    range: Range<u64>,
}

impl<H: Host> Export<H> {
    pub fn usage(&self) -> Usage {
        let versions = &lock(&self.state).versions;
        Usage { pins: versions.pin_count() as u64, saved_bytes: versions.saved_bytes() }
    }

    /// Whether a pin that names this claim would be taken.
    pub fn honours(&self, token: u128) -> bool {
        lock(&self.state).claims.honours(token)
    }

    pub(crate) fn pin(
        &self,
        token: u128,
        range: Range<u64>,
        owner: PinOwner<H>,
    ) -> Result<PinId, Refusal> {
        let mut state = lock(&self.state);
        if !state.claims.honours(token) || self.is_retired() {
            return Err(Refusal::NotClaimed);
        }
        if range.end > self.disk.size() {
            return Err(Refusal::OutOfRange);
        }
        state.versions.pin(range, owner)
    }

    /// Pins a part of another pin's version. Returns `None` if that one is gone, or does not cover the range.
    pub(crate) fn share(&self, of: PinId, range: Range<u64>, owner: PinOwner<H>) -> Option<PinId> {
        lock(&self.state).versions.share(of, range, owner)
    }

    /// Whether the pin is held, and the disk has had its bytes all along.
    pub(crate) fn is_untouched(&self, pin: PinId) -> bool {
        lock(&self.state).versions.is_untouched(pin)
    }

    pub(crate) fn changes_to(&self, range: &Range<u64>) -> Changes {
        lock(&self.state).changes.look_up(range)
    }

    /// Turns bytes that were just read from the disk into the pinned version. If that fails, they must not be sent.
    #[must_use]
    pub(crate) fn overlay(&self, pin: PinId, offset: u64, buffer: &mut [u8]) -> bool {
        lock(&self.state).versions.overlay(pin, offset, buffer)
    }

    /// Freezes a part of a pin, if the disk still has that version and can be trusted with it.
    /// The `waker` is woken by a write that waits for it.
    pub(crate) fn freeze(
        self: &Arc<Self>,
        pin: PinId,
        range: Range<u64>,
        waker: Option<Waker>,
    ) -> Option<Frozen<H>> {
        let id = lock(&self.state).versions.freeze(pin, &range, waker)?;
        let frozen = Frozen { export: self.clone(), id, range };
        self.disk.is_sound(&frozen.range).then_some(frozen)
    }

    pub(crate) fn release(&self, pin: PinId) {
        let mut state = lock(&self.state);
        state.versions.release(pin);
        let is_idle = state.versions.pin_count() == 0;
        drop(state);
        if is_idle {
            self.disk.unchecked().note_no_pins();
        }
    }

    /// Releases a pin, and tells its redirector, which moves it to another copy or resets the connection that needs it.
    pub(crate) fn give_up(&self, pin: PinId) {
        let owner = lock(&self.state).versions.release(pin);
        report_lost::<H>(owner);
    }

    /// Gives up the pin at `offset`, which no longer gives the bytes that it gave.
    pub(crate) fn give_up_changed(&self, pin: PinId, offset: u64) {
        self.io_errors.note("changed", format_args!(
            "{}: bytes after offset {offset} changed without a write; the disk is failing, or another program writes to it",
            self.name
        ));
        self.give_up(pin);
    }
}

impl<H: Host> Frozen<H> {
    pub fn disk(&self) -> &H::Disk {
        self.export.disk.unchecked()
    }

    /// Where the frozen bytes lie on the disk.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Whether a write waits for these bytes, or is about to.
    pub(crate) fn is_awaited(&self) -> bool {
        lock(&self.export.state).versions.is_written_at(&self.range)
    }
}

impl<H: Host> Drop for Frozen<H> {
    fn drop(&mut self) {
        let may_be_awaited = lock(&self.export.state).versions.thaw(self.id);
        if may_be_awaited {
            self.export.thawed.notify_waiters();
        }
    }
}

/// Tells the owners of pins that those were given up.
pub(super) fn report_lost<H: Host>(owners: impl IntoIterator<Item = PinOwner<H>>) {
    for (redirector, seq) in owners {
        redirector.send(&FromNode::Lost(seq));
    }
}
