//! The back channel: calls from the server to a client, on a connection that the client opened.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use spiral_sys::lock;

use super::state::{Callback, SessionId};
use crate::rpc;
use crate::server::Server;
use crate::status::Status;
use crate::transport::tcp::Link;

const CB_COMPOUND: u32 = 1;
const CB_SEQUENCE: u32 = 11;
const CB_NOTIFY_LOCK: u32 = 13;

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
}

/// Makes a session's callbacks, one at a time, until none is left.
pub async fn deliver(server: Arc<Server>, session: SessionId) {
    let next = || server.v4.lock().next_callback(session);
    while let Some(callback) = next() {
        let taken = call(&server, session, &callback).await;
        server.v4.lock().end_callback(session, &callback, taken);
    }
}

/// Returns whether the client's slot took the call, or `None` if no answer came.
async fn call(server: &Server, session: SessionId, callback: &Callback) -> Option<bool> {
    let link = lock(&server.v4.back_links.0).get(&callback.channel.connection?)?.upgrade()?;
    let answer = link.call(|xid| {
        let mut out = rpc::call(
            xid,
            [callback.channel.program, 1, CB_COMPOUND],
            callback.channel.user.as_ref(),
        );
        let (tag, minor, ident, slot, cache, referring_calls) = ("", 1, 0, 0, false, 0);
        out.bytes(tag).u32(minor).u32(ident).count(2);
        out.u32(CB_SEQUENCE)
            .u128(session)
            .u32(callback.seq)
            .u32(slot)
            .u32(slot)
            .bool(cache)
            .count(referring_calls);
        out.u32(CB_NOTIFY_LOCK)
            .bytes(&callback.file)
            .u64(callback.client_id)
            .bytes(&callback.owner);
        out
    });
    let mut results = answer.await?;
    let (_status, _tag, _count, _operation) =
        (results.u32().ok()?, results.text().ok()?, results.u32().ok()?, results.u32().ok()?);
    // The second means that it had taken an earlier call, whose answer was lost.
    Some([0, Status::RetryUncachedRep as u32].contains(&results.u32().ok()?))
}
