//! `spiral object check`: whether the catalog and the files agree. It changes nothing, and a server may be running.

use std::fs;
use std::path::Path;

use crate::catalog::Catalog;
use crate::row::ids;
use crate::volumes::file_name;
use crate::{Error, Result, Row, Store};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Audit {
    pub sets: u64,
    pub objects: u64,
    /// Uploads that are under way or abandoned.
    pub pending: u64,
    pub problems: u64,
}

/// Each selects the ids of which its sentence is true.
const FLAWS: [(&str, &str); 3] = [
    (
        "lies in no set",
        "SELECT id FROM item i WHERE (parent != 0 OR name IS NULL) AND NOT EXISTS (SELECT 1 FROM item WHERE id = i.parent AND name IS NOT NULL)",
    ),
    (
        "has no objname",
        "SELECT id FROM item i WHERE NOT EXISTS (SELECT 1 FROM tag WHERE item = i.id AND name = 'objname')",
    ),
    (
        "has attributes in a set that it is not in",
        "SELECT DISTINCT item FROM tag t WHERE NOT EXISTS (SELECT 1 FROM item WHERE id = t.item AND parent = t.parent)",
    ),
];

impl Store {
    /// Gives `tell` a sentence for each problem.
    pub fn check(&self, mut tell: impl FnMut(String)) -> Result<Audit> {
        let open = match self.catalog(false) {
            Err(Error::Missing) => return Ok(Audit::default()),
            catalog => catalog?,
        };
        let folders = self.folders()?;
        let mut audit = Audit::default();
        let mut problems = 0;
        let mut report = |problem| {
            problems += 1;
            tell(problem);
        };
        open.read(|catalog| {
            catalog.pragma_query(None, "integrity_check", |row| {
                row.get(0).map(|said: String| {
                    if said != "ok" {
                        report(format!("the catalog is damaged: {said}"))
                    }
                })
            })?;
            for (sentence, sql) in FLAWS {
                ids(catalog, sql, [])?
                    .into_iter()
                    .for_each(|id| report(format!("object {id} {sentence}")));
            }
            for id in catalog.prepare("SELECT id FROM item")?.query_map([], |row| row.get(0))? {
                let row = Row::load(catalog, id?)?.ok_or(Error::Stale)?;
                *match (row.is_set(), row.pending) {
                    (true, _) => &mut audit.sets,
                    (_, true) => &mut audit.pending,
                    _ => &mut audit.objects,
                } += 1;
                let is_still_there =
                    || open.read(|now| Row::load(now, row.id)).map(|now| now.is_some());
                match folders
                    .get(&row.volume)
                    .map(|folder| folder.join(file_name(row.id, row.generation)))
                {
                    None if !row.is_set() => {
                        report(format!("object {} is on a volume that is not attached", row.id))
                    }
                    Some(path) if row.has_file && !path.is_file() && is_still_there()? => {
                        report(format!("object {} has lost its file {path:?}", row.id))
                    }
                    _ => {}
                }
            }
            Ok(())
        })?;
        for (volume, folder) in &folders {
            for shelf in fs::read_dir(folder)? {
                let shelf = shelf?.path();
                for file in
                    shelf.is_dir().then(|| fs::read_dir(&shelf)).transpose()?.into_iter().flatten()
                {
                    let path = file?.path();
                    if !is_known(&open, *volume, folder, &path)? && path.symlink_metadata().is_ok()
                    {
                        report(format!("the file {path:?} belongs to no object"));
                    }
                }
            }
        }
        Ok(Audit { problems, ..audit })
    }
}

fn is_known(catalog: &Catalog, volume: i64, folder: &Path, path: &Path) -> Result<bool> {
    let id = path
        .file_name()
        .and_then(|name| i64::from_str_radix(name.to_str()?.split_once('-')?.0, 16).ok())
        .unwrap_or(0);
    let sql = "SELECT generation FROM item WHERE id = ?1 AND volume = ?2 UNION SELECT generation FROM trash WHERE id = ?1 AND volume = ?2";
    let generations = catalog.read(|catalog| ids(catalog, sql, [id, volume]))?;
    Ok(generations.into_iter().any(|generation| folder.join(file_name(id, generation)) == path))
}
