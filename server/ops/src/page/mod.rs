//! The live page. It has no script: the browser loads it again every two seconds.

mod chart;
mod html;
mod volumes;

use indicatif::{HumanBytes, HumanCount};
use spiral_run_dir::condition::unix_seconds;
use spiral_run_dir::status::{Node, Status};

use self::html::Column::{Note, Number, Words};
use self::html::{Tile, coloured, first_few, sentence, table, text, tiles};
use crate::history::History;
use crate::status::{Text, bit_rate, latency, percent, running_for, verdict};
use crate::{Overview, advice};

const STYLE: &str = include_str!("page.css");

pub fn render(overview: &Overview, history: &History) -> String {
    let status = &overview.status;
    let verdict = verdict(status);
    let class = match (&status.problems[..], &status.warnings[..]) {
        ([], []) => "good",
        ([], _) => "warning",
        _ => "bad",
    };
    let [problems, warnings] = [("bad", &status.problems), ("warning", &status.warnings)]
        .map(|(class, texts)| first_few(class, texts.iter().map(|text| sentence(text)), "health"));
    let has_redirector = overview.redirector_error.is_none();
    let of_redirector = |part: String| if has_redirector { part } else { String::new() };
    let parts = [
        status.volumes.iter().map(|volume| volumes::render(volume, unix_seconds())).collect(),
        of_redirector(traffic(status)),
        chart::render(history),
        exports(status),
        of_redirector(nodes(status)),
        requests(status),
        nfs_clients(status),
        of_redirector(ordinary(status) + &losses(status)),
        daemons(status, has_redirector),
    ];
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=2><title>Spiral: {verdict}</title><style>{STYLE}</style>\n\
         <h1>Spiral <span class={class}>{verdict}</span></h1>{problems}{warnings}\n{}\
         <footer><a href=metrics>Metrics</a> <a href=status>JSON</a> <a href=health>Health</a></footer>\n",
        parts.concat()
    )
}

fn traffic(status: &Status) -> String {
    let rate = status.nodes.iter().map(|node| node.bytes_per_second).fold(0, u64::saturating_add);
    let figures = [
        ("Bypassed the server", status.bypassed_share.map_or("unknown".into(), percent)),
        ("The nodes send", bit_rate(rate)),
        ("Third-party so far", bytes(status.third_party_bytes)),
        ("Flows", count(status.flows)),
    ];
    let tiles = tiles(figures.map(|(name, value)| Tile { name, value, details: String::new() }));
    format!("<h2>Traffic</h2>{tiles}")
}

fn exports(status: &Status) -> String {
    let rows = status.exports.iter().map(|export| {
        let state = export
            .problem
            .as_ref()
            .map_or(coloured("good", "readable"), |why| coloured("bad", why));
        let urls: Vec<_> = export.urls.iter().map(|url| text(url)).collect();
        [text(&export.path), urls.join("<br>"), text(&export.dir), state]
    });
    table("Exports", [Words("Path"), Words("URL"), Note("Directory"), Words("State")], rows)
}

fn nodes(status: &Status) -> String {
    let row = |node: &Node| {
        [
            text(&node.address),
            match (node.connected, node.silent) {
                (true, false) => coloured("good", "up"),
                (true, true) => coloured("warning", "silent"),
                (false, _) => coloured("bad", "down"),
            },
            bit_rate(node.bytes_per_second),
            bytes(node.sent_bytes),
            count(node.pins),
            bytes(node.saved_bytes),
            count(node.dropped_packets),
            node.borrowing.map_or(String::new(), |borrowing| Text(&borrowing).to_string()),
        ]
    };
    let columns = [
        Words("Address"),
        Words("Tunnel"),
        Number("Now"),
        Number("Sent"),
        Number("Pins"),
        Number("Saved versions"),
        Number("Dropped"),
        Note("Borrows"),
    ];
    table("Nodes that have sent to clients", columns, status.nodes.iter().map(row))
}

fn requests(status: &Status) -> String {
    let rows = status.requests.iter().filter(|(_, all)| all.total() > 0).map(|(protocol, all)| {
        let failed = if all.failed > 0 { coloured("bad", &count(all.failed)) } else { count(0) };
        [
            text(protocol),
            count(all.served),
            count(all.refused),
            failed,
            latency(all, 50),
            latency(all, 99),
        ]
    });
    let columns = [
        Words("Protocol"),
        Number("Served"),
        Number("Refused"),
        Number("Failed"),
        Number("Median latency"),
        Number("99th percentile"),
    ];
    table("Requests", columns, rows)
}

fn nfs_clients(status: &Status) -> String {
    let rows = status.nfs_clients.iter().map(|client| {
        let idle = format!("{} s ago", client.idle_seconds);
        [
            client.address.to_string(),
            text(&client.versions.join(", ")),
            count(client.requests),
            idle,
        ]
    });
    let title = match status.nfs_client_count {
        0 => return String::new(),
        all if all > status.nfs_clients.len() as u64 => format!("NFS clients: the latest of {all}"),
        _ => "NFS clients".into(),
    };
    table(
        &title,
        [Words("Address"), Words("Versions"), Number("Requests"), Number("Last heard")],
        rows,
    )
}

fn ordinary(status: &Status) -> String {
    let rows = status.ordinary.iter().map(|(why, amount)| {
        [text(why), bytes(amount.bytes), count(amount.ranges), sentence(advice(why))]
    });
    table(
        "Sent the ordinary way",
        [Words("Reason"), Number("Bytes"), Number("Ranges"), Note("Meaning")],
        rows,
    )
}

fn losses(status: &Status) -> String {
    let mut losses = vec![
        ("Packets dropped".to_owned(), &status.drops),
        ("Connections reset".to_owned(), &status.resets),
        ("I/O errors".to_owned(), &status.io_errors),
        ("Ranges not lent".to_owned(), &status.loans.not_lent),
        ("Loans taken back".to_owned(), &status.loans.taken_back),
    ];
    for node in &status.nodes {
        losses.push((format!("Packets dropped at {}", node.address), &node.drops));
        losses.push((format!("I/O errors at {}", node.address), &node.io_errors));
    }
    let rows = losses.iter().flat_map(|(what, counts)| {
        counts.iter().map(move |(why, times)| [text(what), text(why), count(*times)])
    });
    table("Losses", [Words("What"), Words("Reason"), Number("Count")], rows)
}

fn daemons(status: &Status, has_redirector: bool) -> String {
    let redirector = [
        "redirector".into(),
        "running".into(),
        text(&running_for(&status.version, status.uptime_seconds)),
    ];
    let servers = status.servers.iter().map(|server| {
        let facts = running_for(&server.version, server.uptime_seconds);
        [format!("{} server", server.service.name()), server.state.name().into(), text(&facts)]
    });
    let rows = servers.chain(has_redirector.then_some(redirector));
    table("Daemons", [Words("Name"), Words("State"), Note("Details")], rows)
}

fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

fn count(count: u64) -> String {
    HumanCount(count).to_string()
}
