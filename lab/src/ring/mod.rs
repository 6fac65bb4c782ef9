//! A model of the server's network card, for a far client's packets: they wait as raw frames in a ring, which is polled.
//!
//! A veth pair hands over finished skbs, on the sender's processor. So the server gets a second pair, whose end `ring` has
//! NAPI, and an XDP program at the switch fills that. The server then pays for its timer and its skbs, and XDP sees a
//! frame first. There is no driver and no DMA. The forwarded ACKs leave by the same pair, as they would by a card.

use std::time::Duration;

use anyhow::{Context, Result};
use nbd_proto::handshake::DEFAULT_PORT;
use spiral_sys::affinity::Processor;
use spiral_sys::interface::index_of;
use spiral_sys::packet::{Frame, PacketSocket, Payload, VNET_HEADER_LEN};

use crate::{Host, Lab, output};

/// The switch's interface that takes the frames for the ring.
pub(crate) const FEED: &str = "feed";
/// It is built from `program.c` by `make ebpf`.
const OBJECT: &[u8] = include_bytes!("program.o");
const WIRE_INDEX: u32 = 900;
const ROUTING_TABLE: u32 = 100;
/// How often the server empties its ring, and the switch the one that leads back.
const SERVER_PERIOD: Duration = Duration::from_millis(1);
const SWITCH_PERIOD: Duration = Duration::from_micros(250);
/// IEEE 802 keeps it for experiments, so nobody takes such a frame.
const IDLE_ETHER_TYPE: u16 = 0x88B5;

impl Lab {
    /// Has a timer on each of these processors poll the server's ring and the switch's, as a card that moderates its
    /// interrupts does. The client must be quiet meanwhile.
    pub fn poll_rings(&self, server: Processor, switch: Processor) -> Result<()> {
        poll((&self.server, "ring"), (&self.switch, "wire"), server, SERVER_PERIOD)?;
        poll((&self.switch, "wire"), (&self.server, "ring"), switch, SWITCH_PERIOD)
    }

    /// How many frames the server has turned round at XDP.
    pub fn turned_at_xdp(&self) -> Result<u64> {
        let counters = self.server.run("ethtool -S ring")?;
        let count = counters.lines().find_map(|line| line.split_once("rx_queue_0_xdp_tx: "));
        Ok(count.context("the ring has no such counter")?.1.parse()?)
    }

    /// Returns the server's hardware address, which both of its interfaces have.
    pub(crate) fn lay_ring(&self) -> Result<[u8; 6]> {
        let Self { switch, server, .. } = self;
        let object = self.cluster_dir().join("ring.o");
        std::fs::write(&object, OBJECT)?;
        let mac = mac_of(server)?;
        drop(server.sysctl("ipv6/conf/default/disable_ipv6", "1"));
        switch.run(&format!(
            "ip link add wire index {WIRE_INDEX} up master br0 type veth peer name ring address {mac} netns {}",
            server.netns
        ))?;
        drop(server.sysctl("ipv6/conf/default/disable_ipv6", "0"));
        for line in [
            "bridge link set dev wire learning off flood off mcast_flood off bcast_flood off",
            "ethtool -K wire gro on tso off",
            "ip link add feed up type veth peer name fed",
            "ethtool -K feed tx off",
            "ip link set fed up",
        ] {
            switch.run(line)?;
        }
        output(
            switch
                .command("ip")
                .args(["link", "set", "fed", "xdpdrv", "obj"])
                .arg(object)
                .args(["sec", "xdp"]),
        )?;
        server.run("ethtool -K ring gro on tso off")?;
        server.run("ip link set ring up")?;
        for interface in ["all", "ring"] {
            server.sysctl(&format!("ipv4/conf/{interface}/rp_filter"), "0")?;
        }
        server
            .run(&format!("ip rule add ipproto udp dport {DEFAULT_PORT} lookup {ROUTING_TABLE}"))?;
        for node in &self.nodes {
            server.run(&format!("ip route add {} dev ring table {ROUTING_TABLE}", node.addr))?;
            server.run(&format!(
                "ip neighbour add {} lladdr {} dev ring",
                node.addr,
                mac_of(node)?
            ))?;
        }
        let bytes = mac.split(':').map(|byte| u8::from_str_radix(byte, 16));
        Ok(bytes.collect::<Result<Vec<_>, _>>()?[..].try_into()?)
    }
}

/// A veth's timer stays on the processor that has started it, so one frame from there does that.
fn poll(
    (host, interface): (&Host, &str),
    (sender, peer): (&Host, &str),
    processor: Processor,
    period: Duration,
) -> Result<()> {
    let script = format!(
        "cd /sys/class/net/{interface}; echo 0 >gro_flush_timeout; sleep 0.01; echo 0 >queues/rx-0/rps_cpus
         echo {} >napi_defer_hard_irqs; echo {} >gro_flush_timeout",
        i32::MAX,
        period.as_nanos()
    );
    host.run_with_sysfs(&script)?;
    sender.enter(|| {
        processor.bind()?;
        let socket = PacketSocket::offloading()?;
        let mut frame = [0; VNET_HEADER_LEN + 64];
        frame[VNET_HEADER_LEN + 12..][..2].copy_from_slice(&IDLE_ETHER_TYPE.to_be_bytes());
        let frame = Frame { heads: [&[], &[]], payload: Payload::Bytes(&frame) };
        socket.send(index_of(&socket, peer)?, IDLE_ETHER_TYPE, frame)?;
        Ok(())
    })?
}

fn mac_of(host: &Host) -> Result<String> {
    let link = host.run("ip -br link show eth0")?;
    Ok(link.split_whitespace().nth(2).context("eth0 has no hardware address")?.into())
}
