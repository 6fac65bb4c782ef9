//! Changes the configuration file for a set-up command. All that the user has written stays, comments too.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use spiral_sys::dir::writable_dir;

use spiral_sys::dir::create_public_dir;
pub use toml::Value;
use toml_edit::DocumentMut;

use crate::file::{decode, parse, read_with};
use crate::{Config, Error, HostArgs, RemoteExport};

/// Nothing is written before [`Self::save`].
pub struct Editor {
    path: PathBuf,
    original: String,
    text: String,
}

impl Editor {
    /// A file that does not exist counts as empty. The host's other flags become keys of the file.
    pub fn open(host: &HostArgs) -> Result<Self, Error> {
        let given = host.path();
        let path = given.canonicalize().or_else(|_| std::path::absolute(given));
        let path = path.map_err(|error| Error::Read(given.into(), error))?;
        let original = read(&path)?;
        writable_dir(&path.with_file_name("")).map_err(|why| Error::Change(path.clone(), why))?;
        let mut editor = Self { path, text: original.clone(), original };
        for (key, dir) in [("run_dir", &host.run_dir), ("credentials", &host.credentials)] {
            dir.iter().try_for_each(|dir| editor.set_path(&[key], dir))?;
        }
        Ok(editor)
    }

    /// Unless the key is set, or the file is the default one, this puts its folder beside the file.
    pub fn keep_beside(&mut self, host: &HostArgs, key: &[&str]) -> Result<(), Error> {
        let document = self.document()?;
        let is_set = key.iter().try_fold(document.as_item(), |item, name| item.get(name)).is_some();
        match key.last().filter(|_| !is_set && !host.is_default()) {
            Some(name) => self.set_path(key, &self.path.with_file_name(name)),
            None => Ok(()),
        }
    }

    pub fn set_path(&mut self, key: &[&str], path: &Path) -> Result<(), Error> {
        let text = self.spell(path)?;
        self.set(key, &text)
    }

    /// `key` holds the names of its tables, and then its own.
    pub fn set(&mut self, key: &[&str], value: impl Into<toml_edit::Value>) -> Result<(), Error> {
        let mut document = self.document()?;
        let mut item = document.as_item_mut();
        for name in key {
            item = &mut item.or_insert(toml_edit::table())[name];
        }
        *item = toml_edit::value(value);
        self.text = document.to_string();
        Ok(())
    }

    /// Changes the members of the `[[volume]]` with this mount point. A comment at the end of their line stays.
    pub fn set_members(&mut self, mount: &Path, members: &[RemoteExport]) -> Result<(), Error> {
        let position = self.config()?.volumes.iter().position(|volume| volume.mount == mount);
        let absent = || self.failure(format!("it has no [[volume]] at {}", mount.display()));
        let mut document = self.document()?;
        let item = &mut document["volume"][position.ok_or_else(absent)?]["members"];
        let mut list = toml_edit::Value::from_iter(members.iter().map(RemoteExport::to_string));
        *list.decor_mut() = item.as_value().map(|old| old.decor().clone()).unwrap_or_default();
        *item = list.into();
        self.text = document.to_string();
        Ok(())
    }

    /// Adds a `[[table]]` at the end of the file.
    pub fn append(&mut self, table: &str, keys: &[(&str, Value)]) {
        let gap = if self.text.is_empty() || self.text.ends_with('\n') { "" } else { "\n" };
        self.text += &format!("{gap}\n[[{table}]]\n");
        self.text.extend(keys.iter().map(|(key, value)| format!("{key} = {value}\n")));
    }

    /// A path as the file can hold it.
    pub fn spell(&self, path: &Path) -> Result<String, Error> {
        let absolute = std::path::absolute(path).map_err(|error| self.failure(error))?;
        let text = absolute.into_os_string().into_string();
        text.map_err(|_| self.failure(format!("the path {path:?} is not UTF-8")))
    }

    /// What the file would say with these changes.
    pub fn config(&self) -> Result<Config, Error> {
        parse(self.text.as_bytes()).map_err(|(_, why)| self.failure(why))
    }

    /// The file keeps its owner and mode. It fails if someone else has changed the file meanwhile.
    pub fn save(&self) -> Result<(), Error> {
        self.config()?;
        let dir = self.path.with_file_name("");
        let lock = || {
            create_public_dir(&dir)
                .and_then(|()| File::open(&dir))
                .and_then(|dir| dir.lock().map(|()| dir))
        };
        let _locked = lock().map_err(|error| self.failure(error))?;
        if read(&self.path)? != self.original {
            return Err(self.failure("it has just been changed by someone else; run this again"));
        }
        if self.text == self.original && self.path.exists() {
            return Ok(());
        }
        self.write().map_err(|error| self.failure(error))
    }

    fn write(&self) -> io::Result<()> {
        let old = self.path.metadata().ok();
        let mode = old.as_ref().map_or(0o644, |old| old.mode() & 0o777);
        match spiral_sys::stable_file::replace_as(&self.path, self.text.as_bytes(), mode) {
            // A file that is mounted into a container cannot be replaced.
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                fs::write(&self.path, &self.text)
            }
            Err(error) => Err(error),
            Ok(()) => old.map_or(Ok(()), |old| {
                std::os::unix::fs::chown(&self.path, Some(old.uid()), Some(old.gid()))
            }),
        }
    }

    fn document(&self) -> Result<DocumentMut, Error> {
        self.text.parse().map_err(|error: toml_edit::TomlError| self.failure(error.message()))
    }

    fn failure(&self, why: impl ToString) -> Error {
        Error::Change(self.path.clone(), why.to_string())
    }
}

fn read(path: &Path) -> Result<String, Error> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        _ => read_with(path, |bytes| parse(bytes).and_then(|_| decode(bytes))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_stay_and_neither_a_bad_change_nor_a_late_one_is_written() {
        let dir = tempfile::tempdir().unwrap();
        let host = HostArgs { config: Some(dir.path().join("spiral.toml")), ..HostArgs::default() };
        fs::write(host.path(), "# Ours.\n[http] # The port.\nlisten = []").unwrap();
        let export = [("path", Value::from("/a\"\n")), ("dir", "/b".into())];
        let [mut first, late] = [(); 2].map(|()| Editor::open(&host).unwrap());
        first.keep_beside(&host, &["registrar", "authority"]).unwrap();
        first.keep_beside(&host, &["credentials"]).unwrap();
        first.append("export", &export);
        first.save().unwrap();
        let config = host.load().unwrap();
        assert_eq!(
            [config.credentials, config.registrar.authority],
            ["credentials", "authority"].map(|name| dir.path().join(name))
        );
        assert_eq!(config.exports[0].path.to_string(), "/a\"\n");

        let text = fs::read_to_string(host.path()).unwrap();
        assert!(text.contains("# Ours.\n[http] # The port.\nlisten = []\n"), "{text}");
        let mut twice = Editor::open(&host).unwrap();
        twice.append("export", &export);
        assert!(twice.save().is_err() && late.save().is_err());
        assert_eq!(fs::read_to_string(host.path()).unwrap(), text);
    }

    #[test]
    fn only_the_members_of_one_volume_change() {
        let dir = tempfile::tempdir().unwrap();
        let host = HostArgs { config: Some(dir.path().join("spiral.toml")), ..HostArgs::default() };
        for text in [
            "[[volume]]\nmount = '/a'\nmembers = ['a/d']\n[[volume]]\nmount = '/b'\nmembers = ['b/d'] # Old.\n",
            "volume = [{ mount = '/a', members = ['a/d'] }, { members = ['b/d'], mount = '/b' }]\n",
        ] {
            fs::write(host.path(), text).unwrap();
            let mut editor = Editor::open(&host).unwrap();
            let members = ["c:1/d".parse().unwrap()];
            assert!(matches!(
                editor.set_members(Path::new("/c"), &members),
                Err(Error::Change(..))
            ));
            editor.set_members(Path::new("/b"), &members).unwrap();
            assert_eq!(editor.text, text.replace("'b/d'", "\"c:1/d\""));
        }
    }
}
