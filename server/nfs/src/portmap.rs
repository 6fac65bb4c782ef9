//! The portmapper (RFC 1833, versions 2 to 4), for this server's own programs, and registration with rpcbind.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use bytes::Bytes;
use spiral_nfs_proto::names::program;
use spiral_nfs_proto::record::{Records, frame};
use spiral_nfs_proto::rpc::{self, Call, Message, Refusal};
use spiral_nfs_proto::v3::portmap::{DUMP, GETADDR, GETPORT, GETVERSADDR, NULL, SET, UNSET};
use tracing::warn;

use crate::xdr::{Reader, Writer};

pub const PORT: u16 = 111;

const NFS_PORT: u16 = 2049;
const RPCBIND_SOCKET: &str = "/run/rpcbind.sock";
const TCP: u32 = 6;
const UDP: u32 = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub program: u32,
    pub version: u32,
    pub is_udp: bool,
    /// Where it is served.
    pub address: SocketAddr,
}

/// `local` is the address that the call came to.
pub fn answer(
    mappings: &[Mapping],
    local: IpAddr,
    over_udp: bool,
    mut call: Call,
) -> Result<Writer, Refusal> {
    let input = &mut call.arguments;
    let mut out = Writer::default();
    let here = || {
        mappings.iter().filter(|mapping| {
            mapping.address.ip().is_unspecified() || mapping.address.ip() == local
        })
    };
    // For an unknown version, any other's port will do: the program then says which versions it has.
    let find = |program, version, is_udp, exact: bool| {
        let same = here().filter(|mapping| (mapping.program, mapping.is_udp) == (program, is_udp));
        let best = same.max_by_key(|mapping| mapping.version == version);
        best.filter(|mapping| !exact || mapping.version == version)
            .map(|mapping| mapping.address.port())
    };
    match (call.version, call.procedure) {
        (..2 | 5.., _) => return Err(Refusal::NoVersion(2, 4)),
        (_, NULL) => &mut out,
        (_, SET | UNSET) => out.bool(false),
        (2, GETPORT) => {
            let program = input.u32()?;
            let version = input.u32()?;
            let protocol = input.u32()?;
            let port = find(program, version, protocol == UDP, false)
                .filter(|_| matches!(protocol, TCP | UDP));
            out.u32(port.unwrap_or(0).into())
        }
        (2, DUMP) => {
            for mapping in here() {
                let protocol = if mapping.is_udp { UDP } else { TCP };
                out.bool(true)
                    .u32(mapping.program)
                    .u32(mapping.version)
                    .u32(protocol)
                    .u32(mapping.address.port().into());
            }
            out.bool(false)
        }
        (3 | 4, GETADDR) | (4, GETVERSADDR) => {
            let program = input.u32()?;
            let version = input.u32()?;
            let netid = input.bytes(64)?;
            let is_udp = if netid.is_empty() { over_udp } else { netid.starts_with(b"udp") };
            let port = find(program, version, is_udp, call.procedure == GETVERSADDR);
            out.bytes(port.map(|port| universal(local, port)).unwrap_or_default())
        }
        (_, DUMP) => mappings
            .iter()
            .flat_map(Mapping::per_family)
            .fold(&mut out, |out, mapping| mapping.encode(out.bool(true)))
            .bool(false),
        // That includes CALLIT, which would forward calls from forged addresses.
        _ => return Err(Refusal::NoProcedure),
    };
    Ok(out)
}

/// A question to another host's portmapper.
pub struct Query {
    pub program: u32,
    pub version: u32,
    pub is_udp: bool,
    pub is_ipv4: bool,
}

impl Query {
    /// Returns the procedure and its arguments. Every portmapper has version 2, but that knows no IPv6.
    pub fn encode(&self) -> ([u32; 3], Bytes) {
        let mut out = Writer::default();
        out.u32(self.program).u32(self.version);
        if self.is_ipv4 {
            out.u32(if self.is_udp { UDP } else { TCP }).u32(0);
            return ([program::PORTMAP, 2, GETPORT], out.into_bytes());
        }
        out.bytes(if self.is_udp { "udp6" } else { "tcp6" }).bytes("").bytes("");
        ([program::PORTMAP, 3, GETADDR], out.into_bytes())
    }

    pub fn port(&self, mut results: Reader) -> Option<u16> {
        if self.is_ipv4 {
            return results.u32().ok()?.try_into().ok().filter(|port| *port != 0);
        }
        let address = results.text().ok()?;
        let mut bytes = str::from_utf8(&address).ok()?.rsplit('.').map(|byte| byte.parse().ok());
        Some(u16::from_le_bytes([bytes.next()??, bytes.next()??]))
    }
}

/// Mappings that rpcbind holds for this server. Dropping it takes them back.
pub struct Registration(Vec<Mapping>);

impl Registration {
    pub fn new(mappings: &[Mapping]) -> io::Result<Self> {
        let mut registration = Self(Vec::new());
        let mut is_locking_taken = false;
        for mapping in mappings.iter().flat_map(Mapping::per_family) {
            // The kernel's lock manager and rpc.statd serve this host's own mounts, and must stay.
            if matches!(mapping.program, program::NLM | program::NSM) {
                match ask_rpcbind(SET, &mapping)? {
                    true => registration.0.push(mapping),
                    false => is_locking_taken = true,
                }
                continue;
            }
            // Since the usual port was free, an entry that is in the way is that of a server that died.
            let replace =
                || io::Result::Ok(ask_rpcbind(UNSET, &mapping)? && ask_rpcbind(SET, &mapping)?);
            if !(ask_rpcbind(SET, &mapping)? || mapping.address.port() == NFS_PORT && replace()?) {
                return Err(io::Error::other(format!(
                    "another server has program {}",
                    mapping.program
                )));
            }
            registration.0.push(mapping);
        }
        if is_locking_taken {
            warn!(
                "rpc.statd or the kernel's lock manager is registered with rpcbind, so NFSv3 clients cannot rely on locks; stop those, or mount with NFSv4 or nolock"
            );
        }
        Ok(registration)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // If rpcbind is gone, so are its entries.
        drop(self.0.iter().try_for_each(|mapping| ask_rpcbind(UNSET, mapping).map(drop)));
    }
}

impl Mapping {
    /// A listener on `[::]` takes IPv4 too.
    fn per_family(&self) -> Vec<Self> {
        let ipv4 = Self { address: (Ipv4Addr::UNSPECIFIED, self.address.port()).into(), ..*self };
        if self.address.ip() == Ipv6Addr::UNSPECIFIED { vec![ipv4, *self] } else { vec![*self] }
    }

    /// As an `rpcb`.
    fn encode<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        let netid = [
            if self.is_udp { "udp" } else { "tcp" },
            if self.address.is_ipv4() { "" } else { "6" },
        ]
        .concat();
        out.u32(self.program).u32(self.version).bytes(netid);
        out.bytes(universal(self.address.ip(), self.address.port())).bytes("superuser")
    }
}

fn universal(ip: IpAddr, port: u16) -> String {
    format!("{ip}.{}.{}", port >> 8, port & 0xFF)
}

fn ask_rpcbind(procedure: u32, mapping: &Mapping) -> io::Result<bool> {
    let mut call = rpc::call(1, [program::PORTMAP, 3, procedure], None);
    let mut socket = UnixStream::connect(RPCBIND_SOCKET)?;
    mapping.encode(&mut call);
    socket.set_read_timeout(Some(Duration::from_secs(3)))?;
    socket.write_all(&frame(call).into_bytes())?;
    let mut records = Records::new(256);
    let mut buffer = [0; 256];
    while let len @ 1.. = spiral_sys::uninterrupted(|| socket.read(&mut buffer))? {
        records.input().extend_from_slice(&buffer[..len]);
        match records.take().map(|record| record.map(Message::decode)) {
            Ok(None) => {}
            Ok(Some(Message::Reply(1, Some(mut results)))) => return Ok(results.bool() == Ok(true)),
            _ => break,
        }
    }
    Err(io::Error::other("rpcbind gave no proper answer"))
}
