//! Finds, decodes and checks the configuration file.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use crate::{Config, ExportName, HostName, UrlPath, forms};

const DEFAULT_PATH: &str = "/etc/spiral/spiral.toml";
const MAX_FILE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, io::Error),
    #[error("{0} is larger than 1 MiB, so it is no configuration file")]
    TooLarge(PathBuf),
    #[error("{path}, line {line}: {message}")]
    Mistake { path: PathBuf, line: usize, message: String },
    #[error("cannot change {0}: {1}")]
    Change(PathBuf, String),
}

/// The flags that every daemon takes.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Host")]
pub struct HostArgs {
    /// The configuration file [default: /etc/spiral/spiral.toml, if it exists]
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where this host's daemons meet [default: /run/spiral]
    #[arg(long, value_name = "DIR")]
    pub run_dir: Option<PathBuf>,
    /// This host's keys and certificates [default: /etc/spiral/credentials]
    #[arg(long, value_name = "DIR")]
    pub credentials: Option<PathBuf>,
}

impl HostArgs {
    /// The file that is read, if it exists.
    pub fn path(&self) -> &Path {
        self.config.as_deref().unwrap_or(Path::new(DEFAULT_PATH))
    }

    /// Whether daemons that are given no flags would read the same file.
    pub fn is_default(&self) -> bool {
        self.path() == Path::new(DEFAULT_PATH)
    }

    /// The same flags, for another command.
    pub fn flags(&self) -> Vec<OsString> {
        let all = [
            ("--config", &self.config),
            ("--run-dir", &self.run_dir),
            ("--credentials", &self.credentials),
        ];
        let given =
            all.into_iter().filter_map(|(flag, path)| Some([flag.into(), path.clone()?.into()]));
        given.flatten().collect()
    }

    /// The file's configuration, with these flags over it.
    pub fn load(&self) -> Result<Config, Error> {
        let default = Some(Path::new(DEFAULT_PATH)).filter(|path| path.exists());
        let mut config =
            self.config.as_deref().or(default).map(read).transpose()?.unwrap_or_default();
        config.run_dir = self.run_dir.clone().unwrap_or(config.run_dir);
        config.credentials = self.credentials.clone().unwrap_or(config.credentials);
        Ok(config)
    }
}

fn read(path: &Path) -> Result<Config, Error> {
    read_with(path, parse)
}

/// Reads a file of limited size, and adds its path to a mistake that `parse` finds.
pub fn read_with<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, Mistake>,
) -> Result<T, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Error::Read(path.into(), error))? > MAX_FILE_BYTES {
        return Err(Error::TooLarge(path.into()));
    }
    parse(&bytes).map_err(|(line, message)| Error::Mistake { path: path.into(), line, message })
}

/// A line number and what is wrong there.
pub type Mistake = (usize, String);

/// The configuration that a file with these bytes holds.
pub fn parse(bytes: &[u8]) -> Result<Config, Mistake> {
    let text = decode(bytes)?;
    let from_toml = |error: toml::de::Error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let hint = text.lines().nth(line - 1).and_then(look_alike);
        let hint = hint.or_else(|| forms::hint(&text, line, error.message())).unwrap_or_default();
        (line, format!("{}{hint}", error.message()))
    };
    let config = toml::from_str(&text).map_err(from_toml)?;
    let names: Names = toml::from_str(&text).map_err(from_toml)?;
    let repeated = (repeat(names.agent.disk.iter().map(|disk| &disk.name))
        .map(|at| (at, "disk has this name")))
    .or(repeat(names.volume.iter().map(|volume| &volume.mount))
        .map(|at| (at, "volume has this mount point")))
    .or(repeated_export(&names.export).map(|at| (at, "export has this path")));
    match repeated {
        Some((at, what)) => Err((line_at(text.as_bytes(), at), format!("an earlier {what}"))),
        None => Ok(config),
    }
}

/// Takes UTF-8, and UTF-16 behind its byte-order mark, as Windows editors save it.
pub fn decode(bytes: &[u8]) -> Result<String, Mistake> {
    const REMEDY: &str = "save the file as UTF-8";
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| (1, format!("the text is damaged UTF-16; {REMEDY}")))
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest)
            .map_err(|error| {
                (line_at(rest, error.valid_up_to()), format!("the text is not UTF-8; {REMEDY}"))
            })?
            .to_owned(),
    };
    match text.find('\0') {
        Some(at) => {
            Err((line_at(text.as_bytes(), at), format!("the text holds zero bytes; {REMEDY}")))
        }
        None => Ok(text),
    }
}

/// Text that is copied from a page often has spaces and quotes that only look like TOML's.
pub fn look_alike(line: &str) -> Option<String> {
    line.chars().find_map(|character| {
        let plain = match character {
            '\u{2018}'..='\u{201F}' => "quote",
            _ if character.is_whitespace() && !character.is_ascii() => "space",
            _ => return None,
        };
        Some(format!("; the line has U+{:04X}, which is not a plain {plain}", u32::from(character)))
    })
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Where the first value stands that an earlier one equals.
fn repeat<'a, T: Eq + std::hash::Hash + 'a>(
    mut values: impl Iterator<Item = &'a Spanned<T>>,
) -> Option<usize> {
    let mut seen = std::collections::HashSet::new();
    values.find(|value| !seen.insert(value.get_ref())).map(|value| value.span().start)
}

/// Exports may share a path if they are for different hosts.
fn repeated_export(exports: &[ExportPath]) -> Option<usize> {
    let mut seen = std::collections::HashSet::new();
    let repeated = exports.iter().find(|export| {
        let for_all = export.hosts.is_empty().then_some(None);
        let mut hosts = export.hosts.iter().map(Some).chain(for_all);
        hosts.any(|host| !seen.insert((export.path.get_ref(), host)))
    });
    repeated.map(|export| export.path.span().start)
}

/// The keys that must be unique, with their places in the file.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Names {
    agent: AgentNames,
    volume: Vec<VolumeName>,
    export: Vec<ExportPath>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct AgentNames {
    disk: Vec<DiskName>,
}

#[derive(Deserialize)]
struct DiskName {
    name: Spanned<ExportName>,
}

#[derive(Deserialize)]
struct VolumeName {
    mount: Spanned<PathBuf>,
}

#[derive(Deserialize)]
struct ExportPath {
    path: Spanned<UrlPath>,
    #[serde(default)]
    hosts: Vec<HostName>,
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::forms::SAMPLE;

    #[test]
    fn the_sample_shows_the_defaults() {
        let mut sample = parse(SAMPLE.as_bytes()).unwrap();
        let volume = sample.volumes.pop().unwrap();
        assert_eq!(volume, crate::Volume::new(volume.mount.clone(), volume.members.clone()));
        let mut export = sample.exports.pop().unwrap();
        let rule = export.nfs.pop().unwrap();
        assert_eq!(rule, crate::NfsRule::new(rule.clients.clone()));
        assert_eq!(export, crate::Export::new(export.path.clone(), export.dir.clone()));
        let rule = sample.objects.rules.pop().unwrap();
        assert_eq!(
            rule,
            crate::ObjectRule {
                sets: None,
                http: false,
                nfs: crate::NfsRule::new(rule.nfs.clients.clone())
            }
        );
        let disk = sample.agent.disks.pop().unwrap();
        assert_eq!(disk, crate::Disk::new(disk.name.clone(), disk.path.clone()));
        sample.journal.rules.clear();
        assert_eq!(sample, Config::default());
    }

    #[test]
    fn windows_encodings_read_the_same() {
        let expected = parse(SAMPLE.as_bytes());
        let windows = format!("\u{FEFF}{}", SAMPLE.replace('\n', "\r\n"));
        assert_eq!(parse(windows.as_bytes()), expected);
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(parse(&windows.encode_utf16().flat_map(unit).collect::<Vec<_>>()), expected);
        }
    }

    #[test]
    fn each_mistake_is_reported_with_its_line() {
        let cases: [(&[u8], usize, &str); 13] = [
            (
                b"[[export]]\npath = \"/\"\ndir = \"/\"\n[[export.nfs]]\nclients = []",
                5,
                "at least one address",
            ),
            (
                b"[[export]]\npath = \"/\"\ndir = \"/\"\n[[export.nfs]]\nwritable = true",
                4,
                "missing field `clients`",
            ),
            (b"[http]\n\nlisen = []", 3, "unknown field `lisen`"),
            (b"[redirector]\nthreshold = \"big\"", 2, "\"big\" is not a size"),
            (b"[redirector]\nports = [80,\n 0]", 3, "nonzero"),
            (b"\nrun_dir = \"run\"", 2, "must be an absolute path"),
            (b"\n\n[[export]]\npath = \"/a\"", 3, "missing field `dir`"),
            (b"[[volume]]\nmount = \"/a\"\nmembers = []\nstripe = \"3M\"", 4, "a power of two"),
            (
                b"[[export]]\npath = \"/a\"\ndir = \"/\"\n[[export]]\npath = \"/a/\"\ndir = \"/\"",
                5,
                "an earlier export",
            ),
            (b"\n# caf\xE9", 2, "not UTF-8"),
            ("\nrun_dir\u{A0}= \"/a\"".as_bytes(), 2, "U+00A0, which is not a plain space"),
            ("run_dir = \u{201C}/a\u{201D}".as_bytes(), 1, "U+201C, which is not a plain quote"),
            (b"[http]\nidle_timeout = 30s", 2, "quote"),
        ];
        for (text, line, words) in cases {
            let mistake = parse(text).unwrap_err();
            assert!(
                mistake.0 == line && mistake.1.contains(words),
                "{mistake:?} should be line {line}: {words}"
            );
        }
    }

    #[test]
    fn a_slip_is_answered_with_the_form_to_write() {
        for (text, form) in [
            ("[http]\nlisten = \"0.0.0.0:80\"", "`listen = [\"[::]:8080\"]`"),
            ("[http]\nlisten = [\n  \":80\",\n]", "`listen = [\"[::]:8080\"]`"),
            ("admin.listen = [\"127.0.0.1:9753\"]", "`listen = \"127.0.0.1:9753\"`"),
            ("[https]\nlisten = 443", "`listen = [\"[::]:8443\"]`"),
            ("[export]\npath = \"/a\"", "write [[export]]"),
            ("[[http]]", "write [http]"),
            ("[[volume]]\nmount = \"/a\"\nmembers = \"a/b\"", "`members = ["),
            ("[[export]]\npath = \"/a\"\ndir = \"/a\"\nlisting = yes", "`listing = false`"),
            ("[[export]]\npath = \"/a\"", "such as `dir = "),
            ("[HTTP]", "did you mean `http`?"),
            ("[http]\nport = 80", "use `listen`, as in"),
            ("[[export]]\n[[export.nfs]]\nread_only = false", "use `writable`"),
            ("[http]\n[nfs]\n[http]", "to the earlier [http]"),
            ("[nfs]\nudp = true\nudp = true", "keep only one"),
            ("[[export.nfs]]\nclients = ['*']", "must follow the [[export]]"),
            ("[[export]]\nnfs = true", "write a line [[export.nfs]]"),
            ("[[export]]\ncors = '*'", "`cors = [\"*\"]`"),
            ("[[export]]\ndir = '/a'\nlisting: true", "`listing = false`"),
            ("[nfs]\nudp = true\n; A remark.", "begin a comment with #"),
            ("[[exports]]", "did you mean `export`?"),
            ("[nfs]\nleese = \"30s\"", "did you mean `lease`?"),
            ("[[export]]\nwritable = true", "belongs under [[export.nfs]]"),
            ("[http]\ndrain_timeout = \"1s\"", "belongs above the first table"),
        ] {
            let (_, message) = parse(text.as_bytes()).unwrap_err();
            assert!(message.contains(form), "{text}: {message}");
        }
    }

    #[test]
    fn flags_override_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "run_dir = \"/a\"\ncredentials = \"/b\"").unwrap();
        let args = HostArgs {
            config: Some(file.path().into()),
            run_dir: Some("/c".into()),
            credentials: None,
        };
        let config = args.load().unwrap();
        assert_eq!((config.run_dir, config.credentials), ("/c".into(), "/b".into()));
    }
}
