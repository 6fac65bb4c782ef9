//! The record layer with a peer in memory, for the fuzzer and the tests.

use std::sync::{Arc, LazyLock};

use nbd_proto::record::{APPLICATION_DATA, Sealer};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig};

use super::Input;
use super::library::Library;
use super::records::{Records, send_key};

const NAME: &str = "localhost";

static ENDS: LazyLock<(Arc<ServerConfig>, Arc<ClientConfig>)> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed([NAME.into()]).unwrap();
    let mut server = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![made.cert.der().clone()],
            made.signing_key.serialize_der().try_into().unwrap(),
        )
        .unwrap();
    server.enable_secret_extraction = true;
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let mut config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.enable_secret_extraction = true;
    config.resumption = rustls::client::Resumption::disabled();
    (server.into(), config.into())
});

/// A client that has the connection's key, and seals whatever it is told to.
pub(super) struct Forger {
    sealer: Sealer,
    next: u64,
}

/// Returns both ends of a TLS 1.3 connection after its handshake.
pub(super) fn connect(records_per_key: u32) -> (Records, ClientConnection) {
    let (server_config, config) = &*ENDS;
    let mut client = ClientConnection::new(config.clone(), NAME.try_into().unwrap()).unwrap();
    let mut server = Library::new(server_config.clone()).unwrap();
    let mut input = Input::default();
    while server.is_handshaking() {
        let mut answer = Vec::new();
        input.sealed.extend(written_by(&mut client));
        server.open(&mut input, &mut answer).unwrap();
        deliver(&answer, &mut client);
    }
    (server.into_records(records_per_key).unwrap(), client)
}

pub(super) fn written_by(client: &mut ClientConnection) -> Vec<u8> {
    let mut bytes = Vec::new();
    while client.wants_write() {
        client.write_tls(&mut bytes).unwrap();
    }
    bytes
}

pub(super) fn deliver(mut bytes: &[u8], client: &mut ClientConnection) {
    while !bytes.is_empty() {
        client.read_tls(&mut bytes).unwrap();
        client.process_new_packets().unwrap();
    }
}

impl Forger {
    pub fn new(client: ClientConnection) -> Self {
        let (next, secrets) = client.dangerous_extract_secrets().unwrap().tx;
        Self { sealer: Sealer::new(&send_key(secrets).unwrap()), next }
    }

    pub fn seal(&mut self, content_type: u8, content: &[u8]) -> Vec<u8> {
        let mut records = Vec::new();
        self.sealer.append(&mut self.next, content_type, content, &mut records);
        records
    }
}

/// Takes `script` as messages, each a content type, a length and that many bytes. They are sealed under the right key,
/// but for type 0, whose bytes go into the stream as they are. What is opened must be what was sealed, in its order.
pub fn records(mut script: &[u8]) {
    let (mut server, client) = connect(u32::MAX);
    let mut forger = Forger::new(client);
    let mut input = Input::default();
    let mut meant = Vec::new();
    let mut is_open = true;
    while is_open && let [content_type, len, rest @ ..] = script {
        let content;
        (content, script) = rest.split_at(rest.len().min((*len).into()));
        if *content_type == APPLICATION_DATA && !input.ended {
            meant.extend(content);
        }
        match content_type {
            0 => input.sealed.extend(content),
            _ => input.sealed.extend(forger.seal(*content_type, content)),
        }
        is_open = server.open(&mut input, &mut Vec::new()).is_ok();
        assert!(meant.starts_with(&input.opened));
    }
}
