//! Classic BPF programs for the packet sockets that watch what the server sends.
//!
//! Offsets count from the IP header. The sockets see a packet as it leaves, after the firewall, NAT and IPsec.

use nbd_proto::tunnel::MAX_HEADER_BYTES;
use socket2::SockFilter;
use spiral_datalink::{Tuple, probe};

const LOAD_WORD: u16 = 0x20;
const LOAD_BYTE: u16 = 0x30;
const LOAD_WORD_AT_X: u16 = 0x40;
const LOAD_HALF_AT_X: u16 = 0x48;
const LOAD_BYTE_AT_X: u16 = 0x50;
const SET_X: u16 = 0x01;
const SET_X_TO_IP_HEADER_LEN: u16 = 0xB1;
const AND: u16 = 0x54;
const SKIP: u16 = 0x05;
const IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;

// Loads from these offsets give what the kernel knows of the packet.
const ETHER_TYPE: u32 = 0xFFFF_F000;
const PACKET_TYPE: u32 = 0xFFFF_F004;
const FIREWALL_MARK: u32 = 0xFFFF_F014;

const OUTGOING: u32 = 4;
const IPV4: u32 = 0x0800;
const IPV6: u32 = 0x86DD;
const TCP: u32 = 6;
const SYN_ACK: u32 = 0x12;

/// Passes the unmarked SYN-ACKs that leave from `ports`.
pub fn syn_acks(ports: impl Iterator<Item = u16>) -> Vec<SockFilter> {
    let mut program = unmarked_outgoing_tcp();
    program.extend([op(LOAD_BYTE_AT_X, 13), op(AND, SYN_ACK)]);
    program.extend(require(SYN_ACK));
    program.push(op(LOAD_HALF_AT_X, 0));
    program.extend(pass_any_of(ports.map(u32::from)));
    program
}

/// Passes the unmarked packets that leave with both ports of one of these connections.
pub fn connections(tuples: &[Tuple]) -> Vec<SockFilter> {
    if tuples.is_empty() {
        return vec![op(RETURN, 0)];
    }
    let ports =
        |tuple: &Tuple| u32::from(tuple.server.port()) << 16 | u32::from(tuple.client.port());
    let mut program = unmarked_outgoing_tcp();
    program.push(op(LOAD_WORD_AT_X, 0));
    program.extend(pass_any_of(tuples.iter().map(ports)));
    program
}

/// Passes what has the hop limit of a probe.
pub fn probes() -> Vec<SockFilter> {
    let mut program = vec![
        op(LOAD_WORD, ETHER_TYPE),
        if_equal(IPV4, 0, 2),
        op(LOAD_BYTE, probe::IPV4_HOP_LIMIT_AT.into()),
        op(SKIP, 1),
        op(LOAD_BYTE, probe::IPV6_HOP_LIMIT_AT.into()),
    ];
    program.extend(pass_any_of([probe::HOP_LIMIT.into()].into_iter()));
    program
}

/// Leaves the TCP header's offset in X. A mark that the firewall gave a packet may have chosen its route, which
/// neither the redirector nor a node would follow.
fn unmarked_outgoing_tcp() -> Vec<SockFilter> {
    let mut program = vec![op(LOAD_WORD, PACKET_TYPE)];
    program.extend(require(OUTGOING));
    program.push(op(LOAD_WORD, FIREWALL_MARK));
    program.extend(require(0));
    // Both branches leave the protocol in A.
    program.extend([
        op(LOAD_WORD, ETHER_TYPE),
        if_equal(IPV4, 0, 3),
        op(SET_X_TO_IP_HEADER_LEN, 0),
        op(LOAD_BYTE, 9),
        op(SKIP, 4),
    ]);
    program.extend(require(IPV6));
    program.extend([op(SET_X, 40), op(LOAD_BYTE, 6)]);
    program.extend(require(TCP));
    program
}

/// Ends the program: it passes the headers if A holds one of `values`.
fn pass_any_of(values: impl Iterator<Item = u32>) -> impl Iterator<Item = SockFilter> {
    let headers = MAX_HEADER_BYTES.try_into().expect("a small constant");
    values
        .flat_map(move |value| [if_equal(value, 0, 1), op(RETURN, headers)])
        .chain([op(RETURN, 0)])
}

fn require(value: u32) -> [SockFilter; 2] {
    [if_equal(value, 1, 0), op(RETURN, 0)]
}

fn if_equal(value: u32, then_skip: u8, else_skip: u8) -> SockFilter {
    SockFilter::new(IF_EQUAL, then_skip, else_skip, value)
}

fn op(code: u16, value: u32) -> SockFilter {
    SockFilter::new(code, 0, 0, value)
}
