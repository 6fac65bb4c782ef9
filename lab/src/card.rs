//! Gives a host's `eth0` the traits of a real network card that a veth pair lacks.

use anyhow::{Context, Result};
use spiral_config::Size;
use spiral_sys::affinity::Affinity;

use crate::{Host, output};

/// The default is a plain veth: one queue, and bursts of 64 KiB.
#[derive(Clone, Debug, Default)]
pub struct Card {
    /// Whether each processor has a transmit queue of its own, as most drivers arrange by XPS.
    pub is_multi_queue: bool,
    /// A frame that the card cuts into segments must be shorter than this.
    pub max_burst: Option<Size>,
}

impl Card {
    /// `rate` is what each of its queues may send, as `tc` spells it.
    pub fn fit(&self, host: &Host, rate: Option<&str>) -> Result<()> {
        let parents = if self.is_multi_queue { add_queues(host)? } else { vec!["root".into()] };
        if let Some(rate) = rate {
            for parent in &parents {
                let mut shape = host.command("tc");
                shape.args(["qdisc", "replace", "dev", "eth0"]).args(parent.split(' '));
                shape.args(["tbf", "rate", rate, "burst", "1mb", "latency", "30ms"]);
                output(&mut shape).with_context(|| {
                    format!("cannot shape a link to {rate:?}; write a rate such as 1gbit")
                })?;
            }
        }
        if let Some(Size(bytes)) = self.max_burst {
            host.run(&format!("ip link set eth0 gso_max_size {bytes}"))?;
        }
        Ok(())
    }
}

/// Returns each queue's place, as `tc` spells it.
fn add_queues(host: &Host) -> Result<Vec<String>> {
    let processors: Vec<_> = Affinity::current()?.processors().collect();
    host.run(&format!("ethtool -L eth0 tx {}", processors.len()))
        .context("a card with several queues needs ethtool")?;
    host.run("tc qdisc replace dev eth0 root handle 1: mq")?;
    for (queue, processor) in processors.iter().enumerate() {
        // The mask is hexadecimal, with a comma after every 32 bits.
        let number = processor.number();
        let mask = format!("{:x}{}", 1u32 << (number % 32), ",00000000".repeat(number / 32));
        let script = format!("echo {mask} >/sys/class/net/eth0/queues/tx-{queue}/xps_cpus");
        host.run_with_sysfs(&script)?;
    }
    Ok((1..=processors.len()).map(|class| format!("parent 1:{class:x}")).collect())
}
