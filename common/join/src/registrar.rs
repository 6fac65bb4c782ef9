//! The server's side of a join. It is a process of its own, since nothing else needs the authority's key.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::CertificateSigningRequestParams;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use spiral_channel::credentials::{Authority, KeyId};
use spiral_config::{ExportName, NodeAddress};
use spiral_daemon::StopSignals;
use spiral_daemon::logging::RateLimit;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, info, warn};

use crate::wire::{self, Answer, Application};
use crate::{Error, Roster};

const MAX_CONNECTIONS: usize = 64;

pub struct Registrar {
    dir: PathBuf,
    authority: Authority,
    acceptor: TlsAcceptor,
}

impl Registrar {
    /// `dir` is the authority's folder.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let (certificate, key) = Authority::identity(dir)?;
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key)?;
        config.alpn_protocols = vec![wire::PROTOCOL.into()];
        config.send_tls13_tickets = 0;
        Roster::open(dir)?;
        Ok(Self {
            dir: dir.into(),
            authority: Authority::open(dir)?,
            acceptor: Arc::new(config).into(),
        })
    }

    /// Serves until SIGINT or SIGTERM.
    pub fn run(config: &spiral_config::Registrar) -> Result<(), Error> {
        let registrar = Self::open(&config.authority)?;
        spiral_daemon::start();
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut stop = StopSignals::new()?;
            let listener = spiral_daemon::listen(config.listen)
                .map_err(|error| Error::Listen(config.listen, error))?;
            info!("listening on {}", listener.local_addr()?);
            spiral_daemon::notify_ready();
            tokio::spawn(registrar.accept(listener));
            stop.next().await;
            Ok(())
        })
    }

    pub(crate) async fn accept(self, listener: TcpListener) {
        let registrar = Arc::new(self);
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok((stream, peer)) => (stream, peer.ip().to_canonical()),
                Err(error) => {
                    spiral_daemon::pause_after(error).await;
                    continue;
                }
            };
            let Ok(slot) = slots.clone().try_acquire_owned() else { continue };
            let serving = registrar.clone().serve(stream, peer);
            tokio::spawn(async move {
                if let Err(error) =
                    timeout(wire::TIMEOUT, serving).await.map_err(io::Error::from).flatten()
                {
                    debug!("{peer}: {error}");
                }
                drop(slot);
            });
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, peer: IpAddr) -> io::Result<()> {
        static LOG: RateLimit = RateLimit::new();
        let mut stream = self.acceptor.accept(stream).await?;
        let application = wire::receive(&mut stream).await?;
        let answer = tokio::task::spawn_blocking(move || self.decide(application, peer)).await?;
        let answer = answer.unwrap_or_else(|why| {
            LOG.run(|| warn!("{peer} may not join: {why}"));
            Answer::Refused(why)
        });
        wire::send(&mut stream, &answer).await
    }

    /// The token is used up on the disk before the node gets its certificate. It may block.
    fn decide(&self, application: Application, peer: IpAddr) -> Result<Answer, String> {
        let Application { secret, signing_request, port, disks } = application;
        let mut roster = Roster::open(&self.dir).map_err(|error| error.to_string())?;
        let seen = NodeAddress { host: peer.to_string(), port };
        let address = roster.redeem(&hex::decode(secret).unwrap_or_default(), seen)?;
        if port == 0 || disks.iter().any(|disk| disk.parse::<ExportName>().is_err()) {
            return Err("the agent's port, or a disk's name, is not valid".into());
        }
        let request = CertificateSigningRequestParams::from_pem(&signing_request)
            .map_err(|error| format!("the signing request is not valid: {error}"))?;
        let certificate = self
            .authority
            .sign_node(std::slice::from_ref(&address.host), &request.public_key)
            .map_err(|error| error.to_string())?;
        roster.enrol(
            &address,
            disks,
            &KeyId::of_pem(&certificate).ok_or("the key is of an unknown kind")?,
        );
        roster.save().map_err(|error| error.to_string())?;
        info!("{address} has joined");
        Ok(Answer::Accepted {
            address: address.to_string(),
            certificate,
            authority: self.authority.certificate.clone(),
        })
    }
}
