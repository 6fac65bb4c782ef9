//! Gives a path a new file or none, and makes and prunes the directories above it.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, XattrFlags, fsetxattr, linkat, mkdirat,
    openat, renameat_with, statat, unlinkat,
};
use rustix::io::Errno;
use spiral_sys::stamp::Stamp;

use super::root::open_directory;
use super::{Draft, IN_THE_WAY, NAME_TOO_LONG, Root, UNMET, failure};
use crate::attributes::{self, IMPLIED};
use crate::directory::Entry;
use crate::files::path_of;
use crate::places::{PLACE, proc_path};
use crate::response::{Failure, Status};
use crate::site::Site;

const MAX_NAME_BYTES: usize = 255;
/// This also limits the depth, and so the descriptors that a change holds. It is S3's limit for a key.
const MAX_PATH_BYTES: usize = 1024;
const DIRECTORY_MODE: Mode = Mode::from_bits_truncate(0o777);
/// A draft's name in the private folder, on its way to the place of another file. Only the lock's holder uses it.
const NEXT: &str = "next";

/// A path that is to be written or deleted.
pub struct Destination {
    pub root: Root,
    /// The directories between the root and the file.
    above: Vec<Vec<u8>>,
    name: Vec<u8>,
}

/// The turn to change a destination.
pub struct Change<'a> {
    destination: &'a Destination,
    /// The private folder, which is locked.
    folder: File,
    /// The root, and as many of the directories above the file as there are.
    directories: Vec<File>,
    /// What stands in the way of the next of those.
    obstacle: Option<FileType>,
    /// What has the destination's name. It is open only as a place, and keeps its blocks until the lock is free again.
    pub current: Option<Entry>,
    unsynced: Unsynced,
}

/// Directories whose changes are not durable yet.
#[derive(Default)]
#[must_use]
pub struct Unsynced(HashMap<(u64, u64), File>);

impl Destination {
    /// `names` lead from the export's directory to the file. None may be empty, `.` or `..`, or hold a slash.
    pub fn open(site: &Site, names: &[Vec<u8>]) -> Result<Self, Failure> {
        let path = path_of(names);
        if names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(NAME_TOO_LONG);
        } else if path.as_os_str().len() > MAX_PATH_BYTES {
            return Err((Status::URI_TOO_LONG, "The path is over 1,024 bytes."));
        } else if site.hides(&path) {
            return Err((Status::FORBIDDEN, "This name is hidden here, and cannot be written."));
        }
        let root = Root::open(site, site.home_of(names))?;
        let (name, above) = names[root.depth..].split_last().ok_or(IN_THE_WAY)?;
        Ok(Self { above: above.into(), name: name.clone(), root })
    }

    /// A draft for it, unless it is plain already that none could take its place.
    pub fn draft(&self, len: Option<u64>) -> Result<Draft, Failure> {
        let (directories, None) = self.descend()? else { return Err(IN_THE_WAY) };
        match Draft::unnamed(directories.last().unwrap_or(&self.root.directory), len) {
            // That directory has just been pruned. ext4 then says that this is not permitted.
            Err((Status::NOT_FOUND | Status::FORBIDDEN, _)) => {
                Draft::unnamed(&self.root.directory, len)
            }
            draft => draft,
        }
    }

    /// Waits for the lock.
    pub fn begin(&self) -> Result<Change<'_>, Failure> {
        let folder = self.root.folder()?;
        folder.lock().map_err(failure)?;
        let (directories, obstacle) = self.descend()?;
        let mut current = None;
        if let Some(parent) = directories.get(self.above.len()) {
            match openat(parent, &self.name[..], PLACE | OFlags::NOFOLLOW, Mode::empty()) {
                Err(Errno::NOENT) => {}
                opened => {
                    let place = File::from(opened.map_err(failure)?);
                    current = Some(Entry { metadata: place.metadata().map_err(failure)?, place });
                }
            }
        }
        Ok(Change {
            destination: self,
            folder,
            directories,
            obstacle,
            current,
            unsynced: Unsynced::default(),
        })
    }

    fn descend(&self) -> Result<(Vec<File>, Option<FileType>), Failure> {
        let mut directories = vec![self.root.directory.try_clone().map_err(failure)?];
        for (depth, name) in self.above.iter().enumerate() {
            match open_directory(&directories[depth], name) {
                Ok(directory) => directories.push(directory),
                Err(Errno::NOENT) => break,
                Err(Errno::NOTDIR | Errno::LOOP) => {
                    let found = statat(&directories[depth], &name[..], AtFlags::SYMLINK_NOFOLLOW);
                    return Ok((
                        directories,
                        found.ok().map(|found| FileType::from_raw_mode(found.st_mode)),
                    ));
                }
                Err(errno) => return Err(failure(errno)),
            }
        }
        Ok((directories, None))
    }
}

impl Change<'_> {
    /// Puts a synced file in place, which has no name or the one at `path`. Unless it `may_replace` another, this fails if
    /// any program has made one meanwhile.
    pub fn put(
        &mut self,
        file: &File,
        path: Option<&Path>,
        may_replace: bool,
    ) -> Result<(), Failure> {
        self.make_parents()?;
        let parent = self.parent();
        let name = &self.destination.name[..];
        if let Some(Entry { place, metadata }) = &self.current
            && !(metadata.is_file() || metadata.is_symlink())
            && !(is_implied(place)? && unlinkat(parent, name, AtFlags::REMOVEDIR).is_ok())
        {
            return Err(IN_THE_WAY);
        }
        let flags = if may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        let link = |directory: &File, name: &[u8]| {
            linkat(CWD, proc_path(file.as_fd()), directory, name, AtFlags::SYMLINK_FOLLOW)
        };
        let placed = match path {
            Some(path) => renameat_with(CWD, path, parent, name, flags),
            None => match link(parent, name) {
                Err(Errno::EXIST) if may_replace => {
                    // A crash may have left one.
                    let _: Result<(), _> = unlinkat(&self.folder, NEXT, AtFlags::empty());
                    link(&self.folder, NEXT.as_bytes())
                        .and_then(|()| renameat_with(&self.folder, NEXT, parent, name, flags))
                }
                linked => linked,
            },
        };
        placed.map_err(|errno| if errno == Errno::EXIST { UNMET } else { failure(errno) })?;
        self.note_changed(self.directories.len() - 1)
    }

    /// Opens the directory with the destination's name, which is made if need be. It is synced with the others.
    pub fn directory(&mut self) -> Result<File, Failure> {
        self.make_parents()?;
        let directory = self.make_directory(&self.destination.name)?;
        self.unsynced.add(directory.try_clone().map_err(failure)?)?;
        Ok(directory)
    }

    /// Removes the file or link, if there is one.
    pub fn remove_file(&mut self) -> Result<(), Failure> {
        // A reader would follow it, so the file cannot be said to be gone.
        if self.obstacle == Some(FileType::Symlink) {
            return Err(IN_THE_WAY);
        }
        if self
            .current
            .as_ref()
            .is_some_and(|entry| entry.metadata.is_file() || entry.metadata.is_symlink())
        {
            match unlinkat(self.parent(), &self.destination.name[..], AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(errno) => return Err(failure(errno)),
            }
        }
        self.prune()
    }

    /// Removes the directory if it is empty. Returns false if it stays.
    pub fn remove_directory(&mut self) -> Result<bool, Failure> {
        if self.current.as_ref().is_some_and(|entry| entry.metadata.is_dir()) {
            match unlinkat(self.parent(), &self.destination.name[..], AtFlags::REMOVEDIR) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(Errno::NOTEMPTY | Errno::EXIST | Errno::BUSY) => return Ok(false),
                Err(errno) => return Err(failure(errno)),
            }
        }
        self.prune().map(|()| true)
    }

    /// Frees the lock.
    pub fn end(self) -> Unsynced {
        drop(self.folder);
        self.unsynced
    }

    /// The same after a look only, for a caller that vouches for what it has seen.
    pub fn end_unchanged(mut self) -> Result<Unsynced, Failure> {
        self.note_changed(self.directories.len() - 1)?;
        Ok(self.end())
    }

    fn parent(&self) -> &File {
        self.directories.last().expect("the root is always there")
    }

    fn make_parents(&mut self) -> Result<(), Failure> {
        for name in &self.destination.above[self.directories.len() - 1..] {
            let directory = self.make_directory(name)?;
            // Without attributes it only stays when it is empty.
            let _: Result<(), _> = fsetxattr(&directory, IMPLIED, b"", XattrFlags::empty());
            self.directories.push(directory);
        }
        Ok(())
    }

    fn make_directory(&mut self, name: &[u8]) -> Result<File, Failure> {
        match mkdirat(self.parent(), name, DIRECTORY_MODE) {
            Ok(()) | Err(Errno::EXIST) => self.note_changed(self.directories.len() - 1)?,
            Err(errno) => return Err(failure(errno)),
        }
        open_directory(self.parent(), name).map_err(failure)
    }

    /// Removes the implied directories that are empty now.
    fn prune(&mut self) -> Result<(), Failure> {
        let mut depth = self.directories.len() - 1;
        while depth > 0
            && is_implied(&self.directories[depth])?
            && unlinkat(
                &self.directories[depth - 1],
                &self.destination.above[depth - 1][..],
                AtFlags::REMOVEDIR,
            )
            .is_ok()
        {
            depth -= 1;
        }
        self.note_changed(depth)
    }

    fn note_changed(&mut self, depth: usize) -> Result<(), Failure> {
        self.unsynced.add(self.directories[depth].try_clone().map_err(failure)?)
    }
}

impl Unsynced {
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn sync(self) -> Result<(), Failure> {
        self.0.values().try_for_each(File::sync_all).map_err(failure)
    }

    fn add(&mut self, directory: File) -> Result<(), Failure> {
        self.0.insert(Stamp::of(&directory.metadata().map_err(failure)?).inode, directory);
        Ok(())
    }
}

fn is_implied(directory: &File) -> Result<bool, Failure> {
    Ok(attributes::get(directory.as_fd(), IMPLIED)?.is_some())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use spiral_config::{Config, Export};

    use super::*;

    struct Tree(tempfile::TempDir, Site);

    impl Tree {
        fn new() -> Self {
            let dir = tempfile::tempdir().unwrap();
            fs::create_dir(dir.path().join("export")).unwrap();
            let export = Export::new(Default::default(), dir.path().join("export"));
            Self(dir, Site::check(&export, &Config::default()).unwrap())
        }

        fn path(&self, path: &str) -> std::path::PathBuf {
            self.0.path().join("export").join(path)
        }

        fn at(&self, path: &str) -> Result<Destination, Failure> {
            Destination::open(&self.1, &path.split('/').map(Vec::from).collect::<Vec<_>>())
        }

        fn put(&self, path: &str, text: &str, may_replace: bool) -> Result<(), Failure> {
            let destination = self.at(path)?;
            let mut draft = destination.draft(None)?;
            draft.write(text.as_bytes())?;
            destination.begin()?.put(&draft.file, None, may_replace)
        }

        fn remove(&self, path: &str) -> Result<(), Failure> {
            self.at(path)?.begin()?.remove_file()
        }
    }

    #[test]
    fn a_delete_prunes_only_the_directories_that_a_write_has_made() {
        let tree = Tree::new();
        fs::create_dir(tree.path("own")).unwrap();
        tree.put("own/a/b/first", "1", false).unwrap();
        tree.put("own/a/second", "2", false).unwrap();
        tree.remove("own/a/b/first").unwrap();
        assert!(!tree.path("own/a/b").exists() && tree.path("own/a/second").exists());
        tree.remove("own/a/second").unwrap();
        assert!(!tree.path("own/a").exists() && tree.path("own").exists());
    }

    #[test]
    fn a_file_that_another_program_makes_after_the_check_is_not_replaced() {
        let tree = Tree::new();
        let destination = tree.at("file").unwrap();
        let draft = destination.draft(None).unwrap();
        let mut change = destination.begin().unwrap();
        assert!(change.current.is_none());
        fs::write(tree.path("file"), "theirs").unwrap();
        assert_eq!(change.put(&draft.file, None, false), Err(UNMET));
        drop(change);
        assert_eq!(fs::read(tree.path("file")).unwrap(), b"theirs");
    }

    #[test]
    fn nothing_is_changed_through_a_link_or_in_the_private_folder() {
        let tree = Tree::new();
        let outside = tree.0.path().join("outside");
        fs::write(&outside, "old").unwrap();
        std::os::unix::fs::symlink("..", tree.path("up")).unwrap();
        std::os::unix::fs::symlink(&outside, tree.path("soft")).unwrap();
        fs::hard_link(&outside, tree.path("hard")).unwrap();
        assert_eq!(tree.put("up/outside", "new", true), Err(IN_THE_WAY));
        assert_eq!(tree.remove("up/outside"), Err(IN_THE_WAY));
        for name in ["soft", "hard"] {
            tree.put(name, "new", true).unwrap();
            assert_eq!(fs::read(tree.path(name)).unwrap(), b"new");
        }
        assert_eq!(fs::read(outside).unwrap(), b"old");
        assert_eq!(tree.put(".spiral-uploads/owner", "", true).unwrap_err().0, Status::FORBIDDEN);
    }

    #[test]
    fn a_file_and_a_directory_never_take_each_others_place() {
        let tree = Tree::new();
        tree.put("a/b", "", true).unwrap();
        assert_eq!([tree.put("a", "", true), tree.put("a/b/c", "", true)], [Err(IN_THE_WAY); 2]);
        assert_eq!([tree.remove("a"), tree.remove("a/b/c")], [Ok(()); 2]);
        fs::remove_file(tree.path("a/b")).unwrap();
        tree.put("a", "an empty, implied directory is as good as gone", true).unwrap();
    }
}
