//! Work that third-party transfer is not made for, beside the servers that are.

use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Role, output};
use spiral_tp::Policy;

use super::Args;
use crate::MIB;
use crate::client::Connection;
use crate::measure::{Way, let_settle, set_cached, set_policy, store, store_many, throughput};
use crate::nfs::{Dialect, Reader};
use crate::report::{Figure, Table};

impl Args {
    pub(super) fn small_files(&self) -> Result<Table> {
        let mut table = Table::new(
            "small-files",
            "A file of 4 KiB, to wrk on 32 connections",
            &["Server", "Requests a second"],
        );
        self.with_lab(
            |_| {},
            |peers| {
                let lab = peers.lab;
                let nginx = peers.nginx_on_volumes()?;
                let files = store(lab, 1, 4096, Policy::Auto)?;
                let spiral = lab.http_addresses()[0];
                let_settle();
                let cases = [
                    ("Spiral", spiral, true),
                    ("Spiral, with no redirector", spiral, false),
                    ("nginx", nginx.address, true),
                ];
                let results = self.alternate(&cases, |&(_, address, has_redirector)| {
                    if has_redirector {
                        lab.resume(Role::Redirector)?
                    } else {
                        lab.stop(Role::Redirector)
                    }
                    Way::Http(address).measure(lab, &files)?;
                    peers.request_rate(address, "/vol0/1")
                })?;
                cases.iter().zip(results).for_each(|((name, ..), runs)| {
                    table.row(name, [Figure::of(&runs, 0, |rate| *rate)])
                });
                Ok(())
            },
        )?;
        Ok(table)
    }

    pub(super) fn popular(&self) -> Result<Table> {
        const FILES: u32 = 100;
        const REQUESTS_EACH: u32 = 10;
        let names = ["Third-party", "From the server's memory"];
        let results = self.with_lab(
            |_| {},
            |peers| {
                let lab = peers.lab;
                let [on, off] = [
                    store_many(lab, 0..FILES, 200_000)?,
                    store_many(lab, FILES..2 * FILES, 200_000)?,
                ];
                set_policy(lab, &off, Policy::Off)?;
                let_settle();
                self.alternate(&[on, off], |files| {
                    let mut connection =
                        lab.client.enter(|| Connection::open(lab.http_addresses()[0]))??;
                    let started = Instant::now();
                    for file in files {
                        (0..REQUESTS_EACH)
                            .try_for_each(|_| file.get(&mut connection, false).map(drop))?;
                    }
                    Ok(started.elapsed() / (FILES * REQUESTS_EACH))
                })
            },
        )?;
        let mut table = Table::new(
            "popular",
            "Popular files of 200 kB, one request at a time",
            &["Way", "µs each"],
        );
        for (name, runs) in names.iter().zip(results) {
            table.row(name, [Figure::of(&runs, 0, |time| time.as_secs_f64() * 1e6)]);
        }
        Ok(table)
    }

    pub(super) fn one_reader(&self) -> Result<Table> {
        let columns = [
            "READs",
            "Spiral",
            "NFS-Ganesha, from the node",
            "Third-party off, from the server's memory",
            "NFS-Ganesha, from the server's memory",
        ];
        let mut table =
            Table::new("one-reader", "One NFSv4.0 reader on unshaped links, Gbit/s", &columns);
        self.with_lab(
            |_| {},
            |peers| {
                let lab = peers.lab;
                let ganesha = peers.ganesha()?;
                let [on, off] = [
                    store(lab, 1, 256 * MIB, Policy::Auto)?,
                    store(lab, 2, 256 * MIB, Policy::Off)?,
                ];
                let_settle();
                for (name, read_bytes, in_flight) in [
                    ("128 KiB, 2 at once", 128 << 10, 2),
                    ("1 MiB, one at a time", 1 << 20, 1),
                    ("1 MiB, 8 at once", 1 << 20, 8),
                ] {
                    let cases = [
                        (lab.nfs_addresses()[0], &on, true),
                        (ganesha.address, &off, true),
                        (lab.nfs_addresses()[0], &off, false),
                        (ganesha.address, &off, false),
                    ];
                    let results = self.alternate(&cases, |&(server, files, is_cold)| {
                        set_cached(lab, files, is_cold)?;
                        Way::Nfs(Reader { server, dialect: Dialect::V4, read_bytes, in_flight })
                            .measure(lab, files)
                    })?;
                    table.row(name, results.iter().map(|runs| throughput(runs)));
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    pub(super) fn nbd(&self) -> Result<Table> {
        const LEN: u64 = 1024 * MIB;
        let mut table =
            Table::new("nbd", "Plain NBD with nbdcopy, Gbit/s", &["Server", "Write", "Read"]);
        let adjust = |options: &mut spiral_lab::Options| {
            options.disk_size = Size(LEN);
            options.node_config = "agent.plain_nbd_from = ['10.77.0.2']".into();
        };
        self.with_lab(adjust, |peers| {
            let lab = peers.lab;
            let source = peers.dir.join("source");
            let image = peers.dir.join("image");
            lab.stop(Role::Attach(0));
            for (seed, path) in [(1, &source), (2, &image), (2, &lab.image(0))] {
                Pattern(seed).create(path, LEN)?;
            }
            let nbdkit = peers.nbdkit(&image)?;
            let cases = [
                ("nad-agent", format!("nbd://{}/disk0", lab.nodes[0].addr)),
                ("nbdkit", format!("nbd://{}", nbdkit.address)),
            ];
            let rate = |command: &mut Command| {
                let started = Instant::now();
                output(command).map(|_| LEN as f64 * 8e-9 / started.elapsed().as_secs_f64())
            };
            let results = self.alternate(&cases, |(_, url)| {
                let written = rate(lab.client.command("nbdcopy").arg(&source).arg(url))?;
                Ok([written, rate(lab.client.command("nbdcopy").args([url, "null:"]))?])
            })?;
            for ((name, url), runs) in cases.iter().zip(results) {
                let copy = peers.dir.join("copy");
                output(lab.client.command("nbdcopy").arg(url).arg(&copy))?;
                ensure!(
                    Pattern(1).verify(0, std::fs::File::open(copy)?) == Ok(LEN),
                    "{name} gave a wrong byte"
                );
                table.row(name, [0, 1].map(|which| Figure::of(&runs, 2, |rates| rates[which])));
            }
            Ok(())
        })?;
        Ok(table)
    }
}
