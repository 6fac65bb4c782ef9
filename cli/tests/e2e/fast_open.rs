//! With TCP Fast Open a request is answered before the handshake has ended.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use spiral_lab::{PRELOAD_PORT, Role};

use crate::nfs::rpc::{NFS, Rpc, packed};
use crate::nfs::v3::{READ3args, data, expected};
use crate::preload::{self, start_nginx};
use crate::support::*;

const LEN: u64 = 32 * MIB;
const PATTERN: Pattern = Pattern(1);

/// Fast Open is on for every listener and client, and needs no cookie.
fn bed() -> Bed {
    let bed = Bed::new();
    bed.put("file", PATTERN.0, LEN);
    bed.server.sysctl("ipv4/tcp_fastopen", "0x602").unwrap();
    bed.client.sysctl("ipv4/tcp_fastopen", "0x5").unwrap();
    bed.stop(Role::Serve);
    bed.resume(Role::Serve).unwrap();
    bed
}

/// Sends `request` in the SYN, and holds the handshake's last packet back until the answer has begun.
fn open_fast(bed: &Bed, address: SocketAddr, request: &[u8]) -> Socket {
    const MSG_FASTOPEN: i32 = 0x2000_0000;
    let hold = "table inet hold { chain c { type filter hook output priority 0; tcp flags & syn == 0 drop; }; }";
    succeeds(bed.client.command("nft").arg(hold));
    let socket = bed.client.enter(|| Socket::new(Domain::for_address(address), Type::STREAM, None));
    let socket = socket.unwrap().unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.send_to_with_flags(request, &address.into(), MSG_FASTOPEN).unwrap();
    bed.await_count("/ordinary/handshaking/bytes", 1);
    bed.client.run("nft delete table inet hold").unwrap();
    socket
}

/// Once the handshake has ended, the rest comes from the node.
fn download(bed: &Bed, address: SocketAddr, target: &str) {
    let request = format!("GET {target} HTTP/1.1\r\nHost: lab\r\n\r\n");
    bed.third_party(LEN - 4 * MIB, 5, || {
        let mut client = Client::new(open_fast(bed, address, request.as_bytes()).into());
        client.head();
        assert_eq!(client.finish(PATTERN), End::Complete);
    });
}

#[test]
fn over_http() {
    let bed = bed();
    download(&bed, bed.http_addresses()[0], "/vol0/file");
    bed.finish();
}

#[test]
fn through_the_shim() {
    let bed = bed();
    let nginx = start_nginx(&bed);
    await_port(&bed.server, PRELOAD_PORT);
    download(&bed, preload::address(&bed), "/file");
    assert_eq!(nginx.stop(), Some(0));
    bed.finish();
}

#[test]
fn over_nfs() {
    const COUNT: u32 = 1 << 20;
    let bed = bed();
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let call = rpc
        .message([NFS, 3, 6], &packed(&READ3args { file: file.clone(), offset: 0, count: COUNT }));
    rpc.socket = open_fast(&bed, bed.nfs_addresses()[0], &rpc.framed(&call));
    assert!(data(&rpc.receive().unwrap()) == expected(PATTERN, LEN, 0, COUNT));
    let later = bed.third_party(MIB, 20, || rpc.read(&file, 5 * MIB, COUNT));
    assert!(later == expected(PATTERN, LEN, 5 * MIB, COUNT));
    drop(rpc);
    bed.finish();
}
