//! Volumes that move or fail, and what a crash leaves.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use spiral_objects::{Audit, Error, FOLDER, Store};

use super::*;

fn put(set: &Item, name: &str, pending: bool) -> Item {
    let mut new = object(name, 0o644);
    new.with.pending = Some(pending);
    let object = set.create(new).unwrap();
    object.open_for_writing().unwrap().write_all(name.as_bytes()).unwrap();
    object.commit().and_then(|()| object.refreshed()).unwrap()
}

fn file_of(object: &Item) -> PathBuf {
    object.folder().unwrap().join(format!("0/{:x}-{:016x}", object.row.id, object.row.generation))
}

fn catalog(config: &Config) -> rusqlite::Connection {
    rusqlite::Connection::open(config.objects.volumes[0].join(FOLDER).join("catalog.db")).unwrap()
}

#[test]
fn volumes_are_known_by_their_labels_and_a_missing_one_never_reads_as_empty() {
    let (dir, mut config) = configure(OPEN_TO_ALL);
    let open = |config: &Config| Store::new(config).unwrap().root(&caller(1, 0)).unwrap();
    let made = open(&config).create(set("set", 0o755)).unwrap();
    assert_ne!(
        put(&made, "one", false).folder().unwrap(),
        put(&made, "two", false).folder().unwrap()
    );
    drop(made);
    let read = |config: &Config, name| {
        Ok::<_, Error>(std::io::read_to_string(
            open(config).lookup("set")?.lookup(name)?.open_for_reading()?,
        )?)
    };

    let first = config.objects.volumes[0].clone();
    let moved = dir.path().join("moved");
    fs::rename(&config.objects.volumes[1], &moved).unwrap();
    assert!(matches!(
        ["one", "two"].map(|name| read(&config, name)),
        [Err(Error::Unavailable), Ok(_)]
    ));
    config.objects.volumes = vec![moved.clone()];
    assert!(matches!(open(&config).create(set("anew", 0o755)), Err(Error::Unavailable)));
    config.objects.volumes = vec![moved, first];
    assert_eq!(["one", "two"].map(|name| read(&config, name).unwrap()), ["one", "two"]);

    config.objects.volumes.reverse();
    catalog(&config).pragma_update(None, "user_version", 2).unwrap();
    assert!(matches!(read(&config, "two"), Err(Error::Foreign(_))));
}

#[test]
fn tidying_finishes_what_was_cut_short_and_the_check_finds_damage() {
    let (_dir, config) = configure(OPEN_TO_ALL);
    let store = Store::new(&config).unwrap();
    let set = store.root(&caller(1, 0)).unwrap().create(set("set", 0o755)).unwrap();
    let [kept, removed, slow, abandoned] =
        [false, false, true, true].map(|pending| put(&set, "x", pending));
    let check = || {
        let mut problems = String::new();
        (store.check(|problem| problems += &problem).unwrap(), problems)
    };
    let id = removed.row.id;
    let file = file_of(&removed);
    let crash = format!(
        "INSERT INTO trash SELECT id, generation, volume FROM item WHERE id = {id};
         DELETE FROM item WHERE id = {id}; DELETE FROM tag WHERE item = {id}; UPDATE item SET changed = 0 WHERE pending"
    );
    catalog(&config).execute_batch(&crash).unwrap();
    fs::remove_file(file_of(&abandoned)).unwrap();
    assert_eq!(check().0, Audit { sets: 1, objects: 1, pending: 2, problems: 0 });
    store.tidy().unwrap();
    assert!(
        !file.exists()
            && slow.refreshed().is_ok()
            && matches!(abandoned.refreshed(), Err(Error::Stale))
    );

    fs::rename(file_of(&kept), &file).unwrap();
    assert!(matches!(kept.open_for_reading(), Err(Error::Lost(_))));
    let (audit, said) = check();
    assert!(
        audit.problems == 2
            && said.contains("has lost its file")
            && said.contains("belongs to no object"),
        "{said}"
    );
}
