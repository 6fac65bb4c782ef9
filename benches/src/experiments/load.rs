//! What a transfer costs the server's processor.

use anyhow::{Context, Result};
use spiral_lab::Role;
use spiral_tp::Policy;

use super::{Args, CONGESTION_CONTROLS, gigabit};
use crate::MIB;
use crate::measure::{Sample, Way, evict, let_settle, store, store_on_origins, throughput};
use crate::nfs::{Dialect, Reader};
use crate::processor::{Apart, main_thread_seconds, used_during};
use crate::report::{Figure, Table};

impl Args {
    pub(super) fn load(&self) -> Result<Vec<Table>> {
        let names = [
            "Spiral, HTTP",
            "Spiral, NFS",
            "HAProxy",
            "nginx as a proxy",
            "nginx from the server's memory",
            "Spiral, HTTPS",
            "HAProxy, HTTPS",
            "nginx as a proxy, HTTPS",
            "nginx from the server's memory, HTTPS",
        ];
        let apart = Apart::new()?;
        let mut rows = names.map(|_| Vec::new());
        let columns =
            ["Congestion control", "KiB", "Server, µs", "Of that the redirector's thread, µs"];
        let mut packets = Table::new("packet", "One captured packet of Spiral's HTTP", &columns);
        for congestion in CONGESTION_CONTROLS {
            let results = self.with_lab_under(
                Some(congestion),
                |options| options.nodes = 4,
                |peers| {
                    let lab = peers.lab;
                    let _origins = peers.origins()?;
                    let files = store_on_origins(peers, 1, 256 * MIB)
                        .and_then(|_| store(lab, 1, 256 * MIB, Policy::Auto))?;
                    let servers =
                        [peers.haproxy()?, peers.nginx_proxy()?, peers.nginx_on_volumes()?];
                    apart.place(lab, &lab.server)?;
                    let_settle();
                    let ways: Vec<Way> = Way::http_and_nfs(lab)
                        .into_iter()
                        .chain(servers.iter().map(|server| Way::Http(server.address)))
                        .chain([Way::https(lab.https_addresses()[0])])
                        .chain(servers.iter().map(|server| Way::https(server.https_address())))
                        .collect();
                    let redirector = lab.pid(Role::Redirector).context("the redirector died")?;
                    let counters = || {
                        anyhow::Ok([
                            lab.captured_packets()? as f64,
                            main_thread_seconds(redirector)?,
                        ])
                    };
                    self.alternate(&ways, |way| {
                        let before = counters()?;
                        let (sample, seconds) = used_during(|| way.measure(lab, &files))?;
                        let after = counters()?;
                        let totals =
                            [sample.bytes / 1024.0, seconds * 1e6, (after[1] - before[1]) * 1e6];
                        Ok((sample, seconds, totals.map(|total| total / (after[0] - before[0]))))
                    })
                },
            )?;
            packets.row(
                congestion,
                [0, 1, 2].map(|which| Figure::of(&results[0], 1, |run| run.2[which])),
            );
            for (row, runs) in rows.iter_mut().zip(results) {
                row.push(Figure::of(&runs, 0, |(sample, seconds, _)| {
                    seconds * 1e12 / sample.bytes
                }));
                row.push(throughput(
                    &runs.into_iter().map(|(sample, ..)| sample).collect::<Vec<Sample>>(),
                ));
            }
        }
        let columns = ["Server", "Reno, ms/GB", "Reno, Gbit/s", "BBR, ms/GB", "BBR, Gbit/s"];
        let mut table = Table::new(
            "load",
            "The server's processor time, with four nodes on unshaped links",
            &columns,
        );
        names.into_iter().zip(rows).for_each(|(name, figures)| table.row(name, figures));
        Ok(vec![table, packets])
    }

    pub(super) fn node_load(&self) -> Result<Table> {
        let apart = Apart::new()?;
        let title = "A node's processor time, for four clients of a file in its memory, ms/GB";
        let mut table = Table::new("node-load", title, &["Way", "nad-agent", "nginx"]);
        for (name, lend) in [("The paper's", false), ("Borrowing", true)] {
            let results = self.with_lab_under(
                Some("reno"),
                |options| options.lend = lend,
                |peers| {
                    let lab = peers.lab;
                    let _origins = peers.origins()?;
                    store_on_origins(peers, 1, 512 * MIB)?;
                    let files = store(lab, 1, 512 * MIB, Policy::Auto)?.repeat(4);
                    apart.place(lab, &lab.nodes[0])?;
                    let_settle();
                    self.alternate(&[Way::spiral(lab), Way::Direct], |way| {
                        used_during(|| way.measure(lab, &files))
                    })
                },
            )?;
            let cost = |(sample, seconds): &(Sample, f64)| seconds * 1e12 / sample.bytes;
            table.row(name, results.iter().map(|runs| Figure::of(runs, 0, cost)));
        }
        Ok(table)
    }

    /// One node's link holds all to the same rate. The ordinary way fetches each byte from the node first.
    pub(super) fn headroom(&self) -> Result<Table> {
        let apart = Apart::new()?;
        let columns = ["Protocol and server", "Left, %", "Gbit/s"];
        let mut table = Table::new(
            "headroom",
            "What is left of the server's processor, with one node on 1 Gbit/s links",
            &columns,
        );
        self.with_lab(
            |options| options.rate = gigabit(),
            |peers| {
                let lab = peers.lab;
                let nginx = peers.nginx_on_volumes()?;
                let ganesha = peers.ganesha()?;
                let [on, off] = [
                    store(lab, 1, 128 * MIB, Policy::Auto)?,
                    store(lab, 2, 128 * MIB, Policy::Off)?,
                ];
                let [tcp, udp] = [Dialect::V3, Dialect::V3Udp]
                    .map(|dialect| Way::Nfs(Reader::new(lab.nfs_addresses()[0], dialect)));
                let cases = [
                    ("HTTP, Spiral", Way::spiral(lab), &on),
                    ("HTTP, third-party off", Way::spiral(lab), &off),
                    ("HTTP, nginx", Way::Http(nginx.address), &off),
                    ("NFS over TCP, Spiral", tcp, &on),
                    ("NFS over TCP, third-party off", tcp, &off),
                    (
                        "NFS over TCP, NFS-Ganesha",
                        Way::Nfs(Reader::new(ganesha.address, Dialect::V4)),
                        &off,
                    ),
                    ("NFS over UDP, Spiral", udp, &on),
                    ("NFS over UDP, third-party off", udp, &off),
                ];
                apart.place(lab, &lab.server)?;
                let_settle();
                let results = self.alternate(&cases, |(_, way, files)| {
                    evict(lab, files).and_then(|()| used_during(|| way.measure(lab, files)))
                })?;
                for ((name, ..), runs) in cases.iter().zip(results) {
                    let left = Figure::of(&runs, 0, |(sample, seconds)| {
                        100.0 * (1.0 - seconds / sample.seconds)
                    });
                    table.row(
                        name,
                        [
                            left,
                            throughput(
                                &runs.into_iter().map(|(sample, _)| sample).collect::<Vec<_>>(),
                            ),
                        ],
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}
