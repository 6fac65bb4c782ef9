//! The private authority, which signs the certificates of the server and of each node.

use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};

use super::load::{pem, read};
use super::store::{Files, write_whole};
use super::{AUTHORITY_CERT, AUTHORITY_KEY, Error, SERVER_CERT, SERVER_KEY};

pub struct Authority {
    /// In PEM.
    pub certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Makes a new one in a folder that does not exist yet.
    pub fn create(dir: &Path) -> Result<Self, Error> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Spiral authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        let certificate = params.self_signed(&key)?.pem();
        write_whole(dir, &[(AUTHORITY_CERT, certificate), (AUTHORITY_KEY, key.serialize_pem())])?;
        Self::open(dir)
    }

    pub fn open(dir: &Path) -> Result<Self, Error> {
        let certificate = read(dir, AUTHORITY_CERT)?;
        let key = KeyPair::from_pem(&read(dir, AUTHORITY_KEY)?)?;
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&certificate, key)?, certificate })
    }

    pub fn exists_in(dir: &Path) -> bool {
        dir.join(AUTHORITY_KEY).exists()
    }

    /// Its own certificate and key, with which it proves itself to a node that joins.
    pub fn identity(
        dir: &Path,
    ) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>), Error> {
        Ok((pem(dir, AUTHORITY_CERT)?, pem(dir, AUTHORITY_KEY)?))
    }

    pub fn check_name(name: &str) -> Result<(), Error> {
        ServerName::try_from(name).map(drop).map_err(|_| Error::BadName(name.into()))
    }

    /// Returns a certificate in PEM, which is good only for accepting connections under these names.
    pub fn sign_node(&self, names: &[String], key: &impl PublicKeyData) -> Result<String, Error> {
        self.sign(names, ExtendedKeyUsagePurpose::ServerAuth, key)
    }

    /// Makes the files of a file server's folder.
    pub(super) fn issue_server(&self) -> Result<Files, Error> {
        let key = KeyPair::generate()?;
        Ok(vec![
            (AUTHORITY_CERT, self.certificate.clone()),
            (SERVER_KEY, key.serialize_pem()),
            (SERVER_CERT, self.sign(&[], ExtendedKeyUsagePurpose::ClientAuth, &key)?),
        ])
    }

    fn sign(
        &self,
        names: &[String],
        purpose: ExtendedKeyUsagePurpose,
        key: &impl PublicKeyData,
    ) -> Result<String, Error> {
        let mut params = CertificateParams::new(names)?;
        let subject = names.first().map_or("Spiral file server", String::as_str);
        params.distinguished_name.push(DnType::CommonName, subject);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer)?.pem())
    }
}
