//! Faults that tests and benchmarks put on a lab's network, and what they cost.

use anyhow::{Context, Result, ensure};

use crate::network::output;
use crate::{Host, Lab};

impl Lab {
    /// Turns offloads off on the client's hop, so that it gets single segments with real checksums and
    /// checks them, and then drops `percent` of its packets in each direction.
    pub fn lose_packets(&self, percent: u32) -> Result<()> {
        self.switch
            .run(&format!("ethtool -K {} tx off tso off gso off", self.client.switch_port))?;
        self.client.run("ethtool -K eth0 rx off gro off")?;
        if percent > 0 {
            let table = |family, hook, which: &str| {
                let rule =
                    format!("{which} meta l4proto tcp numgen random mod 100 < {percent} drop");
                format!(
                    "table {family} loss {{ chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}; }}"
                )
            };
            // What leaves is dropped at the switch. The client's TCP would notice a drop on its own host.
            output(self.client.command("nft").arg(table("inet", "input", "")))?;
            output(self.switch.command("nft").arg(table(
                "bridge",
                "forward",
                &format!("iifname {:?}", self.client.switch_port),
            )))?;
        }
        Ok(())
    }

    /// Whether the switch drops IPv4 packets with the server's address that come from another port.
    pub fn forbid_spoofing(&self, forbid: bool) -> Result<()> {
        let rule =
            format!("iifname != {:?} ip saddr {} drop", self.server.switch_port, self.server.addr);
        let table = format!(
            "table bridge spoofing {{ chain forward {{ type filter hook forward priority 0; {rule}; }}; }}"
        );
        output(self.switch.command("nft").arg(if forbid {
            &table
        } else {
            "delete table bridge spoofing"
        }))
        .map(drop)
    }

    /// Whether a node's link leads nowhere.
    pub fn cut_off(&self, node: usize, is_cut: bool) -> Result<()> {
        let place = if is_cut { "nomaster" } else { "master br0" };
        self.switch.run(&format!("ip link set {} {place}", self.nodes[node].switch_port)).map(drop)
    }

    /// Starts counting, at the switch, who sends the client its bytes.
    pub fn count_senders(&self) -> Result<()> {
        let rules = ["==", "!="].map(|test| {
            format!(
                "oifname {:?} iifname {test} {:?} counter;",
                self.client.switch_port, self.server.switch_port
            )
        });
        let table = format!(
            "table bridge senders {{ chain forward {{ type filter hook forward priority 10; {} }}; }}",
            rules.concat()
        );
        output(self.switch.command("nft").arg(table)).map(drop)
    }

    /// The bytes that the server, and the nodes, have sent the client since [`Self::count_senders`].
    pub fn senders(&self) -> Result<(u64, u64)> {
        let table = self.switch.run("nft list table bridge senders")?;
        let mut counts =
            table.lines().filter_map(|line| line.split_once(" bytes ")?.1.parse().ok());
        counts.next().zip(counts.next()).context("cannot read the switch's counters")
    }

    /// How many of the clients' ACKs have been forwarded to the nodes, which take no other UDP.
    pub fn forwarded_acks(&self) -> Result<u64> {
        self.nodes.iter().map(Host::datagrams).sum()
    }

    /// Fails if no connection has been lent.
    pub fn require_loans(&self) -> Result<()> {
        ensure!(self.forwarded_acks()? > 0, "no connection was lent: {}", self.status()?);
        Ok(())
    }

    /// The share of its TCP segments that the server resent during `work`.
    pub fn resent_share(&self, work: impl FnOnce()) -> Result<f64> {
        let counters = || {
            anyhow::Ok((
                self.server.tcp_counter("RetransSegs")?,
                self.server.tcp_counter("OutSegs")?,
            ))
        };
        let before = counters()?;
        work();
        let after = counters()?;
        Ok((after.0 - before.0) as f64 / (after.1 - before.1).max(1) as f64)
    }
}
