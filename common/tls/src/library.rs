//! Drives rustls over our buffers. No I/O.

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Buf;
use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::kernel::KernelConnection;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedConnectionCommon,
    UnbufferedStatus, WriteTraffic,
};
use rustls::{ClientConfig, Error, ExtractedSecrets, ProtocolVersion, ServerConfig};

use super::records::Records;
use super::{Input, record_len};

/// Twice the longest handshake message, which may come in many records.
const MAX_HANDSHAKE_BYTES: usize = 128 << 10;

pub struct Library<T = UnbufferedServerConnection> {
    tls: T,
    /// Where the last record ends that rustls may see. It gets one at a time, so that nothing which follows the
    /// handshake is in its hands when the keys change hands.
    shown: usize,
}

/// Writes a record into a buffer, or says how long that must be.
type Write<'a, Data> =
    &'a dyn Fn(&mut WriteTraffic<'_, Data>, &mut [u8]) -> Result<usize, EncryptError>;

/// A client's or a server's connection in rustls.
pub trait Side: Deref<Target = UnbufferedConnectionCommon<Self::Data>> {
    type Data: Send + Sync + 'static;

    fn process<'a, 'b>(&'a mut self, records: &'b mut [u8])
    -> UnbufferedStatus<'a, 'b, Self::Data>;
    fn into_keys(self) -> Result<(ExtractedSecrets, KernelConnection<Self::Data>), Error>;
}

impl Side for UnbufferedClientConnection {
    type Data = ClientConnectionData;

    fn process<'a, 'b>(
        &'a mut self,
        records: &'b mut [u8],
    ) -> UnbufferedStatus<'a, 'b, Self::Data> {
        self.process_tls_records(records)
    }

    fn into_keys(self) -> Result<(ExtractedSecrets, KernelConnection<Self::Data>), Error> {
        self.dangerous_into_kernel_connection()
    }
}

impl Side for UnbufferedServerConnection {
    type Data = ServerConnectionData;

    fn process<'a, 'b>(
        &'a mut self,
        records: &'b mut [u8],
    ) -> UnbufferedStatus<'a, 'b, Self::Data> {
        self.process_tls_records(records)
    }

    fn into_keys(self) -> Result<(ExtractedSecrets, KernelConnection<Self::Data>), Error> {
        self.dangerous_into_kernel_connection()
    }
}

impl Library<UnbufferedClientConnection> {
    pub fn client(config: Arc<ClientConfig>, name: ServerName<'static>) -> io::Result<Self> {
        Ok(Self {
            tls: UnbufferedClientConnection::new(config, name).map_err(io::Error::other)?,
            shown: 0,
        })
    }
}

impl Library {
    pub fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        Ok(Self {
            tls: UnbufferedServerConnection::new(config).map_err(io::Error::other)?,
            shown: 0,
        })
    }
}

impl<T: Side> Library<T> {
    pub fn peer_certificate(&self) -> Option<&CertificateDer<'static>> {
        self.tls.peer_certificates()?.first()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    pub fn is_tls_1_3(&self) -> bool {
        self.tls.protocol_version() == Some(ProtocolVersion::TLSv1_3)
    }

    pub fn into_records(self, records_per_key: u32) -> io::Result<Records> {
        let (secrets, schedule) = self.tls.into_keys().map_err(io::Error::other)?;
        Records::new(secrets, schedule, records_per_key).map_err(io::Error::other)
    }

    /// Takes in the records that have arrived, or those up to the handshake's end.
    pub fn open(&mut self, input: &mut Input, out: &mut Vec<u8>) -> io::Result<()> {
        let was_handshaking = self.is_handshaking();
        loop {
            self.drive(input, None, out)?;
            if input.ended || was_handshaking != self.is_handshaking() {
                return Ok(());
            }
            let Some(len) = input.sealed.get(self.shown..).and_then(record_len) else {
                return Ok(());
            };
            self.shown += len;
            if self.shown > MAX_HANDSHAKE_BYTES {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "the handshake is too long",
                ));
            }
        }
    }

    pub fn seal(
        &mut self,
        input: &mut Input,
        plaintext: &[u8],
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        self.drive(input, Some(&|writer, room| writer.encrypt(plaintext, room)), out)
    }

    pub fn close(&mut self, input: &mut Input, out: &mut Vec<u8>) -> io::Result<()> {
        self.drive(input, Some(&|writer, room| writer.queue_close_notify(room)), out)
    }

    /// After an error, `out` has the alert.
    fn drive(
        &mut self,
        input: &mut Input,
        write: Option<Write<'_, T::Data>>,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let mut failure = None;
        while failure.is_none() || self.tls.wants_write() {
            let shown = self.shown.min(input.sealed.len());
            let UnbufferedStatus { discard, state } = self.tls.process(&mut input.sealed[..shown]);
            let mut outcome = None;
            match state {
                Ok(ConnectionState::ReadTraffic(mut reader)) => {
                    while let Some(record) = reader.next_record() {
                        input.opened.extend_from_slice(record.map_err(io::Error::other)?.payload);
                    }
                }
                Ok(ConnectionState::EncodeTlsData(encoder)) => encode(encoder, out)?,
                Ok(ConnectionState::TransmitTlsData(transmitter)) => transmitter.done(),
                Ok(ConnectionState::PeerClosed) => input.ended = true,
                Ok(ConnectionState::WriteTraffic(writer)) => {
                    outcome = Some(write.map_or(Ok(()), |write| encrypt(writer, write, out)))
                }
                Ok(_) => {
                    outcome =
                        Some(write.map_or(Ok(()), |_| Err(io::ErrorKind::NotConnected.into())))
                }
                Err(error) => failure = Some(error),
            }
            input.sealed.advance(discard);
            self.shown -= discard;
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
        Err(io::Error::new(
            io::ErrorKind::InvalidData,
            failure.expect("nothing else ends the loop"),
        ))
    }
}

fn encode<Data>(mut encoder: EncodeTlsData<'_, Data>, out: &mut Vec<u8>) -> io::Result<()> {
    let start = out.len();
    if let Err(EncodeError::InsufficientSize(size)) = encoder.encode(&mut []) {
        out.resize(start + size.required_size, 0);
        encoder.encode(&mut out[start..]).map_err(io::Error::other)?;
    }
    Ok(())
}

fn encrypt<Data>(
    mut writer: WriteTraffic<'_, Data>,
    write: Write<'_, Data>,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let start = out.len();
    let written = match write(&mut writer, &mut []) {
        Err(EncryptError::InsufficientSize(size)) => {
            out.resize(start + size.required_size, 0);
            write(&mut writer, &mut out[start..])
        }
        other => other,
    };
    out.truncate(start + written.as_ref().map_or(0, |len| *len));
    written.map(drop).map_err(io::Error::other)
}
