//! Cuts a captured packet into segments that each have one sender, and merges neighbours again.
//!
//! TCP lets a segment end at any byte, so a packet with pieces on several nodes needs neither IP
//! fragments nor traffic between the nodes.

use std::ops::Range;

use bytes::Bytes;
use nbd_proto::tunnel::{FlowId, MAX_PAYLOAD_BYTES, MAX_PIECES, Packet, Piece};
use spiral_datalink::Header;
use spiral_offsets::StreamOffset;

use super::NodeId;
use super::ledger::Ledger;

/// Literals up to this long, such as a reply's header, travel with the placeholders beside them.
/// That costs the server no more than sending them itself, and saves two hand-overs.
pub const MAX_CARRIED_LITERAL_BYTES: usize = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sender {
    #[default]
    Server,
    Node(NodeId),
}

#[derive(Clone, Debug)]
pub struct Segment {
    pub sender: Sender,
    /// Where in the stream it lies.
    pub range: Range<StreamOffset>,
    pub header: Header,
    pub mss: u16,
    /// If the sender is the server, they are all literals.
    pub pieces: Vec<Piece>,
}

/// `literals` is the packet's payload, at least as far as its last literal byte. A short literal with
/// no placeholder beside it goes to `carrier`.
pub fn shrink(
    ledger: &Ledger,
    header: &Header,
    range: &Range<StreamOffset>,
    mss: u16,
    literals: &Bytes,
    carrier: Sender,
) -> Vec<Segment> {
    let index = |offset| payload_index(range, offset);
    let mut segments: Vec<Segment> = Vec::new();
    let mut sections = ledger.sections(range.clone()).peekable();
    while let Some(section) = sections.next() {
        let (sender, piece) = match section.source {
            Some((node, dli)) => (Sender::Node(node), Piece::Dli(dli)),
            None => {
                let bytes = literals.slice(index(section.range.start)..index(section.range.end));
                let next = sections
                    .peek()
                    .and_then(|next| next.source)
                    .map(|(node, _)| Sender::Node(node));
                let beside = next.or(segments.last().map(|last| last.sender)).unwrap_or(carrier);
                (
                    if bytes.len() <= MAX_CARRIED_LITERAL_BYTES { beside } else { Sender::Server },
                    Piece::Literal(bytes),
                )
            }
        };
        match segments.last_mut() {
            Some(last) if last.sender == sender && last.pieces.len() < MAX_PIECES => {
                last.range.end = section.range.end;
                last.pieces.push(piece);
            }
            _ => segments.push(Segment {
                sender,
                range: section.range,
                header: header.clone(),
                mss,
                pieces: vec![piece],
            }),
        }
    }
    for segment in &mut segments {
        segment.header = header.part(index(segment.range.start), segment.range.end == range.end);
    }
    segments
}

/// Where a stream offset lies in the payload of the packet that covers `range`.
pub fn payload_index(range: &Range<StreamOffset>, offset: StreamOffset) -> usize {
    usize::try_from(offset - range.start).expect("an offset inside a packet")
}

impl Segment {
    pub fn into_packet(self, flow: FlowId) -> Packet {
        Packet {
            flow,
            mss: self.mss,
            header: Bytes::copy_from_slice(self.header.as_bytes()),
            pieces: self.pieces,
        }
    }

    pub fn literal_bytes(&self) -> usize {
        self.pieces
            .iter()
            .filter(|piece| matches!(piece, Piece::Literal(_)))
            .map(Piece::inflated_len)
            .sum()
    }

    /// Appends `next` if it continues this segment, or gives it back. The newer header is kept, with
    /// its later acknowledgement, window and timestamp.
    pub fn absorb(&mut self, mut next: Self) -> Option<Self> {
        let continues = self.sender != Sender::Server
            && (self.sender, self.range.end, self.mss) == (next.sender, next.range.start, next.mss)
            && self.header.size() == next.header.size()
            && self.header.is_plain()
            && next.header.is_plain()
            && next.range.end - self.range.start <= MAX_PAYLOAD_BYTES as u64
            && self.pieces.len() + next.pieces.len() <= MAX_PIECES;
        if !continues {
            return Some(next);
        }
        next.header.start_at(&self.header);
        self.header = next.header;
        self.range.end = next.range.end;
        for piece in next.pieces {
            match (self.pieces.last_mut(), piece) {
                (Some(Piece::Dli(last)), Piece::Dli(dli))
                    if (last.pin, last.offset + last.len) == (dli.pin, dli.offset) =>
                {
                    last.len += dli.len
                }
                (_, piece) => self.pieces.push(piece),
            }
        }
        None
    }
}
