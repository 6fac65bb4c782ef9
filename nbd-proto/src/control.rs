//! The control socket between applications and the redirector.
//!
//! Each message is one packet of a Unix sequenced-packet socket. A reply repeats its request's id.

use bytes::{Buf, BufMut};

use crate::reason::Reason;
use crate::{Error, finish, text};

pub const VERSION: u16 = 1;
/// The firewall mark of a socket that may hold placeholders: "SP".
pub const MARK: u32 = 0x5350;
pub const MAX_REQUEST_BYTES: usize = 64;
pub const MAX_REPLY_BYTES: usize = 128 << 10;
/// The most bytes that one `Read` is granted.
pub const MAX_WINDOW_BYTES: u32 = crate::tunnel::MAX_PIN_BYTES;
/// How many requests one connection may have unanswered.
pub const MAX_IN_FLIGHT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Must come first.
    Hello {
        version: u16,
    },
    /// Watch this port's handshakes for as long as this connection lasts.
    Register {
        port: u16,
    },
    /// `tp_read`. Carries the socket and the file, in that order. The range will be written at
    /// `stream_offset`, and nothing is written from there on until the reply is in.
    Read(Window),
    /// Carries the socket. Take its mark off, if the client has acknowledged `placeholders_end` bytes.
    Unmark {
        placeholders_end: u64,
    },
    Status,
    Ping,
    /// Adds what the application sent the ordinary way without asking to the redirector's counters.
    Count {
        reason: Reason,
        ranges: u64,
        bytes: u64,
    },
}

/// Where a range lies in the stream and in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub stream_offset: u64,
    pub file_offset: u64,
    pub len: u32,
    /// The application is still writing earlier bytes. If an obstacle may soon pass, the reply is
    /// `Done`, and the application asks again when it gets there.
    pub ahead: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Hello {
        version: u16,
        threshold: u64,
    },
    Done,
    /// What to write, in order. The runs cover a start of the range, and at least one byte.
    Granted {
        runs: Vec<Run>,
    },
    /// A JSON document.
    Status(String),
    Refused(String),
}

/// Consecutive bytes that are all sent the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub len: u32,
    /// `None`: write placeholders. Otherwise write the file's own bytes, for this reason.
    pub ordinary: Option<Reason>,
}

impl Request {
    pub fn encode(&self, id: u64) -> Vec<u8> {
        let mut out = id.to_be_bytes().to_vec();
        match *self {
            Self::Hello { version } => {
                out.put_u8(1);
                out.put_u16(version);
            }
            Self::Register { port } => {
                out.put_u8(2);
                out.put_u16(port);
            }
            Self::Read(Window { stream_offset, file_offset, len, ahead }) => {
                out.put_u8(3);
                out.put_u64(stream_offset);
                out.put_u64(file_offset);
                out.put_u32(len);
                out.put_u8(ahead.into());
            }
            Self::Unmark { placeholders_end } => {
                out.put_u8(4);
                out.put_u64(placeholders_end);
            }
            Self::Status => out.put_u8(5),
            Self::Ping => out.put_u8(6),
            Self::Count { reason, ranges, bytes } => {
                out.put_u8(7);
                out.put_u8(reason as u8);
                out.put_u64(ranges);
                out.put_u64(bytes);
            }
        }
        out
    }

    pub fn decode(mut input: &[u8]) -> Result<(u64, Self), Error> {
        /// Leaves room to add any length to an offset.
        const MAX_OFFSET: u64 = 1 << 62;
        let id = input.try_get_u64()?;
        let request = match input.try_get_u8()? {
            1 => Self::Hello { version: input.try_get_u16()? },
            2 => Self::Register { port: input.try_get_u16()? },
            3 => {
                let (stream_offset, file_offset, len) =
                    (input.try_get_u64()?, input.try_get_u64()?, input.try_get_u32()?);
                if stream_offset.max(file_offset) > MAX_OFFSET
                    || !(1..=MAX_WINDOW_BYTES).contains(&len)
                {
                    return Err(Error::OutOfRange("a read"));
                }
                Self::Read(Window {
                    stream_offset,
                    file_offset,
                    len,
                    ahead: input.try_get_u8()? != 0,
                })
            }
            4 => Self::Unmark { placeholders_end: input.try_get_u64()? },
            5 => Self::Status,
            6 => Self::Ping,
            7 => Self::Count {
                reason: Reason::from_code(input.try_get_u8()?),
                ranges: input.try_get_u64()?,
                bytes: input.try_get_u64()?,
            },
            kind => return Err(Error::Unknown("control request", kind.into())),
        };
        finish(input, (id, request))
    }
}

impl Reply {
    pub fn encode(&self, id: u64) -> Vec<u8> {
        let mut out = id.to_be_bytes().to_vec();
        match self {
            Self::Hello { version, threshold } => {
                out.put_u8(1);
                out.put_u16(*version);
                out.put_u64(*threshold);
            }
            Self::Done => out.put_u8(2),
            Self::Granted { runs } => {
                out.put_u8(3);
                for run in runs {
                    out.put_u32(run.len);
                    out.put_u8(run.ordinary.map_or(0, |reason| reason as u8));
                }
            }
            Self::Status(text) | Self::Refused(text) => {
                out.put_u8(if matches!(self, Self::Status(_)) { 4 } else { 5 });
                out.put(text.as_bytes());
            }
        }
        out
    }

    pub fn decode(mut input: &[u8]) -> Result<(u64, Self), Error> {
        let id = input.try_get_u64()?;
        let reply = match input.try_get_u8()? {
            1 => Self::Hello { version: input.try_get_u16()?, threshold: input.try_get_u64()? },
            2 => Self::Done,
            3 => {
                let mut runs = Vec::new();
                while runs.is_empty() || input.has_remaining() {
                    let (len, code) = (input.try_get_u32()?, input.try_get_u8()?);
                    if len == 0 {
                        return Err(Error::OutOfRange("a run"));
                    }
                    runs.push(Run { len, ordinary: (code != 0).then(|| Reason::from_code(code)) });
                }
                Self::Granted { runs }
            }
            4 => Self::Status(text(std::mem::take(&mut input))?),
            5 => Self::Refused(text(std::mem::take(&mut input))?),
            kind => return Err(Error::Unknown("control reply", kind.into())),
        };
        finish(input, (id, reply))
    }
}
