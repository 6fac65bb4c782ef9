//! An application's socket, held only for the length of one request: a descriptor kept any longer
//! would hold back the application's FIN.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};

use nbd_proto::control::MARK;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use socket2::{Protocol, SockAddr, Socket, Type};
use spiral_datalink::{Sender, Tuple};
use spiral_sys::tcp::{self, Progress, Terms};

use super::foreign::Foreign;
use crate::engine::Markable;

pub struct ClientSocket {
    socket: Foreign<Socket>,
    pub id: FlowId,
    pub tuple: Tuple,
    pub sender: Sender,
}

impl ClientSocket {
    /// Takes only a connected TCP socket of this namespace, whose bytes go on the wire as written.
    pub fn inspect(fd: Foreign<OwnedFd>, namespace: u64) -> Result<Self, Reason> {
        let socket = fd.map(Socket::from);
        // A socket that its client has reset has no peer any more.
        match socket.peer_addr() {
            Ok(client) => Self::check(socket, &client, namespace).ok_or(Reason::UnsupportedSocket),
            Err(error) if error.kind() == io::ErrorKind::NotConnected && is_tcp(&socket) => {
                Err(Reason::Closed)
            }
            Err(_) => Err(Reason::UnsupportedSocket),
        }
    }

    pub fn is_marked(&self) -> bool {
        self.socket.mark().is_ok_and(|mark| mark == MARK)
    }

    /// A filter of the application's own stays. Without ours the flow only costs more, so a failure is passed over.
    pub fn offer_filter(&self, program: BorrowedFd<'_>) {
        drop(tcp::attach_first_filter(&*self.socket, program));
    }

    /// Gives the socket a filter that it must not be without.
    pub fn replace_filter(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        tcp::replace_filter(&*self.socket, program)
    }

    pub fn terms(&self) -> io::Result<Terms> {
        tcp::terms(&*self.socket)
    }

    fn check(socket: Foreign<Socket>, client: &SockAddr, namespace: u64) -> Option<Self> {
        let tuple = Tuple {
            server: canonical(socket.local_addr().ok()?.as_socket()?),
            client: canonical(client.as_socket()?),
        };
        let plain = is_tcp(&socket)
            && tcp::namespace_cookie(&*socket).ok()? == namespace
            && !tcp::has_upper_layer(&*socket).ok()?
            // Either would route the socket around the capture device.
            && socket.device().ok()?.is_none()
            && matches!(socket.mark().ok()?, 0 | MARK);
        let id = FlowId(socket.cookie().ok()?);
        let sender = sender(&socket, Protocol::TCP)?;
        plain.then_some(Self { socket, id, tuple, sender })
    }
}

impl Markable for ClientSocket {
    fn flow(&self) -> FlowId {
        self.id
    }

    fn progress(&self) -> Result<Progress, Reason> {
        tcp::progress(&*self.socket).map_err(|_| Reason::UnsupportedSocket)
    }

    fn set_marked(&self, marked: bool) -> Result<(), Reason> {
        self.socket.set_mark(if marked { MARK } else { 0 }).map_err(|_| Reason::CaptureDown)
    }
}

/// A bound UDP socket of this namespace, whose datagrams take the ordinary routes.
pub struct DatagramSocket {
    pub socket: Foreign<Socket>,
    pub cookie: u64,
    pub bound: SocketAddr,
    pub sender: Sender,
}

impl DatagramSocket {
    pub fn inspect(fd: Foreign<OwnedFd>, namespace: u64) -> Option<Self> {
        let socket = fd.map(Socket::from);
        let bound = canonical(socket.local_addr().ok()?.as_socket()?);
        let plain = socket.r#type().ok()? == Type::DGRAM
            && socket.protocol().ok()? == Some(Protocol::UDP)
            && tcp::namespace_cookie(&*socket).ok()? == namespace
            && socket.device().ok()?.is_none()
            && socket.mark().ok()? == 0
            && bound.port() != 0;
        let sender = sender(&socket, Protocol::UDP)?;
        let cookie = socket.cookie().ok()?;
        plain.then_some(Self { socket, cookie, bound, sender })
    }
}

fn is_tcp(socket: &Socket) -> bool {
    matches!((socket.r#type(), socket.protocol()), (Ok(Type::STREAM), Ok(Some(Protocol::TCP))))
}

fn sender(socket: &Socket, protocol: Protocol) -> Option<Sender> {
    let uid = rustix::fs::fstat(socket).ok()?.st_uid;
    Some(Sender { protocol: i32::from(protocol).try_into().ok()?, uid })
}

/// As in a packet's header: no IPv4-mapped form, flow label or scope.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
