//! Objects as files: storing them, and getting them by id or by name.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use spiral_nfs_client::{Object, Query, Set, Tags};
use spiral_nfs_proto::search::OBJNAME;

use super::find_object;
use crate::transfer::{self, Local, Source, interruptible};

/// An error lists this many of the objects that share a name.
const MAX_NAMESAKES: usize = 10;

/// A file in a directory is named by its path from where that directory lies.
pub async fn put_all(
    set: &Set,
    paths: &[PathBuf],
    tags: &Tags,
    mode: Option<u32>,
    transfer: &transfer::Args,
    mut stored: impl FnMut(&Object) -> Result<()>,
) -> Result<()> {
    let mut files =
        paths.iter().map(|path| transfer::walk(path)).collect::<Result<Vec<_>>>()?.concat();
    files.retain(|file| !file.is_directory);
    let is_named = tags.0.contains_key(OBJNAME);
    ensure!(files.len() <= 1 || !is_named, "--attr {OBJNAME} would give all these files one name");
    for Local { path, name, .. } in files {
        let source = Source::open(&path)?;
        let mut tags = tags.clone();
        if !is_named && name != Path::new("-") && name != Path::new("") {
            tags.add(OBJNAME, &*name.to_string_lossy());
        }
        let object = put(set, &tags, mode.unwrap_or(source.mode), source, transfer).await;
        stored(&object.with_context(|| format!("cannot store {path:?}"))?)?;
    }
    Ok(())
}

/// Digits are an id, unless `is_name`.
pub async fn find_one(set: &Set, word: &str, is_name: bool) -> Result<Object> {
    if let Some(id) = word.parse().ok().filter(|_| !is_name) {
        let found = find_object(set, id).await;
        return found.map_err(|error| anyhow::anyhow!("{error:#}; if that is a name, add --name"));
    }
    let mut found = find_all(set, &Query::equal(OBJNAME, word), MAX_NAMESAKES).await?;
    if found.len() > 1 {
        let ids: Vec<_> = found.iter().map(|object| object.id.to_string()).collect();
        bail!("several objects are named {word:?}; choose one by its id: {}", ids.join(", "));
    }
    found
        .pop()
        .with_context(|| format!("the set has no object named {word:?} that this user may read"))
}

pub async fn find_all(set: &Set, query: &Query, limit: usize) -> Result<Vec<Object>> {
    let mut found = Vec::new();
    let keep = |object| {
        found.push(object);
        Ok(found.len() < limit)
    };
    set.find(query, keep).await?;
    Ok(found)
}

/// Each gets its name, or else its id. Nothing is written if a name would lead out, or two are the same.
pub async fn get_into(
    directory: &Path,
    objects: &[Object],
    transfer: &transfer::Args,
) -> Result<()> {
    let mut places = Vec::new();
    let mut owners = HashMap::new();
    for object in objects {
        let name = match object.tags.objname() {
            "" => object.id.to_string(),
            name => name.to_owned(),
        };
        let place = transfer::inside(directory, name.as_ref())?;
        if let Some(other) =
            owners.insert(place.clone(), object.id).filter(|other| *other != object.id)
        {
            bail!(
                "the objects {other} and {} are both named {name:?}; get them one by one",
                object.id
            );
        }
        places.push(place);
    }
    for (object, place) in objects.iter().zip(places) {
        let parent = place.with_file_name("");
        std::fs::create_dir_all(&parent).with_context(|| format!("cannot make {parent:?}"))?;
        transfer.save(&object.file(), &place).await?;
    }
    Ok(())
}

async fn put(
    set: &Set,
    tags: &Tags,
    mode: u32,
    source: Source,
    transfer: &transfer::Args,
) -> Result<Object> {
    let progress = transfer.progress(source.size)?;
    let mut object = set.begin(tags, mode).await?;
    let upload =
        async { anyhow::Ok(interruptible(object.file().upload(source.input, progress)).await??) };
    match upload.await {
        Ok(size) => object.size = size,
        Err(error) => {
            drop(tokio::time::timeout(Duration::from_secs(5), object.remove()).await);
            return Err(error);
        }
    }
    Ok(object.finish().await.map(|()| object)?)
}
