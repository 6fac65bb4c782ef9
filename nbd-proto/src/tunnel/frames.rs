//! The bytes of the tunnel's messages. A frame is one byte of kind, three of length, and a body.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::*;
use crate::record::{self, sealed_len};
use crate::{Error, finish, get_bool, get_ip, len32, put_ip};

const MAX_BODY_BYTES: usize = MAX_PAYLOAD_BYTES + 4096;
const MAX_REASONS: usize = 64;
const MAX_REASON_BYTES: usize = 32;

/// The first byte of a frame to a node.
mod to_node {
    pub const PIN: u8 = 1;
    pub const RELEASE: u8 = 2;
    pub const TRANSMIT: u8 = 3;
    pub const FETCH: u8 = 4;
    pub const FENCE: u8 = 5;
    pub const PING: u8 = 6;
    pub const CHECK: u8 = 7;
    pub const DATAGRAM: u8 = 8;
    pub const SEAL: u8 = 9;
    pub const INSPECT: u8 = 10;
    pub const PACED: u8 = 11;
    pub const SHARE: u8 = 12;
    pub const SPARE: u8 = 13;
    pub const DIGEST: u8 = 14;
    pub const SURRENDER: u8 = 15;
    pub const INHERIT: u8 = 16;
    pub const HEARTBEAT: u8 = 17;
    pub const PIN_CACHED: u8 = 18;
    pub const LOAN: u8 = 19;
}

/// The first byte of a frame from a node.
mod from_node {
    pub const PINNED: u8 = 1;
    pub const REFUSED: u8 = 2;
    pub const LOST: u8 = 3;
    pub const FETCHED: u8 = 4;
    pub const FENCED: u8 = 5;
    pub const PONG: u8 = 6;
    pub const SEALED_BYTES: u8 = 7;
    pub const INSPECTED: u8 = 8;
    pub const FAILURES: u8 = 9;
    pub const DIGEST: u8 = 10;
    pub const SURRENDERED: u8 = 11;
    pub const HEARTBEAT: u8 = 12;
    pub const STOPPING: u8 = 13;
    pub const TUNING: u8 = 14;
    pub const PINNED_AFTER: u8 = 15;
    pub const BORROWING: u8 = 16;
    pub const GAVE_BACK: u8 = 17;
}

impl ToNode {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Pin { seq, token, offset, len }
            | Self::PinCached { seq, token, offset, len }
            | Self::Spare { seq, token, offset, len } => {
                let kind = match self {
                    Self::Pin { .. } => to_node::PIN,
                    Self::PinCached { .. } => to_node::PIN_CACHED,
                    _ => to_node::SPARE,
                };
                frame(out, kind, |out| {
                    out.put_u64(seq.0);
                    out.put_u128(*token);
                    out.put_u64(*offset);
                    out.put_u32(*len);
                })
            }
            Self::Digest(seq, number) => frame(out, to_node::DIGEST, |out| {
                out.put_u64(seq.0);
                out.put_u64(*number);
            }),
            Self::Surrender(seq) => frame(out, to_node::SURRENDER, |out| out.put_u64(seq.0)),
            Self::Inherit(seq, sealing, tags) => frame(out, to_node::INHERIT, |out| {
                out.put_u64(seq.0);
                put_tags(out, tags);
                sealing.encode(out);
            }),
            Self::Heartbeat => frame(out, to_node::HEARTBEAT, |_| {}),
            Self::Release(seq) => frame(out, to_node::RELEASE, |out| out.put_u64(seq.0)),
            Self::Transmit(packet) => frame(out, to_node::TRANSMIT, |out| packet.encode(out)),
            Self::Fetch(packet) => frame(out, to_node::FETCH, |out| packet.encode(out)),
            Self::Fence(flow) => frame(out, to_node::FENCE, |out| out.put_u64(flow.0)),
            Self::Loan(flow, order) => frame(out, to_node::LOAN, |out| {
                out.put_u64(flow.0);
                order.encode(out);
            }),
            Self::Ping => frame(out, to_node::PING, |_| {}),
            Self::Check(seq) => frame(out, to_node::CHECK, |out| out.put_u64(seq.0)),
            Self::Datagram(datagram) => frame(out, to_node::DATAGRAM, |out| datagram.encode(out)),
            Self::Seal(seq, sealing) => frame(out, to_node::SEAL, |out| {
                out.put_u64(seq.0);
                sealing.encode(out);
            }),
            Self::Inspect(address) => frame(out, to_node::INSPECT, |out| put_ip(out, *address)),
            Self::Paced(packet, pace) => frame(out, to_node::PACED, |out| {
                out.put_u64(pace.bytes_per_second);
                out.put_u32(pace.burst_bytes);
                packet.encode(out);
            }),
            Self::Share { seq, of } => frame(out, to_node::SHARE, |out| {
                out.put_u64(seq.0);
                out.put_u64(of.pin.0);
                out.put_u32(of.offset);
                out.put_u32(of.len);
            }),
        }
    }

    /// Takes one message off `input`, or nothing if it has not all arrived.
    pub fn decode(input: &mut BytesMut) -> Result<Option<Self>, Error> {
        let Some((kind, mut body)) = take_frame(input)? else { return Ok(None) };
        let message = match kind {
            to_node::PIN | to_node::PIN_CACHED | to_node::SPARE => {
                let seq = PinSeq(body.try_get_u64()?);
                let token = body.try_get_u128()?;
                let offset = body.try_get_u64()?;
                let len = body.try_get_u32()?;
                if !(1..=MAX_PIN_BYTES).contains(&len) || offset.checked_add(len.into()).is_none() {
                    return Err(Error::OutOfRange("a pin"));
                }
                match kind {
                    to_node::PIN_CACHED => Self::PinCached { seq, token, offset, len },
                    to_node::PIN => Self::Pin { seq, token, offset, len },
                    _ => Self::Spare { seq, token, offset, len },
                }
            }
            to_node::DIGEST => Self::Digest(PinSeq(body.try_get_u64()?), body.try_get_u64()?),
            to_node::SURRENDER => Self::Surrender(PinSeq(body.try_get_u64()?)),
            to_node::INHERIT => {
                let seq = PinSeq(body.try_get_u64()?);
                let tags = take_tags(&mut body)?;
                Self::Inherit(seq, Sealing::decode(&mut body)?, tags)
            }
            to_node::HEARTBEAT => Self::Heartbeat,
            to_node::RELEASE => Self::Release(PinSeq(body.try_get_u64()?)),
            to_node::TRANSMIT => Self::Transmit(Packet::decode(&mut body)?),
            to_node::FETCH => Self::Fetch(Packet::decode(&mut body)?),
            to_node::FENCE => Self::Fence(FlowId(body.try_get_u64()?)),
            to_node::PING => Self::Ping,
            to_node::LOAN => Self::Loan(FlowId(body.try_get_u64()?), Order::decode(&mut body)?),
            to_node::CHECK => Self::Check(PinSeq(body.try_get_u64()?)),
            to_node::DATAGRAM => Self::Datagram(Datagram::decode(&mut body)?),
            to_node::SEAL => Self::Seal(PinSeq(body.try_get_u64()?), Sealing::decode(&mut body)?),
            to_node::INSPECT => Self::Inspect(get_ip(&mut body)?),
            to_node::SHARE => Self::Share {
                seq: PinSeq(body.try_get_u64()?),
                of: Dli {
                    pin: PinSeq(body.try_get_u64()?),
                    offset: body.try_get_u32()?,
                    len: body.try_get_u32()?,
                },
            },
            to_node::PACED => {
                let pace = Pace {
                    bytes_per_second: body.try_get_u64()?,
                    burst_bytes: body.try_get_u32()?,
                };
                Self::Paced(Packet::decode(&mut body)?, pace)
            }
            _ => return Err(Error::Unknown("tunnel message", kind.into())),
        };
        finish(body, Some(message))
    }
}

impl FromNode {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Pinned(seq) => frame(out, from_node::PINNED, |out| out.put_u64(seq.0)),
            Self::PinnedAfter(seq, changes) => frame(out, from_node::PINNED_AFTER, |out| {
                out.put_u64(seq.0);
                out.put_u64(changes.to_range);
                out.put_u64(changes.to_node);
            }),
            Self::Refused(seq, refusal) => frame(out, from_node::REFUSED, |out| {
                out.put_u64(seq.0);
                out.put_u8(*refusal as u8);
            }),
            Self::Lost(seq) => frame(out, from_node::LOST, |out| out.put_u64(seq.0)),
            Self::Fetched(packet) => frame(out, from_node::FETCHED, |out| packet.encode(out)),
            Self::Fenced(flow) => frame(out, from_node::FENCED, |out| out.put_u64(flow.0)),
            Self::Pong(stats) => frame(out, from_node::PONG, |out| {
                for counter in
                    [stats.pins, stats.saved_bytes, stats.sent_bytes, stats.dropped_packets]
                {
                    out.put_u64(counter);
                }
            }),
            Self::SealedBytes(bytes) => {
                frame(out, from_node::SEALED_BYTES, |out| out.put_u64(*bytes))
            }
            Self::Inspected(way) => frame(out, from_node::INSPECTED, |out| {
                if let Some(way) = way {
                    put_ip(out, way.next_hop);
                    out.put_u32(way.mtu);
                    out.extend([way.sends_bursts, way.offloads].map(u8::from));
                }
            }),
            Self::Failures(failures) => frame(out, from_node::FAILURES, |out| {
                put_counts(out, &failures.drops);
                put_counts(out, &failures.io_errors);
            }),
            Self::Digest(seq, number, digest) => frame(out, from_node::DIGEST, |out| {
                out.put_u64(seq.0);
                out.put_u64(*number);
                out.extend(digest.0);
            }),
            Self::Surrendered(seq, tags) => frame(out, from_node::SURRENDERED, |out| {
                out.put_u64(seq.0);
                put_tags(out, tags);
            }),
            Self::Heartbeat => frame(out, from_node::HEARTBEAT, |_| {}),
            Self::Borrowing(borrowing) => {
                frame(out, from_node::BORROWING, |out| borrowing.encode(out))
            }
            Self::GaveBack(flow, loan, cause) => frame(out, from_node::GAVE_BACK, |out| {
                out.put_u64(flow.0);
                out.put_u64(loan.0);
                out.put_u8(*cause as u8);
            }),
            Self::Stopping => frame(out, from_node::STOPPING, |_| {}),
            Self::Tuning(tuning) => frame(out, from_node::TUNING, |out| {
                out.put_u64(tuning.mapped_bytes);
                put_reasons(out, tuning.denied.iter().map(|name| (name, ())), |_, ()| {});
            }),
        }
    }

    /// Takes one message off `input`, or nothing if it has not all arrived.
    pub fn decode(input: &mut BytesMut) -> Result<Option<Self>, Error> {
        let Some((kind, mut body)) = take_frame(input)? else { return Ok(None) };
        let message = match kind {
            from_node::PINNED => Self::Pinned(PinSeq(body.try_get_u64()?)),
            from_node::PINNED_AFTER => Self::PinnedAfter(
                PinSeq(body.try_get_u64()?),
                Changes { to_range: body.try_get_u64()?, to_node: body.try_get_u64()? },
            ),
            from_node::REFUSED => {
                Self::Refused(PinSeq(body.try_get_u64()?), Refusal::decode(body.try_get_u8()?)?)
            }
            from_node::LOST => Self::Lost(PinSeq(body.try_get_u64()?)),
            from_node::FETCHED => Self::Fetched(Packet::decode(&mut body)?),
            from_node::FENCED => Self::Fenced(FlowId(body.try_get_u64()?)),
            from_node::PONG => Self::Pong(NodeStats {
                pins: body.try_get_u64()?,
                saved_bytes: body.try_get_u64()?,
                sent_bytes: body.try_get_u64()?,
                dropped_packets: body.try_get_u64()?,
            }),
            from_node::SEALED_BYTES => Self::SealedBytes(body.try_get_u64()?),
            from_node::INSPECTED if body.is_empty() => Self::Inspected(None),
            from_node::INSPECTED => Self::Inspected(Some(Way {
                next_hop: get_ip(&mut body)?,
                mtu: body.try_get_u32()?,
                sends_bursts: get_bool(&mut body)?,
                offloads: get_bool(&mut body)?,
            })),
            from_node::FAILURES => Self::Failures(NodeFailures {
                drops: take_counts(&mut body)?,
                io_errors: take_counts(&mut body)?,
            }),
            from_node::DIGEST => Self::Digest(
                PinSeq(body.try_get_u64()?),
                body.try_get_u64()?,
                Digest(take_array(&mut body)?),
            ),
            from_node::SURRENDERED => {
                Self::Surrendered(PinSeq(body.try_get_u64()?), take_tags(&mut body)?)
            }
            from_node::HEARTBEAT => Self::Heartbeat,
            from_node::STOPPING => Self::Stopping,
            from_node::BORROWING => Self::Borrowing(Borrowing::decode(&mut body)?),
            from_node::GAVE_BACK => Self::GaveBack(
                FlowId(body.try_get_u64()?),
                LoanId(body.try_get_u64()?),
                GivenBack::decode(body.try_get_u8()?)?,
            ),
            from_node::TUNING => Self::Tuning(Tuning {
                mapped_bytes: body.try_get_u64()?,
                denied: take_reasons(&mut body, |_| Ok(()))?.into_keys().collect(),
            }),
            _ => return Err(Error::Unknown("tunnel message", kind.into())),
        };
        finish(body, Some(message))
    }
}

fn put_tags(out: &mut Vec<u8>, tags: &[Option<Tag>]) {
    out.put_u32(len32(tags.len()));
    for tag in tags {
        out.put_u8(tag.is_some().into());
        out.extend(tag.iter().flatten());
    }
}

fn take_tags(body: &mut Bytes) -> Result<Vec<Option<Tag>>, Error> {
    let count = body.try_get_u32()?;
    if count > record::count(MAX_PIN_BYTES) {
        return Err(Error::OutOfRange("the number of tags"));
    }
    (0..count).map(|_| get_bool(body)?.then(|| take_array(body)).transpose()).collect()
}

fn take_array<const N: usize>(body: &mut Bytes) -> Result<[u8; N], Error> {
    let mut array = [0; N];
    body.try_copy_to_slice(&mut array)?;
    Ok(array)
}

fn put_counts(out: &mut Vec<u8>, counts: &BTreeMap<String, u64>) {
    put_reasons(out, counts.iter(), |out, count| out.put_u64(*count));
}

fn take_counts(body: &mut Bytes) -> Result<BTreeMap<String, u64>, Error> {
    take_reasons(body, |body| Ok(body.try_get_u64()?))
}

/// Writes a list of names, each followed by its value.
fn put_reasons<'a, T>(
    out: &mut Vec<u8>,
    reasons: impl ExactSizeIterator<Item = (&'a String, T)>,
    put_value: fn(&mut Vec<u8>, T),
) {
    out.put_u8(reasons.len().try_into().expect("there are few reasons"));
    for (reason, value) in reasons {
        out.put_u8(reason.len().try_into().expect("a reason is short"));
        out.put(reason.as_bytes());
        put_value(out, value);
    }
}

/// The reasons end up on terminals and in metrics, so they may hold nothing but letters and hyphens.
fn take_reasons<T>(
    body: &mut Bytes,
    take_value: fn(&mut Bytes) -> Result<T, Error>,
) -> Result<BTreeMap<String, T>, Error> {
    let reasons = usize::from(body.try_get_u8()?);
    if reasons > MAX_REASONS {
        return Err(Error::OutOfRange("the number of reasons"));
    }
    let mut values = BTreeMap::new();
    for _ in 0..reasons {
        let len = usize::from(body.try_get_u8()?);
        let name = take(body, len)?;
        let reason: String = name.iter().copied().map(char::from).collect();
        let is_name = (1..=MAX_REASON_BYTES).contains(&len)
            && name.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'-'));
        let is_in_order = values.last_key_value().is_none_or(|(last, _)| *last < reason);
        if !is_name || !is_in_order {
            return Err(Error::OutOfRange("a reason"));
        }
        values.insert(reason, take_value(body)?);
    }
    Ok(values)
}

impl Refusal {
    fn decode(code: u8) -> Result<Self, Error> {
        let all = [
            Self::NotClaimed,
            Self::BeingWritten,
            Self::OutOfRange,
            Self::TooManyPins,
            Self::ReadFailed,
            Self::NotCached,
        ];
        all.into_iter()
            .find(|refusal| *refusal as u8 == code)
            .ok_or(Error::Unknown("refusal", code.into()))
    }
}

/// This bit of a piece's first word marks a DLI. The other bits are the length.
const DLI_BIT: u32 = 1 << 31;

impl Packet {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.flow.0);
        out.put_u16(self.mss);
        out.put_u8(self.header.len().try_into().expect("headers are at most 120 bytes"));
        out.put(&self.header[..]);
        put_pieces(out, &self.pieces);
    }

    fn decode(body: &mut Bytes) -> Result<Self, Error> {
        let flow = FlowId(body.try_get_u64()?);
        let mss = body.try_get_u16()?;
        let header_len = usize::from(body.try_get_u8()?);
        if mss == 0 || header_len > MAX_HEADER_BYTES {
            return Err(Error::OutOfRange("a packet's segment size or header length"));
        }
        let header = take(body, header_len)?;
        Ok(Self { flow, mss, header, pieces: take_pieces(body, MAX_PAYLOAD_BYTES)? })
    }
}

impl Datagram {
    fn encode(&self, out: &mut Vec<u8>) {
        for address in [self.source, self.destination] {
            put_ip(out, address.ip());
            out.put_u16(address.port());
        }
        out.put_u32(self.id);
        out.put_u16(self.mtu);
        put_pieces(out, &self.pieces);
    }

    fn decode(body: &mut Bytes) -> Result<Self, Error> {
        let source = SocketAddr::new(get_ip(body)?, body.try_get_u16()?);
        let destination = SocketAddr::new(get_ip(body)?, body.try_get_u16()?);
        if source.is_ipv4() != destination.is_ipv4() {
            return Err(Error::OutOfRange("a datagram's address family"));
        }
        let id = body.try_get_u32()?;
        let mtu = body.try_get_u16()?;
        Ok(Self { source, destination, id, mtu, pieces: take_pieces(body, MAX_DATAGRAM_BYTES)? })
    }
}

pub(super) fn put_pieces(out: &mut Vec<u8>, pieces: &[Piece]) {
    for piece in pieces {
        match piece {
            Piece::Literal(bytes) => {
                out.put_u32(len32(bytes.len()));
                out.put(&bytes[..]);
            }
            Piece::Dli(dli) => {
                out.put_u32(DLI_BIT | dli.len);
                out.put_u64(dli.pin.0);
                out.put_u32(dli.offset);
            }
        }
    }
}

/// Takes the rest of `body`, which may stand for `room` bytes.
pub(super) fn take_pieces(body: &mut Bytes, mut room: usize) -> Result<Vec<Piece>, Error> {
    let mut pieces = Vec::new();
    while body.has_remaining() {
        let word = body.try_get_u32()?;
        let len = word & !DLI_BIT;
        room = room.checked_sub(len as usize).ok_or(Error::OutOfRange("a packet's length"))?;
        if pieces.len() == MAX_PIECES {
            return Err(Error::OutOfRange("the number of pieces"));
        }
        pieces.push(if word & DLI_BIT == 0 {
            Piece::Literal(take(body, len as usize)?)
        } else {
            let pin = PinSeq(body.try_get_u64()?);
            let offset = body.try_get_u32()?;
            if offset.saturating_add(len) > sealed_len(MAX_PIN_BYTES) {
                return Err(Error::OutOfRange("a DLI"));
            }
            Piece::Dli(Dli { pin, offset, len })
        });
    }
    Ok(pieces)
}

fn frame(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u32(0);
    body(out);
    let word = u32::from(kind) << 24 | len32(out.len() - start - 4);
    out[start..start + 4].copy_from_slice(&word.to_be_bytes());
}

fn take_frame(input: &mut BytesMut) -> Result<Option<(u8, Bytes)>, Error> {
    let Some(&[kind, high, middle, low]) = input.first_chunk() else { return Ok(None) };
    let len = u32::from_be_bytes([0, high, middle, low]) as usize;
    if len > MAX_BODY_BYTES {
        return Err(Error::OutOfRange("a frame's length"));
    }
    if input.len() < 4 + len {
        return Ok(None);
    }
    input.advance(4);
    Ok(Some((kind, input.split_to(len).freeze())))
}

fn take(body: &mut Bytes, len: usize) -> Result<Bytes, Error> {
    if body.len() < len { Err(Error::Truncated) } else { Ok(body.split_to(len)) }
}
