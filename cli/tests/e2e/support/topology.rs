//! Changes to a lab's network.

use spiral_lab::Host;

use super::Bed;

pub fn run_all(host: &Host, lines: &[&str]) {
    lines.iter().for_each(|line| drop(host.run(line).unwrap()));
}

/// Moves the client behind a router, which is returned. Its interface there is `eth0` again, and the router's `far`.
pub fn add_router(bed: &Bed) -> Host {
    let router = bed.add_host("router", 100).unwrap();
    bed.client.run("ip link delete eth0").unwrap();
    router.sysctl("ipv6/conf/default/accept_dad", "0").unwrap();
    router
        .run(&format!("ip link add far up type veth peer name eth0 netns {}", bed.client.netns))
        .unwrap();
    run_all(&router, &["ip address add 10.99.0.1/24 dev far", "ip address add fd99::1/64 dev far"]);
    bed.client.sysctl("ipv6/conf/eth0/accept_dad", "0").unwrap();
    run_all(
        &bed.client,
        &[
            "ip address add 10.99.0.2/24 dev eth0",
            "ip address add fd99::2/64 dev eth0",
            "ip link set eth0 up",
        ],
    );
    run_all(
        &bed.client,
        &["ip route add default via 10.99.0.1", "ip route add default via fd99::1"],
    );
    for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        router.sysctl(key, "1").unwrap();
    }
    for host in [&bed.server, &bed.nodes[0]] {
        run_all(
            host,
            &["ip route add default via 10.77.0.100", "ip route add default via fd77::100"],
        );
    }
    router
}

pub fn set_mtu(bed: &Bed, host: &Host, mtu: u32) {
    host.run(&format!("ip link set eth0 mtu {mtu}")).unwrap();
    bed.switch.run(&format!("ip link set {} mtu {mtu}", host.switch_port)).unwrap();
}
