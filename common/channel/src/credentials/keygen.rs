//! Issues whatever credentials a folder still lacks. Nothing is ever overwritten.

use std::path::{Path, PathBuf};

use rcgen::KeyPair;

use super::store::write_whole;
use super::{AUTHORITY_CERT, Authority, Error, NODE_CERT, NODE_KEY};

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
        let node = issue(dir.join(format!("node-{}", names[0])), |dir| {
            let key = KeyPair::generate()?;
            let certificate = authority.sign_node(&names, &key)?;
            let files = [
                (AUTHORITY_CERT, authority.certificate.clone()),
                (NODE_KEY, key.serialize_pem()),
                (NODE_CERT, certificate),
            ];
            write_whole(dir, &files)
        })?;
        issued.push(node);
    }
    Ok(issued)
}

fn issue(dir: PathBuf, make: impl FnOnce(&Path) -> Result<(), Error>) -> Result<Issued, Error> {
    let new = !dir.exists();
    if new {
        make(&dir)?;
    }
    Ok(Issued { dir, new })
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use super::*;
    use crate::credentials::SERVER_KEY;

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
