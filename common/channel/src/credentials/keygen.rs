//! Issues whatever credentials a folder still lacks. No key is ever overwritten.

use std::path::{Path, PathBuf};

use rcgen::KeyPair;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;

use super::load::{pem, read};
use super::store::write_whole;
use super::{AUTHORITY_CERT, Authority, Error, NODE_CERT, NODE_KEY};

/// One host's folder.
#[derive(Debug, PartialEq, Eq)]
pub struct Issued {
    pub dir: PathBuf,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Made,
    /// It was there already.
    Kept,
    /// The node's certificate lacked one of the names. The new one has exactly those that were given.
    Renewed,
}

/// Fills `dir` with `authority`, `server` and a `node-NAME` for each of `nodes`, and returns them in
/// that order. A node is its names and addresses with commas between them; the first names its folder.
pub fn keygen(dir: &Path, nodes: &[String]) -> Result<Vec<Issued>, Error> {
    nodes.iter().flat_map(|node| node.split(',')).try_for_each(Authority::check_name)?;
    let authority_dir = dir.join("authority");
    let server_dir = dir.join("server");
    if !authority_dir.exists() && server_dir.exists() {
        return Err(Error::AuthorityMissing(dir.into()));
    }
    let mut issued = vec![issue(authority_dir.clone(), |dir| Authority::create(dir).map(drop))?];
    let authority = Authority::open(&authority_dir)?;
    issued.push(issue(server_dir, |dir| write_whole(dir, &authority.issue_server()?))?);
    for node in nodes {
        let names: Vec<String> = node.split(',').map(str::to_owned).collect();
        let mut node = issue(dir.join(format!("node-{}", names[0])), |dir| {
            let key = KeyPair::generate()?;
            let certificate = authority.sign_node(&names, &key)?;
            let files = [
                (AUTHORITY_CERT, authority.certificate.clone()),
                (NODE_KEY, key.serialize_pem()),
                (NODE_CERT, certificate),
            ];
            write_whole(dir, &files)
        })?;
        if !has_names(&node.dir, &names)? {
            renew(&node.dir, &authority, &names)?;
            node.outcome = Outcome::Renewed;
        }
        issued.push(node);
    }
    Ok(issued)
}

fn issue(dir: PathBuf, make: impl FnOnce(&Path) -> Result<(), Error>) -> Result<Issued, Error> {
    let outcome = if dir.exists() { Outcome::Kept } else { make(&dir).map(|()| Outcome::Made)? };
    Ok(Issued { dir, outcome })
}

fn has_names(dir: &Path, names: &[String]) -> Result<bool, Error> {
    let certificate: CertificateDer = pem(dir, NODE_CERT)?;
    let parsed = ParsedCertificate::try_from(&certificate)
        .map_err(|error| Error::Mismatch(dir.into(), error))?;
    let has = |name: ServerName<'_>| rustls::client::verify_server_name(&parsed, &name).is_ok();
    Ok(names.iter().all(|name| ServerName::try_from(name.as_str()).is_ok_and(has)))
}

fn renew(dir: &Path, authority: &Authority, names: &[String]) -> Result<(), Error> {
    let certificate = authority.sign_node(names, &KeyPair::from_pem(&read(dir, NODE_KEY)?)?)?;
    spiral_sys::stable_file::replace(&dir.join(NODE_CERT), certificate.as_bytes())
        .map_err(|error| Error::Write(dir.into(), error))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use super::*;
    use crate::credentials::{KeyId, SERVER_KEY};

    #[test]
    fn a_second_run_adds_a_node_and_changes_nothing_else() {
        let dir = tempfile::tempdir().unwrap();
        let first = keygen(dir.path(), &["10.0.0.1,a.example".into()]).unwrap();
        let key_path = first[1].dir.join(SERVER_KEY);
        let key = fs::read(&key_path).unwrap();
        assert_eq!(fs::metadata(&key_path).unwrap().mode() & 0o777, 0o600);

        let second = keygen(dir.path(), &["10.0.0.1".into(), "fd00::2".into()]).unwrap();
        assert_eq!(
            second.iter().map(|issued| issued.outcome).collect::<Vec<_>>(),
            [Outcome::Kept, Outcome::Kept, Outcome::Kept, Outcome::Made]
        );
        assert_eq!(fs::read(&key_path).unwrap(), key);
        crate::credentials::for_server(&second[1].dir).unwrap();
        crate::credentials::for_node(&second[3].dir).unwrap();
    }

    #[test]
    fn a_further_name_renews_the_certificate_and_keeps_the_key() {
        let dir = tempfile::tempdir().unwrap();
        let node = keygen(dir.path(), &["10.0.0.1".into()]).unwrap().remove(2).dir;
        let key = KeyId::of_folder(&node).unwrap();
        assert_eq!(
            keygen(dir.path(), &["10.0.0.1,node1".into()]).unwrap()[2].outcome,
            Outcome::Renewed
        );
        assert!(has_names(&node, &["node1".into(), "10.0.0.1".into()]).unwrap());
        assert_eq!(KeyId::of_folder(&node).unwrap(), key);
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
