//! Simulations: one real part runs as fast as it can, among stand-ins for the others.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::{Bytes, BytesMut};
use nbd_proto::tunnel::{
    Dli, FlowId, FromNode, MAX_PAYLOAD_BYTES, MAX_PIN_BYTES, Packet, Piece, PinSeq, ToNode,
};
use socket2::SockRef;
use spiral_channel::{Dialer, read_available};
use spiral_datalink::{Header, Tuple};
use spiral_lab::Lab;
use spiral_run_dir::attached::AttachedCopy;
use spiral_tp::Policy;
use tokio::io::AsyncWriteExt;

use super::Args;
use crate::client::{HANG, request};
use crate::measure::{let_settle, store};
use crate::processor::{Apart, used_during};
use crate::report::{Figure, Table};
use crate::{MIB, stand_in, start_lab};

const FLOWS: u64 = 8;
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(1);
/// Nothing has this address, and the node's route to it ends in a device that drops everything.
const NOWHERE: &str = "192.0.2.2";

impl Args {
    pub(super) fn ceiling(&self) -> Result<Table> {
        let apart = Apart::new()?;
        let columns = ["Congestion control", "Gbit/s", "ms/GB"];
        let title =
            "Simulation: the real server on one core, among stand-ins that only acknowledge";
        let mut table = Table::new("ceiling", title, &columns);
        for congestion in ["reno", "bbr"] {
            let runs = self.with_lab_under(
                Some(congestion),
                |_| {},
                |peers| {
                    let lab = peers.lab;
                    let file = store(lab, 1, 1024 * MIB, Policy::Auto)?[0];
                    stand_in::take_over_tunnels(lab)?;
                    apart.place(lab, &lab.server)?;
                    let_settle();
                    self.repeat(|| drive_server(lab, &file.path()))
                },
            )?;
            table.row(
                congestion,
                [Figure::of(&runs, 0, |run| run[0]), Figure::of(&runs, 1, |run| run[1])],
            );
        }
        Ok(table)
    }

    pub(super) fn workers(&self) -> Result<Table> {
        let columns = ["Fed synthetic packets", "One worker", "Two workers"];
        let mut table = Table::new("workers", "Simulation: what the workers pass on", &columns);
        let passed = self.alternate(&[1, 2], |workers| {
            Ok(spiral_redirector::synthetic::feed(*workers, MEASURED))
        })?;
        let millions = |packets: &u64| *packets as f64 / 1e6 / MEASURED.as_secs_f64();
        table.row(
            "Redirector, million packets a second",
            passed.iter().map(|runs| Figure::of(runs, 2, millions)),
        );

        let start = |workers| {
            start_lab(|options| options.node_config = format!("agent.workers = {workers}"))
        };
        let labs = [start(1)?, start(2)?];
        labs.iter().try_for_each(|(_, lab)| route_to_nowhere(lab))?;
        let rates = self.alternate(&labs, |(_, lab)| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            lab.server.enter(|| runtime.block_on(drive_agent(lab)))?
        })?;
        table.row("Agent, Gbit/s", rates.iter().map(|runs| Figure::of(runs, 1, |rate| *rate)));
        // Each lab must go before its directory.
        labs.into_iter().for_each(|(_dir, lab)| drop(lab));
        Ok(table)
    }
}

/// Returns the rate in Gbit/s, and the server's time in ms/GB.
fn drive_server(lab: &Lab, path: &str) -> Result<[f64; 2]> {
    /// That is more than a connection gets in its time.
    const REQUESTS: usize = 100;
    let connect = |_| {
        let mut stream = TcpStream::connect(lab.http_addresses()[0])?;
        // It never sees a byte, so only a reset can end it.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        stream.write_all(request(path, false).repeat(REQUESTS).as_bytes()).map(|()| stream)
    };
    let _streams =
        lab.client.enter(|| (0..FLOWS).map(connect).collect::<std::io::Result<Vec<_>>>())??;
    let sent = || lab.status()?["third_party_bytes"].as_f64().context("the status has no count");
    std::thread::sleep(WARM_UP);
    let ((bytes, seconds), used) = used_during(|| {
        let (before, started) = (sent()?, Instant::now());
        std::thread::sleep(MEASURED);
        Ok((sent()? - before, started.elapsed().as_secs_f64()))
    })?;
    Ok([bytes * 8e-9 / seconds, used * 1e12 / bytes])
}

fn route_to_nowhere(lab: &Lab) -> Result<()> {
    let steps = [
        "ip link add sink up type veth peer name drain".into(),
        "ip link set drain up".into(),
        format!("ip route add {NOWHERE} dev sink"),
        format!("ip neighbour add {NOWHERE} dev sink lladdr 02:00:00:00:00:01"),
    ];
    steps.iter().try_for_each(|step| lab.nodes[0].run(step).map(drop))
}

/// Stands in for a redirector, and returns what the node has sent, in Gbit/s.
async fn drive_agent(lab: &Lab) -> Result<f64> {
    const PIN: PinSeq = PinSeq(1);
    let AttachedCopy { node, token, .. } =
        lab.attached(0).context("the volume is not attached")?.sets[0].swap_remove(0);
    let mut channel = Dialer::new(&lab.server_credentials())?.tunnel(&node).await?.channel;
    let tuple = Tuple {
        server: lab.http_addresses()[0],
        client: (NOWHERE.parse::<std::net::IpAddr>()?, 80).into(),
    };
    let header = Bytes::copy_from_slice(Header::bare(tuple, 1, 1).as_bytes());
    let len = u32::try_from(MAX_PAYLOAD_BYTES)?;
    // A flow sends the whole pin, and again when its fence says that it has.
    let send_pin = |flow, out: &mut Vec<u8>| {
        for offset in (0..MAX_PIN_BYTES).step_by(MAX_PAYLOAD_BYTES) {
            let pieces = vec![Piece::Dli(Dli { pin: PIN, offset, len })];
            ToNode::Transmit(Packet { flow, mss: 1448, header: header.clone(), pieces })
                .encode(out);
        }
        ToNode::Fence(flow).encode(out);
    };
    let mut out = Vec::new();
    let mut input = BytesMut::new();
    ToNode::Pin { seq: PIN, token, offset: 1024 * MIB, len: MAX_PIN_BYTES }.encode(&mut out);
    let mut start = None;
    loop {
        channel.write_all(&std::mem::take(&mut out)).await?;
        channel.flush().await?;
        read_available(&mut channel, &mut input, HANG).await?;
        while let Some(message) = FromNode::decode(&mut input)? {
            match (message, start) {
                (FromNode::PinnedAfter(..), _) => {
                    (0..FLOWS).for_each(|flow| send_pin(FlowId(flow), &mut out));
                    ToNode::Ping.encode(&mut out);
                }
                (FromNode::Pong(stats), None) => start = Some((Instant::now(), stats.sent_bytes)),
                (FromNode::Pong(stats), Some((at, before))) => {
                    return Ok(
                        (stats.sent_bytes - before) as f64 * 8e-9 / at.elapsed().as_secs_f64()
                    );
                }
                (FromNode::Fenced(_), Some((at, _))) if at.elapsed() >= MEASURED => {
                    ToNode::Ping.encode(&mut out)
                }
                (FromNode::Fenced(flow), _) => send_pin(flow, &mut out),
                (
                    FromNode::Failures(_)
                    | FromNode::SealedBytes(_)
                    | FromNode::Tuning(_)
                    | FromNode::Borrowing(_),
                    _,
                ) => {}
                (other, _) => bail!("the node said {other:?}"),
            }
        }
    }
}
