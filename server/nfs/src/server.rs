//! What all connections share, and the way from a call to its program.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use spiral_config::Config;
use spiral_nfs_proto::names::program;
use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_nfs_proto::v3::portmap::DUMP;
use spiral_nfs_proto::v3::{nlm as lock_procedure, nsm};
use spiral_nfs_proto::v4::procedure;
use spiral_sys::lock;
use spiral_tp::Client;

use crate::census::Census;
use crate::duplicates::{self, Duplicates};
use crate::error::Error;
use crate::fs::{Caller, Fs};
use crate::lanes::{Lane, Lanes};
use crate::mount::{self, Mounts};
use crate::nlm::{self, LockManager};
use crate::portmap::{self, Mapping};
use crate::status::Status;
use crate::transport::{Ends, Memory, Programs, Transport};
use crate::v4::request::{Compound, FileOperation, Operation};
use crate::v4::state::Route;
use crate::xdr::Writer;
use crate::{v3, v4};

pub struct Server {
    config: spiral_config::Nfs,
    pub fs: Arc<Fs>,
    pub lanes: Lanes,
    pub v4: Arc<v4::Service>,
    pub nlm: Arc<LockManager>,
    pub census: Census,
    client: Option<Client>,
    memory: Arc<Memory>,
    mappings: Vec<Mapping>,
    mounts: Arc<Mounts>,
    duplicates: Mutex<Duplicates>,
}

impl Programs for Server {
    fn config(&self) -> &spiral_config::Nfs {
        &self.config
    }

    fn client(&self) -> Option<&Client> {
        self.client.as_ref()
    }

    fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    async fn knows(&self, client: IpAddr) -> bool {
        self.fs.look_up(client).await;
        self.fs.knows(client)
    }

    fn lose_connection(&self, id: u64) {
        self.v4.lose_connection(id);
    }

    async fn answer(
        &self,
        ends: Ends,
        transport: &mut Transport<'_>,
        mut call: Call,
    ) -> Result<Option<Writer>, Refusal> {
        let Call { xid, program, version, procedure, .. } = call;
        spiral_daemon::trace!(
            ends.client,
            "call {xid:#x}: program {program}, version {version}, procedure {procedure}"
        );
        let caller = Caller { address: ends.client, user: call.user.clone() };
        // The rules may have changed since its connection was made.
        self.fs.look_up(ends.client.ip()).await;
        let results = match (call.program, call.version, call.procedure) {
            // Whoever forges a client's address could aim the long list at it.
            (program::PORTMAP, _, DUMP) if transport.is_udp() && !self.config.udp => {
                return Err(Refusal::NoProcedure);
            }
            (program::PORTMAP, ..) if ends.is_portmapper => {
                portmap::answer(&self.mappings, ends.local, transport.is_udp(), call)?
            }
            _ if ends.is_portmapper => return Err(Refusal::NoProgram),
            (program::NLM, lock_procedure::VERSION, procedure::NULL)
            | (program::NSM, nsm::VERSION, procedure::NULL) => Writer::default(),
            (program::NLM, lock_procedure::VERSION, _) => {
                self.answer_nlm(ends, caller, transport, call).await?
            }
            (program::NSM, nsm::VERSION, _) => self.nlm.answer_monitor(ends, call).await?,
            (program::NLM, ..) => {
                return Err(Refusal::NoVersion(lock_procedure::VERSION, lock_procedure::VERSION));
            }
            (program::NSM, ..) => return Err(Refusal::NoVersion(nsm::VERSION, nsm::VERSION)),
            _ if transport.is_udp() && !self.config.udp => return Ok(None),
            (program::NFS | program::NFSACL | program::MOUNT, 3, procedure::NULL) => {
                Writer::default()
            }
            (program::NFS | program::NFSACL, 3, _) => {
                let arrived = Instant::now();
                let results = self.answer_v3(caller, transport, call).await?;
                self.census.count(ends.client.ip(), None, arrived, results.as_ref());
                return Ok(results);
            }
            (program::MOUNT, 3, number) => {
                let request = mount::Request::decode(number, &mut call.arguments)?;
                let lane = request.export(&self.fs).map_or_else(|| self.lanes.state(), Lane::of);
                let _turn = transport.admit(lane.id, crate::limits::MAX_LISTING_BYTES).await;
                let mounts = self.mounts.clone();
                let fs = self.fs.clone();
                lane.threads.run(move || mounts.run(&fs, &caller, &request)).await
            }
            (program::NFS, 4, _) if !transport.is_udp() => {
                self.answer_v4(caller, transport, call).await?
            }
            (program::NFS, ..) if !transport.is_udp() => return Err(Refusal::NoVersion(3, 4)),
            (program::NFS | program::NFSACL | program::MOUNT, ..) => {
                return Err(Refusal::NoVersion(3, 3));
            }
            _ => return Err(Refusal::NoProgram),
        };
        Ok(Some(results))
    }
}

impl Server {
    /// It sends the ordinary way, and its portmapper knows nothing, until it is [told more](Self::with).
    pub fn open(config: &Config) -> Result<Self, Error> {
        let fs = Arc::new(Fs::open(config)?);
        let lanes = Lanes::default();
        let memory = Arc::<Memory>::default();
        let v4 = v4::Service::open(&config.nfs, fs.clone(), lanes.clone(), memory.clone())?;
        let v4 = Arc::new(v4);
        Ok(Self {
            config: config.nfs.clone(),
            nlm: Arc::new(LockManager::new(fs.clone(), lanes.clone(), v4.clone())),
            fs,
            lanes,
            v4,
            census: Census::default(),
            client: None,
            memory,
            mappings: Vec::new(),
            mounts: Arc::default(),
            duplicates: Mutex::default(),
        })
    }

    /// Adds what depends on the ports that were bound.
    pub fn with(self, client: Option<Client>, mappings: Vec<Mapping>) -> Self {
        Self { client, mappings, ..self }
    }

    async fn answer_v3(
        &self,
        caller: Caller,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> Result<Option<Writer>, Refusal> {
        let decode = if call.program == program::NFSACL {
            v3::Request::decode_acl
        } else {
            v3::Request::decode
        };
        let request = decode(call.procedure, &mut call.arguments.clone())?;
        let max_io_bytes = transport.max_io_bytes();
        let lane = self.lanes.of_handle(&self.fs, &request.handle);
        let turn = transport.admit(lane.id, request.bulk_bytes(max_io_bytes)).await;
        let client = caller.address;
        let is_change = request.procedure.changes_anything();
        let answer = async {
            if turn.is_some()
                && let Some(read) = request.resume_reading(&self.fs, &caller, max_io_bytes)
            {
                return read.conclude(transport, &lane, call.xid).await;
            }
            let Some(thread) = lane.thread(turn.as_ref()).await else {
                return Some(request.failure(Status::Delay));
            };
            let fs = self.fs.clone();
            let run = move || (request.run(&fs, &caller, max_io_bytes), request);
            match thread.run(run).await {
                (Ok(v3::Results::Whole(results)), _) => Some(results),
                (Ok(v3::Results::Read(read)), _) => read.conclude(transport, &lane, call.xid).await,
                (Err(status), request) => Some(request.failure(lane.excuse(status))),
            }
        };
        Ok(if is_change {
            Some(self.once(client, &call, async { answer.await.unwrap_or_default() }).await)
        } else {
            answer.await
        })
    }

    async fn answer_nlm(
        &self,
        ends: Ends,
        caller: Caller,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> Result<Writer, Refusal> {
        if call.procedure == lock_procedure::GRANTED + lock_procedure::RES {
            return self.nlm.hear_of_grant(&caller, call).await;
        }
        let route = Route { client: ends.client.ip(), local: ends.local };
        let request = nlm::Request::decode(call.procedure, route, &mut call.arguments.clone())?;
        let turn = transport.admit(self.nlm.lane_of(&request).id, 0).await;
        let is_kept = request.number != lock_procedure::TEST && !request.is_one_way;
        let answer = self.nlm.answer(caller, request, transport.is_udp(), turn);
        Ok(if is_kept { self.once(ends.client, &call, answer).await } else { answer.await })
    }

    async fn answer_v4(
        &self,
        caller: Caller,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> Result<Writer, Refusal> {
        let (connection, compound) = match (&*transport, call.procedure) {
            (_, procedure::NULL) => return Ok(Writer::default()),
            (Transport::Tcp(connection, _), procedure::COMPOUND) => {
                (*connection, Compound::decode(&mut call.arguments.clone())?)
            }
            _ => return Err(Refusal::NoProcedure),
        };
        let arrived = Instant::now();
        let minor = compound.minor;
        let lane = self.lane_of(&compound);
        let turn = transport.admit(lane.id, compound.reply_bytes()).await;
        // From 4.1 on, sessions do this. A reply with a READ may hold pins, and so cannot be kept.
        let has = |test: fn(&Operation) -> bool| {
            compound.operations.iter().any(|(_, operation)| test(operation))
        };
        let is_kept = compound.minor == 0
            && has(Operation::changes_anything)
            && !has(|operation| matches!(operation, Operation::Read { .. }));
        let client = caller.address;
        let answer = v4::answer(&self.v4, connection, caller, compound, call.bytes, lane, turn);
        let results = if is_kept { self.once(client, &call, answer).await } else { answer.await };
        self.census.count(client.ip(), Some(minor), arrived, Some(&results));
        Ok(results)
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
        let entry = lock(&self.duplicates).entry(client, call, Instant::now());
        let mut results = Writer::default();
        let first =
            entry.get_or_try_init(async || duplicates::worth_keeping(work.await.into_bytes()));
        results.raw(&first.await.cloned().unwrap_or_else(|unkept| unkept));
        results
    }
}
