//! The certificate's files: read at the start, and again on SIGHUP.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use spiral_host::Https;
use spiral_tp::{BadCertificate, TlsAcceptor};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};
use x509_parser::pem::Pem;
use x509_parser::time::ASN1Time;

use crate::Error;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
}

/// `None` if HTTPS is not asked for.
pub fn acceptor(config: &Https) -> Result<Option<TlsAcceptor>, Error> {
    let Some(chain) = config.certificate.clone() else {
        let is_wanted = config.key.is_some() || !config.addresses().is_empty();
        return if is_wanted { Err(Error::NoCertificate) } else { Ok(None) };
    };
    let files = Files { key: config.key.clone().unwrap_or_else(|| chain.clone()), chain };
    let chain = read(&files.chain)?;
    let key = read(&files.key)?;
    let acceptor = TlsAcceptor::new(&chain, &key, &["http/1.1", "http/1.0"])
        .map_err(|fault| files.blame(&fault))?;
    // With no other certificate to show, a server that runs is the lesser evil.
    if let Err(why) = check_dates(&chain) {
        warn!("clients will refuse {}: {why}", files.chain.display());
    }
    tokio::spawn(files.reload_on(signal(SignalKind::hangup())?, acceptor.clone()));
    Ok(Some(acceptor.update_keys_after(config.key_update_after.0)))
}

impl Files {
    async fn reload_on(self, mut hangups: Signal, acceptor: TlsAcceptor) {
        while hangups.recv().await.is_some() {
            let files = self.clone();
            let acceptor = acceptor.clone();
            let reload = move || match files.reload(&acceptor) {
                Ok(()) => info!("reloaded {}", files.chain.display()),
                Err(why) => error!("{why}; the old certificate stays in use"),
            };
            drop(tokio::task::spawn_blocking(reload).await);
        }
    }

    fn reload(&self, acceptor: &TlsAcceptor) -> Result<(), Error> {
        let chain = read(&self.chain)?;
        let key = read(&self.key)?;
        check_dates(&chain).map_err(|why| Error::Certificate(self.chain.clone(), why))?;
        acceptor.set_certificate(&chain, &key).map_err(|fault| self.blame(&fault))
    }

    fn blame(&self, fault: &BadCertificate) -> Error {
        let path = if *fault == BadCertificate::Chain { &self.chain } else { &self.key };
        Error::Certificate(path.clone(), fault.to_string())
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let failed = |why| Error::Certificate(path.into(), why);
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| failed(error.to_string()))? as u64 > MAX_FILE_BYTES {
        return Err(failed("it is over 1 MiB, so it is no certificate or key".into()));
    }
    Ok(bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes).into())
}

/// Checks the first certificate's dates. One that cannot be parsed is left for the acceptor to refuse.
fn check_dates(chain: &[u8]) -> Result<(), String> {
    let first =
        Pem::iter_from_buffer(chain).map_while(Result::ok).find(|pem| pem.label == "CERTIFICATE");
    let validity = first.as_ref().and_then(|pem| Some(pem.parse_x509().ok()?.validity.clone()));
    match validity {
        Some(dates) if dates.not_after < ASN1Time::now() => {
            Err(format!("it expired on {}", dates.not_after))
        }
        Some(dates) if dates.not_before > ASN1Time::now() => {
            Err(format!("it is not valid before {}", dates.not_before))
        }
        _ => Ok(()),
    }
}
