//! Clients that read slowly enough for changes to meet them, and check each byte.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use socket2::{Socket, Type};
use spiral_lab::Stream;

use crate::nfs::rpc::{NFS, Rpc, packed};
use crate::nfs::v3::{READ3args, data};
use crate::support::*;

pub const LEN: u64 = 3 * MIB;
pub const PATTERN: Pattern = Pattern(1);
pub const MAX_WAIT: Duration = Duration::from_secs(10);

const STEP_BYTES: usize = 128 << 10;
const MAX_PAUSE_MILLIS: u64 = 20;
const READ_BYTES: u32 = 512 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Http,
    Https,
    Nfs,
    Shim,
}

#[derive(Debug)]
pub enum Fault {
    WrongByte(Protocol),
    Hang(Protocol, SocketAddr),
    Unforeseen(Protocol),
    /// With the sockets and the status.
    Left(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongByte(protocol) => write!(out, "{protocol:?} got a wrong byte"),
            Self::Hang(protocol, client) => {
                write!(out, "{protocol:?} on {client} waited for {MAX_WAIT:?}")
            }
            Self::Unforeseen(protocol) => {
                write!(out, "{protocol:?} was reset though nothing changed")
            }
            Self::Left(what) => write!(out, "a socket or a pin is left:\n{what}"),
        }
    }
}

impl Protocol {
    pub const ALL: [Self; 4] = [Self::Http, Self::Https, Self::Nfs, Self::Shim];

    /// Reads the file once or twice on one connection.
    pub fn transfer(self, bed: &Bed, random: &mut Rng) -> Result<End, Fault> {
        let family = usize::from(random.u32(..3) == 0);
        let address = match self {
            Self::Http => bed.http_addresses()[family],
            Self::Https => bed.https_addresses()[family],
            Self::Nfs => bed.nfs_addresses()[family],
            Self::Shim => crate::preload::address(bed),
        };
        let prepare = |socket: &Socket| {
            socket.set_recv_buffer_size(STEP_BYTES).unwrap();
            // This also bounds the wait for the handshake.
            socket.set_write_timeout(Some(MAX_WAIT)).unwrap();
        };
        let mut rpc = Rpc::connect(&bed.client, address, Type::STREAM, prepare);
        rpc.socket.set_read_timeout(Some(MAX_WAIT)).unwrap();
        let client = rpc.socket.local_addr().unwrap().as_socket().unwrap();
        let times = random.usize(1..=2);
        let stream = |tls| Stream::new(rpc.socket.try_clone().unwrap().into(), tls).unwrap();
        let tls = || bed.certificates.client(TLS13_AES_128_GCM_SHA256).unwrap().into();
        let result = match self {
            Self::Http => get(stream(None), "/vol0/file", times, random),
            Self::Https => get(stream(Some(tls())), "/vol0/file", times, random),
            Self::Shim => get(stream(None), "/file", times, random),
            Self::Nfs => read(&mut rpc, times, random),
        };
        match result.map_err(|error| error.kind()) {
            Ok(()) => Ok(End::Complete),
            Err(ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof) => {
                Ok(End::Broken)
            }
            // A TLS record that does not open is reported in the same way.
            Err(ErrorKind::InvalidData) => Err(Fault::WrongByte(self)),
            Err(ErrorKind::WouldBlock) => Err(Fault::Hang(self, client)),
            Err(kind) => panic!("{self:?}: {kind}"),
        }
    }
}

fn get(mut stream: Stream, target: &str, times: usize, random: &mut Rng) -> io::Result<()> {
    let mut buffer = vec![0; STEP_BYTES];
    for _ in 0..times {
        stream.write_all(format!("GET {target} HTTP/1.1\r\nHost: lab\r\n\r\n").as_bytes())?;
        stream.flush()?;
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            stream.read_exact(&mut buffer[..1])?;
            head.push(buffer[0]);
        }
        require(head.starts_with(b"HTTP/1.1 200 "))?;
        for offset in (0..LEN).step_by(STEP_BYTES) {
            // What came before a reset is checked too.
            let mut filled = 0;
            while filled < STEP_BYTES {
                let len @ 1.. = spiral_sys::uninterrupted(|| stream.read(&mut buffer[filled..]))?
                else {
                    return Err(ErrorKind::UnexpectedEof.into());
                };
                require(PATTERN.matches(offset + filled as u64, &buffer[filled..filled + len]))?;
                filled += len;
            }
            pause(random, 1);
        }
    }
    Ok(())
}

/// All the READs of the file are in flight at once.
fn read(rpc: &mut Rpc, times: usize, random: &mut Rng) -> io::Result<()> {
    let file = rpc.find("file");
    let offsets: Vec<u64> = (0..LEN).step_by(READ_BYTES as usize).collect();
    for _ in 0..times {
        let first_xid = rpc.xid + 1;
        for &offset in &offsets {
            let arguments = packed(&READ3args { file: file.clone(), offset, count: READ_BYTES });
            let message = rpc.message([NFS, 3, 6], &arguments);
            rpc.try_send(&message)?;
        }
        for _ in &offsets {
            let reply = rpc.receive()?;
            let offset = offsets[(reply.xid - first_xid) as usize];
            let (bytes, _) = data(&reply).unwrap();
            require(bytes.len() == READ_BYTES as usize && PATTERN.matches(offset, &bytes))?;
            pause(random, bytes.len() / STEP_BYTES);
        }
    }
    Ok(())
}

fn require(is_right: bool) -> io::Result<()> {
    if is_right { Ok(()) } else { Err(ErrorKind::InvalidData.into()) }
}

fn pause(random: &mut Rng, steps: usize) {
    std::thread::sleep(Duration::from_millis(random.u64(..MAX_PAUSE_MILLIS) * steps as u64));
}
