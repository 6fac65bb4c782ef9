//! The store on plain directories.

mod queries;
mod rules;
mod upkeep;

use spiral_config::{Config, HostArgs};
use spiral_nfs_proto::search::Query;
use spiral_objects::{Caller, Changes, Item, New};
use spiral_sys::identity::User;
use tempfile::TempDir;

const OPEN_TO_ALL: &str =
    "[[objects.rule]]\nclients = ['0.0.0.0/0']\nwritable = true\nsquash = 'none'\n";

/// A configuration with two volumes.
fn configure(rules: &str) -> (TempDir, Config) {
    let dir = tempfile::tempdir().unwrap();
    let volumes = ["a", "b"].map(|name| dir.path().join(name));
    let file = dir.path().join("config");
    volumes.iter().for_each(|volume| std::fs::create_dir(volume).unwrap());
    std::fs::write(&file, format!("objects.volumes = {volumes:?}\n{rules}")).unwrap();
    (dir, HostArgs { config: Some(file), ..HostArgs::default() }.load().unwrap())
}

/// From a privileged port of 10.0.0.`host`.
fn caller(host: u8, uid: u32) -> Caller {
    Caller {
        address: ([10, 0, 0, host], 700).into(),
        user: Some(User { uid, gid: uid, groups: vec![50] }),
        over_http: false,
    }
}

fn set(name: &str, mode: u32) -> New {
    New { is_set: true, ..object(name, mode) }
}

fn object(name: &str, mode: u32) -> New {
    New {
        is_set: false,
        name: name.into(),
        with: Changes { mode: Some(mode), ..Changes::default() },
    }
}

fn names(set: &Item) -> Vec<String> {
    let mut names = Vec::new();
    set.search(&Query::EVERYTHING, 0, |item| {
        names.push(item.tags().unwrap().objname().to_owned());
        true
    })
    .unwrap();
    names
}
