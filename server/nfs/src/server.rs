//! What all connections share, and the way from a call to its program.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use spiral_nfs_proto::names::program;
use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_nfs_proto::v4::procedure;
use spiral_sys::lock;
use spiral_tp::Client;

use crate::duplicates::{self, Duplicates};
use crate::fs::{Caller, Fs};
use crate::lanes::{Lane, Lanes};
use crate::mount::{self, Mounts};
use crate::portmap::{self, Mapping};
use crate::status::Status;
use crate::transport::{Budget, Transport};
use crate::v4::request::{Compound, FileOperation, Operation};
use crate::xdr::Writer;
use crate::{v3, v4};

pub struct Server {
    pub config: spiral_host::Nfs,
    pub fs: Fs,
    pub client: Option<Client>,
    pub budget: Budget,
    pub v4: v4::Service,
    mappings: Vec<Mapping>,
    mounts: Mounts,
    duplicates: Mutex<Duplicates>,
    pub lanes: Lanes,
}

/// The two ends of a call's way.
#[derive(Clone, Copy)]
pub struct Ends {
    pub client: SocketAddr,
    pub local: IpAddr,
    /// On the portmapper's port, no other program answers.
    pub is_portmapper: bool,
}

impl Ends {
    pub fn new(client: SocketAddr, local: IpAddr, is_portmapper: bool) -> Self {
        Self {
            client: SocketAddr::new(client.ip().to_canonical(), client.port()),
            local: local.to_canonical(),
            is_portmapper,
        }
    }
}

impl Server {
    pub fn new(
        config: spiral_host::Nfs,
        fs: Fs,
        v4: v4::Service,
        client: Option<Client>,
        mappings: Vec<Mapping>,
    ) -> Self {
        let (budget, mounts, duplicates) = Default::default();
        Self {
            config,
            fs,
            client,
            budget,
            v4,
            mappings,
            mounts,
            duplicates,
            lanes: Lanes::default(),
        }
    }

    /// Returns the results, or `None` if a node has sent the reply. It must be run to its end.
    pub async fn answer(
        self: &Arc<Self>,
        ends: Ends,
        transport: &mut Transport<'_>,
        mut call: Call,
    ) -> Result<Option<Writer>, Refusal> {
        let caller = Caller { address: ends.client, user: call.user.clone() };
        let results = match (call.program, call.version, call.procedure) {
            (program::PORTMAP, ..) if ends.is_portmapper => {
                portmap::answer(&self.mappings, ends.local, transport.is_udp(), call)?
            }
            _ if ends.is_portmapper => return Err(Refusal::NoProgram),
            (program::NFS | program::MOUNT, 3, procedure::NULL) => Writer::default(),
            (program::NFS, 3, _) => return self.answer_v3(caller, transport, call).await,
            (program::MOUNT, 3, number) => {
                let request = mount::Request::decode(number, &mut call.arguments)?;
                let lane = request.export(&self.fs).map_or_else(|| self.lanes.state(), Lane::of);
                let _turn = transport.admit(self, &lane, crate::MAX_LISTING_BYTES).await;
                self.on_disk_thread(&lane, move |server| {
                    server.mounts.run(&server.fs, &caller, &request)
                })
                .await
            }
            (program::NFS, 4, _) if !transport.is_udp() => {
                self.answer_v4(caller, transport, call).await?
            }
            (program::NFS, ..) if !transport.is_udp() => return Err(Refusal::NoVersion(3, 4)),
            (program::NFS | program::MOUNT, ..) => return Err(Refusal::NoVersion(3, 3)),
            _ => return Err(Refusal::NoProgram),
        };
        Ok(Some(results))
    }

    pub async fn on_disk_thread<T: Send + 'static>(
        self: &Arc<Self>,
        lane: &Lane,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let server = self.clone();
        lane.threads.run(move || work(&server)).await
    }

    async fn answer_v3(
        self: &Arc<Self>,
        caller: Caller,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> Result<Option<Writer>, Refusal> {
        let request = v3::Request::decode(call.procedure, &mut call.arguments.clone())?;
        let max_io_bytes = transport.max_io_bytes();
        let lane = self.lanes.of_handle(&self.fs, &request.handle);
        let turn = transport.admit(self, &lane, request.bulk_bytes(max_io_bytes)).await;
        let (client, is_change) = (caller.address, request.procedure.changes_anything());
        let answer = async {
            let Some(thread) = lane.thread(turn.as_ref()).await else {
                return Some(request.failure(Status::Delay));
            };
            let server = self.clone();
            let run = move || (request.run(&server.fs, &caller, max_io_bytes), request);
            match thread.run(run).await {
                (Ok(v3::Results::Whole(results)), _) => Some(results),
                (Ok(v3::Results::Read(read)), _) => {
                    transport.read_v3(self, &lane, call.xid, read).await
                }
                (Err(status), request) => Some(request.failure(lane.excuse(status))),
            }
        };
        Ok(if is_change {
            Some(self.once(client, &call, async { answer.await.unwrap_or_default() }).await)
        } else {
            answer.await
        })
    }

    async fn answer_v4(
        self: &Arc<Self>,
        caller: Caller,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> Result<Writer, Refusal> {
        let (link, compound) = match (&*transport, call.procedure) {
            (_, procedure::NULL) => return Ok(Writer::default()),
            (Transport::Tcp(link, _), procedure::COMPOUND) => {
                (*link, Compound::decode(&mut call.arguments.clone())?)
            }
            _ => return Err(Refusal::NoProcedure),
        };
        let lane = self.lane_of(&compound);
        let turn = transport.admit(self, &lane, compound.reply_bytes()).await;
        // From 4.1 on, sessions do this. A reply with a READ may hold pins, and so cannot be kept.
        let has = |test: fn(&Operation) -> bool| {
            compound.operations.iter().any(|(_, operation)| test(operation))
        };
        let is_kept = compound.minor == 0
            && has(Operation::changes_anything)
            && !has(|operation| matches!(operation, Operation::Read { .. }));
        let (client, answer) =
            (caller.address, v4::answer(self, link, caller, compound, call.bytes, lane, turn));
        Ok(if is_kept { self.once(client, &call, answer).await } else { answer.await })
    }

    /// A COMPOUND goes by the first file handle that it sets.
    fn lane_of(&self, compound: &Compound) -> Lane {
        let first = compound.operations.iter().find_map(|(_, operation)| match operation {
            Operation::File(FileOperation::PutFh(handle)) => {
                Some(self.lanes.of_handle(&self.fs, handle))
            }
            Operation::File(FileOperation::PutObjRootFh) => Some(self.lanes.objects(&self.fs)),
            Operation::File(FileOperation::PutRootFh) => Some(self.lanes.walk()),
            _ => None,
        });
        first.unwrap_or_else(|| self.lanes.state())
    }

    /// Runs `work`, unless the call is a duplicate. Its results must have no snapshot.
    async fn once(
        &self,
        client: SocketAddr,
        call: &Call,
        work: impl Future<Output = Writer>,
    ) -> Writer {
        // A stranger changes nothing, and must not push others out of the cache.
        if !self.fs.knows(client.ip()) {
            return work.await;
        }
        let (entry, mut results) =
            (lock(&self.duplicates).entry(client, call, Instant::now()), Writer::default());
        let first =
            entry.get_or_try_init(async || duplicates::worth_keeping(work.await.into_bytes()));
        results.raw(&first.await.cloned().unwrap_or_else(|unkept| unkept));
        results
    }
}
