//! What the fuzzers check: no input panics a parser, and what a parser accepts survives being written
//! and read again. `make fuzz` runs libFuzzer on each; the tests run them on seeded mutations.

use std::fmt::Debug;

use bytes::BytesMut;
use nbd_proto::label::Label;
use nbd_proto::tunnel::{FromNode, MAX_PAYLOAD_BYTES, ToNode};
use nbd_proto::{Error, batch, control, handshake, transmission};
use spiral_datalink::Header;
pub use spiral_http_core::fuzz::{conditions, request};
pub use spiral_nfs::fuzz::{compound, rpc};
pub use spiral_s3_front::fuzz::body;
pub use spiral_tls::fuzz::records;

/// Negotiation, transmission, batches and the stripe label.
pub fn nbd(input: &[u8]) {
    const DISK_BYTES: u64 = 1 << 30;
    let option = |input: &[u8]| {
        let (header, rest) = input.split_first_chunk()?;
        let (number, len) = handshake::Request::decode_header(header).ok()?;
        handshake::Request::decode(number, rest.get(..len)?).ok()
    };
    match option(input) {
        Some(handshake::Request::Unsupported(_)) | None => {}
        Some(request) => assert_eq!(option(&request.encode()), Some(request)),
    }
    if let Some(Ok((_, len))) = input.first_chunk().map(handshake::decode_reply_header) {
        assert!(len <= handshake::MAX_OPTION_BYTES as usize);
    }
    if let Ok(claimed) = handshake::Claimed::decode(input) {
        assert!(input.starts_with(&claimed.encode()));
    }
    if let Some(Ok(request)) = input.first_chunk().map(transmission::Request::decode) {
        assert!(input.starts_with(&request.encode()));
        let has_range =
            request.command.modifies() && request.command != transmission::Command::Batch;
        if request.validate(DISK_BYTES).is_ok() && has_range {
            assert!(request.offset + u64::from(request.len) <= DISK_BYTES);
        }
    }
    if let Ok(writes) = batch::decode(input, DISK_BYTES) {
        let mut again = Vec::new();
        for (offset, data) in writes {
            assert!(offset + data.len() as u64 <= DISK_BYTES);
            batch::put(&mut again, offset, data);
        }
        assert_eq!(again, input);
    }
    if let Some(Ok(reply)) = input.first_chunk().map(transmission::Reply::decode) {
        assert!(input.starts_with(&reply.encode()));
    }
    if let Ok(Some(label)) = Label::decode(input) {
        assert_eq!(Label::decode(&label.encode()), Ok(Some(label)));
    }
}

pub fn tunnel(input: &[u8]) {
    for message in frames(input, ToNode::decode, ToNode::encode) {
        if let ToNode::Transmit(shrunk) | ToNode::Fetch(shrunk) = message {
            assert!(shrunk.mss > 0 && shrunk.payload_len() <= MAX_PAYLOAD_BYTES);
            packet(&shrunk.header);
        }
    }
    frames(input, FromNode::decode, FromNode::encode);
}

pub fn control(input: &[u8]) {
    if let Ok((id, request)) = control::Request::decode(input) {
        assert!(input.len() <= control::MAX_REQUEST_BYTES);
        assert_eq!(control::Request::decode(&request.encode(id)), Ok((id, request)));
    }
    if let Ok((id, reply)) = control::Reply::decode(input) {
        assert_eq!(control::Reply::decode(&reply.encode(id)), Ok((id, reply)));
    }
}

/// Parses the headers, then cuts and sums the payload as a sender would.
pub fn packet(input: &[u8]) {
    let Ok((header, payload_at)) = Header::parse_unsegmented(input) else { return };
    assert!((header.size()..=input.len()).contains(&payload_at));
    let payload = &input[header.size()..];
    let signed = header.is_signed();
    let mss = 1 + usize::from(header.tuple().client.port());
    let mut seq = header.seq();
    for (mut part, bytes) in header.split(payload, mss.min(usize::from(u16::MAX) - header.size())) {
        part.finish(bytes);
        let again = Header::parse(part.as_bytes()).expect("a finished header is whole");
        assert_eq!((again.tuple(), again.seq(), again.is_signed()), (header.tuple(), seq, signed));
        seq = seq.wrapping_add(bytes.len().try_into().expect("one segment"));
    }
}

/// Decodes a stream, and checks that the messages are written back as the same bytes.
fn frames<M: Debug>(
    input: &[u8],
    decode: fn(&mut BytesMut) -> Result<Option<M>, Error>,
    encode: fn(&M, &mut Vec<u8>),
) -> Vec<M> {
    let mut stream = BytesMut::from(input);
    let mut again = Vec::new();
    let messages: Vec<M> = std::iter::from_fn(|| decode(&mut stream).ok().flatten()).collect();
    messages.iter().for_each(|message| encode(message, &mut again));
    assert!(input.starts_with(&again), "{messages:?}");
    messages
}

#[cfg(test)]
mod tests {
    use nbd_proto::reason::Reason;
    use nbd_proto::record::{Cipher, Sealing, SendKey};
    use nbd_proto::tunnel::{Dli, FlowId, NodeFailures, Packet, Piece, PinSeq, Way};
    use spiral_datalink::Tuple;
    use spiral_offsets::{FileOffset, StreamOffset};

    use super::*;

    fn header(server: &str, client: &str) -> Vec<u8> {
        Header::bare(
            Tuple { server: server.parse().unwrap(), client: client.parse().unwrap() },
            u32::MAX,
            1,
        )
        .as_bytes()
        .to_vec()
    }

    #[test]
    fn mutations_of_valid_messages_pass_every_check() {
        let v4 = header("192.0.2.1:80", "192.0.2.2:3");
        let v6 = header("[2001:db8::1]:80", "[2001:db8::2]:3");
        let pieces = vec![
            Piece::Literal("head".into()),
            Piece::Dli(Dli { pin: PinSeq(1), offset: 2, len: 3 }),
        ];
        let mut frames = Vec::new();
        ToNode::Transmit(Packet { flow: FlowId(1), mss: 1448, header: v4.clone().into(), pieces })
            .encode(&mut frames);
        ToNode::Pin { seq: PinSeq(1), token: 2, offset: 3, len: 4 }.encode(&mut frames);
        let key = SendKey::new(Cipher::Aes256Gcm, &[1; 32], &[2; 12]).unwrap();
        let sealing = Sealing { key, first: 3 };
        ToNode::Seal(PinSeq(1), sealing.clone()).encode(&mut frames);
        ToNode::Inspect([192, 0, 2, 2].into()).encode(&mut frames);
        let mut answer = Vec::new();
        let way =
            Way { next_hop: [192, 0, 2, 9].into(), mtu: 1500, sends_bursts: true, offloads: false };
        FromNode::Inspected(Some(way)).encode(&mut answer);
        let drops = [("no-pin".into(), 1), ("no-route".into(), 2)].into();
        FromNode::Failures(NodeFailures { drops, io_errors: [].into() }).encode(&mut answer);
        let mut writes = Vec::new();
        [0, (1 << 30) - 2].into_iter().for_each(|offset| batch::put(&mut writes, offset, b"ab"));
        let claim = handshake::Claim { token: 1, writable: true, resume: Some(2) };
        let runs = vec![
            control::Run { len: 1, ordinary: None },
            control::Run { len: 2, ordinary: Some(Reason::NoBlocks) },
        ];
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
        let samples = [
            // A COMPOUND of PUTROOTFH, OPEN that creates, and SETATTR.
            words(&[
                0,
                1,
                3,
                24,
                18,
                0,
                3,
                0,
                0,
                0,
                1,
                0x6100_0000,
                1,
                0,
                0,
                0,
                0,
                1,
                0x6100_0000,
                34,
                1,
                0,
                0,
                0,
                2,
                16,
                2,
                12,
                0,
                9,
                0o644,
            ]),
            // CREATE with AUTH_SYS as a record, and the portmapper's GETADDR as a datagram.
            words(&[
                1 << 31 | 112,
                1,
                0,
                2,
                100_003,
                3,
                8,
                1,
                24,
                0,
                0,
                5,
                5,
                1,
                9,
                0,
                0,
                4,
                7,
                1,
                0x6100_0000,
                1,
                1,
                0o644,
                0,
                0,
                0,
                1,
                1,
            ]),
            words(&[1, 0, 2, 100_000, 4, 3, 0, 0, 0, 0, 100_003, 3, 3, 0x7463_7000, 0, 0]),
            [v4, vec![1; 30]].concat(),
            [v6, vec![1; 30]].concat(),
            b"GET /a/%2e./b?c HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n".into(),
            b"Range: bytes=0-9,-5\nIf-Match: \"tag\"\nIf-None-Match: W/\"tag\"\nIf-Range: \"tag\""
                .into(),
            frames,
            answer,
            handshake::Request::Go("disk".into()).encode(),
            handshake::Request::Claim("disk".into(), claim).encode(),
            transmission::Request::new(transmission::Command::Write, 1, 2).encode().to_vec(),
            transmission::Request::new(transmission::Command::Batch, u64::MAX, 2).encode().to_vec(),
            writes,
            control::Request::Read(control::Read {
                stream_offset: StreamOffset(1),
                span: control::Span { offset: FileOffset(2), len: 3 },
                ahead: true,
            })
            .encode(4),
            control::Request::Seal { hold: 1, stream_offset: StreamOffset(2), sealing }.encode(3),
            control::Reply::Granted { runs }.encode(1),
            Label { volume: 1, index: 0, members: 2, stripe: 1 << 20, volume_size: 1 << 30 }
                .encode(),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for sample in samples.iter().cycle().take(200_000) {
            let mut input = sample.clone();
            for _ in 0..random.usize(..4) {
                let at = random.usize(..input.len());
                input[at] =
                    [0, 0xFF, random.u8(..), input[at] ^ 1 << random.u8(..8)][random.usize(..4)];
            }
            input.truncate(random.usize(..4 * input.len()));
            [nbd, tunnel, control, packet, rpc, compound, request, conditions]
                .iter()
                .for_each(|check| check(&input));
        }
    }
}
