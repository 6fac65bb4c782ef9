//! Seeded power cuts lose no flushed write, and no committed row.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use fastrand::Rng;
use nbd_proto::transmission::{Command as Nbd, Request, command_flag};
use rusqlite::Connection;
use spiral_sys::lock;
use spiral_volume::Backing;
use tokio::runtime::Builder;

use super::simulated::{Device, Disk, Node, SECTOR, Watcher};
use crate::support::*;

const SECTORS: usize = 2048;

/// For each sector, the byte that fills it at the last flush, and those written since.
type Allowed = Vec<Vec<u8>>;

/// Runs a random workload, and cuts the power at a random step of the disks, which may be one of recovery.
async fn work_until_cut(rng: &mut Rng, disks: [Disk; 2], allowed: Allowed) -> ([Disk; 2], Allowed) {
    let allowed = Arc::new(Mutex::new(allowed));
    let cut = Arc::new(Mutex::new(None));
    let watcher: Watcher = Arc::new({
        let steps = AtomicU32::new(if rng.u8(..8) == 0 { rng.u32(1..8) } else { rng.u32(1..200) });
        let rng = Mutex::new(rng.fork());
        let [image, log] = disks.clone();
        let allowed = allowed.clone();
        let cut = cut.clone();
        move || {
            if steps.fetch_sub(1, SeqCst) == 1 {
                let rng = &mut *lock(&rng);
                *lock(&cut) = Some((
                    [image.after_cut(rng, false), log.after_cut(rng, true)],
                    lock(&allowed).clone(),
                ));
            }
        }
    });
    disks.iter().for_each(|disk| disk.watch(Some(watcher.clone())));
    let device = Device::new(Node::start(&disks[0], &disks[1]));
    if lock(&cut).is_none() {
        for ((index, sector), allowed) in
            disks[0].contents().chunks(SECTOR).enumerate().zip(&mut *lock(&allowed))
        {
            assert!(
                sector == [sector[0]; SECTOR] && allowed.contains(&sector[0]),
                "sector {index} has {}, and none of {allowed:?}",
                sector[0]
            );
            *allowed = vec![sector[0]];
        }
    }
    while lock(&cut).is_none() {
        // Most writes fall on a few sectors, so that old records and new writes meet.
        let (start, count) = match rng.u8(..40) {
            0 => (rng.usize(..40), rng.usize(1025..2000)),
            1..10 => (rng.usize(..SECTORS - 64), rng.usize(1..64)),
            _ => (rng.usize(..64), rng.usize(1..16)),
        };
        let sectors = start..start + count;
        let fill = rng.u8(1..);
        let request = |command| {
            Request::new(command, (start * SECTOR) as u64, (count * SECTOR).try_into().unwrap())
        };
        let note =
            |fill| lock(&allowed)[sectors.clone()].iter_mut().for_each(|values| values.push(fill));
        let settle = |range: std::ops::Range<usize>| {
            lock(&allowed)[range]
                .iter_mut()
                .for_each(|values| drop(values.drain(..values.len() - 1)))
        };
        match rng.u8(..40) {
            0 => device.1.checkpoint(),
            1 | 2 => {
                note(0);
                device.execute(request(Nbd::WriteZeroes), Bytes::new()).await.unwrap();
            }
            3..7 => {
                let read = device.execute(request(Nbd::Read), Bytes::new()).await.unwrap();
                assert!(
                    read.chunks(SECTOR)
                        .zip(&lock(&allowed)[sectors.clone()])
                        .all(|(sector, values)| values.last() == sector.first())
                );
            }
            7..18 => device
                .execute(Request::new(Nbd::Flush, 0, 0), Bytes::new())
                .await
                .map(|_| settle(0..SECTORS))
                .unwrap(),
            kind => {
                note(fill);
                let flags = if kind < 21 { command_flag::FUA } else { 0 };
                device
                    .execute(
                        Request { flags, ..request(Nbd::Write) },
                        vec![fill; count * SECTOR].into(),
                    )
                    .await
                    .unwrap();
                (flags != 0).then(|| settle(sectors.clone()));
            }
        }
    }
    disks.iter().for_each(|disk| disk.watch(None));
    lock(&cut).take().unwrap()
}

#[test]
fn a_thousand_power_cuts_lose_no_flushed_write() {
    for seed in 0..100 {
        println!("seed {seed}");
        let rng = &mut Rng::with_seed(seed);
        let disks = [SECTORS * SECTOR, 96 << 10].map(|size| Disk::new(vec![0; size]));
        let mut left = (disks, vec![vec![0]; SECTORS]);
        // Each start checks what the cut before it left.
        for _ in 0..12 {
            left = Builder::new_current_thread()
                .enable_time()
                .build()
                .unwrap()
                .block_on(work_until_cut(rng, left.0, left.1));
        }
    }
}

/// Commits rows on real ext4, and returns how many were committed at each of 25 cuts, and what those left.
fn commit_under_cuts(journal_mode: &str, dir: &std::path::Path) -> Vec<(u32, [Disk; 2])> {
    let blank = dir.join("blank");
    let mount = dir.join(journal_mode);
    succeeds(
        Command::new("mkfs.ext4")
            .args(["-qF", "-b4096", "-Elazy_itable_init=0"])
            .arg(&blank)
            .arg("20M"),
    );
    let disks = [fs::read(&blank).unwrap(), vec![0; 512 << 10]].map(Disk::new);
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
    let node = Node::start(&disks[0], &disks[1]);
    let backing = Arc::new(runtime.block_on(async { Device::new(node) }));
    let (device, _open) =
        spiral_volume::fuse::start(backing, false, runtime.handle().clone()).unwrap();
    fs::create_dir(&mount).unwrap();
    succeeds(
        Command::new("mount")
            .args(["-onoatime,dioread_nolock,barrier,data=ordered"])
            .args([&device, &mount]),
    );

    let committed = Arc::new(AtomicU32::new(0));
    let cuts = Arc::new(Mutex::new(Vec::new()));
    let watcher: Watcher = Arc::new({
        let [image, log] = disks.clone();
        let committed = committed.clone();
        let cuts = cuts.clone();
        let rng = Mutex::new(Rng::with_seed(1));
        move || {
            let rng = &mut *lock(&rng);
            let mut cuts = lock(&cuts);
            if cuts.len() < 25 && rng.u8(..100) == 0 {
                cuts.push((
                    committed.load(SeqCst),
                    [image.after_cut(rng, false), log.after_cut(rng, true)],
                ));
            }
        }
    });
    let work = || {
        let database = Connection::open(mount.join("db"))?;
        // With a rollback log, only `extra` makes the log's removal durable, and so the commit.
        database.execute_batch(&format!(
            "PRAGMA journal_mode = {journal_mode}; PRAGMA synchronous = extra; PRAGMA wal_autocheckpoint = 100;
             CREATE TABLE record (key INTEGER PRIMARY KEY, value BLOB); CREATE INDEX by_length ON record (length(value))"
        ))?;
        disks.iter().for_each(|disk| disk.watch(Some(watcher.clone())));
        while lock(&cuts).len() < 25 {
            let key = committed.load(SeqCst);
            database.execute("INSERT INTO record VALUES (?, ?)", (key, value(key)))?;
            committed.fetch_add(1, SeqCst);
        }
        Ok::<_, rusqlite::Error>(())
    };
    let worked = work();
    disks.iter().for_each(|disk| disk.watch(None));
    succeeds(Command::new("umount").arg(&mount));
    worked.map(|()| std::mem::take(&mut *lock(&cuts))).unwrap()
}

/// A few are so long that they bypass the commit log.
fn value(key: u32) -> Vec<u8> {
    Pattern(key).bytes(0..if key % 150 == 20 { 700_000 } else { u64::from(key) * 97 % 3000 })
}

#[test]
fn after_fifty_cuts_ext4_is_sound_and_sqlite_has_every_committed_row() {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    for (committed, [image, log]) in
        ["wal", "delete"].into_iter().flat_map(|mode| commit_under_cuts(mode, dir.path()))
    {
        let files = tempfile::tempdir_in(&dir).unwrap();
        let path = dir.path().join("image");
        fs::write(&path, Node::start(&image, &log).image.contents()).unwrap();
        // As a mount would, this replays the journal and frees the orphans.
        let replayed = Command::new("e2fsck").arg("-p").arg(&path).output().unwrap();
        assert_eq!(replayed.status.code(), Some(0), "{replayed:?}");
        succeeds(Command::new("e2fsck").arg("-fn").arg(&path));
        succeeds(Command::new("debugfs").args(["-R", "rdump / ."]).arg(&path).current_dir(&files));

        let database = Connection::open(files.path().join("db")).unwrap();
        assert_eq!(
            database
                .query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))
                .unwrap(),
            "ok"
        );
        let mut select = database.prepare("SELECT * FROM record ORDER BY key").unwrap();
        let rows: Vec<(u32, Vec<u8>)> =
            select.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect();
        assert!(rows.len() >= committed as usize, "{} of {committed} rows", rows.len());
        assert!(rows.into_iter().zip(0..).all(|(row, key)| row == (key, value(key))));
    }
}
