//! A server's certificate and TLS settings.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use nbd_proto::record::MAX_PLAINTEXT_BYTES;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};
use spiral_sys::lock;
use spiral_tls::MAX_RECORDS_PER_KEY;

use super::TlsConnection;
use crate::Connection;

const MIN_RECORDS_PER_KEY: u32 = 64;

/// Does the server's side of TLS 1.3 and 1.2 handshakes. Clones share the certificate and the tickets' key.
#[derive(Clone)]
pub struct TlsAcceptor {
    pub(super) config: Arc<ServerConfig>,
    current: Arc<Current>,
    records_per_key: u32,
}

#[derive(Debug)]
struct Current {
    default: Mutex<Arc<CertifiedKey>>,
    by_name: Mutex<HashMap<String, Arc<CertifiedKey>>>,
}

/// Why a certificate and its key cannot be used. It never quotes the key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadCertificate {
    /// No certificate, or one that is damaged.
    #[error("the certificate is missing, cut short or not in PEM")]
    Chain,
    /// No private key that can be read.
    #[error("the private key is missing, encrypted, cut short or not in PEM")]
    Key,
    /// A key of another kind or size.
    #[error("the private key is not RSA of 2,048 to 8,192 bits, ECDSA on a NIST curve, or Ed25519")]
    KeyType,
    /// The two do not belong together.
    #[error("the private key is not that of the first certificate")]
    Mismatch,
}

impl TlsAcceptor {
    /// `chain` is the server's certificate and then its issuers', and `key` its private key, both in PEM.
    /// `protocols` are the names for ALPN, with the preferred one first.
    pub fn new(chain: &[u8], key: &[u8], protocols: &[&str]) -> Result<Self, BadCertificate> {
        let current = Arc::new(Current {
            default: Mutex::new(certify(chain, key)?),
            by_name: Mutex::default(),
        });
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the provider has both versions")
            .with_no_client_auth()
            .with_cert_resolver(current.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        config.ticketer = Ticketer::new().expect("the kernel has randomness");
        config.enable_secret_extraction = true;
        Ok(Self { config: config.into(), current, records_per_key: MAX_RECORDS_PER_KEY })
    }

    /// Changes keys before one has covered `bytes`, which are brought into 1 MiB to 128 GiB. The default is the most.
    pub fn update_keys_after(self, bytes: u64) -> Self {
        let records = u32::try_from(bytes / u64::from(MAX_PLAINTEXT_BYTES)).unwrap_or(u32::MAX);
        Self { records_per_key: records.clamp(MIN_RECORDS_PER_KEY, MAX_RECORDS_PER_KEY), ..self }
    }

    /// Shows this certificate in later handshakes. After an error the old one stays.
    pub fn set_certificate(&self, chain: &[u8], key: &[u8]) -> Result<(), BadCertificate> {
        certify(chain, key).map(|new| *lock(&self.current.default) = new)
    }

    /// Shows this certificate instead to the clients that ask for one of `names`. `*.example.net` stands for any
    /// one label before the dot, and yields to an exact name. After an error the old ones stay.
    pub fn set_certificate_for(
        &self,
        names: &[&str],
        chain: &[u8],
        key: &[u8],
    ) -> Result<(), BadCertificate> {
        let new = certify(chain, key)?;
        let entries = names.iter().map(|name| (name.to_ascii_lowercase(), new.clone()));
        lock(&self.current.by_name).extend(entries);
        Ok(())
    }

    /// Keeps the certificates of only those names, in lower case, that `keep` accepts.
    pub fn retain_names(&self, keep: impl Fn(&str) -> bool) {
        lock(&self.current.by_name).retain(|name, _| keep(name));
    }

    /// Does the handshake on a connection that has not been used. It waits for the client without limit.
    pub async fn accept(&self, connection: Connection) -> io::Result<TlsConnection> {
        TlsConnection::accept(connection, self.config.clone(), self.records_per_key).await
    }
}

impl ResolvesServerCert for Current {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let named = hello.server_name().and_then(|name| {
            let by_name = lock(&self.by_name);
            let wildcard = || by_name.get(&format!("*.{}", name.split_once('.')?.1));
            by_name.get(name).or_else(wildcard).cloned()
        });
        named.or_else(|| Some(lock(&self.default).clone()))
    }
}

fn certify(chain: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>, BadCertificate> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or(BadCertificate::Chain)?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| BadCertificate::Key)?;
    let key = default_provider().key_provider.load_private_key(key);
    let certified = CertifiedKey::new(chain, key.map_err(|_| BadCertificate::KeyType)?);
    match certified.keys_match() {
        Ok(()) => Ok(certified.into()),
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(BadCertificate::Mismatch)
        }
        Err(_) => Err(BadCertificate::Chain),
    }
}
