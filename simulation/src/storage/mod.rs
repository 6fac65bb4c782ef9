//! All that lies beneath the files: a file system, the real attach, and real nodes on disks that fail.
//!
//! | Real | Driven by | Among models of |
//! |---|---|---|
//! | volume, mirror and member | `attach` | the kernel (`file_system`, `block_layer`), the `run_dir` and the `wire` |
//! | the node's core | `node`, `connection`, `tunnel`, `borrowing` | a `disk`, a `state_dir` and a `machine` |
//! | the resolver | the redirector's `control` | an `open_file` |
//!
//! `faults`, `decay` and `operator` disturb them. `checks` holds the disks against the `blocks` that were acknowledged.

mod attach;
mod block_layer;
mod blocks;
mod borrowing;
mod checks;
mod connection;
mod decay;
mod disk;
mod faults;
mod file_system;
mod histories;
mod machine;
mod node;
mod open_file;
mod operator;
mod run_dir;
mod setup;
mod state_dir;
mod tunnel;
mod wire;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spiral_volume::logic::Assembly;

use self::attach::{Attach, Device};
use self::checks::Seen;
use self::decay::Decayed;
pub use self::faults::Faults;
pub use self::file_system::FileSystem;
use self::file_system::random_page;
use self::machine::Machine;
use self::node::Node;
pub use self::open_file::OpenFile;
use self::operator::Operator;
use self::setup::VOLUME_BLOCKS;
pub use self::setup::{BLOCK, FILE_BLOCKS, FILES, Setup};
pub use self::tunnel::Event;
use self::wire::Network;
pub use self::wire::node_number;
use crate::{Verdict, percent};

/// The longest tick in which a node that answers at once still counts as responsive.
const LONGEST_TICK: Duration = Duration::from_millis(100);
/// More than the longest backoff, in the longest ticks.
const MAX_WAIT_TICKS: u32 = 20_000;
const READ_INTERVAL_TICKS: u32 = 200;

pub struct Storage {
    setup: Setup,
    pub nodes: Vec<Node>,
    pub file_system: Rc<RefCell<FileSystem>>,
    network: Arc<Network>,
    attach: Option<Attach>,
    operator: Operator,
    seen: Seen,
    clock: Rc<Cell<Instant>>,
    /// The nodes whose record of their disk was removed for a foreign one.
    forgetful: BTreeSet<usize>,
    /// The blocks that have changed under a checksum, and are not yet mended.
    decayed: Vec<Decayed>,
    /// Whether something has happened for which a node may refuse bytes.
    may_be_damaged: bool,
    /// Whether bytes that a disk has made up may count as a file's.
    pub has_rot: bool,
    /// Whether something has happened that may fail a request, or the volume.
    may_fail: bool,
}

impl Storage {
    /// Makes the nodes and a new volume, and returns once that is mounted.
    pub fn format(setup: Setup) -> Verdict<Self> {
        tracing::debug!("{setup:?}");
        let clock = Rc::new(Cell::new(Instant::now()));
        let machine = Machine {
            clock: clock.clone(),
            boots: 0,
            peers: setup.has_direct_path.then(Rc::default),
        };
        let used = setup.sets * setup.copies;
        let new_node = |number| Node::new(number, machine.clone(), setup);
        let mut nodes: Vec<_> = (0..used + setup.spare_nodes).map(new_node).collect();
        for (number, node) in nodes.iter_mut().enumerate() {
            if number < used && percent(15) {
                let (_, block) = setup.locate(fastrand::usize(..VOLUME_BLOCKS));
                node.disk.state().overwrite(&random_page(), block.start);
            }
            node.step();
        }
        let network = Arc::new(Network::default());
        let mut operator = Operator::default();
        operator.members = (0..used).map(wire::export).collect();
        let assembly = Assembly::New { copies: setup.copies, overwrite: true };
        let attach = Attach::start(network.clone(), &setup, &operator, assembly);
        let mut storage = Self {
            setup,
            nodes,
            file_system: Rc::new(FileSystem::new(setup).into()),
            network,
            attach: Some(attach),
            operator,
            seen: Seen::default(),
            clock,
            forgetful: BTreeSet::new(),
            decayed: Vec::new(),
            may_be_damaged: false,
            has_rot: false,
            may_fail: false,
        };
        storage.run_until(Self::is_healthy)?;
        Ok(storage)
    }

    /// Moves all on by one tick, and checks it.
    pub fn step(&mut self) -> Verdict {
        self.clock.set(self.clock.get() + self.setup.tick);
        self.file_system.borrow_mut().step();
        self.step_attach()?;
        for (node, wire) in self.network.take_dials() {
            self.nodes[node].accept(wire);
        }
        for node in &mut self.nodes {
            node.step();
        }
        let changed = self.file_system.borrow_mut().take_answers()?;
        self.handle_failure()?;
        self.forget_mended_decay();
        self.check(changed)?;
        if self.is_healthy() {
            self.operator.swapped = None;
        }
        Ok(())
    }

    /// Stops the programs and mends all faults.
    pub fn calm_down(&mut self) {
        self.file_system.borrow_mut().churn_percent = 0;
        self.mend();
    }

    /// Waits for the volume to become healthy by itself, and checks that all is durable after a flush.
    pub fn finish(&mut self) -> Verdict {
        self.calm_down();
        self.setup.tick = LONGEST_TICK;
        self.accept_damage()?;
        let is_at_rest = |storage: &Self| storage.is_healthy() && storage.is_at_rest();
        loop {
            self.run_until(is_at_rest)?;
            let unmounts = self.file_system.borrow().unmounts;
            self.file_system.borrow_mut().block_layer.flush();
            self.run_until(is_at_rest)?;
            if self.file_system.borrow().unmounts == unmounts {
                return self.check_after_power_cut();
            }
        }
    }

    fn run_until(&mut self, is_reached: impl Fn(&Self) -> bool) -> Verdict {
        for tick in 1..=MAX_WAIT_TICKS {
            if is_reached(self) {
                return Ok(());
            }
            // A volume that nobody uses never times out, and so would wait for good for disks that it does not recognise.
            if tick.is_multiple_of(READ_INTERVAL_TICKS) && self.device().is_some() {
                self.file_system.borrow_mut().block_layer.read(fastrand::usize(..VOLUME_BLOCKS));
            }
            self.step()?;
        }
        let copies = self.device().map(|device| device.volume.copies()).unwrap_or_default();
        let copies: Vec<_> = copies.iter().map(|copy| (copy.state, &copy.trouble)).collect();
        let refusal = self.operator.refusal.as_ref().map(ToString::to_string);
        Err(format!("a hang, with the copies {copies:?} and the refusal {refusal:?}"))
    }

    fn is_at_rest(&self) -> bool {
        !self.is_command_running() && self.file_system.borrow().is_at_rest()
    }

    fn device(&self) -> Option<&Device> {
        self.attach.as_ref()?.device()
    }
}

/// No byte is zero, so that a placeholder cannot pass for one.
pub fn random_bytes(len: usize) -> Vec<u8> {
    const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);
    let mut random = fastrand::Rng::new();
    let mut bytes = Vec::with_capacity(len + 8);
    while bytes.len() < len {
        bytes.extend_from_slice(&(random.u64(..) | LOW_BITS).to_ne_bytes());
    }
    bytes.truncate(len);
    bytes
}
