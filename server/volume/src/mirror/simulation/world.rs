//! Runs one seed: several attaches of one mirror set, each but the last ended by a crash of the server.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::mirroring::BLOCK_BYTES;
use nbd_proto::transmission::{Command, Request};
use spiral_config::RemoteExport;
use spiral_run_dir::attached::Replica;
use spiral_run_dir::condition::MemberState;
use spiral_sys::lock;
use tokio::runtime::Builder;
use tokio::time::{sleep, timeout};

use super::node::{CELLS, Cells, DISK_BYTES, Node, SimulatedLink, offset_of, value_in};
use super::{Tally, percent};
use crate::Backing;
use crate::mirror::{Claimed, Failure, Mirror, Record, Site};

const NODES: usize = 4;
const VOLUME: u64 = 1;
const LONGEST_ATTACH_MS: u64 = 14_000;
/// Within this time after the last fault, all copies must be current.
const HEALING_TIME: Duration = Duration::from_secs(600);

pub type Shared = Arc<Mutex<World>>;
type Set = Arc<Mirror<Server>>;

#[derive(Default)]
pub struct World {
    pub nodes: [Node; NODES],
    /// How often each node has crashed.
    pub crashes: [u64; NODES],
    pub is_path_blocked: bool,
    /// The nodes that the redirector takes for current.
    published: Vec<usize>,
    last_write: u64,
    /// The last write before this attach began.
    last_old_write: u64,
    /// No read may give less than the first, and no crash may leave less than the second.
    acknowledged: Cells,
    flushed: Cells,
    has_swapped: bool,
    verdict: Option<String>,
    tally: Tally,
}

struct Server(Shared);

pub fn run(seed: u64) -> Result<Tally, String> {
    fastrand::seed(seed);
    let world = Shared::new(Mutex::new(World { is_path_blocked: percent(15), ..World::default() }));
    let attaches = fastrand::u32(2..=4);
    for number in 1..=attaches {
        // Dropping the runtime ends every task where it stands, as a crash does.
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let attach = async {
            let set =
                if number == 1 { format(&world).await } else { resume(&world, number < attaches) };
            if number < attaches {
                let time = Duration::from_millis(fastrand::u64(..LONGEST_ATTACH_MS));
                drop(timeout(time, suffer(&world, &set)).await);
            } else if timeout(HEALING_TIME, heal(&world, &set)).await.is_err() {
                lock(&world).fail("the copies never became current".into());
            }
        };
        runtime.block_on(attach);
        drop(runtime);
        lock(&world).verdict.take().map_or(Ok(()), Err)?;
    }
    Ok(std::mem::take(&mut lock(&world).tally))
}

impl World {
    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    /// A node that takes pins must have every acknowledged write.
    pub fn require_complete(&mut self, number: usize, occasion: &str) {
        let node = &self.nodes[number];
        if node.is_ready
            && node.cache.iter().zip(self.acknowledged).any(|(has, needs)| *has < needs)
        {
            self.fail(format!(
                "wrong bytes: node {number} {occasion}, and lacks an acknowledged write"
            ));
        }
    }

    fn require_published_complete(&mut self) {
        self.published
            .clone()
            .into_iter()
            .for_each(|node| self.require_complete(node, "can be pinned"));
    }

    fn fail(&mut self, why: String) {
        self.verdict.get_or_insert(why);
    }

    fn crash(&mut self, node: usize) {
        self.nodes[node].crash();
        self.crashes[node] += 1;
    }
}

impl Site for Server {
    type Link = SimulatedLink;

    fn is_writable(&self) -> bool {
        true
    }

    fn rebuild_rate(&self) -> u64 {
        u64::MAX
    }

    fn random(&self) -> u128 {
        fastrand::u128(..)
    }

    async fn reclaim(&self, export: &RemoteExport, _: u128) -> Result<Arc<SimulatedLink>, String> {
        let link =
            SimulatedLink::claim(&self.0, number_of(export.node.port)).ok_or("it is away")?;
        lock(&self.0).count("returned");
        Ok(link)
    }

    fn publish(&self, _: usize, replicas: Vec<Replica>) {
        let current = replicas.iter().filter(|replica| replica.is_current);
        let current: Vec<_> = current.map(|replica| number_of(replica.node.port)).collect();
        let mut world = lock(&self.0);
        if current.len() < world.published.len() {
            world.count("written off");
        }
        world.published = current;
        world.require_published_complete();
    }

    fn note_failed_write(&self) {}

    fn fail(&self, failure: Failure) {
        lock(&self.0).fail(format!("the volume failed: {}", failure.why));
    }
}

/// A node's port is its number, plus one.
fn export_of(node: usize) -> RemoteExport {
    format!("node{node}:{}/disk", node + 1).parse().unwrap()
}

fn number_of(port: u16) -> usize {
    usize::from(port) - 1
}

fn claim(world: &Shared, node: usize) -> Option<Claimed<SimulatedLink>> {
    Some(Claimed { export: export_of(node), token: 0, link: SimulatedLink::claim(world, node)? })
}

async fn format(world: &Shared) -> Set {
    lock(world).nodes.iter_mut().for_each(|node| node.is_reachable = true);
    let claimed = (0..fastrand::usize(1..=3)).filter_map(|node| claim(world, node)).collect();
    let set = Mirror::new(Arc::new(Server(world.clone())), 0, claimed, DISK_BYTES);
    set.record_as(VOLUME, None).await.unwrap();
    set
}

/// Attaches with whichever nodes are there. If that is refused, the operator brings all back.
fn resume(shared: &Shared, is_stormy: bool) -> Set {
    let mut world = lock(shared);
    world.acknowledged = world.flushed;
    world.last_old_write = world.last_write;
    world.published.clear();
    for node in 0..NODES {
        if percent(30) {
            world.crash(node);
        }
        world.nodes[node].is_reachable = percent(60);
        world.nodes[node].is_failing = false;
    }
    let records: Vec<_> =
        world.nodes.iter().map(|node| Record::decode(&node.record).ok()).collect();
    let elect = |world: &World, may_degrade| {
        let there = records.iter().zip(&world.nodes).filter(|(_, node)| node.is_reachable);
        Record::elect(
            &there.filter_map(|(record, _)| record.as_ref()).collect::<Vec<_>>(),
            DISK_BYTES,
            may_degrade,
        )
    };
    let mut elected = elect(&world, false);
    match &elected {
        Ok(record)
            if record
                .legs
                .iter()
                .all(|leg| world.nodes[number_of(leg.export.node.port)].is_reachable) => {}
        Ok(_) => world.count("attached degraded"),
        Err(_) => world.count("refused to attach"),
    }
    if elected.is_err() {
        world.nodes.iter_mut().for_each(|node| node.is_reachable = true);
        elected = elect(&world, world.has_swapped);
    }
    drop(world);
    let found = |leg| {
        let node = records
            .iter()
            .position(|record| record.as_ref().is_some_and(|record| record.leg == leg))?;
        claim(shared, node)
    };
    let set = Mirror::resume(Arc::new(Server(shared.clone())), elected.unwrap(), DISK_BYTES, found);
    for node in lock(shared).nodes.iter_mut().filter(|_| !is_stormy) {
        node.is_reachable = true;
        node.bad_cell = None;
    }
    set
}

/// It never returns.
async fn suffer(world: &Shared, set: &Set) {
    tokio::spawn(cause_faults(world.clone(), set.clone()));
    if set.start().await.is_ok() {
        let pause_ms = if percent(50) { 300 } else { 4000 };
        (0..3).for_each(|_| drop(tokio::spawn(work(world.clone(), set.clone(), pause_ms))));
        tokio::spawn(operate(world.clone(), set.clone()));
    }
    std::future::pending().await
}

async fn heal(world: &Shared, set: &Set) {
    set.start().await.unwrap();
    let is_current =
        || set.legs().iter().all(|leg| leg.state == MemberState::Current && !leg.is_replacement);
    for cell in 0..CELLS {
        read(world, set, cell).await;
    }
    while !is_current() || set.comparison().new_bytes > 0 {
        sleep(Duration::from_millis(200)).await;
    }
    set.settle().await.unwrap();
    let nodes: Vec<_> = set.legs().iter().map(|leg| number_of(leg.export.node.port)).collect();
    let mut world = lock(world);
    world.require_published_complete();
    if nodes.iter().any(|node| world.nodes[*node].durable != world.nodes[nodes[0]].durable) {
        world.fail("wrong bytes: the copies end unequal".into());
    }
}

/// Reads, writes and flushes, as a file system would.
async fn work(world: Shared, set: Set, pause_ms: u64) {
    loop {
        sleep(Duration::from_millis(fastrand::u64(..pause_ms))).await;
        let cell = fastrand::usize(..CELLS);
        match fastrand::u32(..10) {
            0..5 => write(&world, &set, cell).await,
            5..8 => read(&world, &set, cell).await,
            _ => {
                let covered = lock(&world).acknowledged;
                if set.execute(Request::new(Command::Flush, 0, 0), Bytes::new()).await.is_ok() {
                    let mut world = lock(&world);
                    world
                        .flushed
                        .iter_mut()
                        .zip(covered)
                        .for_each(|(flushed, value)| *flushed = value.max(*flushed));
                }
            }
        }
    }
}

async fn write(world: &Shared, set: &Set, cell: usize) {
    lock(world).last_write += 1;
    let value = lock(world).last_write;
    let request = Request::new(Command::Write, offset_of(cell), BLOCK_BYTES);
    if set.execute(request, Bytes::copy_from_slice(&value.to_be_bytes())).await.is_ok() {
        let mut world = lock(world);
        world.acknowledged[cell] = world.acknowledged[cell].max(value);
        world.require_published_complete();
    }
}

async fn read(world: &Shared, set: &Set, cell: usize) {
    let least = lock(world).acknowledged[cell];
    let request = Request::new(Command::Read, offset_of(cell), BLOCK_BYTES);
    let Ok(data) = set.execute(request, Bytes::new()).await else { return };
    let value = value_in(&data);
    let mut world = lock(world);
    if value < least {
        world.fail(format!("lost write: cell {cell} has {value}, and had {least}"));
    }
    // Whichever unflushed write a crash has left, the file system has now seen it, and it must stay.
    if value <= world.last_old_write {
        world.acknowledged[cell] = world.acknowledged[cell].max(value);
    }
}

async fn cause_faults(shared: Shared, set: Set) {
    loop {
        sleep(Duration::from_millis(fastrand::u64(..2500))).await;
        let number = fastrand::usize(..NODES);
        let is_away = set
            .legs()
            .iter()
            .any(|leg| leg.export == export_of(number) && leg.state == MemberState::Away);
        let mut world = lock(&shared);
        let has_bad_cell = world.nodes.iter().any(|node| node.bad_cell.is_some());
        let node = &mut world.nodes[number];
        match fastrand::u32(..10) {
            _ if !node.is_reachable && is_away && percent(25) => {
                *node = Node { holder: node.holder + 1, ..Node::default() };
                world.has_swapped = true;
                world.count("swapped");
            }
            _ if !node.is_reachable => node.is_reachable = true,
            0..3 => node.is_reachable = false,
            3..7 => {
                node.is_reachable = percent(50);
                world.crash(number);
            }
            7 => node.is_failing = true,
            _ if !has_bad_cell => node.bad_cell = Some(fastrand::usize(..CELLS)),
            _ => {}
        }
        // Most faults pass within a few seconds.
        let returning = fastrand::usize(..NODES);
        world.nodes[returning].is_reachable |= returning != number;
    }
}

/// Adds, replaces and removes copies.
async fn operate(world: Shared, set: Set) {
    loop {
        sleep(Duration::from_millis(fastrand::u64(..15_000))).await;
        let legs = set.legs();
        let node = fastrand::usize(..NODES);
        if legs.iter().any(|leg| leg.export == export_of(node)) {
            if percent(50) && set.remove(&export_of(node)).await.is_ok() {
                lock(&world).count("removed");
            }
        } else if legs.iter().all(|leg| !leg.is_replacement)
            && let Some(claimed) = claim(&world, node)
        {
            let replaces = (legs.len() == 3 || percent(30)).then(|| &legs[0].export);
            if set.add(claimed, replaces).await.is_ok() {
                lock(&world).count("added");
            }
        }
    }
}
