//! The library and the control socket, used by an application of the test's own.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nbd_proto::control::{self, Datagram, Reply, Request, Run, Span};
use rustix::process::Signal;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use spiral_lab::{Host, Role};
use spiral_offsets::{FileOffset, StreamOffset};
use spiral_tp::{Connection, Piece, Reason};

use crate::support::*;

const LEN: u64 = 4 * MIB;

/// A connection to `port` on `host`: the server's end, then the client's.
fn pair(bed: &Bed, host: &Host, port: u16) -> (TcpStream, TcpStream) {
    let listener = host.enter(|| TcpListener::bind((host.addr, port))).unwrap().unwrap();
    let client = bed.client.enter(|| TcpStream::connect((host.addr, port))).unwrap().unwrap();
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    (listener.accept().unwrap().0, client)
}

struct Control(Socket);

impl Control {
    fn open(bed: &Bed, version: u16) -> Self {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        socket.connect(&SockAddr::unix(bed.control_socket()).unwrap()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let control = Self(socket);
        assert!(
            matches!(control.ask(Request::Hello { version: 99 }, &[]), Reply::Refused(why) if why.contains("versions 1 to"))
        );
        assert!(matches!(
            control.ask(Request::Hello { version }, &[]),
            Reply::Hello { version: agreed, .. } if agreed == version
        ));
        control
    }

    fn ask(&self, request: Request, fds: &[BorrowedFd<'_>]) -> Reply {
        spiral_sys::fds::send(&self.0, &request.encode(1), fds).unwrap();
        let mut buffer = vec![0; control::MAX_REPLY_BYTES];
        let len = spiral_sys::uninterrupted(|| (&self.0).read(&mut buffer)).unwrap();
        Reply::decode(&buffer[..len]).unwrap().1
    }

    fn read(
        &self,
        socket: impl AsFd,
        file: &File,
        stream_offset: u64,
        file_offset: u64,
    ) -> Vec<(u32, Option<Reason>)> {
        let reply = self.ask(
            Request::Read(control::Read {
                stream_offset: StreamOffset(stream_offset),
                span: Span { offset: FileOffset(file_offset), len: 1000 },
                ahead: false,
            }),
            &[socket.as_fd(), file.as_fd()],
        );
        let Reply::Granted { runs } = reply else { panic!("{reply:?}") };
        runs.into_iter().map(|Run { len, ordinary }| (len, ordinary)).collect()
    }
}

#[test]
fn ports_are_registered_in_the_configuration_or_at_run_time() {
    let bed = Bed::with(|options| options.server_config = "redirector.ports = [9001]".into());
    let pattern = bed.put("file", 1, LEN);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let library =
        runtime.block_on(spiral_tp::Client::start(bed.control_socket(), &[9002])).unwrap();
    let pieces = [Piece::File {
        file: Arc::new(File::open(bed.path("file")).unwrap()),
        offset: 0,
        len: LEN,
    }];
    let transfer = |port| {
        let (server, client) = pair(&bed, &bed.server, port);
        let reader = std::thread::spawn(move || pattern.verify(0, client));
        let sent = runtime.block_on(async {
            server.set_nonblocking(true).unwrap();
            let mut connection =
                Connection::new(server.try_into().unwrap(), Some(library.clone()), TIMEOUT);
            connection.send(&pieces).await.unwrap();
            let sent = connection.sent();
            connection.close().await;
            sent
        });
        assert_eq!(reader.join().unwrap(), Ok(LEN));
        (sent.third_party, sent.ordinary)
    };
    for port in [9001, 9002] {
        assert_eq!(bed.third_party(LEN, 50, || transfer(port)), (LEN, None));
    }
    assert_eq!(bed.ordinary(LEN, || transfer(9003)), (0, Some(Reason::PortNotRegistered)));
    drop((library, pieces));
    eventually("the end of the registration", || {
        bed.status().unwrap()["ports"] == serde_json::json!([2049, 8080, 8443, 9001])
    });
    bed.finish();
}

#[test]
fn a_program_is_granted_only_what_it_could_read_and_send() {
    let bed = Bed::with(|options| options.server_config = "redirector.ports = [9000]".into());
    bed.put("file", 1, LEN);
    let control = Control::open(&bed, 1);
    let file = File::open(bed.path("file")).unwrap();
    let (server, client) = pair(&bed, &bed.server, 9000);
    let refused = |reason| vec![(1000, Some(reason))];

    let write_only = File::options().write(true).open(bed.path("file")).unwrap();
    let path_only =
        rustix::fs::open(bed.path("file"), rustix::fs::OFlags::PATH, rustix::fs::Mode::empty())
            .unwrap()
            .into();
    for unreadable in [write_only, path_only, File::open(&bed.volumes[0]).unwrap()] {
        assert_eq!(control.read(&server, &unreadable, 0, 0), refused(Reason::NotReadable));
    }
    let udp = bed.server.enter(|| UdpSocket::bind((bed.server.addr, 9000))).unwrap().unwrap();
    udp.connect((bed.client.addr, 9)).unwrap();
    let (elsewhere, _its_client) = pair(&bed, &bed.nodes[0], 9000);
    for socket in [udp.as_fd(), elsewhere.as_fd(), file.as_fd()] {
        assert_eq!(control.read(socket, &file, 0, 0), refused(Reason::UnsupportedSocket));
    }
    assert_eq!((bed.count("/pins"), SockRef::from(&server).mark().unwrap()), (0, 0));

    assert_eq!(
        control.read(&server, &file, 0, LEN - 400),
        [(400, None), (600, Some(Reason::NoBlocks))]
    );
    assert_eq!(
        control.read(&server, &file, 399, 0),
        refused(Reason::UnsupportedSocket),
        "it overlaps the first grant"
    );
    // The mark stays until the placeholders are acknowledged, whatever the application claims.
    assert!(matches!(
        control.ask(Request::Unmark { placeholders_end: StreamOffset(0) }, &[server.as_fd()]),
        Reply::Refused(_)
    ));
    // Less is written than was granted.
    io::copy(&mut io::repeat(0).take(300), &mut &server).unwrap();
    drop(server);
    assert_eq!(Pattern(1).verify(LEN - 400, &client), Ok(300));

    spiral_sys::fds::send(&control.0, b"garbage", &[]).unwrap();
    assert_eq!(spiral_sys::uninterrupted(|| (&control.0).read(&mut [0; 16])).unwrap(), 0);
    drop((client, file));
    bed.finish();
}

#[test]
fn a_mark_comes_off_once_all_is_acknowledged() {
    let bed = Bed::new();
    let big = bed.put("big", 1, LEN);
    let small = bed.put("small", 2, 1000);
    let marked = || bed.server.run("ss -Htn fwmark = 0x5350").unwrap().lines().count();
    let mut client = bed.connect();
    for _ in 0..2 {
        client.get("/vol0/big", "");
        assert_eq!((client.finish(big), marked()), (End::Complete, 1));
        client.get("/vol0/small", "");
        assert_eq!((client.finish(small), marked()), (End::Complete, 0));
    }
    bed.third_party(LEN, 50, || (client.get("/vol0/big", ""), client.finish(big)));
    drop(client);
    bed.finish();
}

#[test]
fn a_missed_syn_ack_never_leaves_a_stale_base() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 64 * MIB);
    let connect = |port: u16| {
        Client::connect(&bed.client, (bed.server.addr, 8080).into(), |socket| {
            socket.set_linger(Some(std::time::Duration::ZERO)).unwrap();
            socket.bind(&std::net::SocketAddr::from((bed.client.addr, port)).into()).unwrap();
        })
    };
    // The redirector sees the first connection from this port, and then overflows before the second.
    bed.signal(Role::Redirector, Signal::STOP);
    drop(connect(20_000));
    let flood = || {
        for _ in 0..12_000 {
            let stream = TcpStream::connect((bed.server.addr, 8080)).unwrap();
            SockRef::from(&stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        }
    };
    bed.client.enter(flood).unwrap();
    let mut client = connect(20_000);
    bed.signal(Role::Redirector, Signal::CONT);
    bed.await_third_party("file");

    client.get("/vol0/file", "");
    assert_eq!(client.finish(pattern), End::Complete);
    assert!(
        bed.count("/ordinary/no-sequence-base/ranges") > 0 && bed.count("/resets/wrong-base") == 0
    );
    drop(client);
    bed.finish();
}

#[test]
fn a_datagram_needs_a_udp_socket_that_could_have_sent_it() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let control = Control::open(&bed, 2);
    let file = bed.open("file");
    let span = Span { offset: FileOffset(5), len: 1000 };
    let bind = |host: &Host| host.enter(|| UdpSocket::bind("0.0.0.0:9000")).unwrap().unwrap();
    let server = bind(&bed.server);
    let client = bind(&bed.client);
    let send = |control: &Control, socket: BorrowedFd<'_>, [source, destination]: [u8; 2], span| {
        let source = [10, 77, 0, source].into();
        let destination = ([10, 77, 0, destination], 9000).into();
        let datagram = Datagram { source, destination, head: "<".into(), span, tail: ">".into() };
        control.ask(Request::Datagram(datagram), &[socket, file.as_fd()])
    };
    let (tcp, _peer) = pair(&bed, &bed.server, 9000);
    for (socket, hosts) in
        [(tcp.as_fd(), [1, 2]), (client.as_fd(), [1, 2]), (server.as_fd(), [77, 2])]
    {
        assert_eq!(send(&control, socket, hosts, span), Reply::Declined(Reason::UnsupportedSocket));
    }
    let broadcast = send(&control, server.as_fd(), [1, 255], span);
    assert_eq!(broadcast, Reply::Declined(Reason::UnsupportedRoute));
    let past_the_end = Span { offset: FileOffset(LEN - 1), len: 2 };
    assert_eq!(
        send(&control, server.as_fd(), [1, 2], past_the_end),
        Reply::Declined(Reason::NoBlocks)
    );
    // The kernel notes who connects by the thread that does.
    let stranger = bed.server.enter(|| {
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(1234)).unwrap();
        Control::open(&bed, 2)
    });
    assert_eq!(
        send(&stranger.unwrap(), server.as_fd(), [1, 2], span),
        Reply::Declined(Reason::PortNotRegistered)
    );

    assert_eq!(send(&control, server.as_fd(), [1, 2], span), Reply::Done);
    let mut got = [0; 2000];
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    let len = spiral_sys::uninterrupted(|| client.recv(&mut got)).unwrap();
    assert_eq!(got[..len], [b"<", &pattern.bytes(5..1005)[..], b">"].concat());
    drop(file);
    bed.finish();
}

#[test]
fn a_hold_ends_when_it_is_dropped_or_placed_or_its_application_leaves() {
    let bed = Bed::new();
    bed.put("file", 1, LEN);
    let file = bed.open("file");
    let control = Control::open(&bed, 2);
    control.ask(Request::Register { port: 9001 }, &[]);
    let (socket, peer) = pair(&bed, &bed.server, 9001);
    let hold = || {
        control.ask(
            Request::Hold(Span { offset: FileOffset(5), len: 1000 }),
            &[socket.as_fd(), file.as_fd()],
        )
    };
    let place =
        |stream_offset| control.ask(Request::Place { hold: 1, stream_offset }, &[socket.as_fd()]);
    assert_eq!(
        (hold(), bed.count("/holds")),
        (Reply::Granted { runs: vec![Run { len: 1000, ordinary: None }] }, 1)
    );
    assert_eq!((control.ask(Request::Drop { hold: 1 }, &[]), bed.count("/pins")), (Reply::Done, 0));
    assert!(matches!(place(StreamOffset(0)), Reply::Refused(_)));
    hold();
    assert_eq!(place(StreamOffset(0)), Reply::Done);
    hold();
    assert_eq!(
        (place(StreamOffset(999)), bed.count("/pins")),
        (Reply::Declined(Reason::UnsupportedSocket), 1)
    );
    hold();
    drop((control, file, socket, peer));
    bed.finish();
}

#[test]
fn a_hold_is_placed_in_parts_on_one_socket_and_its_pin_outlasts_it() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let file = bed.open("file");
    let control = Control::open(&bed, 3);
    control.ask(Request::Register { port: 9001 }, &[]);
    let [(mut socket, mut peer), (other, other_peer)] =
        [(); 2].map(|()| pair(&bed, &bed.server, 9001));
    control.ask(
        Request::Ahead(Span { offset: FileOffset(5), len: 100_000 }),
        &[socket.as_fd(), file.as_fd()],
    );
    let place = |stream_offset, skip, fds: &[BorrowedFd<'_>]| {
        control.ask(Request::PlacePart { hold: 1, stream_offset, skip, len: 40_000 }, fds)
    };
    assert_eq!(
        place(StreamOffset(0), 0, &[]),
        Reply::Declined(Reason::Busy),
        "the socket is not marked yet"
    );
    assert_eq!(place(StreamOffset(0), 60_000, &[socket.as_fd()]), Reply::Done);
    assert_eq!(
        place(StreamOffset(0), 0, &[other.as_fd()]),
        Reply::Declined(Reason::UnsupportedSocket)
    );
    assert_eq!(place(StreamOffset(39_999), 7, &[]), Reply::Declined(Reason::UnsupportedSocket));
    assert_eq!(place(StreamOffset(40_000), 7, &[]), Reply::Done);
    assert_eq!(control.ask(Request::Drop { hold: 1 }, &[]), Reply::Done);
    let mut got = vec![0; 80_000];
    for (got, start) in got.chunks_mut(40_000).zip([60_005, 12]) {
        bed.third_party(40_000, 4, || {
            socket.write_all(got).and_then(|()| peer.read_exact(got)).unwrap()
        });
        assert!(got == pattern.bytes(start..start + 40_000));
        // Long enough for the redirector to see the ACK.
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    drop((control, file, socket, peer, other, other_peer));
    bed.finish();
}

#[test]
fn the_example_server_sends_its_file_third_party() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 16 * MIB);
    let mut example = bed.server.command(built("examples/one_file"));
    let example = Running(
        example.arg(bed.path("file")).arg("9000").arg(bed.control_socket()).spawn().unwrap(),
    );
    await_port(&bed.server, 9000);
    bed.third_party(16 * MIB, 50, || {
        let client = Client::connect(&bed.client, (bed.server.addr, 9000).into(), |_| {});
        assert_eq!(pattern.verify(0, client.stream()), Ok(16 * MIB));
    });
    drop(example);
    bed.finish();
}
