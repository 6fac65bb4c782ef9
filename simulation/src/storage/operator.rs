//! The operator: starts attach again when it has ended, and runs `spiral volume`.

use std::ops::Range;

use spiral_config::RemoteExport;
use spiral_volume::Error;
use spiral_volume::logic::{Assembly, Versions};
use tracing::debug;

use super::Storage;
use super::attach::{Attach, Device, Job};
use super::wire::{export, node_number};
use crate::tally::count;
use crate::{Verdict, percent};

#[derive(Default)]
pub struct Operator {
    /// The members that the configuration lists. It follows a change only once no command is running.
    pub members: Vec<RemoteExport>,
    /// What the server remembers of the records.
    pub seen: Versions,
    command: Option<Job<Result<(), Error>>>,
    /// For so many more ticks attach is not started.
    pub wait_ticks: u32,
    /// The node whose disk has been swapped for a blank one or rolled back, or that has lost its state, until the volume is healthy again.
    pub swapped: Option<usize>,
    /// Whether the operator has mended all nodes, and attaches with `--degraded`. No fault comes meanwhile.
    pub is_degrading: bool,
    /// Whether the operator accepts any damage as soon as it shows.
    pub accepts_damage: bool,
    /// Why the last start has failed.
    pub refusal: Option<Error>,
    /// Why the last command has failed.
    pub command_error: Option<Error>,
}

/// What `spiral volume` can be asked to do, with the numbers of the nodes.
#[derive(Clone, Debug)]
pub enum Upkeep {
    AddCopy(Vec<usize>),
    Replace { old: usize, new: usize },
    Remove(usize),
    Grow(Vec<usize>),
    Scrub,
    AcceptAll,
}

impl Storage {
    /// Gives attach its tick, and starts it if it is not running.
    pub(super) fn step_attach(&mut self) -> Verdict {
        let operator = &mut self.operator;
        operator.wait_ticks = operator.wait_ticks.saturating_sub(1);
        if self.attach.is_none() && operator.wait_ticks == 0 {
            let assembly = Assembly::Existing { may_degrade: operator.is_degrading };
            self.attach =
                Some(Attach::start(self.network.clone(), &self.setup, operator, assembly));
        }
        match self.attach.as_mut().and_then(|attach| attach.step(self.setup.tick)) {
            Some(Ok(device)) => {
                debug!("the volume is mounted");
                count(if operator.is_degrading { "mounted degraded" } else { "mounted" });
                operator.is_degrading = false;
                operator.refusal = None;
                self.file_system.borrow_mut().block_layer.device = Some(device);
            }
            Some(Err(error)) => self.handle_refusal(error),
            None => {}
        }
        if let Some(device) = self.device() {
            self.operator.seen = device.volume.versions();
        }
        if let Some(outcome) = self.operator.command.as_mut().and_then(Job::outcome) {
            debug!("the command ends with {outcome:?}");
            count(if outcome.is_ok() { "commands done" } else { "commands refused" });
            self.operator.command = None;
            self.operator.command_error = outcome.err();
        }
        if !self.is_command_running()
            && let Some(device) = self.device()
        {
            self.operator.members = device.volume.exports();
            self.rebuild_unknown_disk();
        }
        let is_damaged = |device: &Device| !device.volume.damaged_ranges().is_empty();
        if self.operator.accepts_damage
            && !self.is_command_running()
            && self.device().is_some_and(is_damaged)
        {
            count("damage accepted");
            self.run(Upkeep::AcceptAll);
        }
        Ok(())
    }

    /// Ends an attach whose volume or file system has failed, as it would end itself.
    pub(super) fn handle_failure(&mut self) -> Verdict {
        let (error, has_failed_read) = {
            let block_layer = &self.file_system.borrow().block_layer;
            (block_layer.error, block_layer.has_failed_read)
        };
        let failure = self.attach.as_ref().and_then(Attach::failure);
        match failure.or(error.map(|errno| errno.to_string())) {
            Some(failure) if !self.may_fail => Err(format!("the volume has failed: {failure}")),
            None if has_failed_read && !self.may_fail => Err("a read has failed".into()),
            Some(_) => {
                count("volume failed");
                self.kill_attach(0);
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Kills attach. The nodes learn of that up to `late_ticks` later, as when the server loses its power.
    pub fn kill_attach(&mut self, late_ticks: u32) {
        debug!("attach ends");
        for wire in self.nodes.iter().flat_map(|node| &node.wires) {
            wire.cut(fastrand::u32(..=late_ticks));
        }
        self.operator.command = None;
        self.operator.wait_ticks = fastrand::u32(1..10);
        self.file_system.borrow_mut().unmount();
        self.attach = None;
        self.seen = Default::default();
    }

    pub fn is_command_running(&self) -> bool {
        self.operator.command.is_some()
    }

    /// Begins a command on the mounted volume.
    pub fn run(&mut self, upkeep: Upkeep) {
        debug!("the operator asks for {upkeep:?}");
        let device = self.device().unwrap();
        let volume = device.volume.clone();
        self.operator.command = Some(device.spawn(async move {
            let outcome = match upkeep {
                Upkeep::AddCopy(nodes) => {
                    volume.add_copy(&Vec::from_iter(nodes.into_iter().map(export)), true).await
                }
                Upkeep::Replace { old, new } => {
                    volume.replace(&export(old), &export(new), true).await
                }
                Upkeep::Remove(node) => volume.remove(&export(node)).await,
                Upkeep::Grow(nodes) => {
                    volume.grow(&Vec::from_iter(nodes.into_iter().map(export)), false).await
                }
                Upkeep::AcceptAll => {
                    volume.accept(&[Range { start: 0, end: u64::MAX }], &[]).await.map(drop)
                }
                Upkeep::Scrub => volume.scrub(&[]).await.map(drop),
            };
            volume.server.release_all_but(&volume.members()).await;
            outcome
        }));
    }

    pub(super) fn run_random_command(&mut self) {
        if self.device().is_none() || self.is_command_running() || self.operator.swapped.is_some() {
            return;
        }
        let (used, mut unused): (Vec<_>, Vec<_>) =
            (0..self.nodes.len()).partition(|node| self.state_of(*node).is_some());
        fastrand::shuffle(&mut unused);
        let Some(old) = fastrand::choice(used) else { return };
        let upkeep = match fastrand::u8(..7) {
            0..2 if unused.len() >= self.setup.sets => {
                Upkeep::AddCopy(unused[..self.setup.sets].into())
            }
            0..4 => {
                let new = unused.pop().filter(|_| percent(80)).unwrap_or(old);
                Upkeep::Replace { old, new }
            }
            4..6 => Upkeep::Remove(old),
            _ => Upkeep::Scrub,
        };
        self.run(upkeep);
    }

    /// Follows the advice for a copy whose node no longer knows it.
    fn rebuild_unknown_disk(&mut self) {
        let Some(node) = self.operator.swapped else { return };
        let copies = self.device().map(|device| device.volume.copies()).unwrap_or_default();
        let trouble = copies
            .into_iter()
            .find(|copy| copy.export == export(node))
            .and_then(|copy| copy.trouble);
        if trouble.is_some_and(|trouble| trouble.contains("spiral volume replace")) {
            self.run(Upkeep::Replace { old: node, new: node });
        }
    }

    /// Only a disk that the operator has thrown away is a reason for `--degraded`.
    fn handle_refusal(&mut self, error: Error) {
        debug!("attach refuses: {error}");
        count("attach refused");
        self.kill_attach(0);
        if let Error::MayBeNewer(missing, _) = &error
            && self.operator.swapped == Some(node_number(&missing.node.host))
        {
            self.mend();
            self.operator.is_degrading = true;
        }
        self.operator.refusal = Some(error);
    }
}
