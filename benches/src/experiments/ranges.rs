//! One connection asks for random ranges in turn, as readers of Parquet and safetensors do.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use spiral_lab::Lab;
use spiral_lab::pattern::Pattern;
use spiral_tp::Policy;

use super::{Args, CONGESTION_CONTROLS};
use crate::MIB;
use crate::client::Connection;
use crate::measure::{Stored, let_settle, store, store_on_origins};
use crate::report::{Figure, Table};

const FILE_BYTES: u64 = 256 * MIB;
const RUN_TIME: Duration = Duration::from_millis(500);
const SIZES: [(&str, u64); 3] = [("200 kB", 200_000), ("1 MiB", MIB), ("8 MiB", 8 * MIB)];

impl Args {
    pub(super) fn ranges(&self) -> Result<Table> {
        let columns = [
            "Congestion control and size",
            "HAProxy, µs",
            "Spiral, as a multiple",
            "With a proof for each",
        ];
        let mut table =
            Table::new("ranges", "The median time for a random range, on one connection", &columns);
        for congestion in CONGESTION_CONTROLS {
            self.with_lab_under(
                Some(congestion),
                |_| {},
                |peers| {
                    let lab = peers.lab;
                    let _origins = peers.origins()?;
                    store_on_origins(peers, 1, FILE_BYTES)?;
                    let settled = store(lab, 1, FILE_BYTES, Policy::Auto)?[0];
                    let touched = store(lab, 2, FILE_BYTES, Policy::Auto)?[0];
                    let haproxy = peers.haproxy()?;
                    let spiral = lab.http_addresses()[0];
                    let_settle();
                    for (name, len) in SIZES {
                        let cases =
                            [(haproxy.address, settled), (spiral, settled), (spiral, touched)];
                        let results = self.alternate(&cases, |&(server, file)| {
                            // A file that has just changed shares no proof, as a huge one seldom can.
                            touched.open(lab)?.set_modified(SystemTime::now())?;
                            median_microseconds(lab, server, file, len)
                        })?;
                        let multiple = |runs: &[f64]| {
                            let pairs: Vec<_> = runs.iter().zip(&results[0]).collect();
                            Figure::of(&pairs, 2, |(ours, theirs)| *ours / *theirs)
                        };
                        let figures = [
                            Figure::of(&results[0], 0, |time| *time),
                            multiple(&results[1]),
                            multiple(&results[2]),
                        ];
                        table.row(format!("{congestion}, {name}"), figures);
                    }
                    Ok(())
                },
            )?;
        }
        Ok(table)
    }
}

fn median_microseconds(lab: &Lab, server: SocketAddr, file: Stored, len: u64) -> Result<f64> {
    let mut connection = lab.client.enter(|| Connection::open(server))??;
    let mut times = Vec::new();
    let end = Instant::now() + RUN_TIME;
    while Instant::now() < end {
        let start = fastrand::u64(..FILE_BYTES - len);
        let asked = Instant::now();
        let is_right = |at, bytes: &[u8]| Pattern(file.seed).matches(start + at, bytes);
        let got = connection.get_range(&file.path(), start..start + len, is_right)?.whole()?;
        times.push(asked.elapsed());
        ensure!(got == len, "a range of {len} bytes came with {got}");
    }
    times.sort();
    Ok(times[times.len() / 2].as_secs_f64() * 1e6)
}
