//! `spiral bucket add`, and the leave of the packaged HTTP server to write.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use spiral_config::edit::{Editor, Value};
use spiral_config::{BucketName, Config, HostArgs};
use spiral_daemon::println;
use spiral_host::manager::{self, HTTP_UNIT, Manager, Order};
use spiral_host::rights::user_of;
use spiral_run_dir::home::Home;

pub struct NewBucket {
    pub name: BucketName,
    pub dir: PathBuf,
    pub writable: bool,
    /// Whether it holds the buckets that clients make.
    pub parent: bool,
}

impl NewBucket {
    pub fn add(&self, host: &HostArgs) -> Result<()> {
        let config = host.load()?;
        let name = self.name.as_str();
        let dir: PathBuf = std::path::absolute(&self.dir)?.components().collect();
        let has_name = |export: &spiral_config::Export| {
            export.path.segments() == [name]
                || export.s3.as_ref().is_some_and(|s3| s3.bucket.as_ref() == Some(&self.name))
        };
        ensure!(
            !config.exports.iter().any(has_name),
            "the configuration has an export or a bucket named {name} already"
        );
        let has_parent =
            config.exports.iter().any(|export| export.s3.as_ref().is_some_and(|s3| s3.parent));
        ensure!(!(self.parent && has_parent), "the configuration has a parent of buckets already");
        ensure!(
            Home::of(&dir, &config).is_answering(),
            "the volume under {} is away",
            dir.display()
        );

        let keys_file = std::path::absolute(host.path())?.with_file_name(format!("s3-keys-{name}"));
        let editor = self.edit(host, &dir, &keys_file)?;
        let new_config = editor.config()?;
        let manager = Manager::find(host, &config, HTTP_UNIT);
        let user = matches!(manager, Manager::Systemd).then(|| user_of(HTTP_UNIT)).flatten();
        if user.is_some() {
            writable_paths(&new_config)?;
        }
        let is_given = self
            .prepare_dir(&dir, user)
            .with_context(|| format!("cannot make {}", dir.display()))?;
        let keys = self
            .make_keys(&keys_file, user)
            .with_context(|| format!("cannot make {}", keys_file.display()))?;
        editor.save().inspect_err(|_| drop(fs::remove_file(&keys_file)))?;
        println!(
            "Added {name} to {}. Its keys are in {}:\n{keys}",
            host.path().display(),
            keys_file.display()
        );
        if !is_given {
            println!(
                "{} has files already. Let the user of {HTTP_UNIT} write there, as with chown or setfacl.",
                dir.display()
            );
        }
        apply(&manager, &new_config)
    }

    fn ids(&self) -> (Option<String>, Option<String>) {
        let id = |role| format!("{}-{role}", self.name.as_str());
        // A bucket in a parent is only for the key that has made it.
        ((!self.parent).then(|| id("reader")), (self.writable || self.parent).then(|| id("writer")))
    }

    fn edit(&self, host: &HostArgs, dir: &Path, keys_file: &Path) -> Result<Editor> {
        let mut editor = Editor::open(host)?;
        let mut keys = vec![
            ("path", format!("/{}", self.name.as_str()).into()),
            ("dir", editor.spell(dir)?.into()),
            ("http", false.into()),
            ("s3.keys", editor.spell(keys_file)?.into()),
        ];
        let writer =
            |id: String| Value::Table([("key".to_owned(), id.into())].into_iter().collect());
        keys.extend(self.ids().1.map(|id| ("s3.writers", vec![writer(id)].into())));
        keys.extend(self.parent.then(|| ("s3.parent", true.into())));
        editor.append("export", &keys);
        Ok(editor)
    }

    /// Returns false if the `user` may lack the right to write there. A directory with files in it keeps its owner.
    fn prepare_dir(&self, dir: &Path, user: Option<(u32, u32)>) -> Result<bool> {
        fs::create_dir_all(dir)?;
        let Some((uid, gid)) = user.filter(|_| self.ids().1.is_some()) else { return Ok(true) };
        let is_empty = fs::read_dir(dir)?
            .all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found"));
        if is_empty {
            chown(dir, Some(uid), Some(gid))?;
        }
        Ok(is_empty)
    }

    /// Returns the file's text.
    fn make_keys(&self, path: &Path, user: Option<(u32, u32)>) -> Result<String> {
        let (reader, writer) = self.ids();
        let mut text = String::new();
        for id in reader.into_iter().chain(writer) {
            text += &format!(
                "{id} {:032x}{:032x}\n",
                spiral_sys::random_u128()?,
                spiral_sys::random_u128()?
            );
        }
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        if let Some((_, gid)) = user {
            chown(path, None, Some(gid))?;
            file.set_permissions(Permissions::from_mode(0o640))?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        Ok(text)
    }
}

/// Has the running server take the configuration, and lets its unit write where that gives anyone the right.
pub fn apply_writes(host: &HostArgs) -> Result<()> {
    let config = host.load()?;
    apply(&Manager::find(host, &config, HTTP_UNIT), &config)
}

fn apply(manager: &Manager, config: &Config) -> Result<()> {
    let order = match manager {
        Manager::User => {
            println!("Send `spiral serve` SIGHUP, or start it.");
            return Ok(());
        }
        // A unit's view of the files is made at its start. Its transfers outlast a restart.
        Manager::Systemd if manager::allow_writes(HTTP_UNIT, &writable_paths(config)?)? => {
            Order::Restart
        }
        Manager::Systemd | Manager::Up(_) => Order::Reload,
    };
    Ok(manager.apply(&[(HTTP_UNIT, order)])?)
}

/// systemd makes each of these a mount, and one inside a volume would keep that from being detached. So a volume's path is
/// the directory above it, and the files' owners do the rest.
fn writable_paths(config: &Config) -> Result<BTreeSet<PathBuf>> {
    let mut paths = BTreeSet::new();
    for export in config.exports.iter().filter(|export| export.takes_uploads()) {
        let mount = Home::of(&export.dir, config).mount_point;
        let path = mount.as_deref().and_then(Path::parent).unwrap_or(&export.dir);
        ensure!(
            path.parent().is_some(),
            "{} would make the whole host writable; mount its volume deeper, as under /srv",
            export.path
        );
        paths.insert(path.to_owned());
    }
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unit_may_write_only_to_exports_with_writers_and_makes_no_mount_in_a_volume() {
        let text = "
            volume = [{ mount = '/srv/vol0', members = ['node/disk'] }, { mount = '/mnt/vol1', members = ['node/other'] }]
            export = [
                { path = '/a', dir = '/srv/vol0/a', s3 = { keys = '/k', writers = [{ key = 'a' }] } },
                { path = '/b', dir = '/mnt/vol1', s3 = { keys = '/k' } },
                { path = '/c', dir = '/var/live', uploads.tokens = '/t' },
                { path = '/d', dir = '/var/closed', http = false, uploads.tokens = '/t' },
            ]";
        let paths = writable_paths(&toml::from_str(text).unwrap()).unwrap();
        assert_eq!(paths, ["/srv".into(), "/var/live".into()].into());
        assert!(
            writable_paths(&toml::from_str(&text.replace("/srv/vol0", "/vol0")).unwrap()).is_err()
        );
    }
}
