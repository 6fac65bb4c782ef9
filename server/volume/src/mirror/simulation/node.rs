//! A node with a volatile cache, and a link to it that replays unflushed writes as a real member does.
//!
//! A disk is zeros but for a few *cells*. Each is one block, and holds the number of the write that made it.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::mirroring::{BLOCK_BYTES, Digest, Source, Ticket};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_sys::lock;
use tokio::time::sleep;

use super::percent;
use super::world::{Shared, World};
use crate::mirror::state::REGION_BYTES;
use crate::mirror::{Failure, Link, Pulse, Standing};

pub const CELLS: usize = 6;
const CELL_SPACING: u64 = REGION_BYTES / 2;
/// The first block is left out, since only a change outside Spiral is looked for there.
const FIRST_CELL: u64 = 4 << 20;
pub const DISK_BYTES: u64 = CELLS as u64 * CELL_SPACING;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub type Cells = [u64; CELLS];

#[derive(Default)]
pub struct Node {
    pub cache: Cells,
    pub durable: Cells,
    pub record: Vec<u8>,
    pub is_reachable: bool,
    /// Its next change fails.
    pub is_failing: bool,
    pub bad_cell: Option<usize>,
    pub unreported: Option<usize>,
    /// The link that has claimed it last, and whether that is connected and has said that it is ready for pins.
    pub holder: u64,
    pub is_connected: bool,
    pub is_ready: bool,
    pub offer: Option<u128>,
}

pub struct SimulatedLink {
    world: Shared,
    node: usize,
    id: u64,
    state: Mutex<State>,
}

struct State {
    standing: Standing,
    unflushed: Vec<(usize, u64)>,
    answers: u64,
    has_ended: bool,
    /// Whether it was current, and has been told that it no longer is.
    is_dismissed: bool,
    failure: Option<Failure>,
}

pub fn offset_of(cell: usize) -> u64 {
    FIRST_CELL + cell as u64 * CELL_SPACING
}

pub fn value_in(data: &[u8]) -> u64 {
    u64::from_be_bytes(*data.first_chunk().unwrap())
}

fn cell_in(range: Range<u64>) -> Option<usize> {
    (0..CELLS).find(|cell| range.contains(&offset_of(*cell)))
}

impl Node {
    /// Any of the writes in its cache may have reached the disk.
    pub fn crash(&mut self) {
        for (durable, cached) in self.durable.iter_mut().zip(self.cache) {
            *durable = if percent(30) { cached } else { *durable };
        }
        self.cache = self.durable;
        self.is_connected = false;
        self.is_ready = false;
        self.offer = None;
    }

    fn digests(&self, request: &Request) -> Vec<u8> {
        let mut digests = vec![0; request.reply_len()];
        if let Some(cell) = cell_in(request.offset..request.offset + u64::from(request.len)) {
            let block =
                usize::try_from((offset_of(cell) - request.offset) / u64::from(BLOCK_BYTES))
                    .unwrap();
            let digest = &mut digests[block * Digest::LEN..][..Digest::LEN];
            digest[..8].copy_from_slice(&self.cache[cell].to_be_bytes());
            if self.bad_cell == Some(cell) {
                digest.copy_from_slice(&Digest::UNREADABLE.0);
            }
        }
        digests
    }
}

impl SimulatedLink {
    /// It fences any earlier link, and flushes what that has left.
    pub fn claim(shared: &Shared, node: usize) -> Option<Arc<Self>> {
        let mut world = lock(shared);
        let its = Some(&mut world.nodes[node]).filter(|node| node.is_reachable)?;
        its.holder += 1;
        its.is_connected = true;
        its.is_ready = false;
        its.durable = its.cache;
        let state = State {
            standing: Standing::Undecided,
            unflushed: Vec::new(),
            answers: 0,
            has_ended: false,
            is_dismissed: false,
            failure: None,
        };
        Some(Arc::new(Self {
            world: shared.clone(),
            node,
            id: its.holder,
            state: Mutex::new(state),
        }))
    }

    /// Returns whether the node can be talked to, after a reconnection if need be.
    fn connect(&self, world: &mut World) -> bool {
        let node = &mut world.nodes[self.node];
        let mut state = lock(&self.state);
        if node.holder != self.id || !node.is_connected && state.standing == Standing::Behind {
            state.has_ended = true;
            state
                .failure
                .get_or_insert(Failure { why: "connection lost".into(), is_superseded: false });
            return false;
        }
        if node.is_reachable && !node.is_connected && !state.has_ended {
            state.unflushed.iter().for_each(|(cell, value)| node.cache[*cell] = *value);
            node.is_connected = true;
            node.is_ready = state.standing == Standing::Current;
        }
        node.is_reachable && node.is_connected
    }

    /// Returns the answer, and what a replay would have to write again.
    fn execute(
        &self,
        world: &mut World,
        request: &Request,
        data: &[u8],
    ) -> Result<(Bytes, Option<(usize, u64)>), Errno> {
        let cell = cell_in(request.offset..request.offset + u64::from(request.len));
        let node = &mut world.nodes[self.node];
        let is_change = request.command.modifies()
            || matches!(request.command, Command::Flush | Command::Pull | Command::StoreRecord);
        if is_change && std::mem::take(&mut node.is_failing) {
            return Err(Errno::IO);
        }
        let mut answer = Vec::new();
        let mut value = None;
        match request.command {
            Command::Read if cell.is_some() && cell == node.bad_cell => {
                node.unreported = cell;
                return Err(Errno::IO);
            }
            Command::Read => answer.extend(cell.map_or(0, |cell| node.cache[cell]).to_be_bytes()),
            Command::Write => value = Some(value_in(data)),
            Command::WriteZeroes => value = Some(0),
            Command::Flush => node.durable = node.cache,
            Command::Ready => node.is_ready = true,
            Command::LoadRecord => {
                answer =
                    [&u32::try_from(node.record.len()).unwrap().to_be_bytes(), &node.record[..]]
                        .concat()
            }
            Command::StoreRecord => node.record = data.into(),
            Command::Digest => answer = node.digests(request),
            Command::Offer => node.offer = Some(Ticket::decode(&mut &*data).unwrap().id),
            Command::Pull => {
                value = Some(pull(world, &Source::decode(data).unwrap(), cell.unwrap())?)
            }
            other => unreachable!("a mirror set does not send {other:?}"),
        }
        let written = cell.zip(value);
        if let Some((cell, value)) = written {
            world.nodes[self.node].cache[cell] = value;
            if world.nodes[self.node].bad_cell.take_if(|bad| *bad == cell).is_some()
                && request.command == Command::Pull
            {
                world.count("repaired");
            }
        }
        // A leg that was written off or removed meanwhile is like any other that went stale while ready: it is not published.
        let state = lock(&self.state);
        if request.command == Command::Ready && !state.has_ended && !state.is_dismissed {
            world.require_complete(self.node, "was declared ready");
        }
        Ok((answer.into(), written.filter(|_| request.command != Command::Pull)))
    }
}

fn pull(world: &mut World, source: &Source, cell: usize) -> Result<u64, Errno> {
    let node = &mut world.nodes[usize::from(source.port) - 1];
    let is_offered = node.offer.take() == Some(source.ticket.id)
        && node.is_reachable
        && node.bad_cell != Some(cell);
    let value = Some(node.cache[cell]).filter(|_| is_offered && !world.is_path_blocked);
    world.count(if value.is_some() { "pulled" } else { "blocked" });
    value.ok_or(Errno::HOSTUNREACH)
}

/// Most steps take no time, which keeps a seed quick.
async fn travel(request: &Request) {
    let is_empty = request.command == Command::Digest
        && cell_in(request.offset..request.offset + u64::from(request.len)).is_none();
    match fastrand::u32(..100) {
        _ if is_empty => {}
        0..50 => tokio::task::yield_now().await,
        50..95 => sleep(Duration::from_millis(fastrand::u64(1..20))).await,
        _ => sleep(Duration::from_millis(fastrand::u64(20..400))).await,
    }
}

impl Link for SimulatedLink {
    fn size(&self) -> u64 {
        DISK_BYTES
    }

    async fn call(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        while !lock(&self.state).has_ended {
            let covered = lock(&self.state).unflushed.clone();
            // A request that is on its way still lands after the link was abandoned.
            travel(&request).await;
            let executed = {
                let world = &mut *lock(&self.world);
                self.connect(world)
                    .then(|| (self.execute(world, &request, &data), world.crashes[self.node]))
            };
            let Some((result, crashes)) = executed else {
                sleep(RETRY_INTERVAL).await;
                continue;
            };
            travel(&request).await;
            let is_lost = {
                let world = lock(&self.world);
                world.crashes[self.node] != crashes || !world.nodes[self.node].is_reachable
            };
            let mut state = lock(&self.state);
            if is_lost || state.has_ended {
                continue;
            }
            let (answer, written) = result?;
            if request.command == Command::Flush {
                state.unflushed.retain(|write| !covered.contains(write));
            }
            // A cell's later write outdates its earlier ones.
            state.unflushed.retain(|(cell, _)| written.is_none_or(|(written, _)| written != *cell));
            state.unflushed.extend(written);
            return Ok(answer);
        }
        Err(Errno::IO)
    }

    fn has_unflushed_writes(&self) -> bool {
        !lock(&self.state).unflushed.is_empty()
    }

    fn set_standing(&self, standing: Standing) {
        let mut state = lock(&self.state);
        state.is_dismissed = state.standing == Standing::Current && standing == Standing::Behind;
        state.standing = standing;
    }

    fn start_heartbeats(&self) {}

    fn pulse(&self) -> Pulse {
        let is_heard = self.connect(&mut lock(&self.world));
        let mut state = lock(&self.state);
        state.answers += u64::from(is_heard);
        Pulse { answers: state.answers, waiting: Duration::ZERO, failure: state.failure.clone() }
    }

    fn take_damage(&self) -> Option<Range<u64>> {
        let cell = lock(&self.world).nodes[self.node].unreported.take()?;
        Some(offset_of(cell)..offset_of(cell) + 1)
    }

    async fn learn_id(&self) -> Result<(), Errno> {
        self.call(Request::new(Command::Flush, 0, 0), Bytes::new()).await.map(drop)
    }

    async fn holds_data(&self) -> Result<bool, Errno> {
        Ok(lock(&self.world).nodes[self.node].cache != Cells::default())
    }

    async fn continues(&self, _: &Self) -> Result<bool, Errno> {
        Ok(true)
    }

    fn abandon(&self) {
        lock(&self.state).has_ended = true;
    }

    async fn release(&self) {
        self.abandon();
    }
}
