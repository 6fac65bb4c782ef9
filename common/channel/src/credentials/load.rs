//! TLS 1.3 configurations in which each side demands the other's certificate.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier,
    WantsVersions,
};

use super::{AUTHORITY_CERT, Error, NODE_CERT, NODE_KEY, SERVER_CERT, SERVER_KEY};

pub fn for_node(dir: &Path) -> Result<Arc<ServerConfig>, Error> {
    let verifier = WebPkiClientVerifier::builder_with_provider(
        authority(dir)?.into(),
        default_provider().into(),
    )
    .build();
    let verifier =
        verifier.map_err(|error| Error::Load(dir.join(AUTHORITY_CERT), error.to_string()))?;
    let mut config = tls_1_3(ServerConfig::builder_with_provider(default_provider().into()))
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![pem(dir, NODE_CERT)?], pem::<PrivateKeyDer>(dir, NODE_KEY)?)
        .map_err(|error| Error::Mismatch(dir.into(), error))?;
    // Connections are few and long, so every one shows its certificate.
    config.send_tls13_tickets = 0;
    Ok(config.into())
}

pub fn for_server(dir: &Path) -> Result<Arc<ClientConfig>, Error> {
    let config = tls_1_3(ClientConfig::builder_with_provider(default_provider().into()))
        .with_root_certificates(authority(dir)?)
        .with_client_auth_cert(
            vec![pem(dir, SERVER_CERT)?],
            pem::<PrivateKeyDer>(dir, SERVER_KEY)?,
        );
    Ok(config.map_err(|error| Error::Mismatch(dir.into(), error))?.into())
}

fn tls_1_3<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> ConfigBuilder<S, WantsVerifier> {
    builder.with_protocol_versions(&[&rustls::version::TLS13]).expect("the provider has TLS 1.3")
}

fn authority(dir: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots
        .add(pem::<CertificateDer>(dir, AUTHORITY_CERT)?)
        .map_err(|error| Error::Mismatch(dir.into(), error))?;
    Ok(roots)
}

fn pem<T: PemObject>(dir: &Path, name: &str) -> Result<T, Error> {
    let path = dir.join(name);
    T::from_pem_file(&path).map_err(|error| Error::Load(path, error.to_string()))
}
