//! The bytes of each format, spelled out as in docs/protocol.md. A release that changes one of these
//! breaks its peers or its stored data.

use bytes::BytesMut;
use nbd_proto::Error;
use nbd_proto::control::{self, Run};
use nbd_proto::handshake::{self, Claim};
use nbd_proto::label::Label;
use nbd_proto::layout::Layout;
use nbd_proto::mirroring::Digest;
use nbd_proto::reason::Reason;
use nbd_proto::record::{Cipher, Sealer, Sealing, SendKey};
use nbd_proto::tunnel::{self, Dli, FlowId, FromNode, Packet, Piece, PinSeq, Refusal, ToNode};
use spiral_offsets::{FileOffset, StreamOffset, VolumeOffset};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(|byte| *byte != b' ').collect();
    digits
        .chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap())
        .collect()
}

fn to_node(text: &str) -> Result<Option<ToNode>, Error> {
    ToNode::decode(&mut BytesMut::from(&hex(text)[..]))
}

/// Checks both directions: the message gives these bytes, and these bytes give the message.
#[track_caller]
fn assert_to_node(message: ToNode, text: &str) {
    let mut encoded = Vec::new();
    message.encode(&mut encoded);
    assert_eq!(encoded, hex(text));
    assert_eq!(to_node(text), Ok(Some(message)));
}

fn from_node(text: &str) -> Result<Option<FromNode>, Error> {
    FromNode::decode(&mut BytesMut::from(&hex(text)[..]))
}

#[track_caller]
fn assert_from_node(message: FromNode, text: &str) {
    let mut encoded = Vec::new();
    message.encode(&mut encoded);
    assert_eq!(encoded, hex(text));
    assert_eq!(from_node(text), Ok(Some(message)));
}

fn assert_requests<const N: usize>(requests: [(control::Request, &str); N]) {
    for (request, text) in requests {
        let bytes = hex(&format!("0000000000000001 {text}"));
        assert_eq!(request.encode(1), bytes);
        assert_eq!(control::Request::decode(&bytes), Ok((1, request)));
    }
}

#[test]
fn tunnel_version_1() {
    let pin =
        "01 000024 0000000000000007 000000000000000000000000000000aa 0000000000001000 00000200";
    assert_eq!(
        to_node(pin),
        Ok(Some(ToNode::Pin { seq: PinSeq(7), token: 0xaa, offset: 4096, len: 512 }))
    );
    let pieces =
        vec![Piece::Literal("hi".into()), Piece::Dli(Dli { pin: PinSeq(7), offset: 3, len: 9 })];
    let packet = Packet { flow: FlowId(5), mss: 1448, header: vec![0x45].into(), pieces };
    let shrunk =
        "03 000022 0000000000000005 05a8 01 45 00000002 6869 80000009 0000000000000007 00000003";
    assert_eq!(to_node(shrunk), Ok(Some(ToNode::Transmit(packet))));
    let mut refused = Vec::new();
    FromNode::Refused(PinSeq(7), Refusal::BeingWritten).encode(&mut refused);
    assert_eq!(refused, hex("02 000009 0000000000000007 02"));
}

#[test]
fn a_bad_frame_names_its_fault() {
    assert_eq!(to_node("02 000008 00"), Ok(None));
    assert_eq!(to_node("03 ffffff"), Err(Error::OutOfRange("a frame's length")));
    assert_eq!(to_node("63 000000"), Err(Error::Unknown("tunnel message", 0x63)));
    assert_eq!(to_node("02 000001 00"), Err(Error::Truncated));
    assert_eq!(to_node("06 000001 00"), Err(Error::TrailingBytes));
    let packet = |len, pieces| to_node(&format!("03 0000{len} 0000000000000005 05a8 00 {pieces}"));
    assert_eq!(packet("0f", "ffffffff"), Err(Error::OutOfRange("a packet's length")));
    assert_eq!(packet("1b", "80000001 0000000000000007 ffffffff"), Err(Error::OutOfRange("a DLI")));
}

#[test]
fn control_version_1() {
    let read = control::Request::Read(control::Read {
        stream_offset: StreamOffset(2),
        span: control::Span { offset: FileOffset(3), len: 4 },
        ahead: true,
    });
    assert_eq!(
        read.encode(1),
        hex("0000000000000001 03 0000000000000002 0000000000000003 00000004 01")
    );
    let runs = [(5, None), (6, Some(Reason::NoBlocks)), (7, Some(Reason::Other))]
        .map(|(len, ordinary)| Run { len, ordinary });
    let granted =
        control::Reply::decode(&hex("0000000000000001 03 00000005 00 00000006 09 00000007 ee"));
    assert_eq!(granted, Ok((1, control::Reply::Granted { runs: runs.into() })));
}

#[test]
fn tunnel_version_2() {
    let source = "10.0.0.1:2049".parse().unwrap();
    let destination = "10.0.0.2:7".parse().unwrap();
    let pieces = vec![Piece::Literal("hi".into())];
    let from = "00000000000000000000ffff0a000001 0801";
    let to = |family| {
        format!(
            "08 000030 {from} 00000000000000000000{family}0a000002 0007 00000009 05dc 00000002 6869"
        )
    };
    let datagram = tunnel::Datagram { source, destination, id: 9, mtu: 1500, pieces };
    assert_eq!(to_node(&to("ffff")), Ok(Some(ToNode::Datagram(datagram))));
    assert_eq!(to_node(&to("0001")), Err(Error::OutOfRange("a datagram's address family")));
}

#[test]
fn control_version_2() {
    let span = control::Span { offset: FileOffset(3), len: 4 };
    let source = "::1".parse().unwrap();
    let destination = "[::2]:7".parse().unwrap();
    let datagram =
        control::Datagram { source, destination, head: "hi".into(), span, tail: "!".into() };
    let addresses = "00000000000000000000000000000001 00000000000000000000000000000002 0007";
    assert_requests([
        (control::Request::Hold(span), "08 0000000000000003 00000004"),
        (
            control::Request::Place { hold: 5, stream_offset: StreamOffset(6) },
            "09 0000000000000005 0000000000000006",
        ),
        (control::Request::Drop { hold: 5 }, "0a 0000000000000005"),
        (
            control::Request::Datagram(datagram),
            &format!("0b {addresses} 0000000000000003 00000004 0002 6869 21"),
        ),
    ]);
    assert_eq!(
        control::Reply::Declined(Reason::SeveralNodes).encode(1),
        hex("0000000000000001 06 15")
    );
}

/// With its bytes.
fn sealing() -> (Sealing, String) {
    let key = SendKey::new(Cipher::Aes128Gcm, &[0xaa; 16], &[0xbb; 12]).unwrap();
    let text =
        format!("0000000000000009 1301 {} {}{}", "bb".repeat(12), "aa".repeat(16), "00".repeat(16));
    (Sealing { key, first: 9 }, text)
}

#[test]
fn tunnel_version_3() {
    let (sealing, text) = sealing();
    assert!(!format!("{sealing:?}").contains("170"), "a key could reach a log");
    let seal = format!("09 00003e 0000000000000007 {text}");
    assert_eq!(to_node(&seal), Ok(Some(ToNode::Seal(PinSeq(7), sealing))));
    assert_eq!(to_node(&seal.replace("1301", "1304")), Err(Error::Unknown("cipher suite", 0x1304)));
    let mut counted = Vec::new();
    FromNode::SealedBytes(5).encode(&mut counted);
    assert_eq!(counted, hex("07 000008 0000000000000005"));

    let next_hop = "::2".parse().unwrap();
    let address = "00000000000000000000000000000002";
    assert_eq!(to_node(&format!("0a 000010 {address}")), Ok(Some(ToNode::Inspect(next_hop))));
    let way = tunnel::Way { next_hop, mtu: 1500, sends_bursts: true, offloads: false };
    let mut inspected = Vec::new();
    [Some(way), None].into_iter().for_each(|way| FromNode::Inspected(way).encode(&mut inspected));
    assert_eq!(inspected, hex(&format!("08 000016 {address} 000005dc 01 00  08 000000")));
}

#[test]
fn tunnel_version_4() {
    let failures = FromNode::Failures(tunnel::NodeFailures {
        drops: [("a-b".into(), 1), ("c".into(), 2)].into(),
        io_errors: [].into(),
    });
    let text = "09 000018 02 03 612d62 0000000000000001 01 63 0000000000000002 00";
    assert_from_node(failures, text);
    for (right, wrong) in [("612d62", "611b62"), ("01 63", "01 61")] {
        assert_eq!(from_node(&text.replace(right, wrong)), Err(Error::OutOfRange("a reason")));
    }
}

#[test]
fn control_version_3() {
    let span = control::Span { offset: FileOffset(3), len: 4 };
    let (sealing, sealing_text) = sealing();
    assert_requests([
        (control::Request::Ahead(span), "0c 0000000000000003 00000004"),
        (
            control::Request::PlacePart {
                hold: 5,
                stream_offset: StreamOffset(6),
                skip: 7,
                len: 8,
            },
            "0d 0000000000000005 0000000000000006 00000007 00000008",
        ),
        (control::Request::HoldRecords(span), "0e 0000000000000003 00000004"),
        (
            control::Request::Seal { hold: 5, stream_offset: StreamOffset(6), sealing },
            &format!("0f 0000000000000005 0000000000000006 {sealing_text}"),
        ),
        (
            control::Request::Trim { hold: 5, stream_offset: StreamOffset(6) },
            "10 0000000000000005 0000000000000006",
        ),
        (control::Request::CloseFirst, "11"),
    ]);
}

#[test]
fn a_stretch_of_plaintext_makes_full_records_and_a_last_one() {
    let mut next = 9;
    let mut records = Vec::new();
    Sealer::new(&sealing().0.key).append(&mut next, 23, &[0; 16_385], &mut records);
    assert_eq!((next, records.len(), nbd_proto::record::sealed_len(16_385)), (11, 16_429, 16_429));
    assert_eq!(
        [&records[..5], &records[16_406..16_411]].concat(),
        hex("17 0303 4011 17 0303 0012")
    );
}

#[test]
fn claim_version_1() {
    let claim =
        handshake::Request::Claim("d".into(), Claim { token: 1, writable: true, resume: Some(2) });
    let body = "0001 03 00000000000000000000000000000001 00000000000000000000000000000002 64";
    assert_eq!(claim.encode(), hex(&format!("49484156454f5054 53500002 00000024 {body}")));
}

#[test]
fn claim_version_2() {
    let claim =
        handshake::Request::Evict("d".into(), Claim { token: 1, writable: true, resume: None });
    let body = "0002 01 00000000000000000000000000000001 00000000000000000000000000000000 64";
    assert_eq!(handshake::Request::decode(0x5350_0002, &hex(body)), Ok(claim));
    assert_eq!(
        handshake::Request::decode(0x5350_0002, &hex("0003")),
        Ok(handshake::Request::Unsupported(0x5350_0002))
    );
}

#[test]
fn stripe_label_and_layout_version_1() {
    let mut sector = hex(
        "53504952414c20535452495045000000 00000001 000000000000000000000000000000ab 00000001 00000003",
    );
    sector.extend(hex("0000000000010000 0000000000300000"));
    sector.resize(508, 0);
    sector.extend(hex("67c86e5e"));
    let label = Label { volume: 0xab, index: 1, members: 3, stripe: 65_536, volume_size: 3 << 20 };
    assert_eq!((Label::decode(&sector), label.encode()), (Ok(Some(label)), sector.clone()));
    sector[40] ^= 1;
    assert_eq!(Label::decode(&sector), Err(Error::BadChecksum));

    let layout = Layout::striped(3, 65_536).unwrap();
    let chunks: Vec<_> = layout
        .chunks(VolumeOffset(3 * 65_536 - 1), 65_538)
        .map(|chunk| (chunk.member, chunk.offset - (1 << 20), chunk.len))
        .collect();
    assert_eq!(chunks, [(2, 65_535, 1), (0, 65_536, 65_536), (1, 65_536, 1)]);
    assert_eq!(layout.volume_size((2 << 20) + 65_535), 3 << 20);
}

#[test]
fn control_version_5() {
    assert_requests([(control::Request::Advice, "12")]);
    let reply = control::Reply::Advice { is_zero_copy: true, budget_bytes: 9 };
    assert_eq!(reply.encode(1), hex("0000000000000001 07 01 0000000000000009"));
    assert_eq!(control::Reply::decode(&reply.encode(1)), Ok((1, reply)));
}

#[test]
fn control_version_6() {
    let span = control::Span { offset: FileOffset(4096), len: 512 };
    assert_requests([(control::Request::Prefetch(span), "13 0000000000001000 00000200")]);
}

#[test]
fn tunnel_version_5() {
    let packet =
        Packet { flow: FlowId(5), mss: 1448, header: vec![0x45].into(), pieces: Vec::new() };
    let paced = "0b 000018 0000000000000009 00000002 0000000000000005 05a8 01 45";
    assert_eq!(
        to_node(paced),
        Ok(Some(ToNode::Paced(packet, tunnel::Pace { bytes_per_second: 9, burst_bytes: 2 })))
    );
    let share = "0c 000018 0000000000000008 0000000000000007 00000003 00000009";
    let of = Dli { pin: PinSeq(7), offset: 3, len: 9 };
    assert_eq!(to_node(share), Ok(Some(ToNode::Share { seq: PinSeq(8), of })));
}

#[test]
fn tunnel_version_6() {
    let seq = PinSeq(7);
    assert_to_node(
        ToNode::Spare { seq, token: 0xaa, offset: 4096, len: 512 },
        "0d 000024 0000000000000007 000000000000000000000000000000aa 0000000000001000 00000200",
    );
    assert_to_node(ToNode::Digest(seq, 9), "0e 000010 0000000000000007 0000000000000009");
    assert_from_node(
        FromNode::Digest(seq, 9, Digest([0xdd; 32])),
        &format!("0a 000030 0000000000000007 0000000000000009 {}", "dd".repeat(32)),
    );

    let tags = vec![None, Some([0xcc; 16])];
    let tags_text = format!("00000002 00 01 {}", "cc".repeat(16));
    let (sealing, sealing_text) = sealing();
    assert_to_node(ToNode::Surrender(seq), "0f 000008 0000000000000007");
    assert_from_node(
        FromNode::Surrendered(seq, tags.clone()),
        &format!("0b 00001e 0000000000000007 {tags_text}"),
    );
    assert_to_node(
        ToNode::Inherit(seq, sealing, tags),
        &format!("10 000054 0000000000000007 {tags_text} {sealing_text}"),
    );
    assert_eq!(
        from_node("0b 00000c 0000000000000007 00000401"),
        Err(Error::OutOfRange("the number of tags"))
    );

    assert_to_node(ToNode::Heartbeat, "11 000000");
    assert_from_node(FromNode::Heartbeat, "0c 000000");
    assert_from_node(FromNode::Stopping, "0d 000000");
}

#[test]
fn tunnel_version_7() {
    let tuning = tunnel::Tuning { mapped_bytes: 9, denied: ["a-b".into(), "c".into()].into() };
    let text = "0e 00000f 0000000000000009 02 03 612d62 01 63";
    assert_from_node(FromNode::Tuning(tuning), text);
    assert_eq!(from_node(&text.replace("612d62", "611b62")), Err(Error::OutOfRange("a reason")));
}

#[test]
fn tunnel_version_8() {
    assert_to_node(
        ToNode::PinCached { seq: PinSeq(7), token: 0xaa, offset: 4096, len: 512 },
        "12 000024 0000000000000007 000000000000000000000000000000aa 0000000000001000 00000200",
    );
    assert_from_node(
        FromNode::Refused(PinSeq(7), Refusal::NotCached),
        "02 000009 0000000000000007 06",
    );
    assert_from_node(
        FromNode::PinnedAfter(PinSeq(1), tunnel::Changes { to_range: 2, to_node: 3 }),
        "0f 000018 0000000000000001 0000000000000002 0000000000000003",
    );
}

#[test]
fn tunnel_version_9() {
    use tunnel::{AckPort, Borrowing, Connection, GivenBack, LoanId, Order, WindowScales};
    let assert_order = |order, text: &str| {
        let text = format!("13 {:06x} 0000000000000005 {text}", 8 + hex(text).len());
        assert_to_node(ToNode::Loan(FlowId(5), order), &text);
        text
    };
    let connection = Connection {
        server: "10.0.0.1:80".parse().unwrap(),
        client: "10.0.0.2:1000".parse().unwrap(),
        seq: 1,
        ack: 2,
        mss: 1460,
        window: 3,
        scales: Some(WindowScales { client: 7, server: 14 }),
        has_sack: true,
        timestamp: Some(4),
        max_bytes_per_second: 6,
    };
    let borrow = assert_order(
        Order::Borrow(LoanId(9), connection),
        "01 0000000000000009 00000000000000000000ffff0a000001 0050 00000000000000000000ffff0a000002 03e8 \
         00000001 00000002 05b4 00000003 0000000000000006 01 01 07 0e 01 00000004",
    );
    for (right, wrong) in [("07 0e", "07 0f"), ("05b4", "0000"), ("ffff0a000002", "00010a000002")] {
        assert_eq!(
            to_node(&borrow.replace(right, wrong)),
            Err(Error::OutOfRange("a lent connection"))
        );
    }
    let dli = Dli { pin: PinSeq(7), offset: 1, len: 512 };
    assert_order(
        Order::Append(vec![Piece::Literal("a".into()), Piece::Dli(dli)]),
        "02 00000001 61 80000200 0000000000000007 00000001",
    );
    assert_order(Order::Update { ack: 2, max_bytes_per_second: 6 }, "03 00000002 0000000000000006");
    assert_order(Order::Rest, "04");
    assert_order(Order::Forget, "05");

    let port = AckPort { udp_port: 10_809, network_id: 0xab_cdef };
    assert_from_node(FromNode::Borrowing(Borrowing::On(port)), "10 000007 01 2a39 00abcdef");
    assert_from_node(FromNode::Borrowing(Borrowing::NoCapability), "10 000001 02");
    assert_from_node(
        FromNode::GaveBack(FlowId(5), LoanId(9), GivenBack::Overwritten),
        "11 000011 0000000000000005 0000000000000009 02",
    );
}

#[test]
fn control_version_7() {
    use control::{Lend, LoanNews, LoanState, Reply, Request};
    let lend = Lend {
        hold: 2,
        stream_offset: StreamOffset(3),
        head: "a".into(),
        sealing: None,
        is_last: true,
        send_timeout: std::time::Duration::from_secs(1),
    };
    assert_requests([
        (Request::Lend(lend), "14 0000000000000002 0000000000000003 000003e8 01 00 61"),
        (Request::EndLoan, "15"),
        (
            Request::Resume { placeholders_end: StreamOffset(3), lent_bytes: 4 },
            "16 0000000000000003 0000000000000004",
        ),
        (Request::LoanAdvice, "17"),
    ]);
    for (reply, text) in [
        (
            Reply::Loan(LoanNews { acked_bytes: 4, state: LoanState::Returned }),
            "08 0000000000000004 01",
        ),
        (Reply::NotLent, "09"),
        (Reply::LoanAdvice { threshold: 5 }, "0a 0000000000000005"),
    ] {
        let bytes = hex(&format!("0000000000000001 {text}"));
        assert_eq!(reply.encode(1), bytes);
        assert_eq!(Reply::decode(&bytes), Ok((1, reply)));
    }
}
