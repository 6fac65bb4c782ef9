//! Nodes that borrow connections: what that leaves to the server, and whether clients get their bytes as quickly.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use spiral_lab::{ClientPath, Lab};
use spiral_tp::Policy;

use super::far::{
    FILE_BYTES, SEGMENT_BYTES, far_path, limit_proxy_buffers, narrow_viewers, players,
    store_everywhere,
};
use super::{Args, CONGESTION_CONTROLS};
use crate::client::Server;
use crate::measure::{Stored, let_settle, store};
use crate::peers::{Peers, origin_address};
use crate::players::{Played, Players};
use crate::processor::{Apart, idle_share};
use crate::report::{Figure, Table};
use crate::viewers::{Viewers, Watched};
use crate::{MIB, start_lab};

const SIZES_KIB: [u32; 3] = [256, 1024, 4096];

#[derive(Clone, Copy)]
enum Clients {
    Near,
    Viewers(u32),
    Players(u32),
}

/// A path whose clients are compared with nginx's.
struct Trial {
    name: &'static str,
    path: ClientPath,
    /// How many there are under each congestion control. More would use up both processors.
    clients: [u32; 2],
    segment_bytes: u64,
    measured: Duration,
}

/// What one run of a [`Trial`] has found.
struct Experience {
    megabits_each: f64,
    /// A segment's time on a fresh connection, and after a pause on one that is kept.
    fresh_ms: f64,
    kept_ms: f64,
}

impl Args {
    pub(super) fn lent_load(&self) -> Result<Table> {
        let eager = |megabits, by_ring| ClientPath {
            eager_megabits: Some(megabits),
            by_ring,
            ..far_path()
        };
        // Each comes with whether it is measured over HTTPS too.
        let kinds = [
            ("4 near clients, tc", Clients::Near, ClientPath::default(), false),
            ("60 viewers, tc", Clients::Viewers(60), far_path(), false),
            ("60 eager viewers, tc", Clients::Viewers(60), eager(100, false), false),
            ("200 eager viewers, XDP", Clients::Viewers(200), eager(100, true), true),
            ("50 players, XDP", Clients::Players(50), eager(75, true), true),
            ("150 players, XDP", Clients::Players(150), eager(75, true), true),
        ];
        let columns = ["Clients", "Reno, lent", "Reno, HAProxy", "BBR, lent", "BBR, HAProxy"];
        let mut table = Table::new("lent-load", "The server's processor time, ms/GB", &columns);
        let apart = Apart::new()?;
        for (name, clients, path, has_https) in
            kinds.into_iter().filter(|(name, ..)| name.contains(&self.rows))
        {
            let mut rows = [Vec::new(), Vec::new()];
            for congestion in CONGESTION_CONTROLS {
                let figures = self.with_borrower(congestion, &path, |peers| {
                    self.load_of(clients, has_https, path.by_ring, &apart, peers)
                })?;
                rows.iter_mut()
                    .zip(figures.chunks(2))
                    .for_each(|(row, pair)| row.extend_from_slice(pair));
            }
            for (protocol, row) in
                ["HTTP", "HTTPS"].iter().zip(rows).filter(|(_, row)| !row.is_empty())
            {
                table.row(format!("{name}, {protocol}"), row);
            }
        }
        Ok(table)
    }

    pub(super) fn lent_goodput(&self) -> Result<Table> {
        let trial = |name, path, clients, segment_bytes, seconds| Trial {
            name,
            path,
            clients,
            segment_bytes,
            measured: Duration::from_secs(seconds),
        };
        let lossy = ClientPath { loss_percent: Some(2), ..far_path() };
        let narrow = ClientPath { last_hop: Some("20mbit".into()), ..far_path() };
        let trials = [
            trial("Clean", far_path(), [1, 1], SEGMENT_BYTES, 1),
            trial("2% loss", lossy, [32, 6], MIB, 3),
            trial("Short queue", narrow, [1, 1], SEGMENT_BYTES, 2),
        ];
        let columns = [
            "Path",
            "Mbit/s each, lent",
            "Mbit/s each, nginx",
            "Fresh, ms, lent",
            "Fresh, ms, nginx",
            "Kept, ms, lent",
            "Kept, ms, nginx",
        ];
        let mut table =
            Table::new("lent-goodput", "Clients 40 ms away, beside nginx on the node", &columns);
        for trial in trials.iter().filter(|trial| trial.name.contains(&self.rows)) {
            for (congestion, clients) in CONGESTION_CONTROLS.into_iter().zip(trial.clients) {
                let results = self.with_borrower(congestion, &trial.path, |peers| {
                    let file = store_everywhere(peers, 1, FILE_BYTES)?;
                    let segment = store_everywhere(peers, 2, trial.segment_bytes)?;
                    let_settle();
                    let servers =
                        [peers.lab.http_addresses()[0], origin_address(&peers.lab.nodes[0])];
                    self.alternate(&servers, |server| {
                        trial.run(peers.lab, clients, *server, file, segment)
                    })
                })?;
                let values: [fn(&Experience) -> f64; 3] =
                    [|run| run.megabits_each, |run| run.fresh_ms, |run| run.kept_ms];
                let figures = values.iter().zip([2, 0, 0]).flat_map(|(value, decimals)| {
                    results.iter().map(move |runs| Figure::of(runs, decimals, value))
                });
                table.row(format!("{}: {congestion}", trial.name), figures);
            }
        }
        Ok(table)
    }

    /// Each size is fetched from a lab that lends everything, and from one that lends nothing.
    pub(super) fn lent_sizes(&self) -> Result<Table> {
        let near = Players { count: 2, period: Duration::from_millis(5), measured_periods: 60 };
        let far = Players { count: 20, period: Duration::from_millis(400), measured_periods: 1 };
        let far_path = ClientPath { eager_megabits: Some(200), ..far_path() };
        let columns = ["Clients and KiB", "µs, lent", "µs, not lent", "ms, lent", "ms, not lent"];
        let title = "The server's processor time for a response, and the client's time";
        let mut table = Table::new("lent-sizes", title, &columns);
        let apart = Apart::new()?;
        for (name, path, players) in [("Near", ClientPath::default(), near), ("Far", far_path, far)]
        {
            let start = |lend| {
                start_lab(|options| {
                    options.lend = lend;
                    options.client_path = path.clone();
                    options.server_config = "redirector.loan_threshold = '1KiB'".into();
                })
            };
            let labs = [start(true)?, start(false)?];
            let labs = labs.each_ref().map(|(_, lab)| lab);
            for lab in labs {
                for kibibytes in SIZES_KIB {
                    store(lab, kibibytes, u64::from(kibibytes) << 10, Policy::Auto)?;
                }
                apart.place(lab, &lab.server)?;
            }
            let_settle();
            let idle = idle_share()?;
            for kibibytes in SIZES_KIB {
                let file = [Stored { volume: 0, seed: kibibytes }];
                let results = self.alternate(&labs, |lab| {
                    players.watch(lab, &lab.http_addresses()[0].into(), &file)
                })?;
                let gigabytes = f64::from(kibibytes << 10) / 1e9;
                let cost = |run: &Played| {
                    run.watched.beyond(idle).server_ms_per_gigabyte() * gigabytes * 1e3
                };
                let costs = results.iter().map(|runs| Figure::of(runs, 0, cost));
                let times =
                    results.iter().map(|runs| Figure::of(runs, 2, |run| run.median_segment_ms));
                table.row(format!("{name}, {kibibytes}"), costs.chain(times));
            }
            labs[0].require_loans()?;
        }
        Ok(table)
    }

    /// Returns Spiral's figure and HAProxy's, for HTTP and then for HTTPS.
    fn load_of(
        &self,
        clients: Clients,
        has_https: bool,
        has_ring: bool,
        apart: &Apart,
        peers: &Peers<'_>,
    ) -> Result<Vec<Figure>> {
        let lab = peers.lab;
        let haproxy = peers.haproxy()?;
        let mut servers = vec![lab.http_addresses()[0].into(), haproxy.address.into()];
        if has_https {
            let tls = Some(lab.certificates.client(TLS13_AES_128_GCM_SHA256)?.into());
            let addresses = [lab.https_addresses()[0], haproxy.https_address()];
            servers.extend(addresses.map(|address| Server { address, tls: tls.clone() }));
        }
        let files = match clients {
            Clients::Players(count) => (0..count)
                .map(|seed| store_everywhere(peers, seed, SEGMENT_BYTES))
                .collect::<Result<_>>()?,
            _ => vec![store_everywhere(peers, 1, FILE_BYTES)?],
        };
        if matches!(clients, Clients::Viewers(100..)) {
            limit_proxy_buffers(lab)?;
        }
        let_settle();
        apart.place(lab, &lab.server)?;
        let idle = idle_share()?;
        if has_ring {
            apart.poll_rings(lab)?;
        }
        let time = Duration::from_secs(1);
        let near = Viewers { count: 4, receive_buffer: None, warm_up: time, measured: time };
        let results = self.alternate(&servers, |server| match clients {
            Clients::Near => near.watch(lab, server, files[0]),
            Clients::Viewers(count) => narrow_viewers(count).watch(lab, server, files[0]),
            Clients::Players(count) => Ok(players(count).watch(lab, server, &files)?.watched),
        })?;
        ensure!(!has_ring || lab.turned_at_xdp()? > 0, "no ACK was forwarded at XDP");
        let cost = |run: &Watched| run.beyond(idle).server_ms_per_gigabyte();
        Ok(results.iter().map(|runs| Figure::of(runs, 0, cost)).collect())
    }

    fn with_borrower<T>(
        &self,
        congestion: &str,
        path: &ClientPath,
        measure: impl FnOnce(&Peers<'_>) -> Result<T>,
    ) -> Result<T> {
        let adjust = |options: &mut spiral_lab::Options| {
            options.lend = true;
            options.client_path = path.clone();
        };
        self.with_lab_under(Some(congestion), adjust, |peers| {
            let _origins = peers.origins()?;
            for host in [&peers.lab.server, &peers.lab.nodes[0]] {
                host.sysctl("ipv4/tcp_no_metrics_save", "1")?;
            }
            let outcome = measure(peers)?;
            peers.lab.require_loans().map(|()| outcome)
        })
    }
}

impl Trial {
    fn run(
        &self,
        lab: &Lab,
        count: u32,
        server: SocketAddr,
        file: Stored,
        segment: Stored,
    ) -> Result<Experience> {
        let viewers = Viewers {
            count,
            receive_buffer: None,
            warm_up: Duration::from_secs(1),
            measured: self.measured,
        };
        let megabits = viewers.watch(lab, &server.into(), file)?.megabits_per_second();
        let url = format!("http://{server}{}", segment.path());
        let start = |_| {
            // The second fetch begins a second after the first, or when that has ended.
            let mut curl = lab.client.command("curl");
            curl.args(["-q", "-sSf", "--noproxy", "*", "-m", "60", "--rate", "1/s"]);
            curl.args(["-w", "%{time_total}\n"]).args([["-o", "/dev/null", &url]; 2].concat());
            curl.stdout(Stdio::piped()).spawn()
        };
        let curls = (0..count).map(start).collect::<Result<Vec<_>, _>>()?;
        let mut sums = [0.0; 2];
        for curl in curls {
            let output = curl.wait_with_output()?;
            ensure!(output.status.success(), "curl has failed");
            for (sum, line) in sums.iter_mut().zip(str::from_utf8(&output.stdout)?.lines()) {
                *sum += line.parse::<f64>().context("curl has printed no time")?;
            }
        }
        let clients = f64::from(count);
        let [fresh_ms, kept_ms] = sums.map(|seconds| seconds * 1e3 / clients);
        Ok(Experience { megabits_each: megabits / clients, fresh_ms, kept_ms })
    }
}
