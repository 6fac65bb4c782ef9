//! A disk node: the real core in a process that can be killed, on a machine that can lose its power or its network.

use std::rc::Rc;
use std::sync::Arc;

use nad_core::{Opening, Settings, Usage};
use spiral_daemon::logging::Failures;
use tracing::debug;

use super::Setup;
use super::connection::{Gate, serve};
use super::disk::Disk;
use super::machine::{Export, Log, Machine};
use super::state_dir::StateDir;
use super::tunnel::{Event, Tunnel};
use super::wire::Wire;
use crate::tally::count;
use crate::task::{Task, finish, pause, poll_all};

/// How much of its cache a disk has written back by the time of a power cut.
const KEPT_PERCENT: u32 = 30;

pub struct Node {
    number: usize,
    pub machine: Machine,
    setup: Setup,
    pub disk: Disk,
    /// The node's own disk, while the path leads to another.
    pub unplugged: Option<Disk>,
    pub state_dir: StateDir,
    pub snapshot: Option<(Disk, StateDir)>,
    pub gate: Rc<Gate>,
    pub io_errors: Arc<Failures>,
    process: Option<Process>,
    pub wires: Vec<Wire>,
    /// For so many more ticks the agent is not started.
    pub down_ticks: u32,
    /// For so many more ticks attach and the node cannot reach each other. The tunnel still works.
    pub cut_off_ticks: u32,
    /// For so many more ticks the agent does nothing, and is not heard.
    pub frozen_ticks: u32,
    /// Whether the tunnel has broken since this was last cleared.
    pub has_lost_tunnel: bool,
    /// What the node has done since this was last emptied.
    pub events: Vec<Event>,
}

struct Process {
    export: Arc<Export>,
    /// The connections, and the keeper.
    tasks: Vec<Task<'static>>,
    tunnel: Tunnel,
}

impl Node {
    /// A node with a blank disk. Its agent starts in the first tick.
    pub fn new(number: usize, machine: Machine, setup: Setup) -> Self {
        Self {
            number,
            machine,
            setup,
            disk: Disk::blank(setup.disk_bytes()),
            unplugged: None,
            state_dir: StateDir::default(),
            snapshot: None,
            gate: Rc::default(),
            io_errors: Arc::default(),
            process: None,
            wires: Vec::new(),
            down_ticks: 0,
            cut_off_ticks: 0,
            frozen_ticks: 0,
            has_lost_tunnel: false,
            events: Vec::new(),
        }
    }

    pub fn step(&mut self) {
        for ticks in [&mut self.down_ticks, &mut self.cut_off_ticks, &mut self.frozen_ticks] {
            *ticks = ticks.saturating_sub(1);
        }
        self.disk.state().step();
        self.wires.retain(|wire| !wire.is_over());
        for wire in &self.wires {
            wire.step(self.cut_off_ticks == 0);
        }
        if self.process.is_none() && self.down_ticks == 0 && self.disk.state().stalled_ticks == 0 {
            self.process = self.start();
        }
        let Some(process) = self.process.as_mut().filter(|_| self.frozen_ticks == 0) else {
            return;
        };
        poll_all(&mut process.tasks);
        process.tunnel.step(&mut self.events);
        process.export.assert_invariants();
        if process.export.usage().saved_bytes > 0 {
            count("ticks with saved blocks");
        }
    }

    pub fn accept(&mut self, wire: Wire) {
        match &mut self.process {
            Some(Process { export, tasks, .. }) => {
                tasks.push(Box::pin(serve(export.clone(), wire.clone(), self.gate.clone())));
            }
            None => wire.close(),
        }
        self.wires.push(wire);
    }

    /// Kills the agent, which stays down for so many ticks. The kernel's cache lives on.
    pub fn kill(&mut self, down_ticks: u32) {
        debug!("node{} is killed, for {down_ticks} ticks", self.number);
        self.has_lost_tunnel |= self.process.take().is_some();
        if let Some(peers) = &self.machine.peers {
            peers.borrow_mut().remove(&self.number);
        }
        self.disk.state().frozen_ranges = 0;
        self.down_ticks = down_ticks;
        self.frozen_ticks = 0;
        for wire in &self.wires {
            wire.close();
        }
    }

    /// Cuts the power. Attach hears nothing until the machine is back.
    pub fn cut_power(&mut self, down_ticks: u32) {
        debug!("node{} loses its power", self.number);
        self.kill(down_ticks);
        self.cut_off_ticks = self.cut_off_ticks.max(down_ticks);
        self.disk.state().lose_cache(KEPT_PERCENT);
        self.state_dir.lose_cache(KEPT_PERCENT);
        self.machine.boots += 1;
    }

    /// Ends the tunnel and its pins, and has the next one ready.
    pub fn close_tunnel(&mut self) {
        let Some(process) = &mut self.process else { return };
        let old = std::mem::replace(&mut process.tunnel, Tunnel::new(process.export.clone()));
        self.disk.state().frozen_ranges = 0;
        if old.is_stopping() {
            process.tunnel.begin_stopping();
        }
    }

    /// The tunnel, unless the agent is down.
    pub fn tunnel(&mut self) -> Option<&mut Tunnel> {
        self.process.as_mut().map(|process| &mut process.tunnel)
    }

    /// Whether the node would take a pin under this token.
    pub fn honours(&self, token: u128) -> bool {
        self.process.as_ref().is_some_and(|process| process.export.honours(token))
    }

    pub fn holds_nothing(&self) -> bool {
        self.process.as_ref().is_none_or(|process| process.export.usage() == Usage::default())
    }

    pub fn borrows_nothing(&self) -> bool {
        self.process.as_ref().is_none_or(|process| process.tunnel.borrower.is_idle())
    }

    #[expect(clippy::arc_with_non_send_sync, reason = "the core shares exports by `Arc`")]
    fn start(&self) -> Option<Process> {
        let Setup { has_checksums, has_commit_logs, saved_limit_bytes, .. } = self.setup;
        let settings =
            Settings { has_checksums, saved_limit_bytes, io_errors: self.io_errors.clone() };
        let opened = finish(async {
            let (disk, state_dir) = (self.disk.clone(), self.state_dir.clone());
            let opening =
                Opening::check("disk", self.machine.clone(), settings, disk, state_dir, false);
            opening.await?.finish(has_commit_logs.then_some(Log)).await
        });
        let export = Arc::new(opened.inspect_err(|_| count("disk not exported")).ok()?);
        if let Some(peers) = &self.machine.peers {
            peers.borrow_mut().insert(self.number, Arc::downgrade(&export));
        }
        let tasks: Vec<Task<'_>> = vec![Box::pin(keep(export.clone()))];
        Some(Process { tunnel: Tunnel::new(export.clone()), export, tasks })
    }
}

async fn keep(export: Arc<Export>) {
    loop {
        pause(10..50).await;
        export.tend().await;
    }
}
