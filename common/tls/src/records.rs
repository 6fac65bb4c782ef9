//! TLS 1.3 after the handshake: records, key updates and alerts (RFC 8446, 4.6.3, 5 and 6). No I/O.
//!
//! Each record number is used here, or [lent](Records::lend) to the nodes, once.

use std::io;

use bytes::Buf;
use nbd_proto::record::{
    self, APPLICATION_DATA, Cipher, HEADER_BYTES, MAX_PLAINTEXT_BYTES, Opener, Sealer, Sealing,
    SendKey,
};
use rustls::kernel::KernelConnection;
use rustls::{AlertDescription, ConnectionTrafficSecrets, ContentType, Error, ExtractedSecrets};

use super::{Input, record_len};

/// Half of what AES-GCM allows under one key (RFC 8446, 5.5).
pub const MAX_RECORDS_PER_KEY: u32 = 1 << 23;
const MAX_RECEIVED_BYTES: usize = HEADER_BYTES + MAX_PLAINTEXT_BYTES as usize + 256;
/// The message's type and length. One byte follows: whether the peer is to update too.
const KEY_UPDATE: [u8; 4] = [24, 0, 0, 1];
const WARNING: u8 = 1;
const FATAL: u8 = 2;

pub struct Records {
    schedule: Box<dyn Schedule>,
    opener: Opener,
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

/// Makes the next keys of either side.
trait Schedule: Send + Sync {
    fn next_send_key(&mut self) -> Result<(u64, ConnectionTrafficSecrets), Error>;
    fn next_receive_key(&mut self) -> Result<(u64, ConnectionTrafficSecrets), Error>;
}

impl<Data: Send + Sync> Schedule for KernelConnection<Data> {
    fn next_send_key(&mut self) -> Result<(u64, ConnectionTrafficSecrets), Error> {
        self.update_tx_secret()
    }

    fn next_receive_key(&mut self) -> Result<(u64, ConnectionTrafficSecrets), Error> {
        self.update_rx_secret()
    }
}

/// Why the connection cannot go on.
enum Fault {
    Found(AlertDescription),
    Told(AlertDescription),
}

impl Records {
    pub(crate) fn new<Data: Send + Sync + 'static>(
        ExtractedSecrets { tx, rx }: ExtractedSecrets,
        schedule: KernelConnection<Data>,
        records_per_key: u32,
    ) -> Result<Self, Error> {
        let key = send_key(tx.1)?;
        Ok(Self {
            schedule: Box::new(schedule),
            opener: Opener::new(&send_key(rx.1)?),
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
        while self.open_next(input, out)? {}
        Ok(())
    }

    /// The same for one record. Returns false if none is all there.
    pub fn open_next(&mut self, input: &mut Input, out: &mut Vec<u8>) -> io::Result<bool> {
        let Some(len) = next_record(input).map_err(|fault| self.fail(fault, out))? else {
            return Ok(false);
        };
        let Input { sealed, opened, ended } = input;
        let start = opened.len();
        opened.resize(start + Opener::room_for(len), 0);
        let taken = self.take(&sealed[..len], &mut opened[start..], ended);
        opened.truncate(start + *taken.as_ref().unwrap_or(&0));
        sealed.advance(len);
        taken.map(|_| true).map_err(|fault| self.fail(fault, out))
    }

    /// Opens records straight into `room` while they fit, and returns how much of it they fill. The rest of it may change
    /// too. Their bytes come after those that the input has opened already.
    pub fn open_into(
        &mut self,
        input: &mut Input,
        room: &mut [u8],
        out: &mut Vec<u8>,
    ) -> io::Result<usize> {
        let mut filled = 0;
        while let Some(len) = next_record(input).map_err(|fault| self.fail(fault, out))?
            && let Some(room) = room[filled..].get_mut(..Opener::room_for(len))
        {
            let taken = self.take(&input.sealed[..len], room, &mut input.ended);
            filled += taken.map_err(|fault| self.fail(fault, out))?;
            input.sealed.advance(len);
        }
        Ok(filled)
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
        let (first, secrets) = self.schedule.next_send_key().map_err(io::Error::other)?;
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

    /// Gives `out` the alert, if one is due.
    fn fail(&mut self, fault: Fault, out: &mut Vec<u8>) -> io::Error {
        let kind = io::ErrorKind::InvalidData;
        match fault {
            Fault::Told(alert) => io::Error::new(kind, Error::AlertReceived(alert)),
            Fault::Found(alert) => {
                self.append(ContentType::Alert, &[FATAL, alert.into()], out);
                io::Error::new(kind, format!("the peer sent a bad TLS record: {alert:?}"))
            }
        }
    }

    /// Opens a record into just enough `room`, and returns how much of that is application data.
    fn take(&mut self, record: &[u8], room: &mut [u8], ended: &mut bool) -> Result<usize, Fault> {
        if !self.opener.open(self.opened, record, room) {
            return Err(Fault::Found(AlertDescription::BadRecordMac));
        } else if room.len() > MAX_PLAINTEXT_BYTES as usize + 1 {
            return Err(Fault::Found(AlertDescription::RecordOverflow));
        }
        self.opened += 1;
        let unexpected = Fault::Found(AlertDescription::UnexpectedMessage);
        // The content's type is the last byte before the padding.
        let Some(len) = room.iter().rposition(|byte| *byte != 0) else { return Err(unexpected) };
        match (room[len].into(), &room[..len]) {
            (ContentType::Handshake, content @ [_, ..]) => self.take_key_update(content)?,
            _ if !self.partial.is_empty() => return Err(unexpected),
            (ContentType::ApplicationData, _) => return Ok(len),
            (ContentType::Alert, &[_level, alert]) => match alert.into() {
                AlertDescription::CloseNotify => *ended = true,
                AlertDescription::UserCanceled => {}
                alert => return Err(Fault::Told(alert)),
            },
            _ => return Err(unexpected),
        }
        Ok(0)
    }

    /// No other message may come: nobody is asked for a certificate this late, and a node sends no tickets. It must end
    /// its record.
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
            .next_receive_key()
            .and_then(|(first, secrets)| Ok((first, send_key(secrets)?)));
        let (first, key) = updated.map_err(|_| Fault::Found(AlertDescription::InternalError))?;
        self.opener = Opener::new(&key);
        self.opened = first;
        self.update_owed = self.update_owed || asks;
        self.update_awaited = false;
        self.partial.clear();
        Ok(())
    }
}

/// The length of the next record, if all of it has arrived.
fn next_record(input: &Input) -> Result<Option<usize>, Fault> {
    match record_len(&input.sealed).filter(|_| !input.ended) {
        Some(_) if input.sealed[0] != APPLICATION_DATA => {
            Err(Fault::Found(AlertDescription::UnexpectedMessage))
        }
        Some(len) if len > MAX_RECEIVED_BYTES => {
            Err(Fault::Found(AlertDescription::RecordOverflow))
        }
        len => Ok(len.filter(|len| *len <= input.sealed.len())),
    }
}

pub(super) fn send_key(secrets: ConnectionTrafficSecrets) -> Result<SendKey, Error> {
    let (cipher, key, iv) = match secrets {
        ConnectionTrafficSecrets::Aes128Gcm { key, iv } => (Cipher::Aes128Gcm, key, iv),
        ConnectionTrafficSecrets::Aes256Gcm { key, iv } => (Cipher::Aes256Gcm, key, iv),
        ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => {
            (Cipher::ChaCha20Poly1305, key, iv)
        }
        _ => return Err(Error::General("an unknown cipher".into())),
    };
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
        let cases: [(Forge, &str); 9] = [
            (|_| vec![APPLICATION_DATA, 3, 3, 0, 1, 0], "BadRecordMac"),
            (|forger| forger.seal(0, &[0, 0]), "UnexpectedMessage"),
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
            assert_eq!(error.to_string(), format!("the peer sent a bad TLS record: {alert}"));
            assert_eq!(record_len(&out), Some(out.len()));
        }
    }

    #[test]
    fn records_are_opened_in_place_while_they_fit_and_without_their_padding() {
        let (mut server, client) = connect(u32::MAX);
        let mut forger = Forger::new(client);
        let mut input = Input::default();
        input.sealed.extend(forger.seal(0, &[b'a', 0, APPLICATION_DATA, 0]));
        input.sealed.extend(forger.seal(APPLICATION_DATA, b"bc"));
        input.sealed.extend(forger.seal(APPLICATION_DATA, b"de"));
        let mut room = [0; 6];
        assert_eq!(server.open_into(&mut input, &mut room, &mut Vec::new()).unwrap(), 4);
        assert_eq!(room[..4], *b"a\0bc");
        server.open(&mut input, &mut Vec::new()).unwrap();
        assert_eq!(input.opened, &b"de"[..]);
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
