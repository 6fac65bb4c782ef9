//! An RPC client over TCP or UDP. `nfs3_types` encodes and decodes all that it sends and receives.

use std::io::{Read, Write};
use std::net::SocketAddr;

use nfs3_types::rpc::{
    accept_stat_data, auth_unix, call_body, msg_body, opaque_auth, reply_body, rpc_msg,
};
use nfs3_types::xdr_codec::{Opaque, Pack, Unpack};
use socket2::{Domain, Socket, Type};
use spiral_lab::Host;

use crate::support::*;

pub const PORTMAP: u32 = 100_000;
pub const NFS: u32 = 100_003;
pub const MOUNT: u32 = 100_005;
pub const NLM: u32 = 100_021;
pub const NSM: u32 = 100_024;

pub struct Rpc {
    pub socket: Socket,
    /// Of the latest call.
    pub xid: u32,
    /// A uid, a gid and further groups; `None` is `AUTH_NONE`.
    pub user: Option<(u32, u32, Vec<u32>)>,
    is_udp: bool,
}

pub struct Reply {
    pub xid: u32,
    pub body: reply_body<'static>,
    pub results: Vec<u8>,
}

impl Rpc {
    pub fn tcp(bed: &Bed) -> Self {
        Self::connect(&bed.client, bed.nfs_addresses()[0], Type::STREAM, |_| {})
    }

    pub fn udp(bed: &Bed) -> Self {
        Self::connect(&bed.client, bed.nfs_addresses()[0], Type::DGRAM, |_| {})
    }

    pub fn connect(
        host: &Host,
        address: SocketAddr,
        kind: Type,
        prepare: impl FnOnce(&Socket),
    ) -> Self {
        let socket =
            host.enter(|| Socket::new(Domain::for_address(address), kind, None)).unwrap().unwrap();
        prepare(&socket);
        socket.connect(&address.into()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { socket, xid: 0, user: Some((0, 0, Vec::new())), is_udp: kind == Type::DGRAM }
    }

    /// A call with the next xid.
    pub fn message(&mut self, [prog, vers, proc]: [u32; 3], arguments: &[u8]) -> Vec<u8> {
        self.xid += 1;
        let cred = self.user.clone().map_or_else(opaque_auth::default, |(uid, gid, gids)| {
            opaque_auth::auth_unix(&auth_unix {
                stamp: 0,
                machinename: Opaque::borrowed(b"test"),
                uid,
                gid,
                gids,
            })
        });
        let body = msg_body::CALL(call_body {
            rpcvers: 2,
            prog,
            vers,
            proc,
            cred,
            verf: opaque_auth::default(),
        });
        [&packed(&rpc_msg { xid: self.xid, body }), arguments].concat()
    }

    /// As it goes on the wire.
    pub fn framed(&self, message: &[u8]) -> Vec<u8> {
        let mark = (1 << 31 | u32::try_from(message.len()).unwrap()).to_be_bytes();
        [if self.is_udp { &[][..] } else { &mark }, message].concat()
    }

    pub fn try_send(&self, message: &[u8]) -> std::io::Result<()> {
        (&self.socket).write_all(&self.framed(message))
    }

    pub fn send(&self, message: &[u8]) {
        self.try_send(message).unwrap();
    }

    pub fn receive_message(&self) -> std::io::Result<Vec<u8>> {
        if self.is_udp {
            let mut datagram = vec![0; 1 << 16];
            return spiral_sys::uninterrupted(|| (&self.socket).read(&mut datagram))
                .map(|len| datagram[..len].to_vec());
        }
        let mut mark = [0; 4];
        (&self.socket).read_exact(&mut mark)?;
        let mut record = vec![0; (u32::from_be_bytes(mark) ^ 1 << 31) as usize];
        (&self.socket).read_exact(&mut record).map(|()| record)
    }

    pub fn receive(&self) -> std::io::Result<Reply> {
        let mut message = self.receive_message()?;
        let (rpc_msg { xid, body: msg_body::REPLY(body) }, len) =
            rpc_msg::unpack(&mut &message[..]).unwrap()
        else {
            panic!("the server sent a call");
        };
        Ok(Reply { xid, body, results: message.split_off(len) })
    }

    pub fn exchange(&mut self, procedure: [u32; 3], arguments: &[u8]) -> Reply {
        let message = self.message(procedure, arguments);
        self.send(&message);
        let reply = self.receive().unwrap();
        assert_eq!(reply.xid, self.xid);
        reply
    }

    #[track_caller]
    pub fn call<R: Unpack>(&mut self, procedure: [u32; 3], arguments: &impl Pack) -> R {
        self.exchange(procedure, &packed(arguments)).decode()
    }

    /// Whether the server has ended the connection, with nothing more sent.
    pub fn is_closed(&self) -> bool {
        self.receive_message().is_err_and(|error| error.kind() != std::io::ErrorKind::WouldBlock)
    }
}

impl Reply {
    /// How the call fared, in the words of RFC 5531.
    pub fn outcome(&self) -> String {
        match &self.body {
            reply_body::MSG_ACCEPTED(accepted) => format!("{:?}", accepted.reply_data),
            reply_body::MSG_DENIED(rejected) => format!("{rejected:?}"),
        }
    }

    /// No byte may be left over.
    #[track_caller]
    pub fn decode<R: Unpack>(&self) -> R {
        assert!(
            matches!(&self.body, reply_body::MSG_ACCEPTED(accepted) if matches!(accepted.reply_data, accept_stat_data::SUCCESS)),
            "{}",
            self.outcome()
        );
        let mut rest = &self.results[..];
        let (results, _) = R::unpack(&mut rest).unwrap();
        assert_eq!(rest, [0u8; 0]);
        results
    }
}

pub fn packed(value: &impl Pack) -> Vec<u8> {
    let mut bytes = Vec::new();
    value.pack(&mut bytes).unwrap();
    bytes
}
