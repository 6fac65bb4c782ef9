//! The control protocol's messages for loans, in which a node sends a part of a stream that the socket never has.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use spiral_offsets::StreamOffset;

use super::get_offset;
use crate::record::Sealing;
use crate::{Error, get_bool};

/// The longest literal that can be lent with a hold.
pub const MAX_LENT_HEAD_BYTES: usize = 4096;

/// Asks for a hold to be sent by its node's own TCP, behind all that is lent already. The hold's runs must all be placeholders.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lend {
    pub hold: u64,
    /// How much has been written to the socket. Nothing more is, until the loan has ended.
    pub stream_offset: StreamOffset,
    /// The bytes that come before the hold's.
    pub head: Bytes,
    /// As for a `Seal`.
    pub sealing: Option<Sealing>,
    /// Whether the loan is to end with this hold.
    pub is_last: bool,
    /// A client that takes nothing for this long is reset.
    pub send_timeout: Duration,
}

/// How far a loan has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoanNews {
    /// How many of its bytes the client has.
    pub acked_bytes: u64,
    pub state: LoanState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoanState {
    /// The next hold is wanted.
    Open = 0,
    /// The socket sends again. What was lent and is not acknowledged must be written to it first, with placeholders for the holds.
    Returned = 1,
    /// The connection is over.
    Reset = 2,
    /// The connection is over, since its client stopped reading.
    TimedOut = 3,
}

impl Lend {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.hold);
        out.put_u64(self.stream_offset.0);
        out.put_u32(self.send_timeout.as_millis().try_into().unwrap_or(u32::MAX));
        out.put_u8(self.is_last.into());
        out.put_u8(self.sealing.is_some().into());
        if let Some(sealing) = &self.sealing {
            sealing.encode(out);
        }
        out.put(&self.head[..]);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let lend = Self {
            hold: input.try_get_u64()?,
            stream_offset: get_offset(input)?,
            send_timeout: Duration::from_millis(input.try_get_u32()?.into()),
            is_last: get_bool(input)?,
            sealing: get_bool(input)?.then(|| Sealing::decode(input)).transpose()?,
            head: Bytes::copy_from_slice(std::mem::take(input)),
        };
        if lend.head.len() > MAX_LENT_HEAD_BYTES {
            Err(Error::OutOfRange("a loan's head"))
        } else {
            Ok(lend)
        }
    }
}

impl LoanNews {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.put_u64(self.acked_bytes);
        out.put_u8(self.state as u8);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let acked_bytes = input.try_get_u64()?;
        let code = input.try_get_u8()?;
        let states = [LoanState::Open, LoanState::Returned, LoanState::Reset, LoanState::TimedOut];
        let state = states.into_iter().find(|state| *state as u8 == code);
        Ok(Self {
            acked_bytes,
            state: state.ok_or(Error::Unknown("state of a loan", code.into()))?,
        })
    }
}
