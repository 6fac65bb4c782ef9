//! Finds the catalog and the folders. It holds nothing open while it is idle, so that volumes can be detached.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use spiral_config::{Config, Journal, ObjectRule};
use spiral_sys::budget::Budget;
use spiral_sys::lock;

use crate::catalog::Catalog;
use crate::volumes::{Folder, Label, Volumes};
use crate::{Error, Result, random};

const IDLE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    rules: Vec<ObjectRule>,
    volumes: Volumes,
    journal: Journal,
    budget: Budget,
    /// The catalog while it is open, and when it was last asked for.
    open: Mutex<Option<(Arc<Catalog>, Instant)>>,
    /// The folder in which the catalog was last found. Looking there first asks nothing of the other volumes.
    home: Mutex<Option<Folder>>,
    /// The folders, by their numbers.
    folders: Mutex<HashMap<i64, PathBuf>>,
}

impl Store {
    /// It touches no volume. The first set makes the catalog.
    pub fn new(config: &Config) -> Result<Self> {
        let rules = config.objects.rules.clone();
        let volumes = Volumes::new(config)?;
        Ok(Self(Arc::new(Shared {
            rules,
            volumes,
            journal: config.journal.clone(),
            budget: Budget::default(),
            home: Mutex::default(),
            open: Default::default(),
            folders: Default::default(),
        })))
    }

    /// Whether any rule names this client, and if so, whether one takes its port.
    pub fn admits(&self, client: SocketAddr) -> Option<bool> {
        let rules =
            self.0.rules.iter().filter(|rule| spiral_nfs_rules::names(&rule.nfs, client.ip()));
        rules.map(|rule| !rule.nfs.privileged_port || client.port() < 1024).max()
    }

    /// Whether one of its volumes is away, which may explain an I/O error.
    pub fn lacks_a_volume(&self) -> bool {
        self.0.volumes.is_any_away()
    }

    /// Returns the budget for the threads that call the store.
    pub fn budget(&self) -> &Budget {
        &self.0.budget
    }

    pub(crate) fn rules(&self) -> &[ObjectRule] {
        &self.0.rules
    }

    /// [`Error::Missing`] if there is none, and it is not to be made.
    pub(crate) fn catalog(&self, make: bool) -> Result<Arc<Catalog>> {
        let home = lock(&self.0.home).clone();
        let is_away = home.is_some_and(|home| !self.0.volumes.is_answering(&home.path));
        let mut open = lock(&self.0.open);
        if is_away {
            // The open one may be in use, so it stays until it is idle. Its volume may be back at another place.
            let (folders, _) = self.0.volumes.scan();
            if !folders.iter().any(|folder| folder.label.is_some_and(|label| label.number == 0)) {
                return Err(Error::Unavailable);
            }
        }
        let catalog = match open.take().filter(|(catalog, _)| catalog.is_in_place()) {
            Some((catalog, _)) => catalog,
            None => {
                let catalog = Arc::new(self.find_catalog(make)?);
                let shared = Arc::downgrade(&self.0);
                let its = Arc::downgrade(&catalog);
                std::thread::Builder::new().spawn(move || close_when_idle(&shared, &its))?;
                lock(&self.0.folders).clear();
                catalog
            }
        };
        *open = Some((catalog.clone(), Instant::now()));
        Ok(catalog)
    }

    pub(crate) fn folder(&self, number: i64) -> Result<PathBuf> {
        let known = lock(&self.0.folders).get(&number).cloned();
        match known {
            Some(folder) if self.0.volumes.is_answering(&folder) => Ok(folder),
            _ => self.folders()?.remove(&number).ok_or(Error::Unavailable),
        }
    }

    /// Those that can be read now.
    pub(crate) fn folders(&self) -> Result<HashMap<i64, PathBuf>> {
        let store = self.catalog(false)?.store;
        let own = |Folder { path, label }| {
            Some((label.filter(|label| label.store == store)?.number, path))
        };
        let folders: HashMap<_, _> = self.0.volumes.scan().0.into_iter().filter_map(own).collect();
        lock(&self.0.folders).clone_from(&folders);
        Ok(folders)
    }

    /// The numbers of the folders that new objects may go to.
    pub(crate) fn folders_with_room(&self, catalog: &Catalog) -> Result<Vec<i64>> {
        let store = catalog.store;
        let mut found = Vec::new();
        for mut folder in self.0.volumes.scan().0 {
            let Some(has_room) = folder.has_room() else { continue };
            if folder.label.is_none() && has_room {
                // The writer keeps others from labelling it too.
                catalog.write(|_| {
                    folder = Folder::read(folder.path.clone())?;
                    let label = Label { store, number: random()? };
                    if folder.label.is_some() {
                        Ok(())
                    } else {
                        self.0.volumes.prepare(&mut folder, label, |_| Ok(()))
                    }
                })?;
            }
            found.extend(
                folder
                    .label
                    .filter(|label| label.store == store)
                    .map(|label| (has_room, label.number)),
            );
        }
        let best = found.iter().map(|(has_room, _)| *has_room).max().ok_or(Error::ReadOnly)?;
        Ok(found
            .into_iter()
            .filter_map(|(has_room, number)| (has_room == best).then_some(number))
            .collect())
    }

    fn find_catalog(&self, make: bool) -> Result<Catalog> {
        let home = lock(&self.0.home).take();
        if let Some(Folder { path, label: Some(label) }) = home.clone()
            && Folder::read(path.clone()).is_ok_and(|now| now.label == Some(label))
        {
            *lock(&self.0.home) = home;
            return Catalog::open(&path, label.store);
        }
        let (mut folders, trouble) = self.0.volumes.scan();
        if folders.iter().all(|folder| folder.label.is_none()) {
            // It may be on the volume that is away.
            trouble.or((!make).then_some(Error::Missing)).map_or(Ok(()), Err)?;
            self.0.volumes.prepare(
                &mut folders[0],
                Label { store: random()?, number: 0 },
                |folder| Catalog::create(folder, &self.0.journal),
            )?;
        }
        let mut labelled = folders.iter().filter_map(|folder| Some((&folder.path, folder.label?)));
        let (path, label @ Label { store, .. }) =
            labelled.clone().find(|(_, label)| label.number == 0).ok_or(Error::Unavailable)?;
        match labelled.find(|(_, label)| label.store != store) {
            Some((other, _)) => Err(Error::Foreign(other.clone())),
            None => {
                *lock(&self.0.home) = Some(Folder { path: path.clone(), label: Some(label) });
                Catalog::open(path, store)
            }
        }
    }
}

fn close_when_idle(shared: &Weak<Shared>, catalog: &Weak<Catalog>) {
    while catalog.strong_count() > 0 {
        std::thread::sleep(IDLE / 4);
        let Some(shared) = shared.upgrade() else { return };
        let idle = lock(&shared.open)
            .take_if(|(open, used)| Arc::strong_count(open) == 1 && used.elapsed() >= IDLE);
        drop(idle);
    }
}
