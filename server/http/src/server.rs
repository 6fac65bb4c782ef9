//! What the listener and all its connections share.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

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
    pub entrances: Mutex<Vec<Entrance>>,
    pub https_port: Option<u16>,
    pub client: Option<Client>,
    /// The one that has registered S3's ports, once there are any. They may be opened later than the others.
    pub s3_client: OnceLock<Option<Client>>,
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

    pub fn connection(&self, stream: TcpStream, is_s3: bool) -> Connection {
        let client = self.s3_client.get().filter(|_| is_s3).unwrap_or(&self.client);
        let mut connection = Connection::new(stream, client.clone(), self.config.send_timeout.0);
        connection.allow_loans();
        connection
    }
}
