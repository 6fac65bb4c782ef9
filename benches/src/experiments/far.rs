//! Clients that are far away, as the viewers of a video origin are.

use std::time::Duration;

use anyhow::Result;
use spiral_lab::ClientPath;
use spiral_tp::Policy;

use super::{Args, CONGESTION_CONTROLS};
use crate::MIB;
use crate::measure::{let_settle, store, store_on_origins};
use crate::processor::Apart;
use crate::report::{Figure, Table};
use crate::viewers::{Viewers, Watched};

const ROUND_TRIP: Duration = Duration::from_millis(40);

impl Args {
    pub(super) fn viewers(&self) -> Result<Table> {
        // Each name comes with whether it is Spiral, and whether its host has Spiral's settings.
        let cases = [
            ("Spiral", true, true),
            ("HAProxy", false, true),
            ("Spiral, stock host", true, false),
            ("HAProxy, stock host", false, false),
        ];
        let viewers = Viewers {
            count: 60,
            receive_buffer: Some(64 << 10),
            warm_up: Duration::from_secs(2),
            measured: Duration::from_secs(2),
        };
        let apart = Apart::new()?;
        let mut rows = cases.map(|_| Vec::new());
        for congestion in CONGESTION_CONTROLS {
            let results = self.with_lab_under(
                Some(congestion),
                |options| options.client_path.delay = Some(ROUND_TRIP),
                |peers| {
                    let lab = peers.lab;
                    let _origins = peers.origins()?;
                    store_on_origins(peers, 1, 256 * MIB)?;
                    let file = store(lab, 1, 256 * MIB, Policy::Auto)?[0];
                    let haproxy = peers.haproxy()?;
                    lab.server.sysctl("ipv4/tcp_no_metrics_save", "1")?;
                    apart.place(lab, &lab.server)?;
                    let_settle();
                    self.alternate(&cases, |&(_, is_spiral, is_tuned)| {
                        lab.use_large_packets(is_tuned)?;
                        let server =
                            if is_spiral { lab.http_addresses()[0] } else { haproxy.address };
                        viewers.watch(lab, server, file)
                    })
                },
            )?;
            for (row, runs) in rows.iter_mut().zip(results) {
                row.push(Figure::of(&runs, 0, Watched::server_ms_per_gigabyte));
                row.push(Figure::of(&runs, 1, |run| {
                    run.megabits_per_second() / f64::from(viewers.count)
                }));
            }
        }
        let columns =
            ["Server", "Reno, ms/GB", "Reno, Mbit/s each", "BBR, ms/GB", "BBR, Mbit/s each"];
        let mut table = Table::new(
            "viewers",
            "The server's processor time, for 60 viewers 40 ms away",
            &columns,
        );
        cases.iter().zip(rows).for_each(|((name, ..), figures)| table.row(name, figures));
        Ok(table)
    }

    /// The ordinary way has a stock host, whose packets are the shortest.
    pub(super) fn bad_paths(&self) -> Result<Table> {
        let far = ClientPath { delay: Some(ROUND_TRIP), ..ClientPath::default() };
        let paths = [
            ("2% loss, 16 clients", 16, ClientPath { loss_percent: Some(2), ..far.clone() }),
            (
                "20 Mbit/s with a queue of 20 ms",
                1,
                ClientPath { last_hop: Some("20mbit".into()), ..far },
            ),
        ];
        let columns = ["Path and congestion control", "Third-party", "The ordinary way"];
        let mut table =
            Table::new("bad-paths", "Goodput of each client, 40 ms away, Mbit/s", &columns);
        for (name, count, path) in paths {
            let viewers = Viewers {
                count,
                receive_buffer: None,
                warm_up: Duration::from_secs(1),
                measured: Duration::from_secs(3),
            };
            for congestion in CONGESTION_CONTROLS {
                let results = self.with_lab_under(
                    Some(congestion),
                    |options| options.client_path = path.clone(),
                    |peers| {
                        let lab = peers.lab;
                        let cases = [
                            (store(lab, 1, 256 * MIB, Policy::Auto)?[0], true),
                            (store(lab, 2, 256 * MIB, Policy::Off)?[0], false),
                        ];
                        lab.server.sysctl("ipv4/tcp_no_metrics_save", "1")?;
                        self.alternate(&cases, |&(file, is_tuned)| {
                            lab.use_large_packets(is_tuned)?;
                            viewers.watch(lab, lab.http_addresses()[0], file)
                        })
                    },
                )?;
                let each = |run: &Watched| run.megabits_per_second() / f64::from(count);
                table.row(
                    format!("{name}: {congestion}"),
                    results.iter().map(|runs| Figure::of(runs, 2, each)),
                );
            }
        }
        Ok(table)
    }
}
