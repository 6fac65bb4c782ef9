//! Throughput by the size of what is asked for, from which the default thresholds follow.

use anyhow::Result;
use spiral_lab::Lab;
use spiral_tp::Policy;

use super::{Args, gigabit};
use crate::MIB;
use crate::client::{Connection, at_once};
use crate::measure::{Way, let_settle, set_cached, set_policy, store, store_many, throughput};
use crate::nfs::{Dialect, Reader};
use crate::report::{Figure, Table};

const CLIENTS: usize = 16;
const COLUMNS: [&str; 5] = [
    "KiB",
    "Third-party",
    "Off, from the nodes",
    "Off, from the server's memory",
    "nginx, from the nodes",
];

impl Args {
    pub(super) fn sizes(&self) -> Result<Vec<Table>> {
        let mut http = Table::chart("sizes-http", "HTTP by file size, Gbit/s", &COLUMNS);
        let mut nfs = [("tcp", "TCP"), ("udp", "UDP")].map(|(name, title)| {
            Table::chart(
                &format!("sizes-{name}"),
                &format!("NFS over {title} by READ size, Gbit/s"),
                &COLUMNS[..4],
            )
        });
        self.with_lab(
            |options| (options.nodes, options.rate) = (4, gigabit()),
            |peers| {
                let lab = peers.lab;
                let nginx = peers.nginx_on_volumes()?;
                let spiral = lab.http_addresses()[0];
                for kib in [4_u32, 16, 32, 64, 128, 256, 1024] {
                    let len = u64::from(kib) << 10;
                    let first = kib << 12;
                    let count: u32 = (64 * MIB / len).min(1024).try_into()?;
                    let on = store_many(lab, first..first + count, len)?;
                    let off = store_many(lab, first + count..first + 2 * count, len)?;
                    set_policy(lab, &on, Policy::On)
                        .and_then(|()| set_policy(lab, &off, Policy::Off))?;
                    let cases = [
                        (spiral, &on, true),
                        (spiral, &off, true),
                        (spiral, &off, false),
                        (nginx.address, &off, true),
                    ];
                    let results = self.alternate(&cases, |&(server, files, is_cold)| {
                        set_cached(lab, files, is_cold)?;
                        let (bytes, seconds) = at_once(&lab.client, CLIENTS, |client| {
                            let mut connection = Connection::open(server)?;
                            let mine = files.iter().skip(client).step_by(CLIENTS);
                            mine.map(|file| file.get(&mut connection, false)).sum::<Result<u64>>()
                        })?;
                        Ok(bytes.iter().sum::<u64>() as f64 * 8e-9 / seconds)
                    })?;
                    http.row(kib, results.iter().map(|runs| Figure::of(runs, 2, |rate| *rate)));
                }
                self.read_sizes(lab, &mut nfs[0], Dialect::V3, &[8, 16, 32, 64, 128, 1024])?;
                self.read_sizes(lab, &mut nfs[1], Dialect::V3Udp, &[4, 8, 32])
            },
        )?;
        Ok([http].into_iter().chain(nfs).collect())
    }

    /// One sequential reader for each node.
    fn read_sizes(
        &self,
        lab: &Lab,
        table: &mut Table,
        dialect: Dialect,
        sizes_kib: &[u32],
    ) -> Result<()> {
        let len = |kib| (u64::from(kib) * MIB / 4).min(16 * MIB);
        let pair = |&kib: &u32| {
            Ok([
                store(lab, 2 * kib, len(kib), Policy::On)?,
                store(lab, 2 * kib + 1, len(kib), Policy::Off)?,
            ])
        };
        let files = sizes_kib.iter().map(pair).collect::<Result<Vec<_>>>()?;
        let_settle();
        for (kib, [on, off]) in sizes_kib.iter().zip(&files) {
            let way = Way::Nfs(Reader {
                read_bytes: kib << 10,
                ..Reader::new(lab.nfs_addresses()[0], dialect)
            });
            let results =
                self.alternate(&[(on, true), (off, true), (off, false)], |&(files, is_cold)| {
                    set_cached(lab, files, is_cold)?;
                    way.measure(lab, files)
                })?;
            table.row(kib, results.iter().map(|runs| throughput(runs)));
        }
        Ok(())
    }
}
