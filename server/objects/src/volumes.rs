//! The store's folders. Each has a label with the store's id and its own number, so their order and their mount
//! points can change. Number 0 holds the catalog.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use rustix::fs::{StatVfsMountFlags, statvfs};
use spiral_config::Config;
use spiral_run_dir::home::Home;
use spiral_sys::stable_file;

use crate::{Error, FOLDER, Result};

const LABEL: &str = "label";
const LABEL_PREFIX: &str = "spiral-objects 1 ";
/// The group reads, and is handed down.
const FOLDER_MODE: u32 = 0o2750;
pub const FILE_MODE: u32 = 0o640;

pub struct Volumes {
    places: Vec<(PathBuf, Home)>,
    group: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Folder {
    pub path: PathBuf,
    pub label: Option<Label>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub store: i64,
    pub number: i64,
}

impl Volumes {
    pub fn new(config: &Config) -> Result<Self> {
        let find_group = |name: &String| {
            let by_name =
                nix::unistd::Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
            by_name.or(name.parse().ok()).ok_or_else(|| Error::NoGroup(name.clone()))
        };
        let places: Vec<_> =
            config.objects.volumes.iter().map(|dir| (dir.clone(), Home::of(dir, config))).collect();
        if places.is_empty() {
            return Err(Error::NoVolumes);
        }
        Ok(Self { places, group: config.objects.group.as_ref().map(find_group).transpose()? })
    }

    /// The folders on the volumes that can be read now, and the trouble with one that cannot.
    pub fn scan(&self) -> (Vec<Folder>, Option<Error>) {
        let mut folders = Vec::<Folder>::new();
        let mut trouble = None;
        for (dir, home) in &self.places {
            let is_there = home.is_answering() && dir.is_dir();
            let path = is_there.then(|| dir.join(FOLDER)).ok_or(Error::Unavailable);
            match path.and_then(Folder::read) {
                Ok(folder) => folders.push(folder),
                Err(error) => trouble = Some(error),
            }
        }
        (folders, trouble)
    }

    pub fn is_any_away(&self) -> bool {
        self.places.iter().any(|(_, home)| home.is_away())
    }

    /// Whether I/O in this folder can be expected to end soon.
    pub fn is_answering(&self, folder: &Path) -> bool {
        self.places.iter().all(|(dir, home)| folder.parent() != Some(dir) || home.is_answering())
    }

    /// Makes the folder, has `fill` fill it, and only then labels it.
    pub fn prepare(
        &self,
        folder: &mut Folder,
        label: Label,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        make_folder(&folder.path, self.group)?;
        fill(&folder.path)?;
        let path = folder.path.join(LABEL);
        let text = format!("{LABEL_PREFIX}{:016x} {:016x}\n", label.store, label.number);
        stable_file::replace_as(&path, text.as_bytes(), FILE_MODE)?;
        sync(&folder.path.with_file_name(""))?;
        folder.label = Some(label);
        Ok(())
    }
}

impl Folder {
    pub fn read(path: PathBuf) -> Result<Self> {
        let parse = |text: Vec<u8>| {
            let (store, number) = str::from_utf8(&text)
                .ok()?
                .strip_prefix(LABEL_PREFIX)?
                .trim_end()
                .split_once(' ')?;
            Some(Label {
                store: i64::from_str_radix(store, 16).ok()?,
                number: i64::from_str_radix(number, 16).ok()?,
            })
        };
        let label = match fs::read(path.join(LABEL)) {
            Ok(text) => Some(parse(text).ok_or_else(|| Error::Foreign(path.join(LABEL)))?),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(io::Error::other(format!(
                    "this user may not read {}; see objects.group",
                    path.display()
                ))
                .into());
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self { path, label })
    }

    /// `None` if it cannot be written, and otherwise whether over a fiftieth of it is free.
    pub fn has_room(&self) -> Option<bool> {
        let usage = statvfs(self.path.with_file_name("")).ok()?;
        (!usage.f_flag.contains(StatVfsMountFlags::RDONLY))
            .then_some(usage.f_bavail > usage.f_blocks / 50)
    }
}

/// Where an object's file lies in its folder.
pub fn file_name(id: i64, generation: i64) -> PathBuf {
    format!("{:x}/{id:x}-{generation:016x}", id >> 12).into()
}

pub fn make_folder(path: &Path, group: Option<u32>) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    match fs::DirBuilder::new().mode(FOLDER_MODE).create(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ if !path.symlink_metadata()?.is_dir() => return Err(ErrorKind::NotADirectory.into()),
        _ => {}
    }
    chown(path, Some(rustix::process::geteuid().as_raw()), group)?;
    fs::set_permissions(path, Permissions::from_mode(FOLDER_MODE))
}

/// Opens a file for writing, and makes it if need be.
pub fn make_file(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.set_permissions(Permissions::from_mode(FILE_MODE)).map(|()| file)
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
