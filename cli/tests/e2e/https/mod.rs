//! HTTPS, with the nodes sealing the records.

mod certificates;
mod clients;
mod keys;
mod nonces;
mod records;
mod transfer;

use std::sync::{Arc, Mutex};

use rustls::crypto::aws_lc_rs::cipher_suite::{
    TLS13_AES_128_GCM_SHA256, TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256,
};
use rustls::crypto::cipher::{AeadKey, Iv};
use rustls::crypto::tls13::OkmBlock;
use rustls::{KeyLog, SupportedCipherSuite};

use crate::support::*;

static SUITES: [&SupportedCipherSuite; 3] =
    [&TLS13_AES_128_GCM_SHA256, &TLS13_AES_256_GCM_SHA384, &TLS13_CHACHA20_POLY1305_SHA256];

/// A client with a small window.
fn connect(bed: &Bed, suite: &SupportedCipherSuite) -> Client {
    bed.connect_narrow_to(bed.https_addresses()[0])
        .over_tls(bed.certificates.client(*suite).unwrap())
}

/// The secrets of one connection, as its client knows them.
#[derive(Debug, Default)]
struct Secrets(Mutex<Vec<(String, Vec<u8>)>>);

impl KeyLog for Secrets {
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        self.0.lock().unwrap().push((label.into(), secret.into()));
    }
}

impl Secrets {
    fn watch(client: Client, mut config: rustls::ClientConfig) -> (Client, Arc<Self>) {
        let secrets = Arc::new(Self::default());
        config.key_log = secrets.clone();
        (client.over_tls(config), secrets)
    }

    /// The first one of `CLIENT` or `SERVER` for application data.
    fn secret(&self, side: &str) -> Vec<u8> {
        let label = format!("{side}_TRAFFIC_SECRET_0");
        self.0.lock().unwrap().iter().find(|(name, _)| *name == label).unwrap().1.clone()
    }

    /// As in RFC 8446, 7.3. The suite's keys must have 32 bytes.
    fn key(&self, side: &str, suite: &SupportedCipherSuite) -> (AeadKey, Iv) {
        let expander = suite
            .tls13()
            .unwrap()
            .hkdf_provider
            .expander_for_okm(&OkmBlock::new(&self.secret(side)));
        let mut key = [0; 32];
        let mut iv = [0; 12];
        expander.expand_slice(&[b"\0\x20\x09tls13 key\0"], &mut key).unwrap();
        expander.expand_slice(&[b"\0\x0c\x08tls13 iv\0"], &mut iv).unwrap();
        (key.into(), iv.into())
    }
}
