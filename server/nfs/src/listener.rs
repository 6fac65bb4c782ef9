//! Starts the server: its sockets, its link to the redirector, and the portmapper.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::net::SocketType;
use spiral_config::{Config, Export};
use spiral_daemon::Shutdown;
use spiral_handover::ports::Ports;
use spiral_host::addresses;
use spiral_nfs_proto::names::program;
use spiral_nfs_proto::v3::{nlm, nsm};
use spiral_run_dir::service::NfsClient;
use spiral_tp::Client;
use tokio::net::TcpListener;
use tracing::{info, warn};

use crate::error::Error;
use crate::fs::{Exports, Fs};
use crate::portmap::{self, Mapping, Registration};
use crate::server::Server;
use crate::transport::{DatagramSocket, tcp, udp};

/// A server at work. Dropping it takes its entries out of rpcbind.
pub struct Running {
    server: Arc<Server>,
    /// The first that it listens on.
    address: SocketAddr,
    _registration: Option<Registration>,
}

impl Running {
    /// It may block.
    pub fn check(&self, config: &Config) -> Result<Exports, Error> {
        self.server.fs.check_exports(config)
    }

    pub fn reload(&self, exports: Exports) {
        self.server.fs.set_exports(exports);
    }

    /// Some of the clients that were heard lately, and how many there are.
    pub fn clients(&self) -> (Vec<NfsClient>, usize) {
        self.server.census.clients()
    }

    /// Where clients find an export, given this host's `own` addresses.
    pub fn url(&self, export: &Export, own: &[IpAddr]) -> String {
        let address = addresses::reachable(self.address, own).to_string();
        format!("nfs://{}{}", address.strip_suffix(":2049").unwrap_or(&address), export.path)
    }
}

struct Sockets {
    address: SocketAddr,
    tcp: TcpListener,
    udp: Option<DatagramSocket>,
}

/// Finds what would keep [`start`] from serving, but for its ports and its state directory. It changes nothing, and may block.
pub fn check(config: &Config) -> Result<(), Error> {
    Fs::check(config)?;
    if config.nfs.listen.is_empty() { Err(Error::NoAddress) } else { Ok(()) }
}

/// Serves the exports that have NFS rules, until the shutdown signal. It may block.
pub async fn start(config: &Config, ports: &Ports, shutdown: &Shutdown) -> Result<Running, Error> {
    let nfs = &config.nfs;
    let server = Server::open(config)?;
    let bind = |address: &SocketAddr| {
        Sockets::bind(ports, *address, nfs.udp)
            .map(|sockets| sockets.with_udp_for_locks(ports))
            .map_err(|error| Error::Listen(*address, error))
    };
    let own = nfs.listen.iter().map(bind).collect::<Result<Vec<_>, _>>()?;
    if own.is_empty() {
        return Err(Error::NoAddress);
    }
    let address = own[0].address;
    let numbers: Vec<u16> = own.iter().map(|sockets| sockets.address.port()).collect();
    let client = if nfs.third_party {
        Some(Client::start(config.control_socket(), &numbers).await?)
    } else {
        None
    };

    let mut mappings: Vec<_> = own
        .iter()
        .flat_map(|sockets| {
            sockets.mappings(&[(program::NFS, 3), (program::NFS, 4), (program::MOUNT, 3)])
        })
        .filter(|mapping| nfs.udp || !mapping.is_udp)
        .collect();
    let locking = [(program::NLM, nlm::VERSION), (program::NSM, nsm::VERSION)];
    mappings.extend(own.iter().flat_map(|sockets| sockets.mappings(&locking)));
    let (portmappers, registration) =
        if nfs.portmapper { advertise(ports, &own, &mappings) } else { Default::default() };
    mappings.extend(portmappers.iter().flat_map(|sockets| {
        sockets.mappings(&[2, 3, 4].map(|version| (program::PORTMAP, version)))
    }));

    for sockets in portmappers.iter().chain(&own) {
        sockets.keep(ports)?;
    }

    let server = Arc::new(server.with(client, mappings));
    let slots = Arc::new(tcp::Slots::new(nfs.max_connections.get()));
    tokio::spawn(server.v4.clone().keep_time());
    tokio::spawn(server.nlm.clone().keep_granting());
    tokio::spawn(server.nlm.clone().announce_restart());
    tokio::spawn(tidy_objects(server.clone()));
    for (all, is_portmapper) in [(portmappers, true), (own, false)] {
        for sockets in all {
            info!(
                "listening on {}://{}",
                if is_portmapper { "portmap" } else { "nfs" },
                sockets.address
            );
            tokio::spawn(tcp::accept(
                server.clone(),
                sockets.tcp,
                slots.clone(),
                is_portmapper,
                shutdown.clone(),
            ));
            sockets.udp.map(|socket| {
                tokio::spawn(udp::serve(server.clone(), socket, is_portmapper, shutdown.clone()))
            });
        }
    }
    Ok(Running { server, address, _registration: registration })
}

async fn tidy_objects(server: Arc<Server>) {
    loop {
        let fs = server.fs.clone();
        let tidy = move || fs.objects().map(|objects| objects.store.tidy());
        if let Some(Err(error)) = server.lanes.objects(&server.fs).threads.run(tidy).await {
            warn!("cannot tidy the object store: {error}");
        }
        tokio::time::sleep(std::time::Duration::from_secs(3600)).await;
    }
}

/// Takes the portmapper's port or, if rpcbind has that, registers there. Clients can do without either.
fn advertise(
    ports: &Ports,
    own: &[Sockets],
    mappings: &[Mapping],
) -> (Vec<Sockets>, Option<Registration>) {
    let ips: std::collections::BTreeSet<_> =
        own.iter().map(|sockets| sockets.address.ip()).collect();
    let error = match ips
        .into_iter()
        .map(|ip| Sockets::bind(ports, (ip, portmap::PORT).into(), true))
        .collect()
    {
        Ok(portmappers) => return (portmappers, None),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            match Registration::new(mappings) {
                Ok(registration) => {
                    info!("registered with rpcbind");
                    return (Vec::new(), Some(registration));
                }
                Err(error) => {
                    format!("port 111 is taken, and registering with rpcbind failed: {error}")
                }
            }
        }
        Err(error) => format!("cannot listen on port 111: {error}"),
    };
    let port = own[0].address.port();
    warn!("{error}; NFSv3 clients must mount with port={port},mountport={port},mountproto=tcp");
    Default::default()
}

fn bind_udp(ports: &Ports, address: SocketAddr) -> io::Result<DatagramSocket> {
    DatagramSocket::new(ports.get(SocketType::DGRAM, address, || open_udp(address))?)
}

/// For a moment the redirector may still hold the socket of a server that was killed.
fn open_udp(address: SocketAddr) -> io::Result<OwnedFd> {
    for _ in 0..20 {
        match DatagramSocket::bind(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                std::thread::sleep(std::time::Duration::from_millis(100))
            }
            bound => return bound,
        }
    }
    DatagramSocket::bind(address)
}

impl Sockets {
    fn bind(ports: &Ports, address: SocketAddr, udp: bool) -> io::Result<Self> {
        let tcp = ports.listen(address)?;
        let address = tcp.local_addr()?;
        Ok(Self { address, tcp, udp: udp.then(|| bind_udp(ports, address)).transpose()? })
    }

    /// A client tells of its restart over UDP, also if it has mounted over TCP.
    fn with_udp_for_locks(mut self, ports: &Ports) -> Self {
        let address = self.address;
        let complain = |error: &io::Error| {
            warn!(
                "cannot listen on {address} over UDP: {error}; NFSv3 locks may outlast their client's restart"
            )
        };
        self.udp = self.udp.or_else(|| bind_udp(ports, address).inspect_err(complain).ok());
        self
    }

    fn keep(&self, ports: &Ports) -> io::Result<()> {
        ports.keep(&self.tcp)?;
        self.udp.as_ref().map_or(Ok(()), |udp| ports.keep(udp))
    }

    fn mappings(&self, programs: &[(u32, u32)]) -> Vec<Mapping> {
        let all = programs.iter().flat_map(|&(program, version)| {
            [false, true].map(|is_udp| Mapping { program, version, is_udp, address: self.address })
        });
        all.filter(|mapping| {
            !mapping.is_udp
                || self.udp.is_some() && (mapping.program, mapping.version) != (program::NFS, 4)
        })
        .collect()
    }
}
