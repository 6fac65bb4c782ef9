//! The nodes' keys that a file server no longer trusts. docs/protocol.md has the list's format.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use aws_lc_rs::digest::{SHA256, digest};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::ParsedCertificate;
use tokio::sync::watch;
use tracing::warn;

use super::load::read;
use super::{Error, NODE_CERT};

const FILE: &str = "revoked-keys";
const FIRST_LINE: &str = "spiral-revoked-keys 1";
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The SHA-256 of a public key, in hexadecimal. It stays the same when a certificate is issued again.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(String);

/// The list as it is now. A thread follows the file, so that nobody who dials waits for a disk.
#[derive(Clone)]
pub struct Revoked(watch::Receiver<Arc<HashSet<KeyId>>>);

impl KeyId {
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let key = ParsedCertificate::try_from(certificate).ok()?.subject_public_key_info();
        Some(Self(hex::encode(digest(&SHA256, &key))))
    }

    pub fn of_pem(certificate: &str) -> Option<Self> {
        Self::of(&CertificateDer::from_pem_slice(certificate.as_bytes()).ok()?)
    }

    /// Takes a node's folder.
    pub fn of_folder(dir: &Path) -> Result<Self, Error> {
        let damaged = || Error::Load(dir.join(NODE_CERT), "it is no certificate".into());
        Self::of_pem(&read(dir, NODE_CERT)?).ok_or_else(damaged)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let bytes = hex::decode(text).ok().filter(|bytes| bytes.len() == SHA256.output_len())?;
        Some(Self(hex::encode(bytes)))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Adds keys to the list in a file server's credentials. `node` only tells a reader whose they were.
pub fn revoke(dir: &Path, keys: &[KeyId], node: &str) -> Result<(), Error> {
    let path = dir.join(FILE);
    let failed = |error| Error::Write(path.clone(), error);
    let locked = File::open(dir).map_err(failed)?;
    locked.lock().map_err(failed)?;
    let known = load(dir)?;
    let mut text = if path.exists() { read(dir, FILE)? } else { FIRST_LINE.into() };
    text.truncate(text.trim_end().len());
    text.extend(
        keys.iter().filter(|key| !known.contains(key)).map(|key| format!("\n{key} {node:?}")),
    );
    // It holds no secret, and the daemons' user must be able to read it.
    spiral_sys::stable_file::replace_as(&path, (text + "\n").as_bytes(), 0o644).map_err(failed)
}

impl Revoked {
    pub fn follow(dir: &Path) -> Result<Self, Error> {
        let (sender, receiver) = watch::channel(Arc::new(load(dir)?));
        let followed = PathBuf::from(dir);
        let thread = std::thread::Builder::new().name("revoked".into());
        let spawned = thread.spawn(move || keep_reading(&followed, &sender));
        spawned
            .map(|_| Self(receiver))
            .map_err(|error| Error::Load(dir.join(FILE), error.to_string()))
    }

    /// A peer whose key cannot be told is not trusted either.
    pub fn has(&self, key: Option<&KeyId>) -> bool {
        key.is_none_or(|key| self.0.borrow().contains(key))
    }

    pub async fn until_it_has(mut self, key: Option<KeyId>) {
        while !self.has(key.as_ref()) && self.0.changed().await.is_ok() {}
    }
}

fn keep_reading(dir: &Path, list: &watch::Sender<Arc<HashSet<KeyId>>>) {
    let mut has_complained = false;
    while !list.is_closed() {
        std::thread::sleep(POLL_INTERVAL);
        let loaded = load(dir);
        match &loaded {
            Ok(keys) if *keys != **list.borrow() => drop(list.send_replace(Arc::new(keys.clone()))),
            Err(error) if !has_complained => warn!("{error}; the last good list stays in use"),
            _ => {}
        }
        has_complained = loaded.is_err();
    }
}

fn load(dir: &Path) -> Result<HashSet<KeyId>, Error> {
    let path = dir.join(FILE);
    if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        return Ok(HashSet::new());
    }
    let text = read(dir, FILE)?;
    let mut lines = text.lines().zip(1..);
    if lines.next().is_none_or(|(first, _)| first != FIRST_LINE) {
        return Err(Error::RevokedList(path, 1));
    }
    let entries =
        lines.filter_map(|(line, number)| Some((line.split_whitespace().next()?, number)));
    entries
        .map(|(key, number)| {
            KeyId::parse(key).ok_or_else(|| Error::RevokedList(path.clone(), number))
        })
        .collect()
}
