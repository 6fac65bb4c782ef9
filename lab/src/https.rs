//! A lab's HTTPS certificates, and the client's end of a connection.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, date_time_ymd,
};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedCipherSuite};

/// An authority, and the server's certificate from it in files as certbot writes them.
pub struct Certificates {
    /// The authority's certificate.
    pub ca: PathBuf,
    pub chain: PathBuf,
    pub key: PathBuf,
    authority: CertifiedIssuer<'static, KeyPair>,
    addresses: Vec<IpAddr>,
}

impl Certificates {
    pub fn make(dir: &Path, addresses: &[IpAddr]) -> Result<Self> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Spiral lab authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
        let [ca, chain, key] =
            ["ca.pem", "fullchain.pem", "privkey.pem"].map(|name| dir.join(name));
        fs::write(&ca, authority.pem())?;
        let certificates = Self { ca, chain, key, authority, addresses: addresses.into() };
        certificates.renew(2000..2100).map(|_| certificates)
    }

    /// Replaces the server's key and certificate, with one for these years. Returns it in DER.
    pub fn renew(&self, years: Range<i32>) -> Result<Vec<u8>> {
        let mut params = CertificateParams::new(
            self.addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>(),
        )?;
        params.distinguished_name.push(DnType::CommonName, "Spiral lab server");
        params.not_before = date_time_ymd(years.start, 1, 1);
        params.not_after = date_time_ymd(years.end, 1, 1);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.authority)?;
        fs::write(&self.chain, certificate.pem() + &self.authority.pem())?;
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&self.key)?;
        file.write_all(key.serialize_pem().as_bytes())?;
        Ok(certificate.der().to_vec())
    }

    /// For a client that trusts the authority, and offers only this cipher suite and so its version.
    pub fn client(&self, suite: SupportedCipherSuite) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.der().clone())?;
        let provider = CryptoProvider { cipher_suites: vec![suite], ..default_provider() };
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[suite.version()])?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }
}

/// A client's connection, plain or over TLS. A stream that ends without `close_notify` gives `UnexpectedEof`.
pub struct Stream {
    pub tls: Option<ClientConnection>,
    socket: Socket,
}

/// rustls reads 4 KiB at a time.
struct Socket(BufReader<TcpStream>);

impl Stream {
    pub fn new(socket: TcpStream, tls: Option<Arc<ClientConfig>>) -> io::Result<Self> {
        let name = socket.peer_addr()?.ip().into();
        let tls = tls
            .map(|config| ClientConnection::new(config, name))
            .transpose()
            .map_err(io::Error::other)?;
        socket.set_nodelay(tls.is_some())?;
        let socket =
            Socket(BufReader::with_capacity(if tls.is_some() { 256 << 10 } else { 0 }, socket));
        Ok(Self { tls, socket })
    }

    pub fn socket(&self) -> &TcpStream {
        self.socket.0.get_ref()
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| rustls::Stream::new(tls, &mut self.socket).flush())
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        spiral_sys::uninterrupted(|| self.0.read(buffer))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
