//! Whether all daemons take the tuned path, from which the manual's figures come.

use spiral_run_dir::status::{CaptureMethod, Status};

/// Each of the server's own daemons with the name of something that it is denied.
pub fn denied_on_server(status: &Status) -> Vec<(String, &str)> {
    let mut denials = Vec::new();
    for name in &status.denied {
        denials.push(("the redirector".into(), name.as_str()));
    }
    for server in &status.servers {
        for name in &server.denied {
            denials.push((
                format!("the {} server", server.service.name().to_uppercase()),
                name.as_str(),
            ));
        }
    }
    denials
}

/// The same for the nodes.
pub fn denied_on_nodes(status: &Status) -> Vec<(String, &str)> {
    let mut denials = Vec::new();
    for node in status.nodes.iter().filter(|node| node.connected) {
        for name in node.denied.iter().flatten() {
            denials.push((format!("the node {}", node.address), name.as_str()));
        }
    }
    denials
}

/// A few words for each thing that keeps transfers off the tuned path.
pub fn shortfalls(status: &Status) -> Vec<String> {
    let mut shortfalls = Vec::new();
    if status.capture != Some(CaptureMethod::Ebpf) {
        shortfalls.push("the capture does not use eBPF".into());
    }
    for (daemon, name) in denied_on_server(status).into_iter().chain(denied_on_nodes(status)) {
        shortfalls.push(format!("{daemon} is denied {name}"));
    }
    for node in status.nodes.iter().filter(|node| node.connected && node.denied.is_none()) {
        shortfalls.push(format!("the node {} has not said", node.address));
    }
    shortfalls
}
