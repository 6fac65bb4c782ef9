//! A node on disks that lose, tear and reorder what was not synced, behind attach's real gathering.

use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use fastrand::Rng;
use nad_agent::commit_log::{CommitLog, Contents, Medium};
use nbd_proto::batch;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_sys::lock;
use spiral_volume::Backing;
use spiral_volume::gather::{Gatherer, Taken};

pub const SECTOR: usize = 512;

/// Is called between any two steps of either disk.
pub type Watcher = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone)]
pub struct Disk {
    state: Arc<Mutex<State>>,
    watcher: Arc<Mutex<Option<Watcher>>>,
}

struct State {
    durable: Vec<u8>,
    cached: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

pub struct Node {
    pub image: Disk,
    log: CommitLog<Disk>,
}

/// What the kernel sees.
pub struct Device(pub Arc<Gatherer>, pub Arc<Node>);

impl Disk {
    pub fn new(contents: Vec<u8>) -> Self {
        let state = State { durable: contents.clone(), cached: contents, unsynced: Vec::new() };
        Self { state: Arc::new(state.into()), watcher: Arc::default() }
    }

    pub fn watch(&self, watcher: Option<Watcher>) {
        *lock(&self.watcher) = watcher;
    }

    /// What a power cut would leave now. With `any_byte`, a write can tear inside a sector too.
    pub fn after_cut(&self, rng: &mut Rng, any_byte: bool) -> Self {
        let state = lock(&self.state);
        let mut contents = state.durable.clone();
        let mut writes = state.unsynced.iter().collect::<Vec<_>>();
        rng.shuffle(&mut writes);
        for (offset, data) in writes {
            let grain = if any_byte && rng.bool() { rng.usize(1..50) } else { SECTOR };
            let percent = rng.choice([0, 50, 95, 100]).unwrap();
            for (to, from) in contents[*offset..]
                .chunks_mut(grain)
                .zip(data.chunks(grain))
                .filter(|_| rng.u8(..100) < percent)
            {
                to[..from.len()].copy_from_slice(from);
            }
        }
        Self::new(contents)
    }

    pub fn contents(&self) -> Vec<u8> {
        lock(&self.state).cached.clone()
    }

    fn step(&self) {
        let watcher = lock(&self.watcher).clone();
        watcher.inspect(|watcher| watcher());
    }
}

impl Medium for Disk {
    fn size(&self) -> u64 {
        lock(&self.state).cached.len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(
            &lock(&self.state).cached[usize::try_from(offset).unwrap()..][..buffer.len()],
        );
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = lock(&self.state);
        let offset = usize::try_from(offset).unwrap();
        state.cached[offset..][..data.len()].copy_from_slice(data);
        state.unsynced.push((offset, data.into()));
        drop(state);
        self.step();
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        for (offset, data) in std::mem::take(&mut state.unsynced) {
            state.durable[offset..][..data.len()].copy_from_slice(&data);
        }
        drop(state);
        self.step();
        Ok(())
    }
}

impl Node {
    /// Recovers as the agent does.
    pub fn start(image: &Disk, log: &Disk) -> Arc<Self> {
        let held = Contents::read(log).unwrap();
        held.iter().for_each(|held| held.replay(image).unwrap());
        Arc::new(Self {
            image: image.clone(),
            log: CommitLog::begin(log.clone(), log.size(), image, 7, held.as_ref()).unwrap(),
        })
    }

    pub fn checkpoint(&self) {
        self.log.checkpoint(&self.image, false).unwrap();
    }
}

impl Backing for Node {
    fn size(&self) -> u64 {
        self.image.size()
    }

    async fn execute(
        &self,
        Request { command, offset, len, flags, .. }: Request,
        data: Bytes,
    ) -> Result<Bytes, Errno> {
        let write = |offset, data: &[u8]| {
            self.image.write_at(data, offset).map(|()| self.log.wrote(offset, data)).unwrap()
        };
        let mut buffer = vec![0; len as usize];
        match command {
            Command::Read => self.image.read_at(&mut buffer, offset).unwrap(),
            Command::Write => write(offset, &data),
            Command::Batch => batch::decode(&data, self.size())
                .unwrap()
                .into_iter()
                .for_each(|(offset, data)| write(offset, data)),
            Command::Flush => {}
            _ => self
                .image
                .write_at(&buffer, offset)
                .map(|()| self.log.bypassed(offset..offset + u64::from(len)))
                .unwrap(),
        }
        if command == Command::Flush || flags & command_flag::FUA != 0 {
            self.log.flush(&self.image).unwrap();
        }
        Ok(buffer.into())
    }
}

impl Device {
    /// Its batches are sent for as long as the present runtime lasts.
    pub fn new(node: Arc<Node>) -> Self {
        let gatherer = Gatherer::new(Box::new(|_, _| Ok(())));
        let device = Self(gatherer.clone(), node.clone());
        tokio::spawn(async move { gatherer.run(&*node).await });
        device
    }
}

impl Backing for Device {
    fn size(&self) -> u64 {
        self.1.size()
    }

    async fn execute(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        match self.0.take(request, data).await? {
            Taken::Until(batch) => self.0.wait(batch).await.map(|()| Bytes::new()),
            Taken::Not(data) => self.1.execute(request, data).await,
        }
    }
}
