//! Reads of files that are in no memory.

use std::path::Path;

use anyhow::{Result, ensure};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_tp::Policy;

use super::Args;
use crate::MIB;
use crate::measure::{Stored, Way, let_settle, store, store_on_origins};
use crate::peers::Peers;
use crate::report::Table;
use crate::s3::{BUCKET, S3Client};
use crate::whole::{Whole, uncache};

const FILES: u32 = 4;
const FILE_BYTES: u64 = 256 * MIB;
const ALL_BYTES: u64 = FILES as u64 * FILE_BYTES;
const COLUMNS: [&str; 3] = ["Server", "Gbit/s", "All hosts, ms/GB"];

impl Args {
    pub(super) fn cold(&self) -> Result<Table> {
        let mut table =
            Table::new("cold", "Four clients, each of a file that is in no memory", &COLUMNS);
        self.with_lab(
            |options| options.disk_size = Size(4 << 30),
            |peers| {
                let lab = peers.lab;
                let _origins = peers.origins()?;
                let files = store_files(peers)?;
                (0..FILES)
                    .try_for_each(|seed| store_on_origins(peers, seed, FILE_BYTES).map(drop))?;
                let cases = [
                    ("Spiral", Way::spiral(lab), lab.image(0)),
                    ("nginx on the node", Way::Direct, peers.origin_dir()),
                ];
                let results = self.alternate(&cases, |(_, way, data)| {
                    measure_cold(peers, data, || way.measure(lab, &files).map(drop))
                })?;
                for ((name, ..), runs) in cases.iter().zip(results) {
                    table.row(name, Whole::figures(&runs));
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    pub(super) fn s3(&self) -> Result<Table> {
        let mut table =
            Table::new("s3", "s5cmd fetches four objects that are in no memory", &COLUMNS);
        self.with_lab(
            |options| {
                options.disk_size = Size(4 << 30);
                options.s3 = true;
            },
            |peers| {
                let lab = peers.lab;
                store_files(peers)?;
                let seaweed = peers.seaweedfs()?;
                let cases = [
                    ("Spiral", S3Client::new(peers, lab.s3_endpoint()), lab.image(0)),
                    ("SeaweedFS", S3Client::new(peers, seaweed.endpoint()), seaweed.data.clone()),
                ];
                let [_, (_, uploader, _)] = &cases;
                for seed in 0..FILES {
                    uploader.upload(&lab.volumes[0].join(seed.to_string()))?;
                }
                let results = self.alternate(&cases, |(_, client, data)| {
                    let target = tempfile::tempdir_in("/dev/shm")?;
                    let fetch = || {
                        client.copy(
                            &format!("s3://{BUCKET}/?"),
                            &format!("{}/", target.path().display()),
                        )
                    };
                    let run = measure_cold(peers, data, fetch)?;
                    for seed in 0..FILES {
                        let copy = std::fs::File::open(target.path().join(seed.to_string()))?;
                        ensure!(
                            Pattern(seed).verify(0, copy) == Ok(FILE_BYTES),
                            "object {seed} has a wrong byte"
                        );
                    }
                    Ok(run)
                })?;
                for ((name, ..), runs) in cases.iter().zip(results) {
                    table.row(name, Whole::figures(&runs));
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}

fn store_files(peers: &Peers<'_>) -> Result<Vec<Stored>> {
    (0..FILES).map(|seed| Ok(store(peers.lab, seed, FILE_BYTES, Policy::Auto)?[0])).collect()
}

/// `data` is where the files lie on the machine's disk.
fn measure_cold(
    peers: &Peers<'_>,
    data: &Path,
    read: impl FnOnce() -> Result<()>,
) -> Result<Whole> {
    // The node unmaps the last run's pages meanwhile, without which those would stay in the cache.
    let_settle();
    uncache(data)?;
    Whole::measure(peers.dir, ALL_BYTES, read)
}
