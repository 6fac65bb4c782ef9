//! Goes through a tree in the order of its keys, from a given key on, and only as far as one page needs. It may block.

use std::fs::{File, Metadata};
use std::ops::ControlFlow;
use std::time::SystemTime;

use spiral_config::EtagKind;
use spiral_http_core::directory::{Directory, Entry};
use spiral_http_core::files::{self, path_of};
use spiral_http_core::response::{Failure, Status};
use spiral_http_core::site::Site;

use crate::address::names_in;
use crate::description::Description;
use crate::{folders, snapshots};

/// A page ends early once this many names have given nothing, as hidden ones and directories do.
const MAX_FRUITLESS: usize = 100_000;
/// No file can be opened by a longer path.
const MAX_KEY_BYTES: usize = 4096;

#[derive(Clone)]
pub struct Query {
    pub prefix: Vec<u8>,
    /// It is empty if there is none.
    pub delimiter: Vec<u8>,
    /// Only greater keys and common prefixes are wanted.
    pub after: Vec<u8>,
    pub most: usize,
    /// When the listing's first page was asked for.
    pub began: SystemTime,
    /// Whether the answer can hold a key that is not UTF-8.
    pub takes_any_bytes: bool,
}

#[derive(Default)]
pub struct Page {
    pub objects: Vec<Listed>,
    pub prefixes: Vec<Vec<u8>>,
    /// The key after which the next page begins, if there is one.
    pub next: Option<Vec<u8>>,
}

/// An object, as a listing shows it.
pub struct Listed {
    pub key: Vec<u8>,
    pub metadata: Metadata,
    pub etag: String,
}

struct Walk<'a> {
    tags: EtagKind,
    query: &'a Query,
    page: Page,
    /// The greatest key that has been dealt with.
    last: Vec<u8>,
    fruitless: usize,
}

impl Query {
    /// The key of the deepest directory that holds all that is asked for, and the names that lead to it.
    pub fn directory(&self) -> Option<(&[u8], Vec<Vec<u8>>)> {
        match self.prefix.iter().rposition(|byte| *byte == b'/') {
            Some(end) => Some((&self.prefix[..=end], names_in(&self.prefix[..end])?)),
            None => Some((&[], Vec::new())),
        }
    }

    pub fn run(&self, site: &Site) -> Result<Page, Failure> {
        let mut walk = Walk {
            tags: site.export.etag,
            query: self,
            page: Page::default(),
            last: self.after.clone(),
            fruitless: 0,
        };
        let Some((key, names)) = self.directory().filter(|_| self.most > 0) else {
            return Ok(walk.page);
        };
        let path = path_of(&names);
        let found = files::locate(site, &path).map_err(|errno| files::failure(errno, &path));
        let walked = found.and_then(|place| match place.metadata() {
            Ok(metadata) if metadata.is_file() => Ok(ControlFlow::Continue(())),
            _ => walk.enter(&Directory::new(site, place, path), key),
        });
        match walked {
            Ok(ControlFlow::Break(())) => walk.page.next = Some(walk.last),
            Ok(ControlFlow::Continue(())) | Err((Status::NOT_FOUND, _)) => {}
            Err(failure) => return Err(failure),
        }
        Ok(walk.page)
    }
}

/// The part of `key` up to the end of the first delimiter after the prefix, with which it must begin.
pub fn common_prefix<'k>(key: &'k [u8], prefix: &[u8], delimiter: &[u8]) -> Option<&'k [u8]> {
    let len = Some(delimiter.len()).filter(|len| *len > 0)?;
    let at = key[prefix.len()..].windows(len).position(|part| part == delimiter)?;
    Some(&key[..prefix.len() + at + len])
}

impl Walk<'_> {
    /// Lists a directory itself if it is an object, and then all in it. It breaks when the page is full and there is more.
    fn enter(&mut self, directory: &Directory<'_>, key: &[u8]) -> Result<ControlFlow<()>, Failure> {
        if *key > *self.last
            && key.starts_with(&self.query.prefix)
            && folders::is_object(directory)?
            && self.add(key, directory.place(), directory.metadata()?)?.is_break()
        {
            return Ok(ControlFlow::Break(()));
        }
        self.through(directory, key)
    }

    fn add(
        &mut self,
        key: &[u8],
        place: &File,
        metadata: Metadata,
    ) -> Result<ControlFlow<()>, Failure> {
        if self.is_full() {
            return Ok(ControlFlow::Break(()));
        }
        let etag = Description::read(place, &metadata)?
            .unwrap_or_default()
            .etag(self.tags, &metadata, None);
        self.last = key.into();
        self.page.objects.push(Listed { key: key.into(), metadata, etag });
        Ok(ControlFlow::Continue(()))
    }

    /// `above` is the directory's key.
    fn through(
        &mut self,
        directory: &Directory<'_>,
        above: &[u8],
    ) -> Result<ControlFlow<()>, Failure> {
        let query = self.query;
        let names = match snapshots::names(directory, query.began) {
            // It was removed meanwhile.
            Err((Status::NOT_FOUND, _)) => return Ok(ControlFlow::Continue(())),
            names => names?,
        };
        let names = &names.sorted;
        let from = (&query.prefix).max(&query.after);
        let is_before = |name: &[u8]| {
            let key = [above, name].concat();
            key < *from && !(key.ends_with(b"/") && from.starts_with(&key))
        };
        let mut left = &names[names.partition_point(|name| is_before(name))..];
        while let Some((name, rest)) = left.split_first() {
            let key = [above, name].concat();
            if !key.starts_with(&query.prefix) {
                break;
            }
            left = rest;
            let common = common_prefix(&key, &query.prefix, &query.delimiter);
            if let Some(common) = common.filter(|common| **common <= *self.last) {
                let is_under = |name: &[u8]| [above, name].concat().starts_with(common);
                left = &left[left.partition_point(|name| is_under(name))..];
            } else if self.visit(directory, name, &key, common)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn visit(
        &mut self,
        directory: &Directory<'_>,
        name: &[u8],
        key: &[u8],
        common: Option<&[u8]>,
    ) -> Result<ControlFlow<()>, Failure> {
        let bare = name.strip_suffix(b"/");
        let is_fit = key.len() <= MAX_KEY_BYTES
            && (self.query.takes_any_bytes || str::from_utf8(key).is_ok());
        let entry = if is_fit { directory.entry(bare.unwrap_or(name))? } else { None };
        let entry = entry.filter(|entry| entry.metadata.is_dir() == bare.is_some());
        match (entry, common) {
            (Some(Entry { place, .. }), Some(common)) => {
                if let Some(bare) = bare
                    && !folders::is_prefix(&directory.child(bare, place))?
                {
                    return Ok(ControlFlow::Continue(()));
                }
                if self.is_full() {
                    return Ok(ControlFlow::Break(()));
                }
                self.last = common.into();
                self.page.prefixes.push(common.into());
            }
            (Some(entry), None) if bare.is_none() && *key > *self.last => {
                return self.add(key, &entry.place, entry.metadata);
            }
            (entry, _) => {
                self.fruitless += 1;
                // A marker under a common prefix would have the next page leave that prefix out, and one at a directory
                // the directory's own object.
                if self.fruitless > MAX_FRUITLESS && common.is_none() && is_fit && *key > *self.last
                {
                    if let Some((entry, bare)) = entry.zip(bare) {
                        let child = directory.child(bare, entry.place);
                        if folders::is_object(&child)? {
                            return self.enter(&child, key);
                        }
                    }
                    self.last = key.into();
                    return Ok(ControlFlow::Break(()));
                }
                if let Some((entry, bare)) = entry.zip(bare) {
                    return self.enter(&directory.child(bare, entry.place), key);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn is_full(&self) -> bool {
        self.page.objects.len() + self.page.prefixes.len() >= self.query.most
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs;

    use spiral_config::{Config, Export};

    use super::*;

    /// The characters on both sides of the slash, where the order of keys is not that of names.
    fn random_text(random: &mut fastrand::Rng, most: usize) -> String {
        (0..random.usize(..=most)).map(|_| random.choice(['-', '/', '0', 'a']).unwrap()).collect()
    }

    #[test]
    fn pages_add_up_to_what_a_sorted_list_of_all_keys_gives() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let dir = tempfile::tempdir().unwrap();
            let mut keys = BTreeSet::new();
            for key in (0..150).map(|_| random_text(&mut random, 7)) {
                let path = dir.path().join(&key);
                // A failure leaves no empty directory, since what stands in the way is a key.
                if names_in(key.as_bytes()).is_some()
                    && fs::create_dir_all(path.parent().unwrap())
                        .and_then(|()| fs::write(path, ""))
                        .is_ok()
                {
                    keys.insert(key);
                }
            }
            for key in (0..20).map(|_| random_text(&mut random, 5) + "~") {
                if names_in(key.as_bytes()).is_some()
                    && fs::create_dir_all(dir.path().join(&key)).is_ok()
                {
                    keys.insert(key + "/");
                }
            }
            let export = Export::new(Default::default(), dir.path().into());
            let site = Site::check(&export, &Config::default()).unwrap();
            for _ in 0..50 {
                let [prefix, delimiter, after] =
                    [3, 2, 4].map(|most| random_text(&mut random, most));
                let roll_up = |key: &String| {
                    let end = key
                        .strip_prefix(&prefix)?
                        .find(&delimiter)
                        .filter(|_| !delimiter.is_empty());
                    Some(
                        key[..end.map_or(key.len(), |at| prefix.len() + at + delimiter.len())]
                            .to_owned(),
                    )
                };
                let expected: BTreeSet<_> =
                    keys.iter().filter_map(roll_up).filter(|key| *key > after).collect();
                let mut query = Query {
                    prefix: prefix.clone().into(),
                    delimiter: delimiter.clone().into(),
                    after: after.clone().into(),
                    most: random.usize(1..8),
                    began: SystemTime::now(),
                    takes_any_bytes: false,
                };
                let mut listed = Vec::new();
                loop {
                    let Page { objects, mut prefixes, next } = query.run(&site).unwrap();
                    prefixes.extend(objects.into_iter().map(|object| object.key));
                    prefixes.sort();
                    assert!(next.is_none() || prefixes.len() == query.most);
                    listed.extend(prefixes.into_iter().map(|key| String::from_utf8(key).unwrap()));
                    let Some(next) = next else { break };
                    query.after = next;
                }
                assert_eq!(
                    listed,
                    Vec::from_iter(expected),
                    "seed {seed}: {prefix:?} {delimiter:?} {after:?}"
                );
            }
        }
    }
}
