//! The live page. It has no script: the browser loads it again every two seconds.

use std::collections::BTreeSet;

use indicatif::{HumanBytes, HumanCount};
use spiral_host::Config;

use spiral_host::status::Node;

use crate::status::{bit_rate, percent};
use crate::{Status, advice};

const STYLE: &str = include_str!("page.css");

pub fn render(
    config: &Config,
    status: Option<&Status>,
    problems: &[String],
    warnings: &[String],
) -> String {
    let (class, verdict) = match (problems, warnings) {
        ([], []) => ("good", "Healthy"),
        ([], _) => ("warning", "Working, with warnings"),
        _ => ("bad", "Needs attention"),
    };
    let items = |texts: &[String]| {
        texts.iter().map(|text| format!("<li>{}", sentence(text))).collect::<String>()
    };
    let problems = items(problems);
    let warnings = items(warnings);
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=2><title>Spiral: {verdict}</title><style>{STYLE}</style>\n\
         <h1>Spiral <span class={class}>{verdict}</span></h1><ul class=bad>{problems}</ul><ul class=warning>{warnings}</ul>\n{}\n\
         <footer><a href=metrics>Metrics</a> <a href=status>JSON</a> <a href=health>Health</a></footer>\n",
        status.map(|status| figures(config, status)).unwrap_or_default()
    )
}

fn figures(config: &Config, status: &Status) -> String {
    let rate = status.nodes.iter().map(|node| node.bytes_per_second).fold(0, u64::saturating_add);
    let tiles = [
        ("Bypassed the server", status.bypassed_share.map_or("unknown".into(), percent)),
        ("The nodes send", bit_rate(rate)),
        ("Third-party so far", HumanBytes(status.third_party_bytes).to_string()),
        ("Flows", HumanCount(status.flows).to_string()),
        ("Pins", HumanCount(status.pins).to_string()),
    ];
    let tiles = tiles.map(|(name, value)| format!("<div><dt>{name}<dd>{value}</div>")).concat();
    let fastest = status.nodes.iter().map(|node| node.bytes_per_second).max().unwrap_or(0);
    let nodes = status.nodes.iter().map(|node| node_row(node, fastest));
    let members = config.volumes.iter().flat_map(|volume| &volume.members);
    let mut unused: BTreeSet<_> = members.map(|member| member.node.to_string()).collect();
    unused.retain(|address| status.nodes.iter().all(|node| node.address != *address));
    let nodes =
        nodes.chain(unused.iter().map(|address| {
            format!("<td>{}<td colspan=7 class=note>not needed yet", text(address))
        }));
    let ordinary = status.ordinary.iter().map(|(why, amount)| {
        format!(
            "<td>{}<td class=n>{}<td class=n>{}<td class=note>{}",
            text(why),
            HumanBytes(amount.bytes),
            HumanCount(amount.ranges),
            sentence(advice(why))
        )
    });
    let mut losses = vec![
        ("Packets dropped".to_owned(), &status.drops),
        ("Connections reset".to_owned(), &status.resets),
        ("I/O errors".to_owned(), &status.io_errors),
    ];
    for node in &status.nodes {
        losses.push((format!("Packets dropped at {}", node.address), &node.drops));
        losses.push((format!("I/O errors at {}", node.address), &node.io_errors));
    }
    let losses = losses.iter().flat_map(|(what, counts)| {
        counts.iter().map(move |(why, count)| {
            format!("<td>{}<td>{}<td class=n>{}", text(what), text(why), HumanCount(*count))
        })
    });
    [
        format!("<dl>{tiles}</dl>"),
        table("Nodes", "<th>Address<th>State<th class=n>Now<th><th class=n>Sent<th class=n>Pins<th class=n>Saved versions<th class=n>Dropped", nodes),
        table("Sent the ordinary way", "<th>Reason<th class=n>Bytes<th class=n>Ranges<th>Meaning", ordinary),
        table("Losses", "<th>What<th>Reason<th class=n>Count", losses),
    ]
    .join("\n")
}

fn node_row(node: &Node, fastest: u64) -> String {
    let (class, state) = if node.connected { ("good", "up") } else { ("bad", "down") };
    let numbers = [
        HumanBytes(node.sent_bytes).to_string(),
        HumanCount(node.pins).to_string(),
        HumanBytes(node.saved_bytes).to_string(),
        HumanCount(node.dropped_packets).to_string(),
    ];
    format!(
        "<td>{}<td class={class}>{state}<td class=n>{}<td><meter value={} max={}></meter><td class=n>{}",
        text(&node.address),
        bit_rate(node.bytes_per_second),
        node.bytes_per_second,
        fastest.max(1),
        numbers.join("<td class=n>")
    )
}

fn table(title: &str, headings: &str, rows: impl Iterator<Item = String>) -> String {
    match rows.map(|row| format!("<tr>{row}\n")).collect::<String>() {
        rows if rows.is_empty() => format!("<h2>{title}</h2><p class=note>None so far.</p>"),
        rows => format!("<h2>{title}</h2><section><table><tr>{headings}\n{rows}</table></section>"),
    }
}

/// What stands between backticks is a command.
fn sentence(words: &str) -> String {
    let parts = words.split('`').map(text).zip([false, true].into_iter().cycle());
    parts
        .map(|(part, is_code)| if is_code { format!("<code>{part}</code>") } else { part })
        .collect()
}

/// Escapes text for an element's content.
fn text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
