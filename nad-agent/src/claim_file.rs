//! The file in the state directory that names an export's last writer. This is a stored format:
//! one line of `spiral-claim 1`, the epoch in hexadecimal, and `attached` or `detached`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nad_core::claims::{Record, Store};

const PREFIX: &str = "spiral-claim 1 ";

pub struct ClaimFile {
    dir: PathBuf,
    path: PathBuf,
}

impl ClaimFile {
    /// For a writable export, also proves that the file can be written.
    pub fn open(dir: &Path, export: &str, writable: bool) -> io::Result<(Self, Record)> {
        let mut file = Self { dir: dir.into(), path: dir.join(format!("{export}.claim")) };
        let record = match fs::read_to_string(&file.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Record::default(),
            text => parse(&text?).ok_or_else(|| {
                io::Error::other(format!("{export}.claim is damaged or from a later release (remove it once nothing is attached)"))
            })?,
        };
        if writable {
            fs::create_dir_all(dir)?;
            file.store(record)?;
        }
        Ok((file, record))
    }
}

impl Store for ClaimFile {
    fn store(&mut self, record: Record) -> io::Result<()> {
        let draft = self.path.with_added_extension("new");
        let mut file = File::create(&draft)?;
        let state = if record.attached { "attached" } else { "detached" };
        file.write_all(format!("{PREFIX}{:032x} {state}\n", record.epoch).as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        File::open(&self.dir)?.sync_all()
    }
}

fn parse(text: &str) -> Option<Record> {
    let (epoch, state) = text.strip_prefix(PREFIX)?.trim_end().split_once(' ')?;
    let attached = ["detached", "attached"].iter().position(|word| *word == state)? == 1;
    Some(Record { epoch: u128::from_str_radix(epoch, 16).ok()?, attached })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        const STORED: &str = "spiral-claim 1 000000000000000000000000000000ab attached\n";
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("disk0.claim");
        fs::write(&path, STORED).unwrap();
        assert_eq!(
            ClaimFile::open(dir.path(), "disk0", true).unwrap().1,
            Record { epoch: 0xab, attached: true }
        );
        assert_eq!(fs::read_to_string(&path).unwrap(), STORED);

        fs::write(&path, STORED.replace(" 1 ", " 2 ")).unwrap();
        assert!(
            ClaimFile::open(dir.path(), "disk0", true)
                .is_err_and(|error| error.to_string().contains("later release"))
        );
    }
}
