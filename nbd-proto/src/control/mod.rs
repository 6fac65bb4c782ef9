//! The control socket between applications and the redirector.
//!
//! Each message is one packet of a Unix sequenced-packet socket. A reply repeats its request's id.

mod loans;

use std::net::{IpAddr, SocketAddr};

use bytes::{Buf, BufMut, Bytes};
use spiral_offsets::{FileOffset, StreamOffset};

pub use self::loans::{Lend, LoanNews, LoanState, MAX_LENT_HEAD_BYTES};
use crate::reason::Reason;
use crate::record::Sealing;
use crate::tunnel::MAX_DATAGRAM_BYTES;
use crate::{Error, finish, get_bool, get_ip, put_ip, text};

/// The newest. Redirectors speak every older one too.
pub const VERSION: u16 = 7;
/// The version that added holds and datagrams.
pub const HOLD_VERSION: u16 = 2;
/// The version that added holds ahead of a reader. From it on, a socket that is marked need not come with a place.
pub const AHEAD_VERSION: u16 = 3;
/// The version that added TLS records.
pub const SEAL_VERSION: u16 = 3;
/// The version that added what a stock server needs: trims, and descriptors that are closed before the reply.
pub const TRIM_VERSION: u16 = 3;
/// From this version on, what a `Read`, `HoldRecords` or any place leaves to the ordinary way is for the application
/// to count. Only it knows how much of that was written before the client left.
pub const OWN_COUNT_VERSION: u16 = 4;
/// The version that added [`Request::Advice`].
pub const ADVICE_VERSION: u16 = 5;
/// The version that added [`Request::Prefetch`].
pub const PREFETCH_VERSION: u16 = 6;
/// The version that added loans.
pub const LOAN_VERSION: u16 = 7;
pub const SOCKET_IN_RUN_DIR: &str = "redirector/control.sock";
/// The firewall mark of a socket that may hold placeholders: "SP".
pub const MARK: u32 = 0x5350;
pub const MAX_REQUEST_BYTES: usize = 128 + MAX_LENT_HEAD_BYTES;
/// A datagram's head and tail together.
pub const MAX_DATAGRAM_LITERAL_BYTES: usize = 1024;
pub const MAX_REPLY_BYTES: usize = 128 << 10;
/// The most bytes that one `Read` is granted.
pub const MAX_WINDOW_BYTES: u32 = crate::tunnel::MAX_PIN_BYTES;
/// How many requests one connection may have unanswered.
pub const MAX_IN_FLIGHT: usize = 256;
/// From [`WIDE_VERSION`] on, a connection may have that many for each of several volumes.
pub const MAX_IN_FLIGHT_WIDE: usize = 16 * MAX_IN_FLIGHT;
pub const WIDE_VERSION: u16 = 4;
/// How many holds one connection may have that are neither placed nor dropped.
pub const MAX_HOLDS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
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
    Read(Read),
    /// Carries the socket. Take its mark off, if the client has acknowledged `placeholders_end` bytes.
    Unmark {
        placeholders_end: StreamOffset,
    },
    Status,
    Ping,
    /// Adds what the application sent the ordinary way to the redirector's counters.
    Count {
        reason: Reason,
        ranges: u64,
        bytes: u64,
    },
    /// The first half of a `Read`, with the same descriptors: pins the range and leaves the socket
    /// alone. If a run is granted as placeholders, this request's id names the hold.
    Hold(Span),
    /// The second half. Carries the socket, on which the hold's runs will be written at `stream_offset`.
    /// The hold ends, whatever the reply.
    Place {
        hold: u64,
        stream_offset: StreamOffset,
    },
    /// Ends a hold, also one that is not granted yet.
    Drop {
        hold: u64,
    },
    /// Carries a UDP socket and the file. A node sends all of it, or the reply is `Declined`.
    Datagram(Datagram),
    /// A `Hold` for bytes that nobody has asked for yet, so none counts as sent the ordinary way. Any
    /// buffered write that had begun is in the pins.
    Ahead(Span),
    /// As `Place`, for `len` bytes that begin `skip` bytes into the hold. The hold goes on.
    PlacePart {
        hold: u64,
        stream_offset: StreamOffset,
        skip: u32,
        len: u32,
    },
    /// A `Hold` that may be sealed. Each of its runs of placeholders is one pin.
    HoldRecords(Span),
    /// As `Place`, with the hold's runs written as TLS records. Each run of placeholders has records of its own,
    /// and so has each stretch of other runs. Unless it is declined or refused, the nodes may use those numbers.
    Seal {
        hold: u64,
        stream_offset: StreamOffset,
        sealing: Sealing,
    },
    /// Takes back all that is placed on the hold's socket from `stream_offset` on, of which nothing was written.
    Trim {
        hold: u64,
        stream_offset: StreamOffset,
    },
    /// From here on, a request's descriptors are closed before its reply. While another process has a socket, closing
    /// it does not take it out of an epoll set, and stock servers count on that. No sequence base is learnt for a hold.
    CloseFirst,
    /// Asks how best to send now.
    Advice,
    /// Carries a socket and the file. Has the nodes read a range that the socket's client is likely to ask for next, on any
    /// of its connections.
    Prefetch(Span),
    /// Carries the socket, unless a loan is open on it. The reply is `NotLent` at once, and the hold goes on. Or else the
    /// hold ends, and the reply is `Loan` when the next one is wanted, or the loan is over.
    Lend(Lend),
    /// Carries the socket. The reply is `Loan`, once that is over.
    EndLoan,
    /// Carries a socket that was lent under an earlier session, and so must stay marked. Take it on, if the client has
    /// acknowledged `placeholders_end` of the socket's own bytes.
    Resume {
        placeholders_end: StreamOffset,
        /// How many bytes of the stream the socket never had.
        lent_bytes: u64,
    },
    /// Asks which ranges to offer for loans now.
    LoanAdvice,
}

/// A range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub offset: FileOffset,
    pub len: u32,
}

/// A range of a file between two literals, from the socket's port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: SocketAddr,
    pub head: Bytes,
    pub span: Span,
    pub tail: Bytes,
}

/// Where a range lies in the stream and in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    pub stream_offset: StreamOffset,
    pub span: Span,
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
    /// The range is to be sent the ordinary way.
    Declined(Reason),
    Advice {
        /// Whether placeholders that are sent with `MSG_ZEROCOPY` stay uncopied.
        is_zero_copy: bool,
        /// How much of the nodes' memory the application may fill in order to save requests.
        budget_bytes: u64,
    },
    Loan(LoanNews),
    /// The redirector has counted why.
    NotLent,
    /// The length from which a range is worth offering. It is `u64::MAX` while no node borrows.
    LoanAdvice {
        threshold: u64,
    },
}

/// Consecutive bytes that are all sent the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub len: u32,
    /// `None`: write placeholders. Otherwise write the file's own bytes, for this reason.
    pub ordinary: Option<Reason>,
}

/// The byte after a request's id.
mod request_kind {
    pub const HELLO: u8 = 1;
    pub const REGISTER: u8 = 2;
    pub const READ: u8 = 3;
    pub const UNMARK: u8 = 4;
    pub const STATUS: u8 = 5;
    pub const PING: u8 = 6;
    pub const COUNT: u8 = 7;
    pub const HOLD: u8 = 8;
    pub const PLACE: u8 = 9;
    pub const DROP: u8 = 10;
    pub const DATAGRAM: u8 = 11;
    pub const AHEAD: u8 = 12;
    pub const PLACE_PART: u8 = 13;
    pub const HOLD_RECORDS: u8 = 14;
    pub const SEAL: u8 = 15;
    pub const TRIM: u8 = 16;
    pub const CLOSE_FIRST: u8 = 17;
    pub const ADVICE: u8 = 18;
    pub const PREFETCH: u8 = 19;
    pub const LEND: u8 = 20;
    pub const END_LOAN: u8 = 21;
    pub const RESUME: u8 = 22;
    pub const LOAN_ADVICE: u8 = 23;
}

/// The byte after a reply's id.
mod reply_kind {
    pub const HELLO: u8 = 1;
    pub const DONE: u8 = 2;
    pub const GRANTED: u8 = 3;
    pub const STATUS: u8 = 4;
    pub const REFUSED: u8 = 5;
    pub const DECLINED: u8 = 6;
    pub const ADVICE: u8 = 7;
    pub const LOAN: u8 = 8;
    pub const NOT_LENT: u8 = 9;
    pub const LOAN_ADVICE: u8 = 10;
}

impl Request {
    pub fn encode(&self, id: u64) -> Vec<u8> {
        let mut out = id.to_be_bytes().to_vec();
        match *self {
            Self::Hello { version } => {
                out.put_u8(request_kind::HELLO);
                out.put_u16(version);
            }
            Self::Register { port } => {
                out.put_u8(request_kind::REGISTER);
                out.put_u16(port);
            }
            Self::Read(Read { stream_offset, span, ahead }) => {
                out.put_u8(request_kind::READ);
                out.put_u64(stream_offset.0);
                span.encode(&mut out);
                out.put_u8(ahead.into());
            }
            Self::Unmark { placeholders_end } => {
                out.put_u8(request_kind::UNMARK);
                out.put_u64(placeholders_end.0);
            }
            Self::Status => out.put_u8(request_kind::STATUS),
            Self::Ping => out.put_u8(request_kind::PING),
            Self::Count { reason, ranges, bytes } => {
                out.put_u8(request_kind::COUNT);
                out.put_u8(reason as u8);
                out.put_u64(ranges);
                out.put_u64(bytes);
            }
            Self::Hold(span) => {
                out.put_u8(request_kind::HOLD);
                span.encode(&mut out);
            }
            Self::Place { hold, stream_offset } => {
                out.put_u8(request_kind::PLACE);
                out.put_u64(hold);
                out.put_u64(stream_offset.0);
            }
            Self::Drop { hold } => {
                out.put_u8(request_kind::DROP);
                out.put_u64(hold);
            }
            Self::Datagram(ref datagram) => {
                out.put_u8(request_kind::DATAGRAM);
                datagram.encode(&mut out);
            }
            Self::Ahead(span) => {
                out.put_u8(request_kind::AHEAD);
                span.encode(&mut out);
            }
            Self::PlacePart { hold, stream_offset, skip, len } => {
                out.put_u8(request_kind::PLACE_PART);
                out.put_u64(hold);
                out.put_u64(stream_offset.0);
                out.put_u32(skip);
                out.put_u32(len);
            }
            Self::HoldRecords(span) => {
                out.put_u8(request_kind::HOLD_RECORDS);
                span.encode(&mut out);
            }
            Self::Seal { hold, stream_offset, ref sealing } => {
                out.put_u8(request_kind::SEAL);
                out.put_u64(hold);
                out.put_u64(stream_offset.0);
                sealing.encode(&mut out);
            }
            Self::Trim { hold, stream_offset } => {
                out.put_u8(request_kind::TRIM);
                out.put_u64(hold);
                out.put_u64(stream_offset.0);
            }
            Self::Lend(ref lend) => {
                out.put_u8(request_kind::LEND);
                lend.encode(&mut out);
            }
            Self::EndLoan => out.put_u8(request_kind::END_LOAN),
            Self::Resume { placeholders_end, lent_bytes } => {
                out.put_u8(request_kind::RESUME);
                out.put_u64(placeholders_end.0);
                out.put_u64(lent_bytes);
            }
            Self::LoanAdvice => out.put_u8(request_kind::LOAN_ADVICE),
            Self::CloseFirst => out.put_u8(request_kind::CLOSE_FIRST),
            Self::Advice => out.put_u8(request_kind::ADVICE),
            Self::Prefetch(span) => {
                out.put_u8(request_kind::PREFETCH);
                span.encode(&mut out);
            }
        }
        out
    }

    pub fn decode(mut input: &[u8]) -> Result<(u64, Self), Error> {
        let id = input.try_get_u64()?;
        let request = match input.try_get_u8()? {
            request_kind::HELLO => Self::Hello { version: input.try_get_u16()? },
            request_kind::REGISTER => Self::Register { port: input.try_get_u16()? },
            request_kind::READ => Self::Read(Read {
                stream_offset: get_offset(&mut input)?,
                span: Span::decode(&mut input)?,
                ahead: input.try_get_u8()? != 0,
            }),
            request_kind::UNMARK => {
                Self::Unmark { placeholders_end: StreamOffset(input.try_get_u64()?) }
            }
            request_kind::STATUS => Self::Status,
            request_kind::PING => Self::Ping,
            request_kind::COUNT => Self::Count {
                reason: Reason::from_code(input.try_get_u8()?),
                ranges: input.try_get_u64()?,
                bytes: input.try_get_u64()?,
            },
            request_kind::HOLD => Self::Hold(Span::decode(&mut input)?),
            request_kind::PLACE => {
                Self::Place { hold: input.try_get_u64()?, stream_offset: get_offset(&mut input)? }
            }
            request_kind::DROP => Self::Drop { hold: input.try_get_u64()? },
            request_kind::DATAGRAM => Self::Datagram(Datagram::decode(&mut input)?),
            request_kind::PREFETCH => Self::Prefetch(Span::decode(&mut input)?),
            request_kind::AHEAD => Self::Ahead(Span::decode(&mut input)?),
            request_kind::PLACE_PART => {
                let hold = input.try_get_u64()?;
                let stream_offset = get_offset(&mut input)?;
                let skip = input.try_get_u32()?;
                let len = input.try_get_u32()?;
                if len == 0 || skip.saturating_add(len) > MAX_WINDOW_BYTES {
                    return Err(Error::OutOfRange("a part of a hold"));
                }
                Self::PlacePart { hold, stream_offset, skip, len }
            }
            request_kind::HOLD_RECORDS => Self::HoldRecords(Span::decode(&mut input)?),
            request_kind::SEAL => Self::Seal {
                hold: input.try_get_u64()?,
                stream_offset: get_offset(&mut input)?,
                sealing: Sealing::decode(&mut input)?,
            },
            request_kind::TRIM => {
                Self::Trim { hold: input.try_get_u64()?, stream_offset: get_offset(&mut input)? }
            }
            request_kind::LEND => Self::Lend(Lend::decode(&mut input)?),
            request_kind::END_LOAN => Self::EndLoan,
            request_kind::RESUME => Self::Resume {
                placeholders_end: get_offset(&mut input)?,
                lent_bytes: get_offset(&mut input)?.0,
            },
            request_kind::LOAN_ADVICE => Self::LoanAdvice,
            request_kind::CLOSE_FIRST => Self::CloseFirst,
            request_kind::ADVICE => Self::Advice,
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
                out.put_u8(reply_kind::HELLO);
                out.put_u16(*version);
                out.put_u64(*threshold);
            }
            Self::Done => out.put_u8(reply_kind::DONE),
            Self::Granted { runs } => {
                out.put_u8(reply_kind::GRANTED);
                for run in runs {
                    out.put_u32(run.len);
                    out.put_u8(run.ordinary.map_or(0, |reason| reason as u8));
                }
            }
            Self::Status(text) => {
                out.put_u8(reply_kind::STATUS);
                out.put(text.as_bytes());
            }
            Self::Refused(text) => {
                out.put_u8(reply_kind::REFUSED);
                out.put(text.as_bytes());
            }
            Self::Loan(news) => {
                out.put_u8(reply_kind::LOAN);
                news.encode(&mut out);
            }
            Self::NotLent => out.put_u8(reply_kind::NOT_LENT),
            Self::LoanAdvice { threshold } => {
                out.put_u8(reply_kind::LOAN_ADVICE);
                out.put_u64(*threshold);
            }
            Self::Declined(reason) => out.extend([reply_kind::DECLINED, *reason as u8]),
            Self::Advice { is_zero_copy, budget_bytes } => {
                out.extend([reply_kind::ADVICE, (*is_zero_copy).into()]);
                out.put_u64(*budget_bytes);
            }
        }
        out
    }

    pub fn decode(mut input: &[u8]) -> Result<(u64, Self), Error> {
        let id = input.try_get_u64()?;
        let reply = match input.try_get_u8()? {
            reply_kind::HELLO => {
                Self::Hello { version: input.try_get_u16()?, threshold: input.try_get_u64()? }
            }
            reply_kind::DONE => Self::Done,
            reply_kind::GRANTED => {
                let mut runs = Vec::new();
                while runs.is_empty() || input.has_remaining() {
                    let len = input.try_get_u32()?;
                    let code = input.try_get_u8()?;
                    if len == 0 {
                        return Err(Error::OutOfRange("a run"));
                    }
                    runs.push(Run { len, ordinary: (code != 0).then(|| Reason::from_code(code)) });
                }
                Self::Granted { runs }
            }
            reply_kind::STATUS => Self::Status(text(std::mem::take(&mut input))?),
            reply_kind::REFUSED => Self::Refused(text(std::mem::take(&mut input))?),
            reply_kind::DECLINED => Self::Declined(Reason::from_code(input.try_get_u8()?)),
            reply_kind::LOAN => Self::Loan(LoanNews::decode(&mut input)?),
            reply_kind::NOT_LENT => Self::NotLent,
            reply_kind::LOAN_ADVICE => Self::LoanAdvice { threshold: input.try_get_u64()? },
            reply_kind::ADVICE => Self::Advice {
                is_zero_copy: get_bool(&mut input)?,
                budget_bytes: input.try_get_u64()?,
            },
            kind => return Err(Error::Unknown("control reply", kind.into())),
        };
        finish(input, (id, reply))
    }
}

impl Span {
    /// Whether a request may name it.
    pub fn is_valid(self) -> bool {
        self.offset.0 <= MAX_OFFSET && (1..=MAX_WINDOW_BYTES).contains(&self.len)
    }

    fn encode(self, out: &mut Vec<u8>) {
        out.put_u64(self.offset.0);
        out.put_u32(self.len);
    }

    fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let span = Self { offset: FileOffset(input.try_get_u64()?), len: input.try_get_u32()? };
        if span.is_valid() { Ok(span) } else { Err(Error::OutOfRange("a read")) }
    }
}

impl Datagram {
    /// Whether a request may carry it.
    pub fn is_valid(&self) -> bool {
        let literals = self.head.len() + self.tail.len();
        self.span.is_valid()
            && literals <= MAX_DATAGRAM_LITERAL_BYTES
            && literals + self.span.len as usize <= MAX_DATAGRAM_BYTES
            && self.source.is_ipv4() == self.destination.is_ipv4()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_ip(out, self.source);
        put_ip(out, self.destination.ip());
        out.put_u16(self.destination.port());
        self.span.encode(out);
        out.put_u16(self.head.len().try_into().expect("only valid datagrams are sent"));
        out.put(&self.head[..]);
        out.put(&self.tail[..]);
    }

    fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let source = get_ip(input)?;
        let destination = SocketAddr::new(get_ip(input)?, input.try_get_u16()?);
        let span = Span::decode(input)?;
        let head_len = input.try_get_u16()?;
        let (head, tail) =
            std::mem::take(input).split_at_checked(head_len.into()).ok_or(Error::Truncated)?;
        let [head, tail] = [head, tail].map(Bytes::copy_from_slice);
        Some(Self { source, destination, head, span, tail })
            .filter(Self::is_valid)
            .ok_or(Error::OutOfRange("a datagram"))
    }
}

/// Leaves room to add any length to an offset.
const MAX_OFFSET: u64 = 1 << 62;

fn get_offset(input: &mut &[u8]) -> Result<StreamOffset, Error> {
    Some(StreamOffset(input.try_get_u64()?))
        .filter(|offset| offset.0 <= MAX_OFFSET)
        .ok_or(Error::OutOfRange("a read"))
}
