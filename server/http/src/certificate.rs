//! The certificates' files: read at the start, and again on a reload.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use spiral_config::Https;
use spiral_http_core::secrets;
use spiral_run_dir::service::Certificate;
use spiral_sys::lock;
use spiral_tp::{BadCertificate, TlsAcceptor};
use tracing::{error, info, warn};
use x509_parser::certificate::Validity;
use x509_parser::pem::Pem;
use x509_parser::time::ASN1Time;

use crate::Error;

/// When each certificate that is in use expires.
#[derive(Default)]
pub struct Expiries(Mutex<BTreeMap<PathBuf, ASN1Time>>);

struct Files<'a> {
    chain: &'a Path,
    key: &'a Path,
    /// `None` for the certificate that all other clients are shown.
    names: Option<Vec<&'a str>>,
}

/// `None` if there is no certificate, and none is needed.
pub fn acceptor(
    config: &Https,
    is_needed: bool,
    expiries: &Expiries,
) -> Result<Option<TlsAcceptor>, Error> {
    let all = Files::all(config);
    let Some(default) = all.first() else {
        return if is_needed || config.key.is_some() {
            Err(Error::NoCertificate)
        } else {
            Ok(None)
        };
    };
    let (chain, key) = default.read()?;
    let acceptor = TlsAcceptor::new(&chain, &key, &["http/1.1", "http/1.0"])
        .map_err(|fault| default.blame(&fault))?;
    for files in &all {
        let (chain, key) = files.read()?;
        files.install(&acceptor, &chain, &key)?;
        expiries.note(files.chain, &chain);
        // With no other certificate to show, a server that runs is the lesser evil.
        if let Err(why) = check_dates(&chain) {
            warn!("clients will refuse {}: {why}", files.chain.display());
        }
    }
    Ok(Some(acceptor.update_keys_after(config.key_update_after.0)))
}

/// One bad certificate does not hold up the others. It may block.
pub fn reload(config: &Https, acceptor: &TlsAcceptor, expiries: &Expiries) {
    let all = Files::all(config);
    lock(&expiries.0).retain(|path, _| all.iter().any(|files| files.chain == path));
    let names = || config.hosts.iter().flat_map(|host| &host.names);
    acceptor.retain_names(|name| names().any(|its| its.as_str() == name));
    for files in all {
        let reloaded = files.read().and_then(|(chain, key)| {
            check_dates(&chain).map_err(|why| Error::Certificate(files.chain.into(), why))?;
            files.install(acceptor, &chain, &key).map(|()| expiries.note(files.chain, &chain))
        });
        match reloaded {
            Ok(()) => info!("reloaded {}", files.chain.display()),
            Err(why) => error!("{why}; the old certificate stays in use"),
        }
    }
}

impl Expiries {
    pub fn list(&self) -> Vec<Certificate> {
        let describe = |(path, end): (&PathBuf, &ASN1Time)| Certificate {
            path: path.display().to_string(),
            seconds_left: end.timestamp() - ASN1Time::now().timestamp(),
        };
        lock(&self.0).iter().map(describe).collect()
    }

    fn note(&self, path: &Path, chain: &[u8]) {
        lock(&self.0).extend(validity(chain).map(|dates| (path.into(), dates.not_after)));
    }
}

impl<'a> Files<'a> {
    /// The default comes first. If none is given, the first host's serves as that.
    fn all(config: &'a Https) -> Vec<Self> {
        let new = |chain: &'a PathBuf, key: &'a Option<PathBuf>, names| Self {
            chain,
            key: key.as_ref().unwrap_or(chain),
            names,
        };
        let default = match &config.certificate {
            Some(chain) => Some(new(chain, &config.key, None)),
            None => config.hosts.first().map(|host| new(&host.certificate, &host.key, None)),
        };
        let named = config.hosts.iter().map(|host| {
            let names = host.names.iter().map(|name| name.as_str()).collect();
            new(&host.certificate, &host.key, Some(names))
        });
        default.into_iter().chain(named).collect()
    }

    fn read(&self) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let read =
            |path| secrets::read_small(path).map_err(|why| Error::Certificate(path.into(), why));
        Ok((read(self.chain)?, read(self.key)?))
    }

    fn install(&self, acceptor: &TlsAcceptor, chain: &[u8], key: &[u8]) -> Result<(), Error> {
        let installed = match &self.names {
            Some(names) => acceptor.set_certificate_for(names, chain, key),
            None => acceptor.set_certificate(chain, key),
        };
        installed.map_err(|fault| self.blame(&fault))
    }

    fn blame(&self, fault: &BadCertificate) -> Error {
        let path = if *fault == BadCertificate::Chain { self.chain } else { self.key };
        Error::Certificate(path.into(), fault.to_string())
    }
}

/// The first certificate's dates. One that cannot be parsed is left for the acceptor to refuse.
fn validity(chain: &[u8]) -> Option<Validity> {
    let mut blocks = Pem::iter_from_buffer(chain).map_while(Result::ok);
    Some(blocks.find(|pem| pem.label == "CERTIFICATE")?.parse_x509().ok()?.validity.clone())
}

fn check_dates(chain: &[u8]) -> Result<(), String> {
    match validity(chain) {
        Some(dates) if dates.not_after < ASN1Time::now() => {
            Err(format!("it expired on {}", dates.not_after))
        }
        Some(dates) if dates.not_before > ASN1Time::now() => {
            Err(format!("it is not valid before {}", dates.not_before))
        }
        _ => Ok(()),
    }
}
