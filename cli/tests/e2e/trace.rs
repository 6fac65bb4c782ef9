//! `spiral trace`: one client's way through the daemons.

use std::process::{Command, Stdio};

use rustix::process::Signal;
use spiral_config::Size;
use spiral_lab::Role;

use crate::support::*;

const LEN: u64 = 2 * MIB;
const DAEMONS: [Role; 4] = [Role::Serve, Role::Redirector, Role::Agent(0), Role::Agent(1)];

fn trace_command(bed: &Bed, node: Option<usize>, client: &str) -> Command {
    let Some(node) = node else { return bed.spiral(&["trace", client]) };
    let mut command = bed.nodes[node].command(SPIRAL);
    command.args(["agent", "trace", client, "--run-dir"]).arg(bed.node_run_dir(node));
    command
}

/// Traces a client on the server and on both nodes, and returns once all daemons do.
fn begin_trace(bed: &Bed, client: &str) -> [Running; 3] {
    let start =
        |node| Running(trace_command(bed, node, client).stderr(Stdio::null()).spawn().unwrap());
    let commands = [None, Some(0), Some(1)].map(start);
    await_line(bed, &format!("INFO tracing {client}\n"));
    commands
}

fn await_line(bed: &Bed, line: &str) {
    eventually(line, || DAEMONS.iter().all(|role| bed.log(*role).contains(line)));
}

fn traced_lines(bed: &Bed, role: Role) -> Vec<String> {
    let log = bed.log(role);
    log.lines().filter_map(|line| Some(line.split_once(" trace ")?.1.into())).collect()
}

fn mirrored() -> Bed {
    Bed::with(|options| {
        (options.nodes, options.copies, options.disk_size) = (2, 2, Size(256 * MIB))
    })
}

#[test]
fn a_download_is_followed_from_its_request_to_the_nodes_card() {
    let bed = mirrored();
    let pattern = bed.put("file", 1, LEN);
    bed.await_third_party("file");
    let client = bed.client.addr.to_string();
    let commands = begin_trace(&bed, &client);
    fails_with(&mut trace_command(&bed, None, "192.0.2.7"), &format!("{client} is being traced"));
    let fresh = bed.put("fresh", 2, LEN);
    bed.curl_third_party("fresh", fresh, LEN);

    let has = |role, words: &str| traced_lines(&bed, role).iter().any(|line| line.contains(words));
    eventually("the flow's end", || has(Role::Redirector, "the flow has ended"));
    for words in [r#"GET "/vol0/fresh": 200"#, "the response has ended"] {
        assert!(has(Role::Serve, words), "{words}");
    }
    for words in ["is to pin", "keep a spare", "check it", "is proved", "is placed", "is to send"] {
        assert!(has(Role::Redirector, words), "{words}");
    }
    let sent_bytes =
        |line: &String| line.split_once(": sent ")?.1.split(' ').next()?.parse::<u64>().ok();
    let on_nodes = [0, 1].map(|node| traced_lines(&bed, Role::Agent(node))).concat();
    assert!(on_nodes.iter().filter_map(sent_bytes).sum::<u64>() >= LEN);
    for copy in bed.attached(0).unwrap().copies() {
        assert!(!has(Role::Redirector, &copy.token.to_string()));
    }

    // A command that is killed cannot take its record away, and its trace ends all the same.
    for command in &commands {
        command.signal(Signal::KILL);
    }
    await_line(&bed, &format!("no longer tracing {client}"));
    let before = DAEMONS.map(|role| traced_lines(&bed, role));
    bed.curl_third_party("file", pattern, LEN);
    assert_eq!(DAEMONS.map(|role| traced_lines(&bed, role)), before);
    bed.finish();
}

#[test]
fn no_other_client_is_traced() {
    let bed = mirrored();
    let pattern = bed.put("file", 1, LEN);
    bed.await_third_party("file");
    fails_with(&mut trace_command(&bed, None, "example.net"), "write the client's IP address");
    let commands = begin_trace(&bed, &format!("{}:1", bed.client.addr));
    bed.curl_third_party("file", pattern, LEN);
    assert_eq!(commands.map(Running::stop), [Some(0); 3]);
    assert_eq!(DAEMONS.map(|role| traced_lines(&bed, role).len()), [0; 4]);
    bed.finish();
}
