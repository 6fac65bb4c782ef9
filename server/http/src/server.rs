//! What the listener and all its connections share.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use spiral_sys::lock;
use spiral_tp::{Client, Connection, TlsAcceptor};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::access_log::AccessLog;
use crate::certificate::Expiries;
use crate::clients::Clients;
use crate::exports::Exports;
use crate::urls::Entrance;

pub struct Server {
    pub exports: Mutex<Arc<Exports>>,
    pub config: spiral_config::Http,
    pub access_log: Option<AccessLog>,
    pub acceptor: Option<TlsAcceptor>,
    pub expiries: Expiries,
    /// The first address of each kind.
    pub entrances: Vec<Entrance>,
    pub https_port: Option<u16>,
    pub has_s3_port: bool,
    pub client: Option<Client>,
    pub slots: Arc<Semaphore>,
    pub clients: Clients,
    pub is_retired: AtomicBool,
}

impl Server {
    pub fn exports(&self) -> Arc<Exports> {
        lock(&self.exports).clone()
    }

    /// Whether a successor takes the new clients.
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Ordering::Relaxed)
    }

    pub fn connection(&self, stream: TcpStream) -> Connection {
        Connection::new(stream, self.client.clone(), self.config.send_timeout.0)
    }
}
