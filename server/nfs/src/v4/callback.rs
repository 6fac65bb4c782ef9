//! The back channel: calls from the server to a client, on a connection that the client opened.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use spiral_nfs_proto::names::status;
use spiral_nfs_proto::rpc;
use spiral_nfs_proto::v4::{cb_op, procedure};
use spiral_sys::lock;

use super::state::{Callback, SessionId, State, Ticket, Way};
use crate::status::{Outcome, Status};
use crate::transport::Connection;
use crate::xdr::{Reader, Writer};

const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);
/// A request waits for this long.
const PROOF_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Callbacks {
    state: Arc<Mutex<State>>,
    /// The connections that sessions have chosen for their callbacks, by id.
    connections: Mutex<HashMap<u64, Weak<Connection>>>,
}

impl Callbacks {
    pub fn new(state: Arc<Mutex<State>>) -> Self {
        Self { state, connections: Mutex::default() }
    }

    /// Gives the state, which has been told the time.
    pub fn state(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        state.at(Instant::now());
        state
    }

    /// Returns the connection's id.
    pub fn enrol(&self, connection: &Arc<Connection>) -> u64 {
        lock(&self.connections).insert(connection.id, Arc::downgrade(connection));
        connection.id
    }

    /// Returns whether the connection was enrolled.
    pub fn forget(&self, id: u64) -> bool {
        lock(&self.connections).remove(&id).is_some()
    }

    pub fn connection(&self, way: &Way) -> Option<Arc<Connection>> {
        lock(&self.connections).get(&way.channel.connection?)?.upgrade()
    }

    /// Makes sure that the client answers the callbacks of this request.
    pub async fn prove(&self, ticket: Ticket) -> Outcome<()> {
        let first = self.state().way_back(ticket)?;
        if self.is_answered(&first).await {
            return Ok(());
        }
        // The connection may have broken under the probe, and the client may have bound another meanwhile.
        let second = self.state().way_back(ticket)?;
        let is_proved = second.channel != first.channel && self.is_answered(&second).await;
        if is_proved { Ok(()) } else { Err(Status::CbPathDown) }
    }

    /// Gives a session its notices, one at a time, until none is left.
    pub async fn deliver(self: Arc<Self>, session: SessionId) {
        let next = || self.state().next_callback(session);
        while let Some(callback) = next() {
            let taken = self.notify(&callback).await;
            self.state().end_callback(&callback, taken);
        }
    }

    async fn is_answered(&self, way: &Way) -> bool {
        let Some(connection) = self.connection(way) else { return false };
        let probe = |xid| begin(xid, way, procedure::NULL);
        let is_answered = way.is_proved || connection.call(PROOF_TIMEOUT, probe).await.is_some();
        self.state().note_answer(way, is_answered);
        is_answered
    }

    /// Returns whether the client took the notice, or `None` if no answer came.
    async fn notify(&self, callback: &Callback) -> Option<bool> {
        let connection = self.connection(&callback.way)?;
        let mut notice = Writer::default();
        notice
            .u32(cb_op::NOTIFY_LOCK)
            .bytes(&callback.file)
            .u64(callback.client_id)
            .bytes(&callback.owner);
        was_taken(
            connection
                .call(NOTICE_TIMEOUT, |xid| compound(xid, &callback.way, None, notice))
                .await?,
        )
    }
}

/// A CB_COMPOUND of CB_SEQUENCE and one more operation, which comes of the request `cause`.
pub fn compound(xid: u32, way: &Way, cause: Option<Ticket>, operation: Writer) -> Writer {
    let mut out = begin(xid, way, procedure::COMPOUND);
    let tag = "";
    let ident = 0;
    let cache = false;
    out.bytes(tag).u32(way.channel.minor).u32(ident).count(2);
    out.u32(cb_op::SEQUENCE)
        .u128(way.session)
        .u32(way.seq)
        .u32(way.slot)
        .u32(way.highest_slot)
        .bool(cache);
    match cause {
        Some(cause) => out.count(1).u128(cause.session).count(1).u32(cause.seq).u32(cause.slot),
        None => out.count(0),
    }
    .append(operation);
    out
}

/// Whether the client's slot took the call that has these results.
pub fn was_taken(mut results: Reader) -> Option<bool> {
    let _status = results.u32().ok()?;
    let _tag = results.text().ok()?;
    let _count = results.u32().ok()?;
    let _operation = results.u32().ok()?;
    // The second means that it had taken an earlier call, whose answer was lost.
    Some([status::OK, status::RETRY_UNCACHED_REP].contains(&results.u32().ok()?))
}

fn begin(xid: u32, way: &Way, procedure: u32) -> Writer {
    rpc::call(xid, [way.channel.program, 1, procedure], way.channel.user.as_ref())
}
