use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::crypto::aws_lc_rs::{default_provider, sign};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use spiral_channel::credentials::Authority;
use spiral_config::NodeAddress;
use tokio::net::TcpListener;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

async fn listen() -> (TcpListener, NodeAddress) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string().parse().unwrap();
    (listener, address)
}

async fn start(dir: &Path) -> NodeAddress {
    Authority::create(dir).unwrap();
    let (listener, address) = listen().await;
    tokio::spawn(Registrar::open(dir).unwrap().accept(listener));
    address
}

fn invite(dir: &Path, addresses: &[&NodeAddress], expires: SystemTime) -> Token {
    let mut roster = Roster::open(dir).unwrap();
    let token = roster.invite(addresses.iter().copied().cloned().collect(), None, expires).unwrap();
    roster.save().unwrap();
    token.to_string().parse().unwrap()
}

async fn outcome(token: &Token) -> String {
    let joined = join(token, 10_809, &["disk0".parse().unwrap()]).await;
    joined.map_or_else(|error| error.to_string(), |joined| joined.address)
}

#[tokio::test]
async fn a_token_works_once_and_only_while_it_holds() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("authority");
    let address = start(&dir).await;
    let token = invite(&dir, &[&address], SystemTime::now() + HOUR);
    let mut forged = token.clone();
    forged.secret[0] ^= 1;
    assert!(outcome(&forged).await.contains("has not given this token out"));
    assert!(outcome(&invite(&dir, &[&address], SystemTime::now())).await.contains("has expired"));

    let mut both: [String; 2] = tokio::join!(outcome(&token), outcome(&token)).into();
    both.sort();
    assert!(both[0] == "127.0.0.1:10809" && both[1].contains("has been used"), "{both:?}");
    let roster = Roster::open(&dir).unwrap();
    let exports: Vec<_> =
        roster.nodes().iter().flat_map(Node::exports).map(|disk| disk.to_string()).collect();
    assert_eq!(exports, ["127.0.0.1:10809/disk0"]);

    let text = token.to_string();
    assert!((0..text.len()).all(|len| text[..len].parse::<Token>().is_err()), "a part is no token");
}

#[tokio::test]
async fn a_node_tells_its_secret_only_to_whoever_has_the_authoritys_key() {
    let folder = tempfile::tempdir().unwrap();
    let [ours, theirs] = ["ours", "theirs"].map(|name| folder.path().join(name));
    let address = start(&ours).await;
    let foreign = start(&theirs).await;

    // Any stolen node has our certificate to show.
    let key = sign::any_supported_type(&Authority::identity(&theirs).unwrap().1).unwrap();
    let shown = CertifiedKey::new(vec![Authority::identity(&ours).unwrap().0], key);
    let config = rustls::ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(shown)));
    let (listener, thief) = listen().await;
    let handshake = tokio::spawn(async move {
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
        acceptor.accept(listener.accept().await.unwrap().0).await.is_ok()
    });

    let expires = SystemTime::now() + HOUR;
    for impostor in [&foreign, &thief] {
        assert!(
            outcome(&invite(&ours, &[impostor], expires))
                .await
                .contains("is not the one that the token names")
        );
    }
    assert!(!handshake.await.unwrap());
    assert_eq!(outcome(&invite(&ours, &[&foreign, &address], expires)).await, "127.0.0.1:10809");
}
