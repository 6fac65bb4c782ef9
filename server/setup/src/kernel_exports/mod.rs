//! Turns the exports of the kernel's NFS server into a configuration that grants no more than they do.
//!
//! The reference is what nfs-utils does with a file, also where exports(5) leads one to expect more.

mod client;
mod grants;
mod options;
mod remarks;
mod syntax;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use spiral_config::file::{Mistake, decode, read_with};
use spiral_config::{Clients, Error, NfsRule, Squash, UrlPath};
use toml::Value;

use self::grants::Grants;
use self::remarks::Place;
use self::syntax::Entry;

const MAIN_FILE: &str = "/etc/exports";
const FURTHER_FILES: &str = "/etc/exports.d/[!.]*.exports";

/// The exports of some files. They show as TOML, with each remark as a comment above its export.
#[derive(Default)]
pub struct Conversion {
    exports: Vec<Export>,
    /// Where each directory is in `exports`, by its real path.
    positions: HashMap<PathBuf, usize>,
    server_groups: bool,
    /// The remarks on whole files, and then one for each cause.
    remarks: Vec<String>,
}

/// One directory. exportfs resolves symbolic links, so all the paths that lead to it have the same rules.
#[derive(Default)]
struct Export {
    paths: Vec<UrlPath>,
    grants: Grants,
}

impl Conversion {
    /// With no files, it reads those that exportfs reads. `server_groups` stands for mountd's `manage-gids`.
    pub fn of(files: &[PathBuf], server_groups: bool) -> Result<Self, Error> {
        let files = if files.is_empty() { usual_files() } else { files.to_vec() };
        let mut conversion = Self { server_groups, ..Self::default() };
        for file in &files {
            read_with(file, |bytes| conversion.add_file(file, &decode(bytes)?))?;
        }
        for export in &mut conversion.exports {
            export.grants.settle();
        }
        let all = conversion.exports.iter().flat_map(|export| export.grants.remarks());
        conversion.remarks.extend(remarks::summarize(all));
        Ok(conversion)
    }

    /// All that was not carried over: one sentence for each cause, with its lines.
    pub fn remarks(&self) -> impl Iterator<Item = &str> {
        self.remarks.iter().map(String::as_str)
    }

    fn add_file(&mut self, file: &Path, text: &str) -> Result<(), Mistake> {
        let name = file.to_string_lossy().escape_debug().to_string();
        let entries = syntax::entries(text)?;
        if entries.is_empty() {
            self.remarks.push(format!("{name} has no entry, so nothing is imported from it"));
        } else if let Some(line) = syntax::misread_line_end(text) {
            self.remarks.push(format!(
                "{name}, line {line}: exportfs misreads this Windows line end, so the kernel may have exported less than the file says; check the rules from here on"
            ));
        }
        let mut stopped_at = None;
        for Entry { line, dir, words } in entries {
            let path = dir.parse().map_err(|mistake| (line, mistake))?;
            let place = Place { file: name.clone(), line };
            let added = self.export_at(path).grants.add(&place, &words, &mut stopped_at);
            added.map_err(|mistake| (line, mistake))?;
        }
        Ok(())
    }

    fn export_at(&mut self, path: UrlPath) -> &mut Export {
        let dir = PathBuf::from(path.to_string());
        let real = dir.canonicalize().unwrap_or(dir);
        let position = *self.positions.entry(real).or_insert(self.exports.len());
        if position == self.exports.len() {
            self.exports.push(Export::default());
        }
        let export = &mut self.exports[position];
        if !export.paths.contains(&path) {
            export.paths.push(path);
        }
        export
    }
}

fn usual_files() -> Vec<PathBuf> {
    let mut files: Vec<_> = glob::glob(FURTHER_FILES).into_iter().flatten().flatten().collect();
    files.retain(|file| file.is_file());
    files.sort_by_cached_key(|file| version_key(file));
    files.insert(0, MAIN_FILE.into());
    files
}

/// A key that orders names as versionsort(3) does for exportfs, with `9` before `10`.
fn version_key(file: &Path) -> Vec<usize> {
    let mut key = Vec::new();
    for run in file.as_os_str().as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
    {
        if matches!(run[0], b'1'..=b'9') {
            // The digit keeps a number in its place among other characters, and the length decides between numbers.
            key.extend([b'1'.into(), run.len()]);
        }
        key.extend(run.iter().copied().map(usize::from));
    }
    key
}

impl fmt::Display for Conversion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Export { paths, grants } in &self.exports {
            for remark in remarks::summarize(grants.remarks()) {
                writeln!(f, "# {remark}")?;
            }
            // An export without an NFS rule would be served over HTTP, to all.
            if grants.rules().is_empty() {
                writeln!(f)?;
                continue;
            }
            for path in paths {
                let path = Value::from(path.to_string());
                writeln!(f, "[[export]]\npath = {path}\ndir = {path}")?;
                for rule in grants.rules() {
                    write_rule(f, &NfsRule { server_groups: self.server_groups, ..rule.clone() })?;
                }
                writeln!(f)?;
            }
        }
        Ok(())
    }
}

/// Keys that have their default are not written.
fn write_rule(f: &mut fmt::Formatter<'_>, rule: &NfsRule) -> fmt::Result {
    let keys = |rule: &NfsRule| -> [(&str, Value); 7] {
        let squash = match rule.squash {
            Squash::Root => "root",
            Squash::All => "all",
            Squash::None => "none",
        };
        [
            ("clients", rule.clients.iter().map(Clients::to_string).collect::<Vec<_>>().into()),
            ("writable", rule.writable.into()),
            ("squash", squash.into()),
            ("anonymous_uid", rule.anonymous_uid.into()),
            ("anonymous_gid", rule.anonymous_gid.into()),
            ("privileged_port", rule.privileged_port.into()),
            ("server_groups", rule.server_groups.into()),
        ]
    };
    writeln!(f, "\n[[export.nfs]]")?;
    let defaults = keys(&NfsRule::new(Vec::new()));
    let mut changed = keys(rule).into_iter().filter(|key| !defaults.contains(key));
    changed.try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))
}
