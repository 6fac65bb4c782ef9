//! The nodes' recent throughput, as bands that are stacked on each other.

use super::html::text;
use crate::history::{History, INTERVAL, SAMPLES};
use crate::status::bit_rate;

/// The style sheet has this many. Further nodes use them again.
const COLOURS: usize = 8;
/// In the drawing's own units, which the browser stretches.
const HEIGHT: f64 = 100.0;
/// So that an idle server's few packets do not fill the chart.
const LEAST_TOP_BYTES: f64 = 125_000.0;

pub fn render(History(nodes): &History) -> String {
    let mut edges = vec![[0u64; SAMPLES]];
    for samples in nodes.values() {
        let mut edge = edges[edges.len() - 1];
        let latest_first = edge.iter_mut().rev().zip(samples.iter().rev());
        latest_first.for_each(|(sum, rate)| *sum = sum.saturating_add(*rate));
        edges.push(edge);
    }
    let peak = edges[edges.len() - 1].into_iter().max().unwrap_or(0);
    let top = (peak as f64).max(LEAST_TOP_BYTES);
    let point =
        |(x, rate): (usize, &u64)| format!("{x},{:.1} ", HEIGHT * (1.0 - *rate as f64 / top));
    let mut bands = String::new();
    let mut legend = String::new();
    for (index, (address, pair)) in nodes.keys().zip(edges.windows(2)).enumerate() {
        let colour = index % COLOURS;
        let outline = pair[1].iter().enumerate().chain(pair[0].iter().enumerate().rev());
        bands += &format!(
            "<polygon class=c{colour} points='{}'/>",
            outline.map(point).collect::<String>()
        );
        legend += &format!("<li><i class=c{colour}></i>{}", text(address));
    }
    format!(
        "<h2>Throughput by node</h2><figure><small>Peak: {}</small>\
         <svg viewBox='0 0 {} {HEIGHT}' preserveAspectRatio=none role=img aria-label='Throughput by node'>{bands}</svg>\
         <figcaption><small>{} minutes ago</small><small>now</small></figcaption><ul>{legend}</ul></figure>\n",
        bit_rate(peak),
        SAMPLES - 1,
        INTERVAL.as_secs() * SAMPLES as u64 / 60,
    )
}
