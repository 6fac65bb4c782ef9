//! Keeps the eBPF programs and their maps between `spiral net up` and the redirector. It runs in the guard's process.
//!
//! A pinned map would need a mount, and an owner whom `spiral net up` does not know. An abstract socket belongs to its
//! network namespace, as the capture device does. The rings show other users' traffic, so they are given only for a
//! packet socket of this namespace: whoever has one can read that traffic anyway.
//!
//! A connection carries one request and its reply. Each is the version and a kind, with descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::net::sockopt::{socket_domain, socket_peercred};
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_sys::fds;
use spiral_sys::packet::PacketSocket;
use spiral_sys::tcp::namespace_cookie;

const ADDRESS: &str = "\0spiral-capture";
/// It covers the layouts of the maps too.
const VERSION: u8 = 1;
/// After a fetch, it comes with the maps.
const DONE: [u8; 2] = [VERSION, 3];
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);
const BACKLOG: i32 = 16;

/// What is kept together.
#[derive(Clone, Copy)]
pub enum Shelf {
    Capture,
    Forwarding,
}

impl Shelf {
    const ALL: [Self; 2] = [Self::Capture, Self::Forwarding];

    /// This request comes with descriptors, which replace those that were kept.
    fn deposit(self) -> [u8; 2] {
        [VERSION, if let Self::Capture = self { 1 } else { 4 }]
    }

    /// This one comes with a packet socket.
    fn fetch(self) -> [u8; 2] {
        [VERSION, if let Self::Capture = self { 2 } else { 5 }]
    }
}

/// Serves on a thread of its own, for as long as the process lasts.
pub fn start() -> io::Result<()> {
    let listener = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    listener.bind(&SockAddr::unix(ADDRESS)?)?;
    listener.listen(BACKLOG)?;
    let namespace = namespace_cookie(&listener)?;
    let serve = move || {
        let mut shelves = Shelf::ALL.map(|_| Vec::new());
        loop {
            match listener.accept() {
                // A peer that is refused sees the connection end.
                Ok((peer, _)) => drop(answer(&peer, namespace, &mut shelves)),
                Err(_) => std::thread::sleep(TIMEOUT),
            }
        }
    };
    std::thread::Builder::new().name("keeper".into()).spawn(serve).map(drop)
}

/// A guard that has only just made its table may not listen yet, so this waits for it.
pub fn deposit(shelf: Shelf, maps: &[OwnedFd]) -> io::Result<()> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match ask(shelf.deposit(), &borrow(maps)) {
            Err(error)
                if error.kind() == io::ErrorKind::ConnectionRefused
                    && Instant::now() < deadline =>
            {
                std::thread::sleep(RETRY_INTERVAL)
            }
            result => return result.map(drop),
        }
    }
}

/// The result is empty if `spiral net up` has left none. It needs `CAP_NET_RAW`, and may block.
pub fn fetch(shelf: Shelf) -> io::Result<Vec<OwnedFd>> {
    ask(shelf.fetch(), &[PacketSocket::cooked()?.as_fd()])
}

fn answer(peer: &Socket, namespace: u64, shelves: &mut [Vec<OwnedFd>]) -> io::Result<()> {
    let is_packet_socket = |proof: &OwnedFd| {
        socket_domain(proof) == Ok(rustix::net::AddressFamily::PACKET)
            && namespace_cookie(proof).is_ok_and(|cookie| cookie == namespace)
    };
    let (request, descriptors) = receive(peer)?;
    for (shelf, kept) in Shelf::ALL.into_iter().zip(shelves) {
        if request == shelf.deposit() && is_trusted(peer) {
            *kept = descriptors;
            return fds::send(peer, &DONE, &[]);
        }
        if request == shelf.fetch() && descriptors.iter().any(is_packet_socket) {
            return fds::send(peer, &DONE, &borrow(kept));
        }
    }
    Ok(())
}

fn ask(request: [u8; 2], with: &[BorrowedFd<'_>]) -> io::Result<Vec<OwnedFd>> {
    let keeper = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    keeper.set_write_timeout(Some(TIMEOUT))?;
    keeper.connect(&SockAddr::unix(ADDRESS)?)?;
    // Anybody can take an abstract address that is free.
    if !is_trusted(&keeper) {
        return Err(io::Error::other("another user's process has the guard's address"));
    }
    fds::send(&keeper, &request, with)?;
    match receive(&keeper)? {
        (DONE, maps) => Ok(maps),
        _ => Err(io::Error::other("it refused, or is of another release")),
    }
}

fn receive(socket: &Socket) -> io::Result<([u8; 2], Vec<OwnedFd>)> {
    let mut message = [0; 2];
    socket.set_read_timeout(Some(TIMEOUT))?;
    let (_, descriptors) = spiral_sys::uninterrupted(|| fds::receive(socket, &mut message))?;
    Ok((message, descriptors))
}

fn is_trusted(socket: &Socket) -> bool {
    socket_peercred(socket)
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
}

fn borrow(descriptors: &[OwnedFd]) -> Vec<BorrowedFd<'_>> {
    descriptors.iter().map(AsFd::as_fd).collect()
}
