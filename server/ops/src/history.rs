//! What each node has sent in the last few minutes, for the page's chart.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spiral_run_dir::status::Node;

pub const INTERVAL: Duration = Duration::from_secs(2);
pub const SAMPLES: usize = 150;

/// Bytes a second by node, with the latest sample last. A node that came later has fewer.
#[derive(Default)]
pub struct History(pub BTreeMap<String, VecDeque<u64>>);

impl History {
    pub fn add(&mut self, nodes: &[Node]) {
        let mut rates: BTreeMap<_, _> =
            nodes.iter().map(|node| (&node.address, node.bytes_per_second)).collect();
        self.0.retain(|address, samples| {
            let rate = rates.remove(address);
            samples.push_back(rate.unwrap_or(0));
            samples.drain(..samples.len().saturating_sub(SAMPLES));
            rate.is_some() || samples.iter().any(|rate| *rate > 0)
        });
        self.0.extend(rates.into_iter().map(|(address, rate)| (address.clone(), [rate].into())));
    }
}
