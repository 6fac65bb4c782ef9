//! The node's side of a join.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{CertificateParams, KeyPair};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use spiral_config::{ExportName, NodeAddress};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::wire::{self, Answer, Application};
use crate::{Error, Token};

/// For each of the token's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// A node's new credentials, in PEM.
pub struct Joined {
    /// Where the server will dial it.
    pub address: String,
    pub authority: String,
    pub key: String,
    pub certificate: String,
}

/// Trusts exactly the certificate that a token names.
struct Pinned {
    token: Token,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Makes a key, and has the token's registrar sign it. `port` is the agent's.
pub async fn join(token: &Token, port: u16, disks: &[ExportName]) -> Result<Joined, Error> {
    let key = KeyPair::generate()?;
    let application = Application {
        secret: hex::encode(token.secret),
        signing_request: CertificateParams::default().serialize_request(&key)?.pem()?,
        port,
        disks: disks.iter().map(|name| name.as_str().into()).collect(),
    };
    let mut channel = connect(token).await?;
    let exchange = async {
        wire::send(&mut channel, &application).await?;
        wire::receive(&mut channel).await
    };
    match timeout(wire::TIMEOUT, exchange)
        .await
        .map_err(io::Error::from)
        .flatten()
        .map_err(Error::Unanswered)?
    {
        Answer::Accepted { address, certificate, authority } => {
            Ok(Joined { address, authority, key: key.serialize_pem(), certificate })
        }
        Answer::Refused(why) => Err(Error::Refused(why)),
    }
}

async fn connect(token: &Token) -> Result<TlsStream<TcpStream>, Error> {
    let provider = default_provider();
    let pinned =
        Pinned { token: token.clone(), algorithms: provider.signature_verification_algorithms };
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(pinned))
        .with_no_client_auth();
    config.alpn_protocols = vec![wire::PROTOCOL.into()];
    let connector = TlsConnector::from(Arc::new(config));
    let mut failures = Vec::new();
    let mut impostor = None;
    for address @ NodeAddress { host, port } in &token.addresses {
        let attempt = async {
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            connector.connect(name, TcpStream::connect((host.as_str(), *port)).await?).await
        };
        match timeout(CONNECT_TIMEOUT, attempt)
            .await
            .map_err(io::Error::from)
            .flatten()
            .map_err(io::Error::downcast)
        {
            Ok(channel) => return Ok(channel),
            Err(Ok(rustls::Error::InvalidCertificate(_))) => impostor = Some(address),
            Err(Ok(error)) => failures.push(format!("{address} ({error})")),
            Err(Err(error)) => failures.push(format!("{address} ({error})")),
        }
    }
    Err(impostor.map_or_else(
        || Error::Unreachable(failures.join(" or ")),
        |address| Error::Impostor(address.to_string()),
    ))
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.token.names(certificate) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    /// Every node has the authority's certificate, so only this signature proves anything.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// It leaves the secret out.
impl std::fmt::Debug for Pinned {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&hex::encode(self.token.authority))
    }
}
