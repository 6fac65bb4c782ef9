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
        let (key, (_, receive_key, receive_iv)) = (send_key(tx.1)?, parts(rx.1)?);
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
        (self.sealer, self.key, self.next) = (Sealer::new(&key), key, first);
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
        (self.opener, self.opened) = (self.aead.decrypter(key, iv), first);
        (self.update_owed, self.update_awaited) = (self.update_owed || asks, false);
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

fn send_key(secrets: ConnectionTrafficSecrets) -> Result<SendKey, Error> {
    let (cipher, key, iv) = parts(secrets)?;
    SendKey::new(cipher, key.as_ref(), iv.as_ref())
        .ok_or(Error::General("a key of the wrong length".into()))
}
