//! Issues whatever credentials a folder still lacks. Nothing is ever overwritten.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::pki_types::ServerName;

use super::{AUTHORITY_CERT, AUTHORITY_KEY, Error, NODE_CERT, NODE_KEY, SERVER_CERT, SERVER_KEY};

/// One host's folder.
#[derive(Debug, PartialEq, Eq)]
pub struct Issued {
    pub dir: PathBuf,
    /// False if it was there already.
    pub new: bool,
}

/// Fills `dir` with `authority`, `server` and a `node-NAME` for each of `nodes`, and returns them in
/// that order. A node is its names and addresses with commas between them; the first names its folder.
pub fn keygen(dir: &Path, nodes: &[String]) -> Result<Vec<Issued>, Error> {
    if let Some(bad) = nodes
        .iter()
        .flat_map(|node| node.split(','))
        .find(|name| ServerName::try_from(*name).is_err())
    {
        return Err(Error::BadName(bad.to_owned()));
    }
    let authority_dir = dir.join("authority");
    if !authority_dir.exists() && dir.join("server").exists() {
        return Err(Error::AuthorityMissing(dir.into()));
    }
    let authority = issue(authority_dir, new_authority)?;
    let read = |name| {
        let path = authority.dir.join(name);
        fs::read_to_string(&path).map_err(|error| Error::Load(path, error.to_string()))
    };
    let authority_cert = read(AUTHORITY_CERT)?;
    let issuer =
        Issuer::from_ca_cert_pem(&authority_cert, KeyPair::from_pem(&read(AUTHORITY_KEY)?)?)?;
    let leaf = |names: Vec<String>, purpose, cert_file, key_file| {
        let mut params = CertificateParams::new(names.clone())?;
        params
            .distinguished_name
            .push(DnType::CommonName, names.first().map_or("Spiral file server", String::as_str));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let cert = params.signed_by(&key, &issuer)?.pem();
        Ok(vec![
            (AUTHORITY_CERT, authority_cert.clone()),
            (cert_file, cert),
            (key_file, key.serialize_pem()),
        ])
    };

    let server = issue(dir.join("server"), || {
        leaf(Vec::new(), ExtendedKeyUsagePurpose::ClientAuth, SERVER_CERT, SERVER_KEY)
    })?;
    let mut issued = vec![authority, server];
    for node in nodes {
        let names: Vec<String> = node.split(',').map(str::to_owned).collect();
        let node_dir = dir.join(format!("node-{}", names[0]));
        issued.push(issue(node_dir, || {
            leaf(names, ExtendedKeyUsagePurpose::ServerAuth, NODE_CERT, NODE_KEY)
        })?);
    }
    Ok(issued)
}

type Files = Vec<(&'static str, String)>;

fn new_authority() -> Result<Files, Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Spiral authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let key = KeyPair::generate()?;
    Ok(vec![
        (AUTHORITY_CERT, params.self_signed(&key)?.pem()),
        (AUTHORITY_KEY, key.serialize_pem()),
    ])
}

fn issue(dir: PathBuf, make: impl FnOnce() -> Result<Files, Error>) -> Result<Issued, Error> {
    let new = !dir.exists();
    if new {
        write_whole(&dir, &make()?).map_err(|error| Error::Write(dir.clone(), error))?;
    }
    Ok(Issued { dir, new })
}

/// The folder appears with all its files or not at all, and only its owner can read it.
fn write_whole(dir: &Path, files: &Files) -> io::Result<()> {
    let draft = dir.with_added_extension("unfinished");
    DirBuilder::new().recursive(true).mode(0o700).create(&draft)?;
    for (name, text) in files {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(draft.join(name))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
    }
    fs::rename(draft, dir)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_second_run_adds_a_node_and_changes_nothing_else() {
        let dir = tempfile::tempdir().unwrap();
        let first = keygen(dir.path(), &["10.0.0.1,a.example".into()]).unwrap();
        let key_path = first[1].dir.join(SERVER_KEY);
        let key = fs::read(&key_path).unwrap();
        assert_eq!(fs::metadata(&key_path).unwrap().mode() & 0o777, 0o600);

        let second = keygen(dir.path(), &["10.0.0.1".into(), "fd00::2".into()]).unwrap();
        assert_eq!(
            second.iter().map(|issued| issued.new).collect::<Vec<_>>(),
            [false, false, false, true]
        );
        assert_eq!(fs::read(&key_path).unwrap(), key);
        crate::credentials::for_server(&second[1].dir).unwrap();
        crate::credentials::for_node(&second[3].dir).unwrap();
    }

    #[test]
    fn bad_names_and_a_lost_authority_are_refused() {
        let dir = tempfile::tempdir().unwrap();
        assert!(
            matches!(keygen(dir.path(), &["a,../b".into()]), Err(Error::BadName(name)) if name == "../b")
        );
        let issued = keygen(dir.path(), &[]).unwrap();
        fs::remove_dir_all(&issued[0].dir).unwrap();
        assert!(matches!(keygen(dir.path(), &["a".into()]), Err(Error::AuthorityMissing(_))));
    }
}
