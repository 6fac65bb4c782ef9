//! Clients that are far away, as the viewers of a video origin are.

use std::time::Duration;

use anyhow::Result;
use spiral_lab::{ClientPath, Lab};
use spiral_tp::Policy;

use super::{Args, CONGESTION_CONTROLS};
use crate::MIB;
use crate::client::Server;
use crate::measure::{Stored, let_settle, store, store_on_origins};
use crate::peers::Peers;
use crate::players::{Played, Players};
use crate::processor::Apart;
use crate::report::{Figure, Table};
use crate::viewers::{Viewers, Watched};

const ROUND_TRIP: Duration = Duration::from_millis(40);
pub const FILE_BYTES: u64 = 256 * MIB;
pub const SEGMENT_BYTES: u64 = 3_000_000;
/// It holds a viewer to 15 or 20 Mbit/s.
const NARROW_BUFFER_BYTES: usize = 64 << 10;
const SERVERS: [&str; 2] = ["Spiral", "HAProxy"];

/// A lab with a far client, and the addresses of the [`SERVERS`].
struct FarLab<'a> {
    peers: &'a Peers<'a>,
    servers: [Server; 2],
}

/// Makes a file for Spiral, and the same for the node's nginx.
pub fn store_everywhere(peers: &Peers<'_>, seed: u32, len: u64) -> Result<Stored> {
    store_on_origins(peers, seed, len)?;
    Ok(store(peers.lab, seed, len, Policy::Auto)?[0])
}

/// Hundreds of proxied downloads with full buffers would use up the whole machine's memory for TCP.
pub fn limit_proxy_buffers(lab: &Lab) -> Result<()> {
    lab.server.sysctl("ipv4/tcp_rmem", "4096 131072 1048576")?;
    lab.nodes[0].sysctl("ipv4/tcp_wmem", "4096 16384 524288")
}

pub fn players(count: u32) -> Players {
    Players { count, period: Duration::from_millis(1500), measured_periods: 1 }
}

pub fn far_path() -> ClientPath {
    ClientPath { delay: Some(ROUND_TRIP), ..ClientPath::default() }
}

pub fn narrow_viewers(count: u32) -> Viewers {
    let time = Duration::from_millis(1500);
    Viewers { count, receive_buffer: Some(NARROW_BUFFER_BYTES), warm_up: time, measured: time }
}

impl Args {
    pub(super) fn viewers(&self) -> Result<Table> {
        // Each comes with whether the server's host has Spiral's settings.
        let kinds = [
            ("", far_path(), true),
            (", stock host", far_path(), false),
            (", eager ACKs", ClientPath { eager_megabits: Some(100), ..far_path() }, true),
        ];
        let columns =
            ["Server", "Reno, ms/GB", "Reno, Mbit/s each", "BBR, ms/GB", "BBR, Mbit/s each"];
        let mut table = Table::new(
            "viewers",
            "The server's processor time, for 60 viewers 40 ms away",
            &columns,
        );
        let viewers = narrow_viewers(60);
        let apart = Apart::new()?;
        for (kind, path, is_tuned) in kinds {
            let rows = self.by_server(&path, |far| {
                let lab = far.peers.lab;
                let file = store_everywhere(far.peers, 1, FILE_BYTES)?;
                lab.use_large_packets(is_tuned)?;
                apart.place(lab, &lab.server)?;
                let_settle();
                let results =
                    self.alternate(&far.servers, |server| viewers.watch(lab, server, file))?;
                let each = |run: &Watched| run.megabits_per_second() / f64::from(viewers.count);
                Ok(results
                    .iter()
                    .map(|runs| {
                        vec![
                            Figure::of(runs, 0, Watched::server_ms_per_gigabyte),
                            Figure::of(runs, 1, each),
                        ]
                    })
                    .collect())
            })?;
            SERVERS
                .iter()
                .zip(rows)
                .for_each(|(name, row)| table.row(format!("{name}{kind}"), row));
        }
        Ok(table)
    }

    /// Hundreds of viewers keep both processors busy, so none is set apart.
    pub(super) fn audience(&self) -> Result<Table> {
        let columns = ["Server, and what arrives", "Reno", "BBR"];
        let mut table =
            Table::new("audience", "The goodput of 400 viewers 40 ms away, Gbit/s", &columns);
        for (kind, keeps_bursts) in [("single segments", false), ("whole bursts", true)] {
            let rows = self.by_server(&ClientPath { keeps_bursts, ..far_path() }, |far| {
                let lab = far.peers.lab;
                let file = store_everywhere(far.peers, 1, FILE_BYTES)?;
                limit_proxy_buffers(lab)?;
                let_settle();
                let results = self.alternate(&far.servers, |server| {
                    narrow_viewers(400).watch(lab, server, file)
                })?;
                Ok(results
                    .iter()
                    .map(|runs| vec![Figure::of(runs, 2, |run| run.megabits_per_second() / 1e3)])
                    .collect())
            })?;
            SERVERS
                .iter()
                .zip(rows)
                .for_each(|(name, row)| table.row(format!("{name}, {kind}"), row));
        }
        Ok(table)
    }

    pub(super) fn players(&self) -> Result<Table> {
        let columns =
            ["Server", "Reno, ms/GB", "Reno, ms a segment", "BBR, ms/GB", "BBR, ms a segment"];
        let mut table =
            Table::new("players", "50 players 40 ms away, which fetch 3 MB every 1.5 s", &columns);
        let players = players(50);
        let apart = Apart::new()?;
        let rows =
            self.by_server(&ClientPath { eager_megabits: Some(75), ..far_path() }, |far| {
                let lab = far.peers.lab;
                let segments = (0..players.count)
                    .map(|seed| store_everywhere(far.peers, seed, SEGMENT_BYTES))
                    .collect::<Result<Vec<_>>>()?;
                apart.place(lab, &lab.server)?;
                let_settle();
                let results =
                    self.alternate(&far.servers, |server| players.watch(lab, server, &segments))?;
                let figures = |runs: &Vec<Played>| {
                    vec![
                        Figure::of(runs, 0, |run| run.watched.server_ms_per_gigabyte()),
                        Figure::of(runs, 0, |run| run.median_segment_ms),
                    ]
                };
                Ok(results.iter().map(figures).collect())
            })?;
        SERVERS.iter().zip(rows).for_each(|(name, row)| table.row(name, row));
        Ok(table)
    }

    /// Has `measure` give some figures for each server, under each congestion control. Returns each server's row of them.
    fn by_server(
        &self,
        path: &ClientPath,
        measure: impl Fn(&FarLab<'_>) -> Result<Vec<Vec<Figure>>>,
    ) -> Result<[Vec<Figure>; 2]> {
        let mut rows = SERVERS.map(|_| Vec::new());
        for congestion in CONGESTION_CONTROLS {
            let figures = self.with_lab_under(
                Some(congestion),
                |options| options.client_path = path.clone(),
                |peers| {
                    let _origins = peers.origins()?;
                    let haproxy = peers.haproxy()?;
                    peers.lab.server.sysctl("ipv4/tcp_no_metrics_save", "1")?;
                    measure(&FarLab {
                        peers,
                        servers: [peers.lab.http_addresses()[0], haproxy.address].map(Server::from),
                    })
                },
            )?;
            rows.iter_mut().zip(figures).for_each(|(row, figures)| row.extend(figures));
        }
        Ok(rows)
    }

    /// The ordinary way has a stock host, whose packets are the shortest.
    pub(super) fn bad_paths(&self) -> Result<Table> {
        let far = far_path();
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
                            viewers.watch(lab, &lab.http_addresses()[0].into(), file)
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
