//! What a client may and may not send after the handshake. The records are made by hand, on loopback.

use std::io::Write;
use std::net::TcpStream;

use nbd_proto::record::{Cipher, OVERHEAD_BYTES, Sealer, SendKey};
use rustls::{AlertDescription as Alert, ContentType};

use super::certificates::Server;
use super::{SUITES, Secrets};
use crate::support::*;

const REQUEST: &[u8] = b"GET /ten.txt HTTP/1.1\r\nHost: lab\r\n\r\n";

/// Makes one request, and then sends these records under the client's first key, after `damage` to their bytes.
fn send(
    server: &Server,
    records: &[(ContentType, &[u8])],
    damage: impl FnOnce(&mut Vec<u8>),
) -> Client {
    let suite = SUITES[1];
    let client = Client::new(TcpStream::connect(server.address).unwrap());
    let (mut client, secrets) = Secrets::watch(client, server.certificates.client(*suite).unwrap());
    assert_eq!((client.get("/ten.txt", "").status, client.body().len()), (200, 10));
    let (key, iv) = secrets.key("CLIENT", suite);
    let key = SendKey::new(Cipher::Aes256Gcm, key.as_ref(), iv.as_ref()).unwrap();
    let mut bytes = Vec::new();
    for (number, &(kind, content)) in (1..).zip(records) {
        let mut record = vec![0; content.len() + OVERHEAD_BYTES as usize];
        Sealer::plaintext(&mut record).copy_from_slice(content);
        Sealer::new(&key).seal(number, kind.into(), &mut record);
        bytes.extend(record);
    }
    damage(&mut bytes);
    client.stream().write_all(&bytes).unwrap();
    client
}

#[track_caller]
fn assert_alert(mut client: Client, alert: Alert) {
    let error = client.error().downcast::<rustls::Error>().unwrap();
    assert_eq!(error, rustls::Error::AlertReceived(alert));
}

#[test]
fn bad_records_get_the_alerts_of_rfc_8446() {
    use ContentType::{ApplicationData, ChangeCipherSpec, Handshake};
    let server = Server::start(&[]);
    let request = [(ApplicationData, REQUEST)];
    assert_alert(send(&server, &request, |bytes| bytes[9] ^= 1), Alert::BadRecordMac);
    assert_alert(send(&server, &request, |bytes| bytes[2] = 1), Alert::BadRecordMac);
    assert_alert(send(&server, &request, |bytes| bytes[0] = 22), Alert::UnexpectedMessage);
    assert_alert(send(&server, &request, |bytes| bytes[3] = 0x42), Alert::RecordOverflow);
    for (records, alert) in [
        (&[(ApplicationData, &[b'a'; 16_385][..])][..], Alert::RecordOverflow),
        (&[(Handshake, &[24, 0, 0, 1, 2])], Alert::IllegalParameter),
        (&[(Handshake, &[24, 0, 0, 1, 0, 24])], Alert::UnexpectedMessage),
        (&[(Handshake, &[1, 0, 0, 0])], Alert::UnexpectedMessage),
        (&[(Handshake, &[])], Alert::UnexpectedMessage),
        (&[(Handshake, &[24, 0]), (ApplicationData, REQUEST)], Alert::UnexpectedMessage),
        (&[(ChangeCipherSpec, &[1])], Alert::UnexpectedMessage),
        // An update in two records counts, so the old key is refused after it.
        (
            &[(Handshake, &[24, 0]), (Handshake, &[0, 1, 0]), (ApplicationData, REQUEST)],
            Alert::BadRecordMac,
        ),
    ] {
        assert_alert(send(&server, records, |_| {}), alert);
    }

    // Empty records, padding and a warning are all allowed.
    let padded = [&REQUEST[5..], &[23, 0, 0]].concat();
    let harmless = [
        (ApplicationData, &[][..]),
        (ApplicationData, &REQUEST[..5]),
        (ContentType::Alert, &[1, 90]),
        (ContentType::Unknown(0), &padded),
        (ContentType::Alert, &[1, 0]),
    ];
    let mut client = send(&server, &harmless, |bytes| bytes.extend(b"ignored after close_notify"));
    assert_eq!((client.head().status, client.body().len()), (200, 10));
    client.assert_closed();
}

#[test]
fn what_is_no_handshake_is_turned_away_and_the_server_goes_on() {
    let server = Server::start(&["--idle-timeout", "1s"]);
    let connect = || Client::new(TcpStream::connect(server.address).unwrap());
    let mut plain = connect();
    assert_eq!(plain.get("/ten.txt", "").status, 400);
    assert!(String::from_utf8(plain.body()).unwrap().contains("https://"));
    let mut slow = connect();
    slow.send("\x16\x03\x01");
    slow.assert_closed();

    let name = server.address.ip().into();
    let config = server.certificates.client(*SUITES[0]).unwrap();
    let mut hello = Vec::new();
    let mut random = fastrand::Rng::with_seed(1);
    rustls::ClientConnection::new(config.into(), name).unwrap().write_tls(&mut hello).unwrap();
    let mut openings: Vec<Vec<u8>> = (0..300).map(|_| hello.clone()).collect();
    for opening in &mut openings {
        (0..random.usize(1..4)).for_each(|_| opening[random.usize(..hello.len())] = random.u8(..));
    }
    // A message of 64 KiB, one byte to a record.
    let endless =
        [1, 0, 0xff, 0xff].into_iter().chain([0; 30_000]).flat_map(|byte| [22, 3, 1, 0, 1, byte]);
    for opening in openings.into_iter().chain([endless.collect()]) {
        let mut stream = TcpStream::connect(server.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        drop(stream.write_all(&opening).and_then(|()| stream.shutdown(std::net::Shutdown::Write)));
        let ended = std::io::copy(&mut stream, &mut std::io::sink());
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
    }
    server.shown();
}
