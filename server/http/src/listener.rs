//! Starts the server and accepts connections, up to their limit.

use std::sync::{Arc, Mutex};

use rustix::net::SendFlags;
use spiral_host::daemon::{self, Shutdown};
use spiral_host::{Config, UrlPath};
use spiral_objects::Store;
use spiral_sys::lock;
use spiral_tp::{Client, Connection, TlsAcceptor};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tracing::info;

use crate::access_log::AccessLog;
use crate::response::{Response, Status};
use crate::site::Site;
use crate::{Error, certificate, connection};

/// What all connections share.
pub struct Server {
    exports: Mutex<Exports>,
    pub config: spiral_host::Http,
    pub access_log: Option<AccessLog>,
    client: Option<Client>,
    slots: Arc<Semaphore>,
}

#[derive(Clone)]
pub struct Exports {
    /// Longest path first, so that the first match is the right one.
    pub(crate) files: Arc<[Arc<Site>]>,
    pub(crate) objects: Option<Arc<(UrlPath, Store)>>,
}

impl Server {
    pub fn exports(&self) -> Exports {
        lock(&self.exports).clone()
    }

    pub fn connection(&self, stream: TcpStream) -> Connection {
        Connection::new(stream, self.client.clone(), self.config.send_timeout.0)
    }
}

/// A server at work. Dropping it writes out the access log.
pub struct Running(Arc<Server>);

impl Running {
    /// Responses under way go on. The access log is opened anew, for a tool that has moved it.
    pub fn reload(&self, exports: Exports) {
        *lock(&self.0.exports) = exports;
        self.0.access_log.iter().for_each(AccessLog::reopen);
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
    shutdown: &Shutdown,
) -> Result<Running, Error> {
    spiral_sys::process::raise_descriptor_limit();
    if exports.files.is_empty() && exports.objects.is_none() {
        return Err(Error::NoExports);
    }
    let http = &config.http;
    let exports = Mutex::new(exports);
    let open_log = |path: &std::path::PathBuf| {
        AccessLog::open(path).map_err(|error| Error::AccessLog(path.clone(), error))
    };
    let access_log = http.access_log.as_ref().map(open_log).transpose()?;
    let listen =
        |address: &_| daemon::listen(*address).map_err(|error| Error::Listen(*address, error));
    let acceptor = certificate::acceptor(&config.https)?;
    let listeners = http
        .listen
        .iter()
        .chain(&config.https.addresses())
        .map(listen)
        .collect::<Result<Vec<_>, _>>()?;
    let addresses = listeners.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
    if addresses.is_empty() {
        return Err(Error::NoAddress);
    }
    let ports: Vec<u16> = addresses.iter().map(|address| address.port()).collect();
    let client = if http.third_party {
        Some(Client::start(config.control_socket(), &ports).await?)
    } else {
        None
    };
    let slots = Arc::new(Semaphore::new(http.max_connections.get().min(Semaphore::MAX_PERMITS)));
    let server = Arc::new(Server { exports, config: http.clone(), access_log, client, slots });
    for (index, (listener, address)) in listeners.into_iter().zip(addresses).enumerate() {
        let acceptor = acceptor.clone().filter(|_| index >= http.listen.len());
        info!("listening on {}://{address}", if acceptor.is_some() { "https" } else { "http" });
        tokio::spawn(accept(server.clone(), listener, acceptor, shutdown.clone()));
    }
    Ok(Running(server))
}

impl Exports {
    /// Those that are for HTTP. It may block.
    pub fn check(config: &Config) -> Result<Self, Error> {
        let mut exports: Vec<Arc<Site>> = Vec::new();
        for export in config.exports.iter().filter(|export| export.is_for_http()) {
            if exports.iter().any(|earlier| earlier.export.path == export.path) {
                return Err(Error::SamePath(export.path.segments().join("/")));
            }
            exports.push(Arc::new(Site::check(export, config)?));
        }
        exports.sort_by_key(|site| std::cmp::Reverse(site.export.path.segments().len()));
        let store = config.objects.is_for_http().then(|| Store::new(config)).transpose()?;
        Ok(Self {
            files: exports.into(),
            objects: store.map(|store| Arc::new((config.objects.http_path.clone(), store))),
        })
    }
}

async fn accept(
    server: Arc<Server>,
    listener: TcpListener,
    acceptor: Option<TlsAcceptor>,
    shutdown: Shutdown,
) {
    loop {
        let accepted = tokio::select! {
            biased;
            () = shutdown.requested() => return,
            accepted = listener.accept() => accepted,
        };
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                daemon::pause_after(error).await;
                continue;
            }
        };
        let Ok(slot) = server.slots.clone().try_acquire_owned() else {
            // One write that does not wait, so that a refusal holds nothing. Over TLS it would take a handshake.
            if acceptor.is_none() {
                let refusal =
                    Response::new(Status::UNAVAILABLE).with("Retry-After", 1).head(Some("close"));
                let _: Result<_, _> = rustix::net::send(&stream, &refusal, SendFlags::NOSIGNAL);
            }
            continue;
        };
        let server = server.clone();
        let shutdown = shutdown.clone();
        let peer = peer.ip().to_canonical();
        match acceptor.clone() {
            Some(acceptor) => tokio::spawn(async move {
                connection::serve_tls(&server, &acceptor, stream, peer, &shutdown).await;
                drop(slot);
            }),
            None => tokio::spawn(async move {
                connection::serve(&server, server.connection(stream), peer, &shutdown).await;
                drop(slot);
            }),
        };
    }
}
