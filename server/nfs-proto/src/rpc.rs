//! ONC RPC (RFC 5531): calls and replies, with `AUTH_NONE` and `AUTH_SYS`.

use bytes::Bytes;
use spiral_sys::identity::User;

use crate::xdr::{Decoded, Garbage, Reader, Writer};

pub const AUTH_NONE: u32 = 0;
pub const AUTH_SYS: u32 = 1;

const VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const MAX_AUTH_BYTES: usize = 400;

// The parts of a reply (RFC 5531, 9).
const MSG_ACCEPTED: u32 = 0;
const MSG_DENIED: u32 = 1;
const SUCCESS: u32 = 0;
const PROG_UNAVAIL: u32 = 1;
const PROG_MISMATCH: u32 = 2;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;
const RPC_MISMATCH: u32 = 0;
const AUTH_ERROR: u32 = 1;
const AUTH_BADCRED: u32 = 1;
const AUTH_BADVERF: u32 = 3;

#[derive(Debug)]
pub struct Call {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    /// Who the client says is calling. `None` is `AUTH_NONE`.
    pub user: Option<User>,
    pub arguments: Reader,
    /// The length of the whole message.
    pub bytes: usize,
}

#[derive(Debug)]
pub enum Message {
    Call(Call),
    Refused(u32, Refusal),
    /// A reply to a call of ours: its xid, and its results if the call was carried out.
    Reply(u32, Option<Reader>),
    /// There is nothing to answer.
    Noise,
}

/// Why a call is not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    RpcVersion,
    BadCredential,
    BadVerifier,
    NoProgram,
    /// The version lies outside these two, which are the lowest and the highest that are served.
    NoVersion(u32, u32),
    NoProcedure,
    GarbageArguments,
}

impl From<Garbage> for Refusal {
    fn from(_: Garbage) -> Self {
        Self::GarbageArguments
    }
}

impl Message {
    pub fn decode(record: Bytes) -> Self {
        let mut input = Reader(record);
        match (input.u32(), input.u32()) {
            (Ok(xid), Ok(CALL)) => {
                decode_call(xid, input).map_or_else(|why| Self::Refused(xid, why), Self::Call)
            }
            (Ok(xid), Ok(REPLY)) => {
                Self::Reply(xid, (was_carried_out(&mut input) == Ok(true)).then_some(input))
            }
            _ => Self::Noise,
        }
    }
}

fn decode_call(xid: u32, mut input: Reader) -> Result<Call, Refusal> {
    let bytes = 8 + input.0.len();
    if input.u32()? != VERSION {
        return Err(Refusal::RpcVersion);
    }
    let program = input.u32()?;
    let version = input.u32()?;
    let procedure = input.u32()?;
    let user = match auth(&mut input) {
        Ok((AUTH_NONE, _)) => None,
        Ok((AUTH_SYS, mut body)) => {
            Some(decode_user(&mut body).map_err(|_| Refusal::BadCredential)?)
        }
        _ => return Err(Refusal::BadCredential),
    };
    auth(&mut input).ok().filter(|(flavor, _)| *flavor == AUTH_NONE).ok_or(Refusal::BadVerifier)?;
    Ok(Call { xid, program, version, procedure, user, arguments: input, bytes })
}

fn auth(input: &mut Reader) -> Decoded<(u32, Reader)> {
    Ok((input.u32()?, Reader(input.bytes(MAX_AUTH_BYTES)?)))
}

/// `authsys_parms`.
pub fn decode_user(input: &mut Reader) -> Decoded<User> {
    let _stamp = input.u32()?;
    let _machine = input.bytes(255)?;
    Ok(User { uid: input.u32()?, gid: input.u32()?, groups: input.list(16, Reader::u32)? })
}

fn was_carried_out(input: &mut Reader) -> Decoded<bool> {
    Ok(input.u32()? == MSG_ACCEPTED && auth(input).is_ok() && input.u32()? == SUCCESS)
}

/// The start of a call.
pub fn call<B>(
    xid: u32,
    [program, version, procedure]: [u32; 3],
    user: Option<&User>,
) -> Writer<B> {
    let mut out = Writer::default();
    let mut credential = Writer::<B>::default();
    if let Some(user) = user {
        credential.u32(0).bytes("").u32(user.uid).u32(user.gid).count(user.groups.len());
        user.groups.iter().fold(&mut credential, |out, group| out.u32(*group));
    }
    out.u32(xid).u32(CALL).u32(VERSION).u32(program).u32(version).u32(procedure);
    out.u32(if user.is_some() { AUTH_SYS } else { AUTH_NONE }).bytes(credential.into_bytes());
    out.u32(AUTH_NONE).bytes([]);
    out
}

/// A whole reply.
pub fn reply<B>(xid: u32, results: Result<Writer<B>, Refusal>) -> Writer<B> {
    /// The length of the verifier's body.
    const EMPTY: u32 = 0;
    let words: &[u32] = match results.as_ref().err() {
        None => &[MSG_ACCEPTED, AUTH_NONE, EMPTY, SUCCESS],
        Some(Refusal::NoProgram) => &[MSG_ACCEPTED, AUTH_NONE, EMPTY, PROG_UNAVAIL],
        Some(&Refusal::NoVersion(low, high)) => {
            &[MSG_ACCEPTED, AUTH_NONE, EMPTY, PROG_MISMATCH, low, high]
        }
        Some(Refusal::NoProcedure) => &[MSG_ACCEPTED, AUTH_NONE, EMPTY, PROC_UNAVAIL],
        Some(Refusal::GarbageArguments) => &[MSG_ACCEPTED, AUTH_NONE, EMPTY, GARBAGE_ARGS],
        Some(Refusal::RpcVersion) => &[MSG_DENIED, RPC_MISMATCH, VERSION, VERSION],
        Some(Refusal::BadCredential) => &[MSG_DENIED, AUTH_ERROR, AUTH_BADCRED],
        Some(Refusal::BadVerifier) => &[MSG_DENIED, AUTH_ERROR, AUTH_BADVERF],
    };
    let mut out = Writer::default();
    words.iter().fold(out.u32(xid).u32(REPLY), |out, word| out.u32(*word));
    out.append(results.unwrap_or_default());
    out
}
