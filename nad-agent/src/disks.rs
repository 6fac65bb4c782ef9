//! The table of the node's disks, as they come and go. Each has a keeper, a thread of its own, since it may hang.

use std::collections::{BTreeMap, btree_map};
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::Thread;

use spiral_config::{Agent, Disk};
use spiral_daemon::logging::Failures;
use spiral_sys::lock;

use crate::error::Error;
use crate::export;
use crate::host::Export;

#[derive(Default)]
pub struct Disks {
    entries: Mutex<BTreeMap<String, Entry>>,
    pub io_errors: Arc<Failures>,
}

struct Entry {
    slot: Slot,
    keeper: Thread,
    /// The latest order, until the keeper takes it.
    order: Option<Order>,
}

#[derive(Clone)]
pub enum Slot {
    Open(Arc<Export>),
    /// The keeper is opening or closing the disk.
    Changing,
    /// The disk cannot be exported, for this reason.
    Unavailable(String),
}

/// What the configuration now says of a disk.
pub struct Order {
    /// `None` if the disk is no longer to be exported.
    pub disk: Option<Disk>,
    pub agent: Agent,
    /// Where a failure to open the disk is sent. The sender is dropped when the order has been carried out.
    pub failures: mpsc::Sender<(Disk, Error)>,
}

impl Disks {
    /// Gives an order to the keeper of each disk that is here or among the `names`. `start_keeper` is called for a new one.
    pub fn give_orders(
        &self,
        names: impl Iterator<Item = String>,
        order_for: impl Fn(&str) -> Order,
        start_keeper: impl Fn(String, Order) -> io::Result<Thread>,
    ) -> io::Result<()> {
        let mut entries = lock(&self.entries);
        for (name, entry) in entries.iter_mut() {
            entry.order = Some(order_for(name));
            entry.keeper.unpark();
        }
        for name in names {
            if let btree_map::Entry::Vacant(vacant) = entries.entry(name) {
                let keeper = start_keeper(vacant.key().clone(), order_for(vacant.key()))?;
                vacant.insert(Entry { slot: Slot::Changing, keeper, order: None });
            }
        }
        Ok(())
    }

    pub fn open(&self) -> Vec<Arc<Export>> {
        let open = |entry: &Entry| match &entry.slot {
            Slot::Open(export) => Some(export.clone()),
            _ => None,
        };
        lock(&self.entries).values().filter_map(open).collect()
    }

    /// The empty name stands for a node's only disk.
    pub fn find(&self, name: &str) -> Option<Slot> {
        let entries = lock(&self.entries);
        let means_the_only = name.is_empty() && entries.len() == 1;
        let entry = if means_the_only { entries.values().next() } else { entries.get(name) };
        entry.map(|entry| entry.slot.clone())
    }

    /// Leaves all writes in the disks themselves. One that fails does not keep the others from that.
    pub fn close(&self) -> io::Result<()> {
        let exports = self.open();
        std::thread::scope(|scope| {
            let closing: Vec<_> =
                exports.iter().map(|open| scope.spawn(|| export::close(open))).collect();
            closing
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a panic aborts the process"))
        })
    }

    /// Only a disk's keeper may call this and the next two.
    pub fn set(&self, name: &str, slot: Slot) {
        if let Some(entry) = lock(&self.entries).get_mut(name) {
            entry.slot = slot;
        }
    }

    pub fn take_order(&self, name: &str) -> Option<Order> {
        lock(&self.entries).get_mut(name)?.order.take()
    }

    /// Forgets the disk, unless another order for it has come.
    pub fn take_order_or_remove(&self, name: &str) -> Option<Order> {
        let mut entries = lock(&self.entries);
        let order = entries.get_mut(name)?.order.take();
        if order.is_none() {
            entries.remove(name);
        }
        order
    }
}
