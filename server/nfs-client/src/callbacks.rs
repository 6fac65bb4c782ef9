//! The client's side of the back channel.

use std::collections::HashMap;
use std::sync::Mutex;

use spiral_nfs_proto::extension::{ASYNC_READ, ASYNC_WRITE};
use spiral_nfs_proto::names::status::{OK, OP_NOT_IN_SESSION};
use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_nfs_proto::v4::{cb_op, procedure};
use spiral_nfs_proto::xdr::{Decoded, Reader, Writer};
use spiral_sys::lock;
use tokio::sync::oneshot;

use crate::Status;

pub const PROGRAM: u32 = 0x4000_0000;
/// One for each slot of the fore channel, and one for the server's notices.
pub const SLOTS: u32 = crate::session::MAX_SLOTS + 1;

/// Who waits for a callback, and the `READ4res` or `WRITE4res` that came.
type Delivery = (oneshot::Sender<Reader>, Reader);

/// The callbacks that one session expects.
#[derive(Default)]
pub struct Callbacks(Mutex<Expected>);

#[derive(Default)]
struct Expected {
    last_id: u64,
    /// Who waits for a callback, by its operation and request id.
    waiters: HashMap<(u32, u64), oneshot::Sender<Reader>>,
    /// The sequence number of each slot's last call.
    seqs: HashMap<u32, u32>,
}

impl Callbacks {
    /// Returns a new request id, and where its results will come.
    pub fn expect(&self, operation: u32) -> (u64, oneshot::Receiver<Reader>) {
        let mut expected = lock(&self.0);
        let (waiter, results) = oneshot::channel();
        expected.waiters.retain(|_, waiter| !waiter.is_closed());
        expected.last_id += 1;
        let id = expected.last_id;
        expected.waiters.insert((operation, id), waiter);
        (id, results)
    }

    pub fn answer(&self, call: Call) -> (Result<Writer, Refusal>, Option<Delivery>) {
        match (call.program, call.procedure) {
            (PROGRAM, procedure::NULL) => (Ok(Writer::default()), None),
            (PROGRAM, procedure::COMPOUND) => match lock(&self.0).run(call.arguments) {
                Ok((results, delivery)) => (Ok(results), delivery),
                Err(garbage) => (Err(garbage.into()), None),
            },
            (PROGRAM, _) => (Err(Refusal::NoProcedure), None),
            _ => (Err(Refusal::NoProgram), None),
        }
    }
}

impl Expected {
    /// A CB_COMPOUND. Nothing after its second operation is run.
    fn run(&mut self, mut input: Reader) -> Decoded<(Writer, Option<Delivery>)> {
        let tag = input.bytes(1024)?;
        let _minor = input.u32()?;
        let _ident = input.u32()?;
        let count = input.u32()?;
        let mut out = Writer::default();
        let first = input.u32()?;
        if first != cb_op::SEQUENCE {
            out.u32(OP_NOT_IN_SESSION).bytes(tag).count(1).u32(first).u32(OP_NOT_IN_SESSION);
            return Ok((out, None));
        }
        let session = input.u128()?;
        let seq = input.u32()?;
        let slot = input.u32()?;
        let _highest = input.u32()?;
        let _cache = input.bool()?;
        input.list(16, |input| input.u128().and_then(|_session| input.list(64, Reader::u64)))?;
        let refusal = match seq.wrapping_sub(self.seqs.get(&slot).copied().unwrap_or(0)) {
            _ if slot >= SLOTS => Some(Status::BADSLOT),
            0 => Some(Status::RETRY_UNCACHED_REP),
            1 => None,
            _ => Some(Status::SEQ_MISORDERED),
        };
        if let Some(Status(status)) = refusal {
            out.u32(status).bytes(tag).count(1).u32(cb_op::SEQUENCE).u32(status);
            return Ok((out, None));
        }
        let second = (count > 1).then(|| input.u32()).transpose()?;
        let (status, waiter) = match second {
            None => (OK, None),
            Some(operation @ (ASYNC_READ | ASYNC_WRITE)) => {
                let waiter = self.waiters.remove(&(operation, input.u64()?));
                (if waiter.is_some() { OK } else { Status::NOENT.0 }, waiter)
            }
            Some(_) => (Status::NOTSUPP.0, None),
        };
        self.seqs.insert(slot, seq);
        out.u32(status).bytes(tag).u32(count.clamp(1, 2));
        out.u32(cb_op::SEQUENCE)
            .u32(OK)
            .u128(session)
            .u32(seq)
            .u32(slot)
            .u32(SLOTS - 1)
            .u32(SLOTS - 1);
        second.inspect(|operation| _ = out.u32(*operation).u32(status));
        Ok((out, waiter.map(|waiter| (waiter, input))))
    }
}
