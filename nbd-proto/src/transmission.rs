//! NBD's transmission phase, with simple replies.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::mirroring::{self, Chain, Digest, Source, Ticket};
use crate::{Error, checksums};

/// The longest read or write.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

/// Transmission flags: what an export supports.
pub mod export_flag {
    pub const READ_ONLY: u16 = 1 << 1;
    pub const CAN_MULTI_CONN: u16 = 1 << 8;
    /// HAS_FLAGS, SEND_FLUSH, SEND_FUA, SEND_TRIM and SEND_WRITE_ZEROES.
    pub const BASIC: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 5 | 1 << 6;
}

pub mod command_flag {
    pub const FUA: u16 = 1;
    pub const NO_HOLE: u16 = 1 << 1;
    /// Fail with [`Errno::NOTSUP`](super::Errno::NOTSUP) rather than write the zeros one by one.
    pub const FAST_ZERO: u16 = 1 << 4;
    /// Spiral's own: read what the disk holds, even if that fails its checksum.
    pub const UNVERIFIED: u16 = 1 << 15;
    /// Spiral's own: among the digests, tell a hole from zeros that had to be read.
    pub const MARK_HOLES: u16 = 1 << 14;
}

/// An error code of the protocol. The numbers are Linux's too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", std::io::Error::from_raw_os_error(self.0.cast_signed()))]
pub struct Errno(pub u32);

impl Errno {
    pub const PERM: Self = Self(1);
    pub const IO: Self = Self(5);
    pub const INVAL: Self = Self(22);
    pub const NOSPC: Self = Self(28);
    pub const NOTSUP: Self = Self(95);
    /// A node could not fetch what it was to [pull](Command::Pull).
    pub const HOSTUNREACH: Self = Self(113);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
    /// Spiral's own: the attach has replayed its writes, so the disk's contents may be pinned.
    Ready,
    /// Spiral's own: [several writes](crate::batch) in their order. With no writes, it asks whether the export has a
    /// commit log.
    Batch,
    /// This and the next eight are Spiral's own, for [mirrors](mirroring). It returns the export's mirror record, in
    /// as much room as its length says. With none, it only shows that the peer knows of records.
    LoadRecord,
    /// Replaces that record durably. An empty one removes it.
    StoreRecord,
    /// It is answered without the disk, with a range that the disk has failed to read since the last one.
    Heartbeat,
    /// Returns a digest for each block of the range.
    Digest,
    /// Lets whoever shows the ticket's id fetch the range, encrypted under its key.
    Offer,
    /// Fetches an offer from another node, and writes it.
    Pull,
    /// Returns the [checksum](checksums) that each chunk of the range should have.
    Checksums,
    /// Takes the range's bytes for the right ones, whatever their checksums say.
    Accept,
    /// A write whose bytes are fetched from another node, and must match a [tag](Chain). With no length it has no payload,
    /// and only asks whether the node knows this command.
    ChainedWrite,
    Other(u16),
}

impl Command {
    const NUMBERS: [(Self, u16); 17] = [
        (Self::Read, 0),
        (Self::Write, 1),
        (Self::Disconnect, 2),
        (Self::Flush, 3),
        (Self::Trim, 4),
        (Self::WriteZeroes, 6),
        (Self::Ready, 0x5350),
        (Self::Batch, 0x5351),
        (Self::LoadRecord, 0x5352),
        (Self::StoreRecord, 0x5353),
        (Self::Heartbeat, 0x5354),
        (Self::Digest, 0x5355),
        (Self::Offer, 0x5356),
        (Self::Pull, 0x5357),
        (Self::Checksums, 0x5358),
        (Self::Accept, 0x5359),
        (Self::ChainedWrite, 0x535A),
    ];

    /// Whether the command changes the disk's contents.
    pub fn modifies(self) -> bool {
        matches!(self, Self::Write | Self::Trim | Self::WriteZeroes | Self::Batch)
    }

    fn from_number(number: u16) -> Self {
        Self::NUMBERS
            .iter()
            .find(|known| known.1 == number)
            .map_or(Self::Other(number), |known| known.0)
    }

    fn number(self) -> u16 {
        match self {
            Self::Other(number) => number,
            _ => {
                Self::NUMBERS
                    .iter()
                    .find(|known| known.0 == self)
                    .expect("every named command is listed")
                    .1
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub flags: u16,
    pub command: Command,
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct WireRequest {
    magic: U32,
    flags: U16,
    command: U16,
    cookie: U64,
    offset: U64,
    len: U32,
}

impl Request {
    pub const LEN: usize = size_of::<WireRequest>();

    pub fn new(command: Command, offset: u64, len: u32) -> Self {
        Self { flags: 0, command, cookie: 0, offset, len }
    }

    /// A write past the limit is an error here, because its payload cannot be skipped cheaply.
    pub fn decode(bytes: &[u8; Self::LEN]) -> Result<Self, Error> {
        let wire: WireRequest = transmute!(*bytes);
        if wire.magic != REQUEST_MAGIC {
            return Err(Error::BadMagic);
        }
        let request = Self {
            flags: wire.flags.get(),
            command: Command::from_number(wire.command.get()),
            cookie: wire.cookie.get(),
            offset: wire.offset.get(),
            len: wire.len.get(),
        };
        if request.payload_len() > MAX_PAYLOAD_BYTES as usize {
            return Err(Error::OutOfRange("a write's length"));
        }
        Ok(request)
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        transmute!(WireRequest {
            magic: REQUEST_MAGIC.into(),
            flags: self.flags.into(),
            command: self.command.number().into(),
            cookie: self.cookie.into(),
            offset: self.offset.into(),
            len: self.len.into(),
        })
    }

    /// How many bytes follow the request.
    pub fn payload_len(&self) -> usize {
        match self.command {
            Command::Write | Command::Batch | Command::StoreRecord => self.len as usize,
            Command::Offer => Ticket::LEN,
            Command::Pull => Source::LEN,
            Command::ChainedWrite if self.len > 0 => Chain::LEN,
            _ => 0,
        }
    }

    /// How many bytes follow its reply, if it succeeds.
    pub fn reply_len(&self) -> usize {
        match self.command {
            Command::Read | Command::LoadRecord => self.len as usize,
            Command::Heartbeat => mirroring::HEARTBEAT_REPLY_BYTES,
            Command::Digest => self.len.div_ceil(mirroring::BLOCK_BYTES) as usize * Digest::LEN,
            Command::Checksums => {
                self.len.div_ceil(checksums::CHUNK_BYTES) as usize * checksums::ENTRY_BYTES
            }
            _ => 0,
        }
    }

    /// Checks flags and range against an export of `size` bytes, with the errors that NBD prescribes.
    /// A command that has no range, such as a flush or a batch, passes with any offset.
    pub fn validate(&self, size: u64) -> Result<(), Errno> {
        let own_flags = match self.command {
            Command::WriteZeroes => command_flag::NO_HOLE | command_flag::FAST_ZERO,
            Command::Read => command_flag::UNVERIFIED,
            Command::Digest => command_flag::MARK_HOLES,
            _ => 0,
        };
        let inside = self.offset.checked_add(self.len.into()).is_some_and(|end| end <= size);
        match self.command {
            _ if self.flags & !(command_flag::FUA | own_flags) != 0 => Err(Errno::INVAL),
            Command::Other(_) => Err(Errno::INVAL),
            Command::Read if self.len > MAX_PAYLOAD_BYTES => Err(Errno::INVAL),
            Command::Read | Command::Trim if !inside => Err(Errno::INVAL),
            Command::Write | Command::WriteZeroes if !inside => Err(Errno::NOSPC),
            Command::LoadRecord if self.len > mirroring::RECORD_ROOM_BYTES => Err(Errno::INVAL),
            Command::StoreRecord
                if self.len as usize + size_of::<u32>() > mirroring::RECORD_ROOM_BYTES as usize =>
            {
                Err(Errno::INVAL)
            }
            Command::Checksums | Command::Accept
                if !self.offset.is_multiple_of(checksums::CHUNK_BYTES.into()) =>
            {
                Err(Errno::INVAL)
            }
            Command::Digest
            | Command::Offer
            | Command::Pull
            | Command::ChainedWrite
            | Command::Checksums
            | Command::Accept
                if !inside || self.len > mirroring::MAX_RANGE_BYTES =>
            {
                Err(Errno::INVAL)
            }
            _ => Ok(()),
        }
    }
}

/// The header of a reply. The data of a successful read follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub cookie: u64,
    pub result: Result<(), Errno>,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct WireReply {
    magic: U32,
    error: U32,
    cookie: U64,
}

impl Reply {
    pub const LEN: usize = size_of::<WireReply>();

    pub fn decode(bytes: &[u8; Self::LEN]) -> Result<Self, Error> {
        let wire: WireReply = transmute!(*bytes);
        if wire.magic != REPLY_MAGIC {
            return Err(Error::BadMagic);
        }
        let result = if wire.error == 0 { Ok(()) } else { Err(Errno(wire.error.get())) };
        Ok(Self { cookie: wire.cookie.get(), result })
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        let error = self.result.err().map_or(0, |errno| errno.0);
        transmute!(WireReply {
            magic: REPLY_MAGIC.into(),
            error: error.into(),
            cookie: self.cookie.into()
        })
    }
}
