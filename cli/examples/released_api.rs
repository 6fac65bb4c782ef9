//! Uses the stable interfaces of `spiral-tp` and `spiral-nfs-client` as a program of any release could.
//!
//! It only has to compile: here, and in that release's tree, where `make compatibility` copies it. So it may use
//! nothing newer. The futures go through `spawn`, since a program may rely on their being `Send`.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use bytes::{Bytes, BytesMut};
use spiral_nfs_client as nfs;
use spiral_tp as tp;
use tokio::net::{TcpStream, UdpSocket};

const SOCKET: &str = "/run/spiral/redirector/control.sock";
const SECOND: Duration = Duration::from_secs(1);

fn main() {
    fn is_shared<T: Send + Sync + Unpin>() {}
    is_shared::<(tp::Client, tp::Connection, tp::Peer, tp::Snapshot, tp::Part, tp::TlsAcceptor)>();
    is_shared::<(nfs::Client, nfs::File, nfs::Set, nfs::Object, nfs::Error)>();
    let _ = |stream, file| tokio::spawn(send_replies(stream, file));
    let _ = |connection, file| tokio::spawn(send_snapshots(connection, file));
    let _ = |connection, pieces| tokio::spawn(send_over_tls(connection, pieces));
    let _ = |client, socket, file| tokio::spawn(send_datagram(client, socket, file));
    let _ = |url| tokio::spawn(use_files(url));
    let _ = |client| tokio::spawn(use_objects(client));
}

async fn send_replies(stream: TcpStream, file: Arc<fs::File>) -> io::Result<String> {
    let client = tp::Client::start(SOCKET, &[9000]).await?;
    let mut connection = tp::Connection::new(stream, Some(client.clone()), SECOND);
    let len = connection.read(&mut [0; 100]).await? as u64;
    match tp::Policy::of(&file) {
        tp::Policy::On | tp::Policy::Auto => tp::Policy::Auto.set(&file)?,
        tp::Policy::Off => client.count(tp::Reason::AttributeOff, len),
    }
    let metadata = file.metadata()?;
    let pieces = [tp::Piece::Literal(Bytes::new()), tp::Piece::File { file, offset: 0, len }];
    connection.send(&pieces).await?;
    connection.send_knowing(&pieces, Some(&metadata)).await?;
    let tp::Sent { bytes, third_party, ordinary, .. } = connection.sent();
    let _: (u64, u64, Option<&str>) = (bytes, third_party, ordinary.map(tp::Reason::name));
    connection.close().await;
    tp::status(Path::new(SOCKET)).await
}

async fn send_snapshots(mut connection: tp::Connection, file: Arc<fs::File>) -> io::Result<()> {
    let peer = connection.peer().clone();
    let _: usize = peer.read(&mut BytesMut::new()).await?;
    let snapshot = peer.snapshot(file, 0u64, 1u32, 0u64).await?;
    let head = Bytes::from(vec![0; snapshot.size()]);
    connection.send_parts([tp::Part::Literal(head), tp::Part::Snapshot(snapshot)]).await?;
    Err(connection.idle().await)
}

async fn send_over_tls(connection: tp::Connection, pieces: Vec<tp::Piece>) -> io::Result<tp::Sent> {
    let acceptor = tp::TlsAcceptor::new(b"", b"", &["http/1.1"]).map_err(io::Error::other)?;
    let acceptor = acceptor.update_keys_after(1 << 30);
    assert_eq!(acceptor.set_certificate(b"", b""), Err(tp::BadCertificate::Chain));
    let mut connection: tp::TlsConnection = acceptor.accept(connection).await?;
    let _: usize = connection.read(&mut [0; 100]).await?;
    connection.send(&pieces).await?;
    connection.send_knowing(&pieces, None).await?;
    let sent = connection.sent();
    connection.close().await;
    Ok(sent)
}

async fn send_datagram(
    client: tp::Client,
    socket: UdpSocket,
    file: fs::File,
) -> Result<(), tp::Reason> {
    let datagram = tp::Datagram {
        source: [127, 0, 0, 1].into(),
        destination: ([127, 0, 0, 1], 9000).into(),
        head: Bytes::new(),
        file: &file,
        offset: 0u64,
        len: 1u32,
        tail: Bytes::new(),
    };
    client.send_datagram(&socket, datagram, 0u64).await
}

async fn use_files(url: nfs::Url) -> Result<Option<nfs::Status>, nfs::Error> {
    let options =
        nfs::Options::default().asynchronous(true).depth(4).timeout(SECOND).patience(SECOND);
    let client = nfs::Client::connect(&url, options).await?;
    let path: &Path = url.path();
    client.list(path, |_: nfs::Entry| Ok(())).await?;
    let nfs::Entry { name, kind, size, mode, modified, .. } = client.stat(path).await?;
    let _: (bool, u64, SystemTime) = (kind == nfs::Kind::File, size, modified);

    let file = client.create(path, mode).await?;
    let mut request: nfs::Request<nfs::Data> = file.read(0, 1);
    let _: bool = request.acknowledged().await;
    let nfs::Data { data, eof: _, .. } = request.await?;
    let nfs::Written { count: _, verifier, .. } = file.write(file.size(), data).await?;
    assert_eq!(file.commit().await?, verifier);
    let _: u64 = file.upload(tokio::io::empty(), |_: u64| {}).await?;
    let _: u64 = file.download(tokio::io::sink(), |_: u64| {}).await?;
    file.close().await?;

    client.rename(path, name.as_ref()).await?;
    client.remove(name.as_ref()).await?;
    let status = client.open(path).await.err().and_then(|error| error.status());
    client.close().await;
    Ok(status.filter(|nfs::Status(number)| *number != 0))
}

async fn use_objects(client: nfs::Client) -> Result<Vec<String>, nfs::Error> {
    let root = client.set("").await?;
    let set = root.create_set("photos", 0o755).await?;
    let mut tags = nfs::Tags::default();
    tags.add("year", nfs::Value::from(2021));
    tags.check().map_err(|invalid: nfs::Invalid| nfs::Error::Tags(invalid))?;
    let mut object = set.begin(&tags, 0o644).await?;
    object.file().close().await?;
    object.finish().await?;
    object.retag(|tags| tags.add("sky", "red")).await?;

    let parsed: Result<nfs::Query, nfs::SyntaxError> = nfs::quoted(object.tags.objname()).parse();
    let query = parsed.unwrap_or(!nfs::Query::equal("sky", "red"));
    set.find(&query, |found: nfs::Object| Ok(query.matches(found.id, &found.tags))).await?;
    set.find_ids(&nfs::Query::EVERYTHING, |_: u64| Ok(true)).await?;
    if let Some(found) = set.object(object.id).await? {
        let _: (u64, SystemTime) = (found.size, found.modified);
        found.remove().await?;
    }
    set.remove().await?;
    root.sets().await
}
