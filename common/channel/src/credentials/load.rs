//! TLS 1.3 configurations in which each side demands the other's certificate.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use nix::unistd::{Uid, User};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    CipherSuite, ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig,
    WantsVerifier, WantsVersions,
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
    config.enable_secret_extraction = true;
    Ok(config.into())
}

pub fn for_server(dir: &Path) -> Result<Arc<ClientConfig>, Error> {
    let mut provider = default_provider();
    // The client's order decides, and this cipher takes the least time.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    let config = tls_1_3(ClientConfig::builder_with_provider(provider.into()))
        .with_root_certificates(authority(dir)?)
        .with_client_auth_cert(
            vec![pem(dir, SERVER_CERT)?],
            pem::<PrivateKeyDer>(dir, SERVER_KEY)?,
        );
    let mut config = config.map_err(|error| Error::Mismatch(dir.into(), error))?;
    config.enable_secret_extraction = true;
    Ok(config.into())
}

fn tls_1_3<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> ConfigBuilder<S, WantsVerifier> {
    builder.with_protocol_versions(&[&rustls::version::TLS13]).expect("the provider has TLS 1.3")
}

fn authority(dir: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots.add(authority_of(dir)?).map_err(|error| Error::Mismatch(dir.into(), error))?;
    Ok(roots)
}

/// The certificate of the authority that a host's folder trusts.
pub fn authority_of(dir: &Path) -> Result<CertificateDer<'static>, Error> {
    pem(dir, AUTHORITY_CERT)
}

pub(super) fn pem<T: PemObject>(dir: &Path, name: &str) -> Result<T, Error> {
    let text = read(dir, name)?;
    T::from_pem_slice(text.as_bytes())
        .map_err(|error| Error::Load(dir.join(name), error.to_string()))
}

pub(super) fn read(dir: &Path, name: &str) -> Result<String, Error> {
    let path = dir.join(name);
    std::fs::read_to_string(&path).map_err(|error| {
        // If the folder is in the way, the file's own owner cannot be seen.
        let obstacle = path.ancestors().find_map(|place| Some((place, place.metadata().ok()?)));
        match obstacle.filter(|_| error.kind() == std::io::ErrorKind::PermissionDenied) {
            Some((place, metadata)) => Error::Forbidden {
                path: path.clone(),
                place: place.into(),
                owner: user_name(metadata.uid().into()),
                user: user_name(Uid::effective()),
            },
            None => Error::Load(path.clone(), error.to_string()),
        }
    })
}

fn user_name(uid: Uid) -> String {
    User::from_uid(uid).ok().flatten().map_or_else(|| format!("user {uid}"), |user| user.name)
}
