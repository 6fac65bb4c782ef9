//! Classic BPF programs for the packet sockets that watch what the server sends.

use socket2::SockFilter;

/// A classic BPF program that passes outgoing SYN-ACKs from `ports`. Offsets count from the IP header.
pub fn syn_acks(ports: impl Iterator<Item = u16>) -> Vec<SockFilter> {
    const LOAD_WORD: u16 = 0x20;
    const LOAD_BYTE: u16 = 0x30;
    const LOAD_HALF_AT_X: u16 = 0x48;
    const LOAD_BYTE_AT_X: u16 = 0x50;
    const SET_X: u16 = 0x01;
    const SET_X_TO_IP_HEADER_LEN: u16 = 0xB1;
    const AND: u16 = 0x54;
    const SKIP: u16 = 0x05;
    const IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    const ETHER_TYPE: u32 = 0xFFFF_F000;
    const PACKET_TYPE: u32 = 0xFFFF_F004;
    const OUTGOING: u32 = 4;
    const TCP: u32 = 6;
    const SYN_ACK: u32 = 0x12;
    let op = |code, value| SockFilter::new(code, 0, 0, value);
    let if_equal =
        |value, then_skip, else_skip| SockFilter::new(IF_EQUAL, then_skip, else_skip, value);
    let require = |value| [if_equal(value, 1, 0), op(RETURN, 0)];

    let mut program = vec![op(LOAD_WORD, PACKET_TYPE)];
    program.extend(require(OUTGOING));
    // Both branches leave the protocol in A and the TCP header's offset in X.
    program.extend([
        op(LOAD_WORD, ETHER_TYPE),
        if_equal(0x0800, 0, 3),
        op(SET_X_TO_IP_HEADER_LEN, 0),
        op(LOAD_BYTE, 9),
        op(SKIP, 4),
    ]);
    program.extend(require(0x86DD));
    program.extend([op(SET_X, 40), op(LOAD_BYTE, 6)]);
    program.extend(require(TCP));
    program.extend([op(LOAD_BYTE_AT_X, 13), op(AND, SYN_ACK)]);
    program.extend(require(SYN_ACK));
    program.push(op(LOAD_HALF_AT_X, 0));
    program.extend(ports.flat_map(|port| [if_equal(port.into(), 0, 1), op(RETURN, u32::MAX)]));
    program.push(op(RETURN, 0));
    program
}
