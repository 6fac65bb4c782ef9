//! The back channel: calls from the server to a client, on a connection that the client opened.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use spiral_nfs_proto::names::status;
use spiral_nfs_proto::rpc;
use spiral_nfs_proto::v4::{cb_op, procedure};
use spiral_sys::lock;

use super::state::{Callback, SessionId, Ticket, Way};
use crate::server::Server;
use crate::status::{Outcome, Status};
use crate::transport::tcp::Link;
use crate::xdr::{Reader, Writer};

const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);
/// A request waits for this long.
const PROOF_TIMEOUT: Duration = Duration::from_secs(3);

/// The connections that sessions have chosen for their callbacks.
#[derive(Default)]
pub struct BackLinks(Mutex<HashMap<u64, Weak<Link>>>);

impl BackLinks {
    /// Returns the connection's number.
    pub fn enrol(&self, link: &Arc<Link>) -> u64 {
        lock(&self.0).insert(link.id, Arc::downgrade(link));
        link.id
    }

    /// Returns whether it was enrolled.
    pub fn remove(&self, id: u64) -> bool {
        lock(&self.0).remove(&id).is_some()
    }

    pub fn of(&self, way: &Way) -> Option<Arc<Link>> {
        lock(&self.0).get(&way.channel.connection?)?.upgrade()
    }
}

/// Makes sure that the client answers calls that go this way.
pub async fn prove(server: &Server, way: &Way) -> Outcome<()> {
    let link = server.v4.back_links.of(way).ok_or(Status::CbPathDown)?;
    let is_answered = way.is_proved
        || link.call(PROOF_TIMEOUT, |xid| begin(xid, way, procedure::NULL)).await.is_some();
    server.v4.lock().note_answer(way, is_answered);
    if is_answered { Ok(()) } else { Err(Status::CbPathDown) }
}

/// Gives a session its notices, one at a time, until none is left.
pub async fn deliver(server: Arc<Server>, session: SessionId) {
    let next = || server.v4.lock().next_callback(session);
    while let Some(callback) = next() {
        let taken = notify(&server, &callback).await;
        server.v4.lock().end_callback(&callback, taken);
    }
}

/// A CB_COMPOUND of CB_SEQUENCE and one more operation, which comes of the request `cause`.
pub fn compound(xid: u32, way: &Way, cause: Option<Ticket>, operation: Writer) -> Writer {
    let (mut out, (tag, minor, ident, cache)) =
        (begin(xid, way, procedure::COMPOUND), ("", 1, 0, false));
    out.bytes(tag).u32(minor).u32(ident).count(2);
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
    let (_status, _tag, _count, _operation) =
        (results.u32().ok()?, results.text().ok()?, results.u32().ok()?, results.u32().ok()?);
    // The second means that it had taken an earlier call, whose answer was lost.
    Some([status::OK, status::RETRY_UNCACHED_REP].contains(&results.u32().ok()?))
}

/// `None` if no answer came.
async fn notify(server: &Server, callback: &Callback) -> Option<bool> {
    let (link, mut notice) = (server.v4.back_links.of(&callback.way)?, Writer::default());
    notice
        .u32(cb_op::NOTIFY_LOCK)
        .bytes(&callback.file)
        .u64(callback.client_id)
        .bytes(&callback.owner);
    was_taken(link.call(NOTICE_TIMEOUT, |xid| compound(xid, &callback.way, None, notice)).await?)
}

fn begin(xid: u32, way: &Way, procedure: u32) -> Writer {
    rpc::call(xid, [way.channel.program, 1, procedure], way.channel.user.as_ref())
}
