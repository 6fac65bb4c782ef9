//! Starts the server and accepts connections, up to their limits.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use rustix::net::SendFlags;
use spiral_config::{Config, Export, Https};
use spiral_daemon::Shutdown;
use spiral_handover::ports::Ports;
use spiral_http_core::response::{Response, Status};
use spiral_run_dir::service::Certificate;
use spiral_sys::lock;
use spiral_tp::Client;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tracing::info;

use crate::access_log::AccessLog;
use crate::certificate::{self, Expiries};
use crate::clients::Clients;
use crate::exports::Exports;
use crate::fronts::Visitor;
use crate::server::Server;
use crate::urls::{self, Entrance};
use crate::{Error, connection};

/// How often uploads that have been given up are looked for, unless they expire sooner.
const MAX_EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);

struct Port {
    listener: TcpListener,
    entrance: Entrance,
}

/// A server at work. Dropping it writes out the access log.
pub struct Running(Arc<Server>);

impl Running {
    /// Responses under way go on. The access log is opened anew, for a tool that has moved it.
    pub fn reload(&self, exports: Exports) {
        exports.log_readers();
        *lock(&self.0.exports) = Arc::new(exports);
        self.reopen_log();
    }

    pub fn has_s3_port(&self) -> bool {
        self.0.s3_client.get().is_some()
    }

    /// Opens the ports for S3, if the server has none yet and the configuration asks for some.
    pub async fn open_s3_ports(
        &self,
        config: &Config,
        sockets: &Ports,
        shutdown: &Shutdown,
    ) -> Result<(), Error> {
        let server = &self.0;
        let wanted: Vec<_> =
            Entrance::all(config).into_iter().filter(|entrance| entrance.is_s3).collect();
        if self.has_s3_port() || wanted.is_empty() {
            return Ok(());
        }
        if server.acceptor.is_none() && wanted.iter().any(|entrance| entrance.has_tls) {
            return Err(Error::LateTls);
        }
        let ports = listen(wanted, sockets)?;
        drop(server.s3_client.set(register(config, &ports).await?));
        begin_accepting(server, ports, sockets, shutdown)
    }

    pub fn reopen_log(&self) {
        self.0.access_log.iter().for_each(AccessLog::reopen);
    }

    /// Says, before the shutdown signal, that a successor takes the new clients.
    pub fn retire(&self) {
        self.0.is_retired.store(true, Ordering::Relaxed);
    }

    /// Open connections carry on. It may block.
    pub fn reload_certificates(&self, config: &Https) {
        self.0
            .acceptor
            .iter()
            .for_each(|acceptor| certificate::reload(config, acceptor, &self.0.expiries));
    }

    pub fn certificates(&self) -> Vec<Certificate> {
        self.0.expiries.list()
    }

    /// Where clients find an export, given this host's `own` addresses.
    pub fn urls(&self, export: &Export, own: &[IpAddr]) -> Vec<String> {
        lock(&self.0.entrances)
            .iter()
            .filter_map(|entrance| urls::of(export, entrance, own))
            .collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.access_log.iter().for_each(AccessLog::finish);
    }
}

/// Serves the exports until the shutdown signal.
pub async fn start(
    config: &Config,
    exports: Exports,
    sockets: &Ports,
    shutdown: &Shutdown,
) -> Result<Running, Error> {
    spiral_sys::process::raise_descriptor_limit();
    if exports.is_empty() {
        return Err(Error::NoExports);
    }
    let http = &config.http;
    let open_log = |path: &std::path::PathBuf| {
        AccessLog::open(path).map_err(|error| Error::AccessLog(path.clone(), error))
    };
    let access_log = http.access_log.as_ref().map(open_log).transpose()?;
    let expiries = Expiries::default();
    let acceptor = certificate::acceptor(&config.https, needs_tls(config), &expiries)?;
    let ports = listen(Entrance::all(config), sockets)?;
    let client = register(config, &ports).await?;
    exports.log_readers();
    let https = ports.iter().find(|port| port.entrance.has_tls && !port.entrance.is_s3);
    let has_s3_port = ports.iter().any(|port| port.entrance.is_s3);
    let server = Arc::new(Server {
        expiries,
        entrances: Mutex::default(),
        exports: Mutex::new(Arc::new(exports)),
        config: http.clone(),
        access_log,
        acceptor,
        https_port: https.map(|port| port.entrance.address.port()),
        s3_client: if has_s3_port { client.clone().into() } else { OnceLock::new() },
        client,
        slots: Arc::new(Semaphore::new(http.max_connections.get().min(Semaphore::MAX_PERMITS))),
        clients: Clients::default(),
        is_retired: AtomicBool::new(false),
    });
    begin_accepting(&server, ports, sockets, shutdown)?;
    tokio::spawn(expire_uploads(Arc::downgrade(&server)));
    Ok(Running(server))
}

async fn expire_uploads(server: Weak<Server>) {
    while let Some(exports) = server.upgrade().map(|server| server.exports()) {
        let interval = exports.buckets.upload_expiry().min(MAX_EXPIRY_INTERVAL);
        drop(tokio::task::spawn_blocking(move || exports.buckets.expire_uploads()).await);
        tokio::time::sleep(interval).await;
    }
}

/// Tells the redirector of the ports, unless nothing is to go third-party.
async fn register(config: &Config, ports: &[Port]) -> Result<Option<Client>, Error> {
    if !config.http.third_party {
        return Ok(None);
    }
    let numbers: Vec<u16> = ports.iter().map(|port| port.entrance.address.port()).collect();
    Ok(Some(Client::start(config.control_socket(), &numbers).await?))
}

fn begin_accepting(
    server: &Arc<Server>,
    ports: Vec<Port>,
    sockets: &Ports,
    shutdown: &Shutdown,
) -> Result<(), Error> {
    for port in &ports {
        sockets.keep(&port.listener)?;
    }
    let mut entrances = lock(&server.entrances);
    entrances.extend(ports.iter().map(|port| port.entrance));
    entrances.dedup_by_key(|entrance| (entrance.is_s3, entrance.has_tls));
    for port in ports {
        let purpose = if port.entrance.is_s3 { "for S3 " } else { "" };
        let scheme = port.entrance.scheme();
        info!("listening {purpose}on {scheme}://{}", port.entrance.address);
        tokio::spawn(accept(server.clone(), port, shutdown.clone()));
    }
    Ok(())
}

/// Finds what would keep [`start`] from serving, but for its ports and its log. It changes nothing, and may block.
pub fn check(config: &Config) -> Result<(), Error> {
    if Exports::check(config)?.is_empty() {
        return Err(Error::NoExports);
    }
    certificate::acceptor(&config.https, needs_tls(config), &Expiries::default())?;
    if addresses(config).is_empty() { Err(Error::NoAddress) } else { Ok(()) }
}

/// All that it would listen on.
pub fn addresses(config: &Config) -> Vec<SocketAddr> {
    Entrance::all(config).iter().map(|entrance| entrance.address).collect()
}

fn needs_tls(config: &Config) -> bool {
    Entrance::all(config).iter().any(|entrance| entrance.has_tls)
}

fn listen(entrances: Vec<Entrance>, sockets: &Ports) -> Result<Vec<Port>, Error> {
    let mut ports = Vec::new();
    for entrance @ Entrance { address, .. } in entrances {
        let listener = sockets.listen(address).map_err(|error| Error::Listen(address, error))?;
        let entrance = Entrance { address: listener.local_addr()?, ..entrance };
        ports.push(Port { listener, entrance });
    }
    if ports.is_empty() { Err(Error::NoAddress) } else { Ok(ports) }
}

async fn accept(server: Arc<Server>, port: Port, shutdown: Shutdown) {
    let Port { listener, entrance: Entrance { is_s3, has_tls, .. } } = port;
    loop {
        let accepted = tokio::select! {
            biased;
            () = shutdown.requested() => return,
            accepted = listener.accept() => accepted,
        };
        let (stream, peer, peer_port) = match accepted {
            Ok((stream, peer)) => (stream, peer.ip().to_canonical(), peer.port()),
            Err(error) => {
                spiral_daemon::pause_after(error).await;
                continue;
            }
        };
        let slot = server.slots.clone().try_acquire_owned();
        let seat = server.clients.admit(peer, &stream, &server.exports().limits);
        let (slot, seat) = match (slot, seat) {
            (Ok(slot), Some(seat)) => (slot, seat),
            // Over TLS a refusal would take a handshake.
            _ if has_tls => continue,
            (slot, _) => {
                // S3's clients back off on 503 alone.
                let is_its_own_fault = slot.is_ok() && !is_s3;
                turn_away(
                    &stream,
                    if is_its_own_fault { Status::TOO_MANY_REQUESTS } else { Status::UNAVAILABLE },
                );
                continue;
            }
        };
        let server = server.clone();
        let shutdown = shutdown.clone();
        let visitor = Visitor { peer, peer_port, is_s3, has_tls, https_port: server.https_port };
        match server.acceptor.clone().filter(|_| has_tls) {
            Some(acceptor) => tokio::spawn(async move {
                connection::serve_tls(&server, &acceptor, stream, visitor, &seat, &shutdown).await;
                drop(slot);
            }),
            None => tokio::spawn(async move {
                connection::serve(
                    &server,
                    server.connection(stream, is_s3),
                    visitor,
                    &seat,
                    &shutdown,
                )
                .await;
                drop(slot);
            }),
        };
    }
}

/// One write that does not wait, so that a refusal holds nothing.
fn turn_away(stream: &TcpStream, status: Status) {
    let refusal = Response::new(status).with("Retry-After", 1).head(Some("close"));
    let _: Result<_, _> = rustix::net::send(stream, &refusal, SendFlags::NOSIGNAL);
}
