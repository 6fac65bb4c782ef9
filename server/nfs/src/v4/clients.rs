//! The operations on clients and sessions.

use aws_lc_rs::digest;
use spiral_nfs_proto::v4::{direction, protection};

use super::execution::{Execution, Failure, Results};
use super::request::{ClientOperation, Program};
use super::state::{BackChannel, Channel, Identity, SessionId};
use crate::status::{Outcome, Status};
use crate::xdr::{WriteResults, Writer};

// EXCHANGE_ID's flags.
const NOT_PNFS: u32 = 0x1_0000;
const UPDATE: u32 = 0x4000_0000;
const CONFIRMED: u32 = 0x8000_0000;
/// Those that a client may set.
const CLIENTS_FLAGS: u32 = 0x7_0103 | UPDATE;
/// A client of version 4.2 may also say that it can fence.
const FENCE_OPS: u32 = 4;

// CREATE_SESSION's.
const BACK_CHANNEL: u32 = 2;
const SESSION_FLAGS: u32 = 7;

impl Execution {
    pub fn run_for_client(&mut self, operation: ClientOperation) -> Results {
        let mut out = Writer::default();
        let via = self.via();
        let principal = self.caller.user.as_ref().map(|user| user.uid);
        match operation {
            ClientOperation::SetClientId { verifier, name } => {
                let identity = Identity { key: self.key(&name), verifier, principal };
                let (id, token) =
                    self.state(|state| state.set_client_id(identity)).map_err(with_no_address)?;
                out.u64(id).u64(token);
            }
            ClientOperation::Confirm { id, token } => {
                self.state(|state| state.confirm_client_id(id, token, principal))?
            }
            ClientOperation::Renew(id) => _ = self.state(|state| state.renew(id, None))?,
            ClientOperation::ReleaseLockOwner(id, owner) => {
                self.state(|state| state.release_lock_owner(id, &owner))?
            }
            // Either kind of protection needs Kerberos.
            ClientOperation::ExchangeId { protection: protection::SSV, .. } => {
                return Err(Status::EncrAlgUnsupp.into());
            }
            ClientOperation::ExchangeId { verifier, name, flags, protection } => {
                let known = CLIENTS_FLAGS | if self.minor >= 2 { FENCE_OPS } else { 0 };
                if flags & !known != 0 || protection != protection::NONE {
                    return Err(Status::Inval.into());
                }
                let identity = Identity { key: self.key(&name), verifier, principal };
                let (id, seq, confirmed) =
                    self.state(|state| state.exchange_id(identity, flags & UPDATE != 0))?;
                out.u64(id)
                    .u32(seq)
                    .u32(NOT_PNFS | if confirmed { CONFIRMED } else { 0 })
                    .u32(protection);
                // The server's owner and its scope, and no word on its make.
                out.u64(0).bytes(&self.service.fs.name).bytes(&self.service.fs.name).count(0);
            }
            ClientOperation::CreateSession { flags, .. } if flags & !SESSION_FLAGS != 0 => {
                return Err(Status::Inval.into());
            }
            ClientOperation::CreateSession {
                id,
                seq,
                flags,
                channels,
                callback: Program { number, credential },
            } => {
                let connection = (flags & BACK_CHANNEL != 0 && credential.is_some())
                    .then(|| self.back_connection());
                let back = BackChannel {
                    connection,
                    program: number,
                    minor: self.minor,
                    user: credential.flatten(),
                };
                let session =
                    self.state(|state| state.create_session(id, seq, principal, channels, back))?;
                out.u128(session.id).u32(seq).u32(if session.has_back_channel {
                    BACK_CHANNEL
                } else {
                    0
                });
                [session.fore, session.back]
                    .into_iter()
                    .for_each(|channel| write_channel(&mut out, channel));
            }
            ClientOperation::DestroySession(id) if self.session() == Ok(id) && !self.is_done() => {
                return Err(Status::NotOnlyOp.into());
            }
            ClientOperation::DestroySession(id) => self.state(|state| state.destroy_session(id))?,
            ClientOperation::DestroyClientId(id) => self.state(|state| state.destroy_client(id))?,
            ClientOperation::Bind(id, asked) => {
                let direction = match asked {
                    direction::FORE | direction::BACK => asked,
                    direction::FORE_OR_BOTH | direction::BACK_OR_BOTH => direction::BOTH,
                    _ => return Err(Status::Inval.into()),
                };
                let connection = (direction != direction::FORE).then(|| self.back_connection());
                self.state(|state| state.bind(id, connection))?;
                out.u128(id).u32(direction).bool(false);
            }
            ClientOperation::BackChannel(Program { number, credential }) => {
                let session = self.session()?;
                let user = credential.ok_or(Status::EncrAlgUnsupp)?;
                self.state(|state| state.set_callback_program(session, number, user))?;
            }
            // No file system has come here from another server.
            ClientOperation::ReclaimComplete { of_one_fs: true } => _ = self.location()?,
            ClientOperation::ReclaimComplete { of_one_fs: false } => {
                self.state(|state| state.reclaim_complete(via.ok_or(Status::OpNotInSession)?))?
            }
            ClientOperation::FreeStateId(id) => {
                self.state(|state| state.free_state_id(self.meant(id)?, via))?
            }
            ClientOperation::TestStateIds(ids) => {
                self.state(|state| {
                    ids.iter().fold(out.count(ids.len()), |out, id| {
                        out.status(state.test_state_id(*id, via))
                    })
                });
            }
        }
        Ok(out)
    }

    fn session(&self) -> Outcome<SessionId> {
        self.slot.map(|(request, _)| request.session).ok_or(Status::OpNotInSession)
    }

    fn back_connection(&self) -> u64 {
        self.service.callbacks.enrol(&self.connection)
    }

    /// A host that mounts with two minor versions is two clients.
    fn key(&self, name: &[u8]) -> super::state::Key {
        let hash = digest::digest(&digest::SHA256, &[&self.minor.to_be_bytes(), name].concat());
        hash.as_ref().try_into().expect("the length of SHA-256")
    }
}

/// `CLID_INUSE` names the other client's address, which is none of the caller's business.
fn with_no_address(status: Status) -> Failure {
    let mut out = Writer::default();
    if status == Status::ClidInUse {
        out.bytes("tcp").bytes("0.0.0.0.0.0");
    }
    Failure(status, out.into_bytes())
}

fn write_channel(out: &mut Writer, channel: Channel) {
    out.u32(0).u32(channel.request_bytes).u32(channel.reply_bytes).u32(channel.cached_bytes);
    out.u32(channel.operations).u32(channel.slots).count(0);
}
