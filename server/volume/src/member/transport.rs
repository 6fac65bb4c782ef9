//! How attach reaches the nodes: by TLS in the product, and through a model in the simulation.

use std::io;

use futures_util::future::BoxFuture;
use nbd_proto::handshake::{Claim, Claimed};
use spiral_channel::{DialError, Dialer};
use spiral_config::RemoteExport;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Handle};

pub trait Transport: Send + Sync {
    /// Connects to an export's node, and claims the export. If the claim `evicts`, whoever else holds it loses it.
    fn dial<'a>(
        &'a self,
        export: &'a RemoteExport,
        claim: Claim,
        evicts: bool,
    ) -> BoxFuture<'a, Result<Connection, DialError>>;

    /// Starts the task that moves a member's bytes.
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A connection whose claim was granted, in NBD's transmission phase.
pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub claimed: Claimed,
    /// The node's certificate, which tells that node from others under any name.
    pub certificate: Vec<u8>,
    /// This ends if the node's key is revoked, and the connection must then end too.
    pub revoked: BoxFuture<'static, io::Error>,
}

impl Transport for Dialer {
    fn dial<'a>(
        &'a self,
        export: &'a RemoteExport,
        claim: Claim,
        evicts: bool,
    ) -> BoxFuture<'a, Result<Connection, DialError>> {
        Box::pin(async move {
            let (channel, claimed) = match evicts {
                true => self.evict(export, claim).await?,
                false => self.claim(export, claim).await?,
            };
            let certificate = channel.certificate().map(|own| own.to_vec()).unwrap_or_default();
            let revoked = Box::pin(self.until_revoked(&channel));
            Ok(Connection { stream: Box::new(channel), claimed, certificate, revoked })
        })
    }
}

/// Dials, and moves bytes, on threads of its own, so that the members' TLS uses several processors.
///
/// All else in attach stays on one thread, where nothing comes between two steps that await nothing. The simulation
/// runs it like that too.
pub struct Threaded {
    dialer: Dialer,
    runtime: Handle,
}

impl Threaded {
    /// The threads last as long as the process.
    pub fn start(dialer: Dialer, threads: usize) -> io::Result<Self> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("member")
            .enable_all()
            .build()?;
        Ok(Self { dialer, runtime: Box::leak(Box::new(runtime)).handle().clone() })
    }
}

impl Transport for Threaded {
    fn dial<'a>(
        &'a self,
        export: &'a RemoteExport,
        claim: Claim,
        evicts: bool,
    ) -> BoxFuture<'a, Result<Connection, DialError>> {
        let mut dial = Transport::dial(&self.dialer, export, claim, evicts);
        // A socket is watched by the runtime in which it was made.
        Box::pin(std::future::poll_fn(move |context| {
            let _entered = self.runtime.enter();
            dial.as_mut().poll(context)
        }))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.runtime.spawn(task);
    }
}
