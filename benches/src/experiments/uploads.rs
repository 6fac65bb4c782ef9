//! Uploads over S3, beside SeaweedFS.

use std::fs;
use std::time::Instant;

use anyhow::{Result, ensure};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;

use super::Args;
use crate::MIB;
use crate::report::{Figure, Table};
use crate::s3::{BUCKET, S3Client};
use crate::whole::Whole;

/// The name of each set of files, their number and their size.
const LARGE: (&str, u32, u64) = ("large", 2, 256 * MIB);
const SMALL: (&str, u32, u64) = ("small", 2000, 4096);

impl Args {
    pub(super) fn uploads(&self) -> Result<Table> {
        let columns = ["Server", "Gbit/s", "All hosts, ms/GB", "Small PUTs a second"];
        let mut table =
            Table::new("uploads", "s5cmd stores large objects, and small ones", &columns);
        self.with_lab(
            |options| (options.disk_size, options.s3) = (Size(4 << 30), true),
            |peers| {
                for (name, count, len) in [LARGE, SMALL] {
                    let dir = peers.dir.join(name);
                    fs::create_dir(&dir)?;
                    (0..count).try_for_each(|seed| {
                        Pattern(seed).create(&dir.join(seed.to_string()), len)
                    })?;
                }
                let seaweed = peers.seaweedfs()?;
                let client = |endpoint| S3Client::new(peers, endpoint);
                let cases = [
                    ("Spiral", client(peers.lab.s3_endpoint())),
                    ("SeaweedFS", client(seaweed.endpoint())),
                ];
                cases[1].1.upload(&peers.dir.join("large/0"))?;
                let results = self.alternate(&cases, |(_, client)| {
                    // SeaweedFS answers before its disk has the bytes.
                    let store = |name| {
                        let source = format!("{}/{name}/", peers.dir.display());
                        client
                            .copy(&source, &format!("s3://{BUCKET}/{name}/"))
                            .map(|()| rustix::fs::sync())
                    };
                    rustix::fs::sync();
                    let large =
                        Whole::measure(peers.dir, u64::from(LARGE.1) * LARGE.2, || store(LARGE.0))?;
                    let started = Instant::now();
                    store(SMALL.0)?;
                    Ok((large, f64::from(SMALL.1) / started.elapsed().as_secs_f64()))
                })?;
                for (name, count, len) in [LARGE, SMALL] {
                    for seed in 0..count {
                        let file =
                            fs::File::open(peers.lab.volumes[0].join(format!("{name}/{seed}")))?;
                        ensure!(
                            Pattern(seed).verify(0, file) == Ok(len),
                            "{name}/{seed} has a wrong byte"
                        );
                    }
                }
                for ((name, _), runs) in cases.iter().zip(results) {
                    let (large, rates): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
                    table.row(
                        name,
                        Whole::figures(&large)
                            .into_iter()
                            .chain([Figure::of(&rates, 0, |rate| *rate)]),
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}
