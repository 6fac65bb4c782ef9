//! Throughput from several nodes, beside servers that carry every byte themselves.

use anyhow::Result;
use rustls::crypto::aws_lc_rs::cipher_suite::{
    TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256,
};
use spiral_tp::Policy;

use super::{Args, CONGESTION_CONTROLS, gigabit};
use crate::MIB;
use crate::measure::{Stored, Way, bypass, let_settle, store, store_on_origins, throughput};
use crate::nfs::{Dialect, Reader};
use crate::peers::Peers;
use crate::report::{Figure, Table};

const HTTP: [&str; 6] = [
    "Spiral",
    "Spiral, third-party off",
    "nginx on the volumes",
    "HAProxy",
    "nginx as a proxy",
    "Straight from the nodes",
];
const NFS: [&str; 5] = [
    "Spiral, TCP",
    "Spiral, UDP",
    "Third-party off, TCP",
    "Third-party off, UDP",
    "NFS-Ganesha, TCP",
];

impl Args {
    pub(super) fn scaling(&self) -> Result<Vec<Table>> {
        let mut http = Table::chart(
            "scaling-http",
            "HTTP on 1 Gbit/s links, Gbit/s",
            &[&["Nodes"], &HTTP[..]].concat(),
        );
        let mut nfs = Table::chart(
            "scaling-nfs",
            "NFS on 1 Gbit/s links, Gbit/s",
            &[&["Nodes"], &NFS[..]].concat(),
        );
        for nodes in [1, 2, 4, 8] {
            let mut figures = self.with_lab(
                |options| (options.nodes, options.rate) = (nodes, gigabit()),
                |peers| {
                    self.measure_every_way(
                        peers,
                        &Files::store(peers, (64 * nodes as u64).max(192) * MIB, 96 * MIB)?,
                    )
                },
            )?;
            nfs.row(nodes, figures.split_off(HTTP.len()));
            http.row(nodes, figures);
        }
        Ok(vec![http, nfs])
    }

    pub(super) fn narrow_server(&self) -> Result<Table> {
        let figures = self.with_lab(
            |options| (options.nodes, options.rate) = (4, gigabit()),
            |peers| {
                let narrow = || {
                    peers.lab.server.run(
                        "tc qdisc change dev eth0 root tbf rate 100mbit burst 128kb latency 30ms",
                    )
                };
                let stored = Files::store(peers, 192 * MIB, 12 * MIB)?;
                narrow().and_then(|_| self.measure_every_way(peers, &stored))
            },
        )?;
        let mut table = Table::new(
            "narrow-server",
            "Four nodes, and the server's link at 100 Mbit/s",
            &["Way", "Gbit/s"],
        );
        let names = HTTP
            .map(|name| format!("HTTP: {name}"))
            .into_iter()
            .chain(NFS.map(|name| format!("NFS: {name}")));
        names.zip(figures).for_each(|(name, figure)| table.row(name, [figure]));
        Ok(table)
    }

    pub(super) fn eight_nodes(&self) -> Result<Table> {
        let columns = ["Congestion control", "HTTP", "NFS", "Straight from the nodes"];
        let mut table =
            Table::new("eight-nodes", "Eight nodes on 1 Gbit/s links, Gbit/s", &columns);
        for congestion in CONGESTION_CONTROLS {
            let results = self.with_lab_under(
                Some(congestion),
                |options| (options.nodes, options.rate) = (8, gigabit()),
                |peers| {
                    let lab = peers.lab;
                    let files = store(peers.lab, 1, 256 * MIB, Policy::Auto)?;
                    let _origins = peers.origins()?;
                    store_on_origins(peers, 1, 256 * MIB)?;
                    let_settle();
                    let [http, nfs] = Way::http_and_nfs(lab);
                    self.alternate(&[http, nfs, Way::Direct], |way| way.measure(lab, &files))
                },
            )?;
            table.row(congestion, results.iter().map(|runs| throughput(runs)));
        }
        Ok(table)
    }

    pub(super) fn udp(&self) -> Result<Table> {
        let mut table = Table::new("udp", "NFS over UDP on 1 Gbit/s links", &["Nodes", "Gbit/s"]);
        for nodes in [1, 2, 4, 8] {
            let runs = self.with_lab(
                |options| (options.nodes, options.rate) = (nodes, gigabit()),
                |peers| {
                    let lab = peers.lab;
                    let files = store(lab, 1, 96 * MIB, Policy::Auto)?;
                    let way = Way::Nfs(Reader::new(lab.nfs_addresses()[0], Dialect::V3Udp));
                    let_settle();
                    self.repeat(|| way.measure(lab, &files))
                },
            )?;
            table.row(nodes, [throughput(&runs)]);
        }
        Ok(table)
    }

    pub(super) fn https(&self) -> Result<Table> {
        let columns = ["Server and cipher", "Gbit/s", "Client bytes for each of the server's"];
        let mut table = Table::new("https", "HTTPS, with four nodes on 1 Gbit/s links", &columns);
        self.with_lab(
            |options| (options.nodes, options.rate) = (4, gigabit()),
            |peers| {
                let lab = peers.lab;
                let files = Files::store(peers, 256 * MIB, 96 * MIB)?;
                let _origins = peers.origins()?;
                let haproxy = peers.haproxy()?;
                let nginx = peers.nginx_proxy()?;
                let spiral = lab.https_addresses()[0];
                let cases = [
                    ("Spiral, AES-128-GCM", Way::https(spiral), &files.third_party),
                    (
                        "Spiral, AES-256-GCM",
                        Way::Https(spiral, TLS13_AES_256_GCM_SHA384),
                        &files.third_party,
                    ),
                    (
                        "Spiral, ChaCha20-Poly1305",
                        Way::Https(spiral, TLS13_CHACHA20_POLY1305_SHA256),
                        &files.third_party,
                    ),
                    ("Third-party off, AES-128-GCM", Way::https(spiral), &files.ordinary),
                    ("HAProxy, AES-128-GCM", Way::https(haproxy.https_address()), &files.proxied),
                    (
                        "nginx as a proxy, AES-128-GCM",
                        Way::https(nginx.https_address()),
                        &files.proxied,
                    ),
                ];
                let results = self.alternate(&cases, |(_, way, files)| way.measure(lab, files))?;
                for ((name, ..), runs) in cases.iter().zip(results) {
                    table.row(name, [throughput(&runs), bypass(&runs)]);
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    /// The figures for [`HTTP`], then for [`NFS`].
    fn measure_every_way(&self, peers: &Peers<'_>, files: &Files) -> Result<Vec<Figure>> {
        let lab = peers.lab;
        let _origins = peers.origins()?;
        let ganesha = peers.ganesha()?;
        let [nginx, haproxy, proxy] =
            [peers.nginx_on_volumes()?, peers.haproxy()?, peers.nginx_proxy()?];
        let [tcp, udp] = [Dialect::V3, Dialect::V3Udp]
            .map(|dialect| Way::Nfs(Reader::new(lab.nfs_addresses()[0], dialect)));
        let cases = [
            (Way::spiral(lab), &files.third_party),
            (Way::spiral(lab), &files.ordinary),
            (Way::Http(nginx.address), &files.ordinary),
            (Way::Http(haproxy.address), &files.proxied),
            (Way::Http(proxy.address), &files.proxied),
            (Way::Direct, &files.direct),
            (tcp, &files.third_party),
            (udp, &files.datagrams),
            (tcp, &files.ordinary),
            (udp, &files.ordinary_datagrams),
            (Way::Nfs(Reader::new(ganesha.address, Dialect::V4)), &files.ordinary),
        ];
        Ok(self
            .alternate(&cases, |(way, files)| way.measure(lab, files))?
            .iter()
            .map(|runs| throughput(runs))
            .collect())
    }
}

/// One file on each node for each way. Those of the slower ways are smaller, so that every run is about as long.
struct Files {
    third_party: Vec<Stored>,
    datagrams: Vec<Stored>,
    ordinary: Vec<Stored>,
    ordinary_datagrams: Vec<Stored>,
    direct: Vec<Stored>,
    proxied: Vec<Stored>,
}

impl Files {
    fn store(peers: &Peers<'_>, each_node: u64, through_server: u64) -> Result<Self> {
        let lab = peers.lab;
        let share = through_server / peers.lab.nodes.len() as u64;
        Ok(Self {
            third_party: store(lab, 1, each_node, Policy::Auto)?,
            datagrams: store(lab, 3, share / 4, Policy::Auto)?,
            ordinary_datagrams: store(lab, 4, share / 4, Policy::Off)?,
            ordinary: store(lab, 2, share, Policy::Off)?,
            direct: store_on_origins(peers, 1, each_node)?,
            proxied: store_on_origins(peers, 2, share)?,
        })
    }
}
