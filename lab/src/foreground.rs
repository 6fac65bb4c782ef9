//! `spiral lab up`: keeps a lab running, and `lab.json` true, until a signal comes.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use spiral_daemon::eprintln;

use crate::{Host, Lab, Options, PRELOAD_PORT, Role, signals, wait_until};

/// After a restart, `lab.json` waits this long for every service to answer again.
const RESTART_TIMEOUT: Duration = Duration::from_secs(3);

pub fn up(options: &Options) -> Result<()> {
    signals::catch()?;
    let lab = Lab::start(options)?;
    let path = lab.dir.join("lab.json");
    let mut written = Value::Null;
    while signals::check().is_ok() {
        if describe(&lab).is_some_and(|now| now != written) {
            let _late = wait_until(RESTART_TIMEOUT, || is_whole(&lab));
            let Some(description) = describe(&lab) else { continue };
            let draft = lab.cluster_dir().join("lab.json");
            fs::write(&draft, format!("{description:#}\n"))?;
            fs::rename(draft, &path)?;
            if std::mem::replace(&mut written, description).is_null() {
                greet(&lab);
            }
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn is_whole(lab: &Lab) -> bool {
    let tunnels_up = |status: Value| {
        status["nodes"].as_array().into_iter().flatten().all(|node| node["connected"] == true)
    };
    // The guard may have been ended on purpose, by `spiral net down`.
    let mut services = lab.roles().into_iter().filter(|role| *role != Role::Guard);
    services.all(|role| lab.is_ready(role)) && lab.status().is_ok_and(tunnels_up)
}

/// `None` while a daemon is down.
fn describe(lab: &Lab) -> Option<Value> {
    let host = |host: &Host| json!({"netns": host.netns, "addr": host.addr, "addr6": host.addr6, "switch_port": host.switch_port});
    let mut server = host(&lab.server);
    server["pids"] =
        json!({"redirector": lab.pid(Role::Redirector)?, "serve": lab.pid(Role::Serve)?});
    server["config"] = json!(lab.server_config());
    let mut nodes = Vec::new();
    let mut exports = Vec::new();
    for (index, node) in lab.nodes.iter().enumerate() {
        let mut node = host(node);
        node["pid"] = lab.pid(Role::Agent(index))?.into();
        node["image"] = json!(lab.image(index));
        nodes.push(node);
    }
    for (index, dir) in lab.volumes.iter().enumerate() {
        exports.push(json!({"dir": dir, "http": lab.url(index), "https": lab.https_url(index), "nfs": format!("/vol{index}"), "attach_pid": lab.pid(Role::Attach(index))?}));
    }
    let mut description = json!({"switch": {"netns": lab.switch.netns}, "client": host(&lab.client), "server": server, "nodes": nodes, "exports": exports, "ca": lab.certificates.ca});
    if let Some((id, secret)) = lab.s3_key() {
        description["s3"] = json!({"endpoint": lab.s3_endpoint(), "key_id": id, "secret": secret});
    }
    if let Some(env) = lab.preload_env() {
        description["preload"] = json!({"port": PRELOAD_PORT, "env": BTreeMap::from(env)});
    }
    Some(description)
}

fn greet(lab: &Lab) {
    if !lab.unprivileged {
        eprintln!(
            "The user nobody cannot reach {}, so all daemons run as root.",
            lab.dir.display()
        );
    }
    eprintln!(
        "The lab is up, and described in {}. Ctrl-C takes it down. Try:",
        lab.dir.join("lab.json").display()
    );
    eprintln!("  cp FILE {}/", lab.volumes[0].display());
    eprintln!("  ip netns exec {} curl -O {}/FILE", lab.client.netns, lab.url(0));
    eprintln!(
        "  ip netns exec {} curl -O --cacert {} {}/FILE",
        lab.client.netns,
        lab.certificates.ca.display(),
        lab.https_url(0)
    );
    eprintln!("  ip netns exec {} nfs-cp nfs://{}/vol0/FILE .", lab.client.netns, lab.server.addr);
    eprintln!("  spiral status --config {}", lab.server_config().display());
}
