//! NBD's fixed-newstyle negotiation, with options of Spiral's own: a claim, the tunnel, and the fetching of an offer.

use bytes::{Buf, BufMut};
use zerocopy::big_endian::{U16, U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::{Error, finish, len32, text};

pub const DEFAULT_PORT: u16 = 10809;
/// The longest export name, as NBD limits its strings.
pub const MAX_NAME_BYTES: usize = 4096;
/// The longest body of an option or of its reply.
pub const MAX_OPTION_BYTES: u32 = 16 << 10;

/// What the server says first: two magic numbers, then the flags FIXED_NEWSTYLE and NO_ZEROES.
pub const GREETING: &[u8; 18] = b"NBDMAGICIHAVEOPT\0\x03";
pub const CLIENT_FIXED_NEWSTYLE: u32 = 1;
pub const CLIENT_NO_ZEROES: u32 = 2;

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const CLAIM_VERSION: u16 = 1;
/// The version of a claim that evicts. An older node says that it does not know it.
const EVICTING_CLAIM_VERSION: u16 = 2;
const CLAIM_WRITABLE: u8 = 1;
const CLAIM_RESUMING: u8 = 2;
const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const TUNNEL: u32 = 0x5350_0001;
    pub const CLAIM: u32 = 0x5350_0002;
    pub const FETCH_OFFER: u32 = 0x5350_0003;
}

pub mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const CLAIMED: u32 = 0x5350_0001;
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR + 1;
    pub const POLICY: u32 = ERROR + 2;
    pub const INVALID: u32 = ERROR + 3;
    pub const TLS_REQUIRED: u32 = ERROR + 5;
    pub const UNKNOWN_EXPORT: u32 = ERROR + 6;
    /// The claim may succeed in a few seconds.
    pub const TRY_AGAIN: u32 = ERROR + 0x5350_0001;
}

/// A client's request during negotiation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    ExportName(String),
    Abort,
    List,
    StartTls,
    Info(String),
    Go(String),
    /// Turns the connection into a tunnel of this version.
    Tunnel(u16),
    /// Like `Go`, for an attach.
    Claim(String, Claim),
    /// A claim that is granted whoever else holds the export.
    Evict(String, Claim),
    /// Asks for the offer whose [ticket](crate::mirroring::Ticket) has this id. It follows the reply, sealed.
    FetchOffer(u128),
    /// An option, or a version of one, that this release does not know.
    Unsupported(u32),
}

/// An attach's hold on an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The token is random, and the same for each reconnection. Pins name the export by it.
    pub token: u128,
    pub writable: bool,
    /// On a reconnection, the epoch that the first claim was given.
    pub resume: Option<u128>,
}

/// The answer to a granted claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claimed {
    pub size: u64,
    /// Changes whenever the export gets a new writer.
    pub epoch: u128,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct OptionHeader {
    magic: U64,
    option: U32,
    len: U32,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ReplyHeader {
    magic: U64,
    option: U32,
    kind: U32,
    len: U32,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ClaimedBody {
    size: U64,
    epoch: U128,
}

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct ExportInfo {
    kind: U16,
    size: U64,
    transmission_flags: U16,
}

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct BlockSizeInfo {
    kind: U16,
    least: U32,
    best: U32,
    largest: U32,
}

impl Request {
    pub const HEADER_LEN: usize = size_of::<OptionHeader>();

    /// Returns the option's number and the length of its body.
    pub fn decode_header(header: &[u8; Self::HEADER_LEN]) -> Result<(u32, usize), Error> {
        let header: OptionHeader = transmute!(*header);
        if header.magic != OPTION_MAGIC {
            return Err(Error::BadMagic);
        }
        Ok((header.option.get(), body_len(header.len.get())?))
    }

    pub fn decode(number: u32, mut body: &[u8]) -> Result<Self, Error> {
        match number {
            option::EXPORT_NAME => Ok(Self::ExportName(name(body)?)),
            // The specification asks servers to ignore a body here.
            option::ABORT => Ok(Self::Abort),
            option::LIST => finish(body, Self::List),
            option::STARTTLS => finish(body, Self::StartTls),
            option::INFO => Ok(Self::Info(name_before_info_requests(body)?)),
            option::GO => Ok(Self::Go(name_before_info_requests(body)?)),
            option::TUNNEL => Ok(Self::Tunnel(body.try_get_u16()?)),
            option::FETCH_OFFER => {
                let id = body.try_get_u128()?;
                finish(body, Self::FetchOffer(id))
            }
            option::CLAIM => {
                let request = match body.try_get_u16()? {
                    CLAIM_VERSION => Self::Claim,
                    EVICTING_CLAIM_VERSION => Self::Evict,
                    _ => return Ok(Self::Unsupported(number)),
                };
                let flags = body.try_get_u8()?;
                let token = body.try_get_u128()?;
                let epoch = body.try_get_u128()?;
                let claim = Claim {
                    token,
                    writable: flags & CLAIM_WRITABLE != 0,
                    resume: (flags & CLAIM_RESUMING != 0).then_some(epoch),
                };
                Ok(request(name(body)?, claim))
            }
            _ => Ok(Self::Unsupported(number)),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        let number = match self {
            Self::ExportName(name) => {
                body.put(name.as_bytes());
                option::EXPORT_NAME
            }
            Self::Abort => option::ABORT,
            Self::List => option::LIST,
            Self::StartTls => option::STARTTLS,
            Self::Info(name) | Self::Go(name) => {
                body = named(name);
                body.put_u16(0);
                if matches!(self, Self::Go(_)) { option::GO } else { option::INFO }
            }
            Self::Tunnel(version) => {
                body.put_u16(*version);
                option::TUNNEL
            }
            Self::FetchOffer(id) => {
                body.put_u128(*id);
                option::FETCH_OFFER
            }
            Self::Claim(name, claim) | Self::Evict(name, claim) => {
                let evicts = matches!(self, Self::Evict(..));
                body.put_u16(if evicts { EVICTING_CLAIM_VERSION } else { CLAIM_VERSION });
                let writable = if claim.writable { CLAIM_WRITABLE } else { 0 };
                body.put_u8(writable | claim.resume.map_or(0, |_| CLAIM_RESUMING));
                body.put_u128(claim.token);
                body.put_u128(claim.resume.unwrap_or(0));
                body.put(name.as_bytes());
                option::CLAIM
            }
            Self::Unsupported(number) => *number,
        };
        let header = OptionHeader {
            magic: OPTION_MAGIC.into(),
            option: number.into(),
            len: len32(body.len()).into(),
        };
        [header.as_bytes(), &body].concat()
    }
}

impl Claimed {
    pub fn encode(&self) -> Vec<u8> {
        ClaimedBody { size: self.size.into(), epoch: self.epoch.into() }.as_bytes().into()
    }

    pub fn decode(body: &[u8]) -> Result<Self, Error> {
        let (body, _) = ClaimedBody::read_from_prefix(body).map_err(|_| Error::Truncated)?;
        Ok(Self { size: body.size.get(), epoch: body.epoch.get() })
    }
}

pub const REPLY_HEADER_LEN: usize = size_of::<ReplyHeader>();

pub fn put_reply(out: &mut Vec<u8>, option: u32, kind: u32, body: &[u8]) {
    let header = ReplyHeader {
        magic: REPLY_MAGIC.into(),
        option: option.into(),
        kind: kind.into(),
        len: len32(body.len()).into(),
    };
    out.put(header.as_bytes());
    out.put(body);
}

/// Returns the reply's kind and the length of its body.
pub fn decode_reply_header(header: &[u8; REPLY_HEADER_LEN]) -> Result<(u32, usize), Error> {
    let header: ReplyHeader = transmute!(*header);
    if header.magic != REPLY_MAGIC {
        return Err(Error::BadMagic);
    }
    Ok((header.kind.get(), body_len(header.len.get())?))
}

/// A name behind its length: the body of a `SERVER` reply.
pub fn named(name: &str) -> Vec<u8> {
    [&len32(name.len()).to_be_bytes(), name.as_bytes()].concat()
}

/// The body of the `INFO` reply that gives an export's size and flags.
pub fn export_info(size: u64, transmission_flags: u16) -> Vec<u8> {
    let info = ExportInfo {
        kind: INFO_EXPORT.into(),
        size: size.into(),
        transmission_flags: transmission_flags.into(),
    };
    info.as_bytes().into()
}

/// The body of the `INFO` reply that gives the least, best and largest size of a request.
pub fn block_size_info() -> Vec<u8> {
    let info = BlockSizeInfo {
        kind: INFO_BLOCK_SIZE.into(),
        least: 1.into(),
        best: 4096.into(),
        largest: crate::transmission::MAX_PAYLOAD_BYTES.into(),
    };
    info.as_bytes().into()
}

fn body_len(len: u32) -> Result<usize, Error> {
    if len > MAX_OPTION_BYTES {
        Err(Error::OutOfRange("an option's length"))
    } else {
        Ok(len as usize)
    }
}

fn name(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_NAME_BYTES {
        Err(Error::OutOfRange("an export name's length"))
    } else {
        text(bytes)
    }
}

/// The server always sends all the information it has, so the requests are only checked for length.
fn name_before_info_requests(mut body: &[u8]) -> Result<String, Error> {
    let len = body.try_get_u32()? as usize;
    let (export, mut rest) = body.split_at_checked(len).ok_or(Error::Truncated)?;
    let requests = usize::from(rest.try_get_u16()?);
    finish(rest.get(2 * requests..).ok_or(Error::Truncated)?, name(export)?)
}
