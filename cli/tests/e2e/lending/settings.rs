//! Turning borrowing on and off, and what is said of a node that does not borrow.

use spiral_lab::Network;

use super::*;
use crate::doctor::finds;
use crate::joining::token_in;

#[test]
fn a_node_that_is_not_set_to_borrow_or_may_not_sends_in_the_papers_way_and_says_why() {
    let cases = [
        ("", "off", "agent.borrow is off", "ok"),
        ("agent.borrow = true", "no-capability", "it lacks CAP_NET_ADMIN", "warn"),
    ];
    for (config, state, cause, level) in cases {
        let bed = Bed::with(|options| options.node_config = config.into());
        let pattern = bed.put("file", 1, LEN);
        bed.curl_third_party("file", pattern, LEN);
        assert_eq!(bed.forwarded_acks().unwrap(), 0);
        let status = bed.status().unwrap();
        assert_eq!(status["nodes"][0]["borrowing"], state);
        assert_eq!(status["loans"]["forwarding"], json!(null));
        let text = succeeds(&mut bed.spiral(&["status"]));
        assert!(text.contains(&format!("  borrows    no, since {cause}\n")), "{text}");
        finds(&mut bed.spiral(&["doctor"]), level, "borrows no connections");
        assert_eq!(bed.nodes[0].run("nft list tables").unwrap(), "");
        bed.finish();
    }
}

#[test]
fn a_packaged_node_borrows_by_one_flag_and_loses_the_right_by_one_command() {
    let dir = public_dir();
    let name = format!("spiral-{}-lending", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let [server, client, node] = [("server", 1), ("client", 2), ("node", 11)]
        .map(|(name, number)| guide_host(&network, &switch, name, number));
    let [server, node] = [server, node].map(|host| Machine::boot(host, dir.path()));
    let invitation = server.run("dpkg -i spiral-server_*.deb; spiral init");
    node.run(&format!(
        "dpkg -i spiral-agent_*.deb; truncate -s 256M /srv/disk
         nad-agent join {} --disk /srv/disk --borrow",
        token_in(&invitation)
    ));
    server.run("spiral volume add --format ext4 --sample; sync /srv/vol0/sample");
    let sample = std::fs::read(server.path("/srv/vol0/sample")).unwrap();
    let sample_bytes = sample.len() as u64;
    let status =
        || serde_json::from_str::<serde_json::Value>(&server.run("spiral status --json")).unwrap();
    let download = || {
        let before = server.host.traffic().unwrap();
        let mut curl = curl(client.command("curl"));
        assert!(curl.arg("http://10.0.0.1:8080/vol0/sample").output().unwrap().stdout == sample);
        assert!(server.host.traffic().unwrap().since(before).total() < sample_bytes / 10);
    };
    let rights = || node.run("systemctl show --value -p AmbientCapabilities spiral-agent");

    download();
    assert_eq!(status()["loans"]["bytes"], sample_bytes, "{}", status());
    assert!(server.run("spiral doctor").contains("10.0.0.11:10809 borrows connections"));
    // The machine's /proc/sys is read-only.
    node.run("journalctl -o cat -u spiral-agent | grep 'cannot raise net.ipv4.tcp_tso_rtt_log'");

    node.run("nad-agent borrow off");
    assert_eq!(rights().trim(), "cap_net_raw");
    eventually("the node's return", || status()["nodes"][0]["borrowing"] == "off");
    download();
    assert_eq!(status()["loans"]["bytes"], sample_bytes);

    node.run("nad-agent borrow on");
    assert_eq!(rights().trim(), "cap_net_admin cap_net_raw");
    eventually("the node's return", || status()["nodes"][0]["borrowing"] == "on");
    drop((server, node, network));
    assert_nothing_left(&name, dir.path());
}
