//! TLS 1.3 after the handshake: records, key updates and alerts (RFC 8446, 4.6.3, 5 and 6). No I/O.
//!
//! Each record number is used here, or [lent](Records::lend) to the nodes, once.

use std::io;

use nbd_proto::record::{
    self, APPLICATION_DATA, Cipher, HEADER_BYTES, MAX_PLAINTEXT_BYTES, Sealer, Sealing, SendKey,
};
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, Iv, MessageDecrypter, Tls13AeadAlgorithm,
};
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{
    AlertDescription, ConnectionTrafficSecrets, ContentType, Error, ExtractedSecrets,
    ProtocolVersion,
};

use super::{Input, record_len};

const MAX_RECEIVED_BYTES: usize = HEADER_BYTES + MAX_PLAINTEXT_BYTES as usize + 256;
/// The message's type and length. One byte follows: whether the peer is to update too.
const KEY_UPDATE: [u8; 4] = [24, 0, 0, 1];
const WARNING: u8 = 1;
const FATAL: u8 = 2;

pub struct Records {
    schedule: KernelConnection<ServerConnectionData>,
    aead: &'static dyn Tls13AeadAlgorithm,
    opener: Box<dyn MessageDecrypter>,
    opened: u64,
    key: SendKey,
    sealer: Sealer,
    /// The number of the next record to send.
    next: u64,
    records_per_key: u32,
    /// The peer has asked for a key update.
    update_owed: bool,
    /// We have, and it has not come yet.
    update_awaited: bool,
    /// The start of a key update that was cut into several records.
    partial: Vec<u8>,
}

/// Why the connection cannot go on.
enum Fault {
    Found(AlertDescription),
    Told(AlertDescription),
}

impl Records {
    pub fn new(
        ExtractedSecrets { tx, rx }: ExtractedSecrets,
        schedule: KernelConnection<ServerConnectionData>,
        records_per_key: u32,
    ) -> Result<Self, Error> {
        let aead =
            schedule.negotiated_cipher_suite().tls13().ok_or(Error::HandshakeNotComplete)?.aead_alg;
        let key = send_key(tx.1)?;
        let (_, receive_key, receive_iv) = parts(rx.1)?;
        Ok(Self {
            schedule,
            aead,
            opener: aead.decrypter(receive_key, receive_iv),
            opened: rx.0,
            sealer: Sealer::new(&key),
            key,
            next: tx.0,
            records_per_key,
            update_owed: false,
            update_awaited: false,
            partial: Vec::new(),
        })
    }

    /// Takes in the records that have arrived. After an error, `out` has the alert.
    pub fn open(&mut self, input: &mut Input, out: &mut Vec<u8>) -> io::Result<()> {
        let why = match self.open_all(input) {
            Ok(()) => return Ok(()),
            Err(Fault::Told(alert)) => format!("the client sent the TLS alert {alert:?}"),
            Err(Fault::Found(alert)) => {
                self.append(ContentType::Alert, &[FATAL, alert.into()], out);
                format!("the client sent a bad TLS record: {alert:?}")
            }
        };
        Err(io::Error::new(io::ErrorKind::InvalidData, why))
    }

    pub fn seal(&mut self, plaintext: &[u8], out: &mut Vec<u8>) {
        self.append(ContentType::ApplicationData, plaintext, out);
    }

    pub fn close(&mut self, out: &mut Vec<u8>) {
        self.append(ContentType::Alert, &[WARNING, AlertDescription::CloseNotify.into()], out);
    }

    /// The most plaintext to ask [room](Self::make_room) for at once.
    pub fn bytes_per_key(&self) -> u64 {
        u64::from(self.records_per_key) * u64::from(MAX_PLAINTEXT_BYTES)
    }

    /// Changes the send key if the peer has asked for that, or if `records` more would be too many for it.
    /// Nothing else changes it.
    pub fn make_room(&mut self, records: u32, out: &mut Vec<u8>) -> io::Result<()> {
        let is_spent =
            self.next > 0 && self.next + u64::from(records) > self.records_per_key.into();
        if !is_spent && !self.update_owed {
            return Ok(());
        }
        let asks = !std::mem::take(&mut self.update_owed) && !self.update_awaited;
        self.update_awaited |= asks;
        let (first, secrets) = self.schedule.update_tx_secret().map_err(io::Error::other)?;
        let key = send_key(secrets).map_err(io::Error::other)?;
        self.append(ContentType::Handshake, &[&KEY_UPDATE[..], &[asks.into()]].concat(), out);
        self.sealer = Sealer::new(&key);
        self.key = key;
        self.next = first;
        Ok(())
    }

    /// What the nodes need to make the next records.
    pub fn sealing(&self) -> Sealing {
        Sealing { key: self.key.clone(), first: self.next }
    }

    /// Passes over the records that a node makes of `len` bytes.
    pub fn lend(&mut self, len: u32) {
        self.next += u64::from(record::count(len));
    }

    fn append(&mut self, kind: ContentType, plaintext: &[u8], out: &mut Vec<u8>) {
        self.sealer.append(&mut self.next, kind.into(), plaintext, out);
    }

    fn open_all(&mut self, input: &mut Input) -> Result<(), Fault> {
        while let Some(len) = record_len(&input.sealed).filter(|_| !input.ended) {
            if input.sealed[0] != APPLICATION_DATA {
                return Err(Fault::Found(AlertDescription::UnexpectedMessage));
            } else if len > MAX_RECEIVED_BYTES {
                return Err(Fault::Found(AlertDescription::RecordOverflow));
            } else if len > input.sealed.len() {
                break;
            }
            let mut record = input.sealed.split_to(len);
            let (header, body) = record.split_at_mut(HEADER_BYTES);
            // The tag covers the header, and rustls assumes this version in it.
            if header[1..3] != [3, 3] {
                return Err(Fault::Found(AlertDescription::BadRecordMac));
            }
            let sealed = InboundOpaqueMessage::new(
                ContentType::ApplicationData,
                ProtocolVersion::TLSv1_2,
                body,
            );
            let message = self.opener.decrypt(sealed, self.opened).map_err(|error| {
                Fault::Found(match error {
                    Error::DecryptError => AlertDescription::BadRecordMac,
                    Error::PeerSentOversizedRecord => AlertDescription::RecordOverflow,
                    _ => AlertDescription::UnexpectedMessage,
                })
            })?;
            self.opened += 1;
            self.take(message.typ, message.payload, input)?;
        }
        Ok(())
    }

    fn take(&mut self, kind: ContentType, content: &[u8], input: &mut Input) -> Result<(), Fault> {
        match (kind, content) {
            (ContentType::Handshake, [_, ..]) => return self.take_key_update(content),
            _ if !self.partial.is_empty() => {
                return Err(Fault::Found(AlertDescription::UnexpectedMessage));
            }
            (ContentType::ApplicationData, _) => input.opened.extend_from_slice(content),
            (ContentType::Alert, &[_level, alert]) => match alert.into() {
                AlertDescription::CloseNotify => input.ended = true,
                AlertDescription::UserCanceled => {}
                alert => return Err(Fault::Told(alert)),
            },
            _ => return Err(Fault::Found(AlertDescription::UnexpectedMessage)),
        }
        Ok(())
    }

    /// No other message may come from a client that was not asked for a certificate. It must end its record.
    fn take_key_update(&mut self, content: &[u8]) -> Result<(), Fault> {
        self.partial.extend_from_slice(content);
        let asks = match self.partial.strip_prefix(&KEY_UPDATE) {
            _ if KEY_UPDATE.starts_with(&self.partial) => return Ok(()),
            Some(&[asks @ (0 | 1)]) => asks == 1,
            Some([_]) => return Err(Fault::Found(AlertDescription::IllegalParameter)),
            _ => return Err(Fault::Found(AlertDescription::UnexpectedMessage)),
        };
        let updated = self
            .schedule
            .update_rx_secret()
            .and_then(|(first, secrets)| Ok((first, parts(secrets)?)));
        let (first, (_, key, iv)) =
            updated.map_err(|_| Fault::Found(AlertDescription::InternalError))?;
        self.opener = self.aead.decrypter(key, iv);
        self.opened = first;
        self.update_owed = self.update_owed || asks;
        self.update_awaited = false;
        self.partial.clear();
        Ok(())
    }
}

fn parts(secrets: ConnectionTrafficSecrets) -> Result<(Cipher, AeadKey, Iv), Error> {
    match secrets {
        ConnectionTrafficSecrets::Aes128Gcm { key, iv } => Ok((Cipher::Aes128Gcm, key, iv)),
        ConnectionTrafficSecrets::Aes256Gcm { key, iv } => Ok((Cipher::Aes256Gcm, key, iv)),
        ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => {
            Ok((Cipher::ChaCha20Poly1305, key, iv))
        }
        _ => Err(Error::General("an unknown cipher".into())),
    }
}

pub(super) fn send_key(secrets: ConnectionTrafficSecrets) -> Result<SendKey, Error> {
    let (cipher, key, iv) = parts(secrets)?;
    SendKey::new(cipher, key.as_ref(), iv.as_ref())
        .ok_or(Error::General("a key of the wrong length".into()))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use rustls::ClientConnection;

    use super::super::fuzz::{self, Forger, connect, deliver, written_by};
    use super::*;

    const ALERT: u8 = 21;
    const HANDSHAKE: u8 = 22;

    fn received(records: &[u8], client: &mut ClientConnection) -> Vec<u8> {
        deliver(records, client);
        let mut plaintext = Vec::new();
        drop(client.reader().read_to_end(&mut plaintext));
        plaintext
    }

    #[test]
    fn rustls_opens_the_servers_records_and_a_nodes_between_them() {
        let (mut server, mut client) = connect(u32::MAX);
        let mut out = Vec::new();
        server.seal(b"head ", &mut out);
        let Sealing { key, mut first } = server.sealing();
        Sealer::new(&key).append(&mut first, APPLICATION_DATA, b"body", &mut out);
        server.lend(4);
        server.seal(b" tail", &mut out);
        assert_eq!(received(&out, &mut client), b"head body tail");
    }

    #[test]
    fn a_key_changes_before_it_is_spent_and_when_the_client_asks() {
        let (mut server, mut client) = connect(8);
        let mut input = Input::default();
        let mut keys = Vec::new();
        for _ in 0..20 {
            let mut out = Vec::new();
            server.make_room(1, &mut out).unwrap();
            assert!(server.sealing().first < 8);
            keys.push(server.sealing().key);
            server.seal(b"x", &mut out);
            assert_eq!(received(&out, &mut client), b"x");
        }
        keys.dedup();
        assert_eq!(keys.len(), 3);

        let (mut server, mut client) = connect(u32::MAX);
        let old = server.sealing().key;
        client.refresh_traffic_keys().unwrap();
        client.writer().write_all(b"after").unwrap();
        // It makes no difference how the stream is cut.
        for byte in written_by(&mut client) {
            input.sealed.extend([byte]);
            server.open(&mut input, &mut Vec::new()).unwrap();
        }
        assert_eq!(input.opened, &b"after"[..]);
        assert!(server.sealing().key == old, "a key changes only between windows");
        server.make_room(1, &mut Vec::new()).unwrap();
        assert!(server.sealing().key != old);
    }

    #[test]
    fn each_bad_record_gets_its_alert() {
        type Forge = fn(&mut Forger) -> Vec<u8>;
        let cases: [(Forge, &str); 7] = [
            (|_| vec![HANDSHAKE, 3, 3, 0, 0], "UnexpectedMessage"),
            (|_| vec![APPLICATION_DATA, 3, 3, 0x41, 1], "RecordOverflow"),
            (|forger| forger.seal(APPLICATION_DATA, b"a").repeat(2), "BadRecordMac"),
            (|forger| forger.seal(HANDSHAKE, &[24, 0, 0, 1, 2]), "IllegalParameter"),
            (|forger| forger.seal(HANDSHAKE, &[24, 0, 0, 1, 0, 24]), "UnexpectedMessage"),
            (
                |forger| {
                    [forger.seal(HANDSHAKE, &[24]), forger.seal(APPLICATION_DATA, b"a")].concat()
                },
                "UnexpectedMessage",
            ),
            (|forger| forger.seal(ALERT, &[FATAL]), "UnexpectedMessage"),
        ];
        for (forge, alert) in cases {
            let (mut server, client) = connect(u32::MAX);
            let mut input = Input::default();
            input.sealed.extend(forge(&mut Forger::new(client)));
            let mut out = Vec::new();
            let error = server.open(&mut input, &mut out).unwrap_err();
            assert_eq!(error.to_string(), format!("the client sent a bad TLS record: {alert}"));
            assert_eq!(record_len(&out), Some(out.len()));
        }
    }

    #[test]
    fn nothing_is_taken_after_close_notify() {
        let (mut server, client) = connect(u32::MAX);
        let mut forger = Forger::new(client);
        let mut input = Input::default();
        input.sealed.extend(forger.seal(APPLICATION_DATA, b"last"));
        input.sealed.extend(forger.seal(ALERT, &[WARNING, AlertDescription::CloseNotify.into()]));
        input.sealed.extend(forger.seal(APPLICATION_DATA, b"late"));
        server.open(&mut input, &mut Vec::new()).unwrap();
        assert!(input.ended);
        assert_eq!(input.opened, &b"last"[..]);
    }

    #[test]
    fn any_one_changed_byte_of_a_script_passes_the_fuzzers_checks() {
        let script = [
            APPLICATION_DATA,
            1,
            7,
            0,
            0,
            ALERT,
            2,
            1,
            90,
            HANDSHAKE,
            5,
            24,
            0,
            0,
            1,
            1,
            APPLICATION_DATA,
            1,
            8,
        ];
        for at in 0..script.len() {
            for byte in [0, 1, ALERT, HANDSHAKE, APPLICATION_DATA, u8::MAX] {
                let mut changed = script;
                changed[at] = byte;
                fuzz::records(&changed);
            }
        }
    }
}
