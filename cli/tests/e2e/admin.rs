//! What an operator looks at: the status, the admin port, `spiral explain`, and pages in a real browser.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use serde_json::Value;
use spiral_lab::Role;

use crate::nfs::rpc::Rpc;
use crate::support::*;

const LEN: u64 = 24 * MIB;

pub fn start_admin(bed: &Bed) -> Running {
    let admin = Running(bed.spiral(&["admin"]).spawn().unwrap());
    await_port(&bed.server, 9753);
    admin
}

/// Three quarters of the bytes have bypassed the server.
fn used_bed() -> (Bed, Running) {
    let bed = Bed::with(|options| options.nodes = 2);
    let admin = start_admin(&bed);
    bed.curl_third_party("file", bed.put("file", 1, LEN), LEN);
    let pattern = bed.put("hot", 2, LEN / 3);
    succeeds(Command::new(SPIRAL).args(["tp", "off"]).arg(bed.path("hot")));
    bed.curl("hot", pattern, LEN / 3);
    bed.await_count("/ordinary/attribute-off/bytes", LEN / 3);
    bed.await_count("/nodes/0/sent_bytes", LEN);
    assert_eq!(bed.connect().get("/vol0/missing", "").status, 404);
    Rpc::tcp(&bed).find("file");
    eventually("the file server's report", || status(&bed)["nfs_client_count"] == 1);
    eventually("the other half's", || status(&bed)["requests"]["http"]["refused"] == 1);
    (bed, admin)
}

fn status(bed: &Bed) -> Value {
    serde_json::from_str(&get(bed, "/status").1).unwrap()
}

fn ask(bed: &Bed, request: &str) -> (u16, String) {
    let mut client = Client::connect(&bed.server, "127.0.0.1:9753".parse().unwrap(), |_| {});
    client.send(request);
    (client.head().status, String::from_utf8(client.body()).unwrap())
}

pub fn get(bed: &Bed, path: &str) -> (u16, String) {
    ask(bed, &format!("GET {path} HTTP/1.1\r\nHost: localhost:9753\r\n\r\n"))
}

fn checked_metrics(bed: &Bed) -> String {
    let mut promtool = Command::new(built("stock/usr/bin/promtool"));
    let (_, metrics) = get(bed, "/metrics");
    let mut promtool =
        Running(promtool.args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap());
    promtool.0.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    assert_eq!(promtool.wait(), Some(0), "{metrics}");
    metrics
}

fn metric_names(metrics: &str) -> impl Iterator<Item = &str> {
    metrics.lines().filter_map(|line| line.strip_prefix("# TYPE spiral_")?.split(' ').next())
}

fn check_the_manual(status: &Value, metrics: &str) {
    const MANUAL: &str = include_str!("../../../docs/status.md");
    let mut names: Vec<_> = metric_names(metrics).collect();
    let mut unread = vec![status];
    while let Some(value) = unread.pop() {
        unread.extend(value.as_array().into_iter().flatten());
        for (name, value) in value.as_object().into_iter().flatten() {
            names.push(name);
            // Their keys are reasons.
            unread.extend(
                (!["ordinary", "drops", "resets", "io_errors"].contains(&name.as_str()))
                    .then_some(value),
            );
        }
    }
    names.retain(|name| {
        !MANUAL.contains(&format!("`{name}`")) && !MANUAL.contains(&format!("`{name}[]`"))
    });
    assert_eq!(names, [""; 0]);
}

/// Prometheus must take every expression, and each must name only metrics that exist.
fn check_rules_and_dashboard(bed: &Bed, metrics: &str) {
    let alerts = include_str!("../../../deploy/monitoring/alerts.yml");
    let dashboard = include_str!("../../../deploy/monitoring/dashboard.json");
    for rest in [alerts, dashboard].concat().split("spiral_").skip(1) {
        let name = rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
        assert!(
            metric_names(metrics).any(|known| known == name.trim_end_matches("_bucket")),
            "{name}"
        );
    }
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "5m")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let panels = targets.enumerate().map(|(number, target)| {
        format!("      - {{record: panel{number}, expr: {}}}\n", target["expr"])
    });
    let rules = bed.dir.path().join("rules.yml");
    fs::write(&rules, alerts.to_owned() + &panels.collect::<String>()).unwrap();
    succeeds(Command::new(built("stock/usr/bin/promtool")).args(["check", "rules"]).arg(rules));
}

#[test]
fn metrics_and_health_follow_the_daemons() {
    let (bed, admin) = used_bed();
    let metrics = checked_metrics(&bed);
    for line in [
        "spiral_healthy 1",
        "spiral_requests_total{protocol=\"http\",outcome=\"served\"} 2",
        "spiral_request_latency_seconds_count{protocol=\"nfs3\"} 1",
        "spiral_export_up{path=\"/vol1\",url=\"https://10.77.0.1:8443/vol1/\"} 1",
        "spiral_export_up{path=\"/vol0\",url=\"nfs://10.77.0.1/vol0\"} 1",
        "spiral_nfs_clients 1",
        "spiral_third_party_bytes_total 25165824",
        "spiral_ordinary_bytes_total{reason=\"attribute-off\"} 8388608",
        "spiral_node_up{node=\"10.77.0.11:10809\"} 1",
    ] {
        assert!(metrics.lines().any(|got| got == line), "{line} is not in {metrics}");
    }
    assert_eq!(get(&bed, "/health"), (200, "ok\n".into()));
    assert_eq!(status(&bed)["bypassed_share"], 0.75);
    check_the_manual(&status(&bed), &metrics);
    check_rules_and_dashboard(&bed, &metrics);

    let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(40_000));
    for (request, status) in [
        ("POST /health HTTP/1.1\r\n\r\n", 405),
        ("GET /metrics HTTP/1.1\r\nHost: rebound.example\r\n\r\n", 403),
        ("GET /../etc/passwd HTTP/1.0\r\n\r\n", 404),
        ("hello\n\n", 400),
        (&long, 400),
    ] {
        assert_eq!(ask(&bed, request).0, status);
    }
    assert!(
        bed.client
            .enter(|| std::net::TcpStream::connect((bed.server.addr, 9753)))
            .unwrap()
            .is_err()
    );

    let await_problem = |words: &str| {
        eventually(words, || matches!(get(&bed, "/health"), (503, text) if text.contains(words)))
    };
    bed.kill(Role::Agent(0));
    await_problem("the node 10.77.0.11:10809 of");
    assert!(status(&bed)["nodes"][0]["sent_bytes"].as_u64() >= Some(LEN));
    bed.resume(Role::Agent(0)).unwrap();
    bed.stop(Role::Attach(1));
    await_problem("vol1 is not attached");
    bed.stop(Role::Redirector);
    await_problem("no redirector answers");
    assert!(checked_metrics(&bed).contains("\nspiral_redirector_up 0\n"));
    assert_eq!(admin.stop(), Some(0));
    bed.finish();
}

#[test]
fn chromium_shows_the_live_page_and_hostile_names_as_text() {
    let (bed, admin) = used_bed();
    eventually("the chart", || get(&bed, "/").1.contains("<polygon"));
    let page = render(&bed, &bed.server, "http://localhost:9753/", "live-page.png");
    for part in [
        "Healthy</span>",
        "<dd>75.0%</dd>",
        "<td>10.77.0.11:10809</td>",
        "<span>10.77.0.12:10809/disk0</span>",
        "<dt>Redundancy</dt><dd>1 copy</dd>",
        "<dt>Last scrub</dt><dd>never</dd>",
        "http://10.77.0.1:8080/vol1/<br>",
        "<td>nfs3</td>",
        "<td>10.77.0.2</td>",
        "<polygon class=\"c0\"",
        "<td>attribute-off</td>",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }

    // Each name, and how the browser writes it out as text.
    let names: [(&[u8], &str); 7] = [
        (
            b"<img src=x onerror=document.write(6*7)>",
            "&lt;img src=x onerror=document.write(6*7)&gt;",
        ),
        (b"\" autofocus onfocus=\"alert(1)", "\" autofocus onfocus=\"alert(1)"),
        (b"javascript:alert(1)", "javascript:alert(1)"),
        (b"<!-- &amp; ?#%41", "&lt;!-- &amp;amp; ?#%41"),
        (b"two\nlines \xFF", "two\u{FFFD}lines \u{FFFD}"),
        ("invoice\u{202E}fdp.exe".as_bytes(), "invoice\u{FFFD}fdp.exe"),
        (&[b'w'; 255], &"w".repeat(255)),
    ];
    let dir = bed.path("<h1>&");
    fs::create_dir(&dir).unwrap();
    names.iter().for_each(|(name, _)| {
        fs::write(dir.join(std::ffi::OsStr::from_bytes(name)), name).unwrap()
    });
    let page = render(&bed, &bed.client, &format!("{}/%3Ch1%3E&/", bed.url(0)), "listing.png");
    assert!(
        page.contains("<h1>Index of /vol0/&lt;h1&gt;&amp;/</h1>") && !page.contains("<img"),
        "{page}"
    );
    let links: Vec<_> =
        page.split("<a href=\"").skip(2).map(|rest| rest.split_once("\">").unwrap()).collect();
    assert_eq!(links.len(), names.len());
    for (name, text) in names {
        let (link, _) =
            links.iter().find(|(_, rest)| rest.starts_with(&format!("{text}</a>"))).expect(text);
        let mut client = bed.connect();
        client.get(&format!("/vol0/%3Ch1%3E&/{link}"), "");
        assert_eq!(client.body(), name);
    }
    drop(admin);
    bed.finish();
}

#[test]
fn the_status_can_be_watched_and_shows_each_nodes_rate() {
    let bed = Bed::with(|options| options.rate = Some("80mbit".into()));
    let pattern = bed.put("file", 1, 2 * LEN);
    let mut watch = Running(
        bed.spiral(&["status", "--watch", "--json"]).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let lines = BufReader::new(watch.0.stdout.take().unwrap()).lines().take(40);
    let mut statuses = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| bed.curl_third_party("file", pattern, 2 * LEN));
        let rate = statuses.find_map(|status| {
            status["nodes"][0]["bytes_per_second"].as_u64().filter(|rate| *rate > 0)
        });
        assert!(rate.is_some_and(|rate| rate < 2 * LEN), "{rate:?}");
    });
    let text = succeeds(&mut bed.spiral(&["status"]));
    assert!(text.contains("bypassed     100.0%") && text.contains("bit/s"), "{text}");
    drop(watch);
    bed.finish();
}

#[test]
fn explain_says_where_a_file_lies_and_what_holds_it_back() {
    let bed =
        Bed::with(|options| (options.nodes, options.stripe) = (2, Some("1MiB".parse().unwrap())));
    bed.put("file", 1, 8 * MIB);
    bed.put("small", 1, 1000);
    bed.put("sparse", 1, MIB);
    bed.open("sparse").set_len(4 * MIB).unwrap();
    let says = |path: &std::path::Path, parts: &[&str]| {
        let text = succeeds(bed.spiral(&["explain"]).arg(path));
        assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} are not all in {text}");
    };
    says(
        &bed.path("file"),
        &["10.77.0.11:10809 holds 4.00 MiB", "10.77.0.12:10809 holds 4.00 MiB", "third-party  yes"],
    );
    says(&bed.path("small"), &["third-party  no", "below-threshold"]);
    says(&bed.path("sparse"), &["in part: 1.00 MiB", "no-blocks: 3.00 MiB"]);
    says(SPIRAL.as_ref(), &["third-party  no", "not-attached"]);
    succeeds(Command::new(SPIRAL).args(["tp", "off"]).arg(bed.path("file")));
    says(&bed.path("file"), &["third-party  no", "attribute-off"]);
    bed.stop(Role::Redirector);
    says(&bed.path("sparse"), &["third-party  no", "no-redirector"]);
    fails_with(bed.spiral(&["explain"]).arg(&bed.volumes[0]), "not a regular file");
    bed.finish();
}
