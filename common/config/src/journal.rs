//! File-adaptive journaling: ext4's flag that sends one file's data through the journal, and rules for new files.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Once;

use glob::Pattern;
use rustix::fs::{IFlags, fstatfs, ioctl_getflags, ioctl_setflags, major, minor};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities};
use serde::{Deserialize, Deserializer};
use tracing::warn;

const EXT4_MAGIC: u64 = 0xEF53;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    pub sqlite: bool,
    #[serde(rename = "rule")]
    pub rules: Vec<JournalRule>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JournalRule {
    #[serde(deserialize_with = "patterns")]
    pub names: Vec<Pattern>,
    mode: JournalMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum JournalMode {
    /// Data goes through the journal. Such a file is never sent third-party
    Data,
    /// Only metadata does, after the data is written in place
    Ordered,
}

impl Journal {
    /// Gives a new file the mode that its name calls for. It needs the server's own rights. What goes wrong is
    /// logged, once, and changes nothing else.
    pub fn apply(&self, name: &str, open: impl FnOnce() -> io::Result<File>) {
        static SAID: [Once; 2] = [const { Once::new() }; 2];
        let Some(mode) = self.mode_for(name) else { return };
        match open().and_then(|file| mode.set(&file).map(|()| mode.obstacle(&file))) {
            Ok(None) => {}
            Ok(Some(why)) => {
                SAID[0].call_once(|| warn!("{name:?} has its journaling mode, but {why}"))
            }
            Err(error) => SAID[1].call_once(|| {
                warn!("cannot set the journaling mode of {name:?}: {error}; carrying on without")
            }),
        }
    }

    fn mode_for(&self, name: &str) -> Option<JournalMode> {
        let own =
            self.rules.iter().find(|rule| rule.names.iter().any(|pattern| pattern.matches(name)));
        let sqlite = [("-wal", JournalMode::Ordered), ("-journal", JournalMode::Data)].into_iter();
        own.map(|rule| rule.mode).or(sqlite
            .filter(|(end, _)| self.sqlite && name.ends_with(end))
            .map(|(_, mode)| mode)
            .next())
    }
}

impl JournalMode {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(if flags(file)?.contains(IFlags::JOURNALING) { Self::Data } else { Self::Ordered })
    }

    /// Files that are made in a directory later inherit its mode.
    pub fn set(self, file: &File) -> io::Result<()> {
        let old = flags(file)?;
        let may = capabilities(None)?.effective.contains(CapabilitySet::SYS_RESOURCE);
        let new =
            if self == Self::Data { old | IFlags::JOURNALING } else { old - IFlags::JOURNALING };
        match (new != old).then(|| ioctl_setflags(file, new)) {
            Some(Err(Errno::PERM)) if !may => {
                Err(io::Error::new(io::ErrorKind::PermissionDenied, "that needs CAP_SYS_RESOURCE"))
            }
            result => Ok(result.unwrap_or(Ok(()))?),
        }
    }

    /// Why the file's mount makes this mode idle, if it does.
    pub fn obstacle(self, file: &File) -> Option<&'static str> {
        let device = file.metadata().ok()?.dev();
        let name =
            std::fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device)))
                .ok()?;
        let options = std::fs::read_to_string(format!(
            "/proc/fs/ext4/{}/options",
            name.file_name()?.to_str()?
        ))
        .ok()?;
        let has = |wanted| options.lines().any(|option| option == wanted);
        match self {
            _ if !options.contains("\ndata=") => Some("this file system has no journal"),
            Self::Data if has("delalloc") => {
                Some("ext4 ignores it unless the volume is mounted with nodelalloc")
            }
            Self::Ordered if has("data=journal") => Some("data=journal on this mount overrides it"),
            _ => None,
        }
    }
}

fn flags(file: &File) -> io::Result<IFlags> {
    if u64::try_from(fstatfs(file)?.f_type) != Ok(EXT4_MAGIC) {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "only ext4 has journaling modes"));
    }
    Ok(ioctl_getflags(file)?)
}

fn patterns<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Pattern>, D::Error> {
    let parse = |text: String| match Pattern::new(&text) {
        _ if text.contains('/') => {
            Err(format!("{text:?} has a slash, but a pattern is for a file's name alone"))
        }
        pattern => pattern.map_err(|error| format!("{text:?} is not a pattern: {}", error.msg)),
    };
    Vec::deserialize(deserializer)?
        .into_iter()
        .map(parse)
        .collect::<Result<_, _>>()
        .map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_operators_rules_come_before_sqlites() {
        let journal: Journal =
            toml::from_str("sqlite = true\nrule = [{ names = ['x', 'big?-*'], mode = 'ordered' }]")
                .unwrap();
        let modes =
            ["a.db-journal", "a.db-wal", "big1-journal", "a.db"].map(|name| journal.mode_for(name));
        assert_eq!(
            modes,
            [Some(JournalMode::Data), Some(JournalMode::Ordered), Some(JournalMode::Ordered), None]
        );
        assert_eq!(Journal::default().mode_for("a.db-journal"), None);
    }
}
