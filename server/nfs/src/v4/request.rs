//! The operations of a COMPOUND.
//!
//! Decoding ends at the first operation that cannot be carried out, since nothing after it would run.

use std::time::Duration;

use bytes::Bytes;
use rustix::fs::FileType;
use spiral_nfs_proto::extension::{
    ASYNC_READ, ASYNC_WRITE, NOPATHOBJ, OBJSET, PUTOBJROOTFH, PUTSRCHATTR, SRCHATTRLIST,
};
use spiral_nfs_proto::names::{create_mode, file_type};
use spiral_nfs_proto::rpc::{AUTH_NONE, AUTH_SYS, decode_user};
use spiral_nfs_proto::search::Query;
use spiral_nfs_proto::v4::{claim, lock_type, op, protection};
use spiral_sys::identity::User;

use super::attributes::Given;
use super::bitmap::Bitmap;
use super::minor2::Addition;
use super::state::{Channel, Locker, Name, Range, SessionId, StateId};
use crate::fs::{Create, New, Stability};
use crate::limits::MAX_IO_BYTES;
use crate::limits::MAX_LISTING_BYTES;
use crate::limits::{LAST_MINOR_VERSION, MAX_OPERATIONS, MAX_REPLY_BYTES};
use crate::status::Status;
use crate::xdr::{Decoded, Garbage, Reader};

const EXTENSIONS: [u32; 4] = [ASYNC_READ, ASYNC_WRITE, PUTOBJROOTFH, PUTSRCHATTR];
/// The limit for tags, and for the names of clients and owners.
const MAX_OPAQUE_BYTES: usize = 1024;
const MAX_HANDLE_BYTES: usize = 128;
const MAX_TESTED_STATE_IDS: usize = 1000;
const USUAL_RESULT_BYTES: u32 = 512;

#[derive(Debug)]
pub struct Compound {
    pub tag: Bytes,
    pub minor: u32,
    /// How many operations the request says that it has. Past [`MAX_OPERATIONS`], only the first is decoded.
    pub count: u32,
    /// The operations, each with its number.
    pub operations: Vec<(u32, Operation)>,
    /// What follows the first operation.
    pub rest: Bytes,
}

#[derive(Debug)]
pub enum Operation {
    File(FileOperation),
    /// It has the sequence number by which version 4.0 orders an owner's requests.
    Owned(u32, OwnedOperation),
    Client(ClientOperation),
    Read {
        id: StateId,
        offset: u64,
        count: u32,
    },
    Sequence {
        session: SessionId,
        seq: u32,
        slot: u32,
        cache: bool,
    },
    Deferred(Deferred),
    Refused(Status),
}

/// ASYNC_READ or ASYNC_WRITE.
#[derive(Debug)]
pub struct Deferred {
    pub id: u64,
    pub state_id: StateId,
    pub offset: u64,
    pub transfer: Transfer,
    pub timeout: Duration,
}

#[derive(Debug)]
pub enum Transfer {
    Read(u32),
    Write(Stability, Bytes),
}

#[derive(Debug)]
pub enum FileOperation {
    Access(u32),
    Addition(Addition),
    Commit,
    /// `None` is a kind that CREATE does not make.
    Create(Option<New>, Bytes, Given),
    CreatePathless {
        is_set: bool,
        name: Bytes,
        given: Given,
    },
    GetAttr(Bitmap),
    GetFh,
    Link(Bytes),
    LockTest(Wanted, u64, Name),
    Lookup(Bytes),
    LookupParent,
    PutFh(Bytes),
    PutObjRootFh,
    PutRootFh,
    ReadDir {
        cookie: u64,
        count: u32,
        wanted: Bitmap,
    },
    ReadLink,
    Remove(Bytes),
    Rename(Bytes, Bytes),
    RestoreFh,
    SaveFh,
    /// PUTSRCHATTR.
    Search(Query),
    SecInfo(Bytes),
    SecInfoNoName {
        of_parent: bool,
    },
    SetAttr(StateId, Given),
    /// VERIFY, or NVERIFY.
    Verify {
        same: bool,
        given: Given,
    },
    Write {
        id: StateId,
        offset: u64,
        stability: Stability,
        data: Bytes,
    },
}

#[derive(Debug)]
pub enum OwnedOperation {
    Open(Box<Open>),
    Confirm(StateId),
    Downgrade(StateId, [u32; 2]),
    Close(StateId),
    Lock { wanted: Wanted, is_reclaim: bool, locker: Locker },
    Unlock(StateId, Option<Range>),
}

#[derive(Debug)]
pub enum ClientOperation {
    SetClientId { verifier: u64, name: Bytes },
    Confirm { id: u64, token: u64 },
    Renew(u64),
    ReleaseLockOwner(u64, Name),
    ExchangeId { verifier: u64, name: Bytes, flags: u32, protection: u32 },
    CreateSession { id: u64, seq: u32, flags: u32, channels: [Channel; 2], callback: Program },
    DestroySession(SessionId),
    DestroyClientId(u64),
    Bind(SessionId, u32),
    BackChannel(Program),
    ReclaimComplete { of_one_fs: bool },
    TestStateIds(Vec<StateId>),
    FreeStateId(StateId),
}

#[derive(Debug)]
pub struct Open {
    /// Access, with the wishes about delegations, and deny.
    pub share: [u32; 2],
    pub client_id: u64,
    pub owner: Name,
    pub create: Option<(Create, Given)>,
    pub claim: Claim,
}

#[derive(Debug)]
pub enum Claim {
    Name(Bytes),
    Previous,
    Handle,
    Delegation,
}

/// A lock as it is asked for. `range` is `None` if it is empty or wraps.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub exclusive: bool,
    pub waits: bool,
    pub range: Option<Range>,
}

/// A client's callback program.
#[derive(Debug)]
pub struct Program {
    pub number: u32,
    /// The first of the offered credentials that the server can use.
    pub credential: Option<Option<User>>,
}

impl Compound {
    pub fn decode(input: &mut Reader) -> Decoded<Self> {
        let tag = input.bytes(MAX_OPAQUE_BYTES)?;
        let minor = input.u32()?;
        let count = input.u32()?;
        let mut compound = Self { tag, minor, count, operations: Vec::new(), rest: Bytes::new() };
        for index in 0..if count > MAX_OPERATIONS { 1 } else { count } {
            let last = match minor {
                0 => op::RELEASE_LOCKOWNER,
                1 => op::RECLAIM_COMPLETE,
                LAST_MINOR_VERSION => op::REMOVEXATTR,
                _ => break,
            };
            let (number, operation) = match input.u32()? {
                number @ op::ACCESS..
                    if number <= last || minor > 0 && EXTENSIONS.contains(&number) =>
                {
                    (
                        number,
                        Operation::decode(number, minor, input)
                            .unwrap_or(Operation::Refused(Status::BadXdr)),
                    )
                }
                _ => (op::ILLEGAL, Operation::Refused(Status::OpIllegal)),
            };
            let is_last = matches!(operation, Operation::Refused(_));
            compound.operations.push((number, operation));
            if index == 0 {
                compound.rest = input.0.clone();
            }
            if is_last {
                break;
            }
        }
        Ok(compound)
    }

    /// How large its results can get.
    pub fn reply_bytes(&self) -> u32 {
        let sizes = self.operations.iter().map(|(_, operation)| match operation {
            Operation::Read { count, .. } => *count.min(&MAX_IO_BYTES),
            Operation::File(FileOperation::ReadDir { count, .. }) => *count.min(&MAX_LISTING_BYTES),
            Operation::File(FileOperation::GetAttr(wanted)) if wanted.has(SRCHATTRLIST) => {
                MAX_LISTING_BYTES
            }
            Operation::File(FileOperation::ReadLink)
            | Operation::Client(ClientOperation::TestStateIds(_)) => 4096,
            Operation::File(FileOperation::Addition(addition)) => {
                addition.bulk_bytes().unwrap_or(USUAL_RESULT_BYTES)
            }
            _ => USUAL_RESULT_BYTES,
        });
        sizes.sum::<u32>().min(MAX_REPLY_BYTES)
    }
}

impl Operation {
    /// Whether running it a second time could give another result, or undo a later change.
    pub fn changes_anything(&self) -> bool {
        use FileOperation::{Create, CreatePathless, Link, Remove, Rename, SetAttr, Write};
        if let Self::File(FileOperation::Addition(addition)) = self {
            return addition.changes_anything();
        }
        matches!(
            self,
            Self::Owned(..)
                | Self::Deferred(Deferred { transfer: Transfer::Write(..), .. })
                | Self::File(
                    Create(..)
                        | CreatePathless { .. }
                        | Link(_)
                        | Remove(_)
                        | Rename(..)
                        | SetAttr(..)
                        | Write { .. }
                )
        )
    }

    /// Whether it needs no session, if it is alone.
    pub fn may_stand_alone(&self) -> bool {
        use ClientOperation::{Bind, CreateSession, DestroyClientId, DestroySession, ExchangeId};
        matches!(
            self,
            Self::Client(
                Bind(..)
                    | CreateSession { .. }
                    | DestroyClientId(_)
                    | DestroySession(_)
                    | ExchangeId { .. }
            )
        )
    }

    fn decode(number: u32, minor: u32, input: &mut Reader) -> Decoded<Self> {
        Ok(match number {
            // What sessions have replaced.
            op::OPEN_CONFIRM
            | op::RENEW
            | op::SETCLIENTID
            | op::SETCLIENTID_CONFIRM
            | op::RELEASE_LOCKOWNER
                if minor > 0 =>
            {
                Self::Refused(Status::NotSupp)
            }
            // Delegations, named attributes, pNFS and SSV.
            op::DELEGPURGE
            | op::OPENATTR
            | op::GET_DIR_DELEGATION..=op::LAYOUTRETURN
            | op::SET_SSV
            | op::WANT_DELEGATION => Self::Refused(Status::NotSupp),
            op::DELEGRETURN => Self::Refused(Status::BadStateId),
            op::READ => Self::Read {
                id: StateId::decode(input)?,
                offset: input.u64()?,
                count: input.u32()?,
            },
            op::SEQUENCE => {
                let session = input.u128()?;
                let seq = input.u32()?;
                let slot = input.u32()?;
                let _highest_slot = input.u32()?;
                Self::Sequence { session, seq, slot, cache: input.bool()? }
            }
            op::ALLOCATE..=op::REMOVEXATTR => match Addition::decode(number, input)? {
                Some(addition) => Self::File(FileOperation::Addition(addition)),
                None => Self::Refused(Status::NotSupp),
            },
            ASYNC_READ | ASYNC_WRITE => Self::Deferred(deferred(number, input)?),
            PUTOBJROOTFH => Self::File(FileOperation::PutObjRootFh),
            PUTSRCHATTR => match Query::decode(input) {
                Ok(query) => Self::File(FileOperation::Search(query)),
                Err(invalid) => Self::Refused(invalid.into()),
            },
            op::CLOSE | op::LOCK | op::LOCKU | op::OPEN | op::OPEN_CONFIRM | op::OPEN_DOWNGRADE => {
                owned(number, minor, input)?
            }
            op::RENEW
            | op::SETCLIENTID
            | op::SETCLIENTID_CONFIRM
            | op::RELEASE_LOCKOWNER..=op::FREE_STATEID
            | op::TEST_STATEID
            | op::DESTROY_CLIENTID
            | op::RECLAIM_COMPLETE => Self::Client(client(number, input)?),
            _ => Self::File(file(number, input)?),
        })
    }
}

fn file(number: u32, input: &mut Reader) -> Decoded<FileOperation> {
    use FileOperation as Op;
    Ok(match number {
        op::ACCESS => Op::Access(input.u32()?),
        op::COMMIT => {
            // The whole file is committed, whatever the range.
            let _offset = input.u64()?;
            let _count = input.u32()?;
            Op::Commit
        }
        op::CREATE if matches!(input.clone().u32()?, NOPATHOBJ | OBJSET) => Op::CreatePathless {
            is_set: input.u32()? == OBJSET,
            name: input.text()?,
            given: Given::decode(input)?,
        },
        op::CREATE => Op::Create(new(input)?, input.text()?, Given::decode(input)?),
        op::GETATTR => Op::GetAttr(Bitmap::decode(input)?),
        op::GETFH => Op::GetFh,
        op::LINK => Op::Link(input.text()?),
        op::LOCKT => Op::LockTest(wanted(input.u32()?, input)?, input.u64()?, owner(input)?),
        op::LOOKUP => Op::Lookup(input.text()?),
        op::LOOKUPP => Op::LookupParent,
        op::NVERIFY | op::VERIFY => {
            Op::Verify { same: number == op::VERIFY, given: Given::decode(input)? }
        }
        op::PUTFH => Op::PutFh(input.bytes(MAX_HANDLE_BYTES)?),
        op::PUTPUBFH | op::PUTROOTFH => Op::PutRootFh,
        op::READDIR => {
            let cookie = input.u64()?;
            let _verifier = input.u64()?;
            let _hint = input.u32()?;
            Op::ReadDir { cookie, count: input.u32()?, wanted: Bitmap::decode(input)? }
        }
        op::READLINK => Op::ReadLink,
        op::REMOVE => Op::Remove(input.text()?),
        op::RENAME => Op::Rename(input.text()?, input.text()?),
        op::RESTOREFH => Op::RestoreFh,
        op::SAVEFH => Op::SaveFh,
        op::SECINFO => Op::SecInfo(input.text()?),
        op::SETATTR => Op::SetAttr(StateId::decode(input)?, Given::decode(input)?),
        op::WRITE => Op::Write {
            id: StateId::decode(input)?,
            offset: input.u64()?,
            stability: stability(input)?,
            data: input.text()?,
        },
        op::SECINFO_NO_NAME => Op::SecInfoNoName { of_parent: input.bool()? },
        _ => unreachable!("every other operation is decoded elsewhere"),
    })
}

fn deferred(number: u32, input: &mut Reader) -> Decoded<Deferred> {
    Ok(Deferred {
        id: input.u64()?,
        state_id: StateId::decode(input)?,
        offset: input.u64()?,
        transfer: match number {
            ASYNC_READ => Transfer::Read(input.u32()?),
            _ => Transfer::Write(stability(input)?, input.text()?),
        },
        timeout: Duration::from_millis(input.u32()?.into()),
    })
}

fn stability(input: &mut Reader) -> Decoded<Stability> {
    Stability::from_number(input.u32()?).ok_or(Garbage)
}

fn owned(number: u32, minor: u32, input: &mut Reader) -> Decoded<Operation> {
    use OwnedOperation as Op;
    let (seq, operation) = match number {
        op::CLOSE => (input.u32()?, Op::Close(StateId::decode(input)?)),
        op::LOCK => {
            let kind = input.u32()?;
            let is_reclaim = input.bool()?;
            let wanted = wanted(kind, input)?;
            if input.bool()? {
                let open_seq = input.u32()?;
                let open = StateId::decode(input)?;
                let seq = input.u32()?;
                let locker =
                    Locker::New { open, seq, client_id: input.u64()?, owner: owner(input)? };
                (open_seq, Op::Lock { wanted, is_reclaim, locker })
            } else {
                let locker = Locker::Known(StateId::decode(input)?);
                (input.u32()?, Op::Lock { wanted, is_reclaim, locker })
            }
        }
        op::LOCKU => {
            let kind = input.u32()?;
            let seq = input.u32()?;
            let id = StateId::decode(input)?;
            (seq, Op::Unlock(id, wanted(kind, input)?.range))
        }
        op::OPEN => (input.u32()?, Op::Open(Box::new(open(minor, input)?))),
        _ => {
            let id = StateId::decode(input)?;
            let seq = input.u32()?;
            (
                seq,
                if number == op::OPEN_CONFIRM {
                    Op::Confirm(id)
                } else {
                    Op::Downgrade(id, [input.u32()?, input.u32()?])
                },
            )
        }
    };
    Ok(Operation::Owned(seq, operation))
}

fn client(number: u32, input: &mut Reader) -> Decoded<ClientOperation> {
    use ClientOperation as Op;
    Ok(match number {
        op::RENEW => Op::Renew(input.u64()?),
        op::SETCLIENTID => {
            let verifier = input.u64()?;
            let name = input.bytes(MAX_OPAQUE_BYTES)?;
            // Without delegations, version 4.0 has no callbacks.
            let _program = input.u32()?;
            let _netid = input.text()?;
            let _address = input.text()?;
            let _ident = input.u32()?;
            Op::SetClientId { verifier, name }
        }
        op::SETCLIENTID_CONFIRM => Op::Confirm { id: input.u64()?, token: input.u64()? },
        op::RELEASE_LOCKOWNER => Op::ReleaseLockOwner(input.u64()?, owner(input)?),
        op::BACKCHANNEL_CTL => Op::BackChannel(program(input)?),
        op::BIND_CONN_TO_SESSION => {
            let session = input.u128()?;
            let direction = input.u32()?;
            let _rdma = input.bool()?;
            Op::Bind(session, direction)
        }
        op::EXCHANGE_ID => {
            let verifier = input.u64()?;
            let name = input.bytes(MAX_OPAQUE_BYTES)?;
            let flags = input.u32()?;
            let protection = input.u32()?;
            // A request for any protection is refused, whatever else it says.
            if protection == protection::NONE {
                input.list(1, |input| {
                    Ok((input.text()?, input.text()?, input.u64()?, input.u32()?))
                })?;
            }
            Op::ExchangeId { verifier, name, flags, protection }
        }
        op::CREATE_SESSION => {
            let id = input.u64()?;
            let seq = input.u32()?;
            let flags = input.u32()?;
            Op::CreateSession {
                id,
                seq,
                flags,
                channels: [channel(input)?, channel(input)?],
                callback: program(input)?,
            }
        }
        op::DESTROY_SESSION => Op::DestroySession(input.u128()?),
        op::FREE_STATEID => Op::FreeStateId(StateId::decode(input)?),
        op::TEST_STATEID => Op::TestStateIds(input.list(MAX_TESTED_STATE_IDS, StateId::decode)?),
        op::DESTROY_CLIENTID => Op::DestroyClientId(input.u64()?),
        _ => Op::ReclaimComplete { of_one_fs: input.bool()? },
    })
}

fn open(minor: u32, input: &mut Reader) -> Decoded<Open> {
    let share = [input.u32()?, input.u32()?];
    let client_id = input.u64()?;
    let owner = owner(input)?;
    let create = input.optional(|input| match input.u32()? {
        create_mode::UNCHECKED => Ok((Create::Unchecked, Given::decode(input)?)),
        create_mode::GUARDED => Ok((Create::Guarded, Given::decode(input)?)),
        create_mode::EXCLUSIVE => Ok((Create::Exclusive(input.u64()?), Given::default())),
        create_mode::EXCLUSIVE4_1 if minor > 0 => {
            Ok((Create::Exclusive(input.u64()?), Given::decode(input)?))
        }
        _ => Err(Garbage),
    })?;
    let claim = match input.u32()? {
        claim::NULL => Claim::Name(input.text()?),
        claim::PREVIOUS => input.u32().map(|_delegation| Claim::Previous)?,
        claim::FH if minor > 0 => Claim::Handle,
        claim::DELEGATE_CUR..=claim::DELEG_PREV_FH => Claim::Delegation,
        _ => return Err(Garbage),
    };
    Ok(Open { share, client_id, owner, create, claim })
}

fn new(input: &mut Reader) -> Decoded<Option<New>> {
    Ok(Some(match input.u32()? {
        file_type::DIR => New::Directory,
        file_type::BLK => New::Special(FileType::BlockDevice, input.u32()?, input.u32()?),
        file_type::CHR => New::Special(FileType::CharacterDevice, input.u32()?, input.u32()?),
        file_type::LNK => New::Link(input.text()?),
        file_type::SOCK => New::Special(FileType::Socket, 0, 0),
        file_type::FIFO => New::Special(FileType::Fifo, 0, 0),
        _ => return Ok(None),
    }))
}

fn wanted(kind: u32, input: &mut Reader) -> Decoded<Wanted> {
    let range = Range::new(input.u64()?, input.u64()?);
    let (exclusive, waits) = match kind {
        lock_type::READ => (false, false),
        lock_type::WRITE => (true, false),
        lock_type::READW => (false, true),
        lock_type::WRITEW => (true, true),
        _ => return Err(Garbage),
    };
    Ok(Wanted { exclusive, waits, range })
}

fn channel(input: &mut Reader) -> Decoded<Channel> {
    let _padding = input.u32()?;
    let request_bytes = input.u32()?;
    let reply_bytes = input.u32()?;
    let cached_bytes = input.u32()?;
    let operations = input.u32()?;
    let slots = input.u32()?;
    let _rdma = input.list(1, Reader::u32)?;
    Ok(Channel { request_bytes, reply_bytes, cached_bytes, operations, slots })
}

fn program(input: &mut Reader) -> Decoded<Program> {
    const RPCSEC_GSS: u32 = 6;
    let number = input.u32()?;
    let offered = input.list(16, |input| match input.u32()? {
        AUTH_NONE => Ok(Some(None)),
        AUTH_SYS => Ok(Some(Some(decode_user(input)?))),
        RPCSEC_GSS => input.u32().and(input.text()).and(input.text()).map(|_| None),
        _ => Err(Garbage),
    })?;
    Ok(Program { number, credential: offered.into_iter().flatten().next() })
}

fn owner(input: &mut Reader) -> Decoded<Name> {
    Ok(input.bytes(MAX_OPAQUE_BYTES)?[..].into())
}
