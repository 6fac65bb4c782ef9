//! One run of attach: the real volume, mirrors and members, in a runtime of their own whose clock the ticks move.
//! Dropping it is a crash.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::layout::MIN_STRIPE_BYTES;
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_run_dir::attached::Attached;
use spiral_volume::logic::{
    Advertised, Assembly, Claiming, Limits, Search, Server, Settings, Versions, Volume, assemble,
};
use spiral_volume::{Backing, Error};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::JoinHandle;

use super::operator::Operator;
use super::run_dir::RunDir;
use super::wire::Network;
use super::{BLOCK, Setup, random_bytes};
use crate::task::poll;
use crate::{index, short};

const NODE_TIMEOUT: Duration = Duration::from_secs(60);
pub const RESYNC_BYTES_PER_SECOND: u64 = 200 << 20;

pub struct Attach {
    runtime: Runtime,
    server: Arc<Server>,
    starting: Option<Job<Result<(Device, Advertised), Error>>>,
    mounted: Option<(Device, Advertised)>,
}

/// The volume as the kernel and the other daemons have it.
#[derive(Clone)]
pub struct Device {
    runtime: Handle,
    pub volume: Arc<Volume>,
    pub run_dir: Arc<RunDir>,
}

/// Something that attach is doing.
pub struct Job<T>(JoinHandle<T>);

impl Attach {
    pub fn start(
        network: Arc<Network>,
        setup: &Setup,
        operator: &Operator,
        assembly: Assembly,
    ) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let runtime = runtime.unwrap();
        let limits = Limits { node_timeout: NODE_TIMEOUT, log_bytes: setup.replay_bytes };
        let settings = Settings { transport: network, writable: true, limits };
        let server =
            Server::new(settings, RESYNC_BYTES_PER_SECOND, setup.min_chained_bytes, || {
                fastrand::u128(..)
            });
        let stripe = (setup.sets > 1).then_some(MIN_STRIPE_BYTES);
        let members = operator.members.clone();
        let seen = operator.seen.clone();
        let starting = runtime.spawn({
            let server = server.clone();
            async move {
                let started = advertise(&server, &members, seen, assembly, stripe).await;
                if started.is_err() {
                    server.release_all_but(&[]).await;
                }
                started
            }
        });
        Self { runtime, server, starting: Some(Job(starting)), mounted: None }
    }

    /// Lets so much time pass. Returns the outcome of the start, in the tick in which that has ended.
    pub fn step(&mut self, time: Duration) -> Option<Result<Device, Error>> {
        self.runtime.block_on(async { tokio::time::sleep(time).await });
        let started = self.starting.as_mut()?.outcome()?;
        self.starting = None;
        Some(started.map(|mounted| self.mounted.insert(mounted).0.clone()))
    }

    /// The device, once it is advertised.
    pub fn device(&self) -> Option<&Device> {
        self.mounted.as_ref().map(|(device, _)| device)
    }

    /// Why the volume has failed for good, if it has.
    pub fn failure(&self) -> Option<String> {
        self.server.failure.borrow().as_ref().map(ToString::to_string)
    }
}

impl Device {
    pub fn submit(&self, request: Request, data: Bytes) -> Job<Result<Bytes, Errno>> {
        let volume = self.volume.clone();
        self.spawn(async move { volume.execute(request, data).await })
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Job<T> {
        Job(self.runtime.spawn(work))
    }

    /// The volume's record, while its attach lives.
    pub fn attached(&self) -> Option<Arc<Attached>> {
        self.run_dir.records().attached.clone()
    }
}

impl<T> Job<T> {
    /// Returns the outcome if the job has ended. Ask no more after that.
    pub fn outcome(&mut self) -> Option<T> {
        self.0.is_finished().then(|| poll(&mut self.0).unwrap().unwrap())
    }
}

/// Takes the steps of `spiral attach`, but for those with the kernel.
async fn advertise(
    server: &Arc<Server>,
    members: &[RemoteExport],
    seen: Versions,
    assembly: Assembly,
    stripe: Option<u64>,
) -> Result<(Device, Advertised), Error> {
    let search = Search::run(server, members, seen, Claiming::Patiently).await;
    let volume = assemble(server, search, assembly, stripe).await?;
    if let Assembly::New { .. } = assembly {
        volume.execute(Request::new(Command::Write, 0, short(BLOCK)), superblock()).await?;
    }
    volume.learn_ids().await?;
    let run_dir = Arc::new(RunDir::default());
    let advertised = volume.advertise(run_dir.clone(), "nbd0".into()).await?;
    Ok((Device { runtime: Handle::current(), volume, run_dir }, advertised))
}

/// The first block of a new file system, which has its id.
pub fn superblock() -> Bytes {
    [&b"XFSB"[..], &random_bytes(index(BLOCK) - 4)].concat().into()
}
