//! Loans whose node, redirector or server goes away.

use std::io::ErrorKind;

use rustix::process::Signal;

use super::*;
use crate::mirrors::await_healthy;

fn mirrored_bed() -> Bed {
    lending_bed(|options| {
        options.nodes = 2;
        options.copies = 2;
        options.disk_size = Size(320 * MIB);
    })
}

/// Begins a loan, and returns its node.
fn begin_on_some_node(bed: &Bed, client: &mut Client, pattern: Pattern) -> usize {
    let sent = |node: usize| bed.nodes[node].traffic().unwrap().sent;
    let before = sent(1);
    begin(bed, client, pattern);
    usize::from(sent(1) - before >= HEAD_BYTES)
}

#[test]
fn a_loan_outlives_a_node_that_is_killed_cut_off_or_frozen() {
    let bed = mirrored_bed();
    let pattern = bed.put("file", 1, LEN);
    bed.open("file").sync_all().unwrap();
    let losses: [fn(&Bed, usize, bool); 3] = [
        |bed, node, is_lost| match is_lost {
            true => bed.kill(Role::Agent(node)),
            false => bed.resume(Role::Agent(node)).unwrap(),
        },
        |bed, node, is_lost| bed.cut_off(node, is_lost).unwrap(),
        |bed, node, is_lost| {
            bed.signal(Role::Agent(node), if is_lost { Signal::STOP } else { Signal::CONT })
        },
    ];
    for set_lost in losses {
        let mut client = bed.connect_narrow();
        let node = begin_on_some_node(&bed, &mut client, pattern);
        set_lost(&bed, node, true);
        bed.third_party(LEN - 2 * HEAD_BYTES, 20, || {
            assert_eq!(client.finish(pattern), End::Complete)
        });
        set_lost(&bed, node, false);
        await_healthy(&bed);
        lent(&bed, LEN, || download(&mut client, "file", pattern));
        // A tunnel's TCP may back off for longer than attach's, and until then the next range would get no spare.
        eventually("the node's tunnel", || {
            let status = bed.status().unwrap();
            let is_heard =
                |node: &serde_json::Value| node["connected"] == true && node["silent"] == false;
            status["nodes"].as_array().unwrap().iter().all(is_heard)
        });
    }
    assert_eq!(bed.status().unwrap()["resets"], json!({}));
    bed.finish();
}

#[test]
fn without_the_nodes_firewall_table_its_agents_death_would_end_the_connection() {
    let bed = mirrored_bed();
    let pattern = bed.put("file", 1, LEN);
    bed.open("file").sync_all().unwrap();
    let mut client = bed.connect_narrow();
    let node = begin_on_some_node(&bed, &mut client, pattern);
    // A reset counts only at the very byte that the client expects.
    let is_at_rest = || !bed.nodes[node].run("ss -tniH sport = :8080").unwrap().contains("unacked");
    eventually("the client's last ACK", is_at_rest);
    bed.nodes[node].run("nft delete table inet spiral_borrow_10809").unwrap();
    bed.kill(Role::Agent(node));
    assert_eq!(client.finish(pattern), End::Broken);
    bed.finish();
}

#[test]
fn stopping_each_node_in_turn_breaks_no_loan_even_over_tls() {
    let bed = mirrored_bed();
    let pattern = bed.put("file", 1, LEN);
    bed.open("file").sync_all().unwrap();
    let mut clients = [
        bed.connect_narrow(),
        bed.connect_narrow(),
        connect_with_tls(&bed),
        connect_with_tls(&bed),
    ];
    clients.iter_mut().for_each(|client| begin(&bed, client, pattern));
    for role in [0, 1].map(Role::Agent) {
        bed.ask_to_stop(role);
        eventually("the node's end", || bed.pid(role).is_none());
        assert_eq!(
            bed.nodes[usize::from(role == Role::Agent(1))].run("nft list tables").unwrap(),
            ""
        );
        bed.resume(role).unwrap();
        await_healthy(&bed);
    }
    bed.third_party(4 * (LEN - 2 * HEAD_BYTES), 20, || {
        clients.iter_mut().for_each(|client| assert_eq!(client.finish(pattern), End::Complete));
    });
    assert_eq!(bed.count("/loans/taken_back/pin-moved"), 4);
    drop(clients);
    bed.finish();
}

#[test]
fn a_daemon_that_stops_in_order_waits_for_its_loans() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, 3 * MIB);
    for role in [Role::Agent(0), Role::Redirector, Role::Serve] {
        bed.await_third_party("file");
        let mut client = bed.connect_narrow();
        begin(&bed, &mut client, pattern);
        bed.ask_to_stop(role);
        std::thread::sleep(std::time::Duration::from_millis(500));
        assert!(bed.pid(role).is_some(), "{role:?}");
        assert_eq!(client.finish(pattern), End::Complete, "{role:?}");
        drop(client);
        eventually("the daemon's end", || bed.pid(role).is_none());
        bed.resume(role).unwrap();
    }
    bed.finish();
}

#[test]
fn a_killed_daemon_resets_its_loans_and_never_ends_them_cleanly() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    for role in [Role::Agent(0), Role::Serve, Role::Redirector] {
        bed.await_third_party("file");
        let mut client = bed.connect_narrow();
        begin(&bed, &mut client, pattern);
        bed.kill(role);
        assert_eq!(client.error().kind(), ErrorKind::ConnectionReset, "{role:?}");
        bed.resume(role).unwrap();
        eventually("the end of the node's socket", || borrowed_sockets(&bed).is_empty());
    }
    bed.finish();
}

#[test]
fn a_redirector_that_restarts_in_order_breaks_no_download() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, 2 * LEN);
    let mut clients = [bed.connect_narrow(), connect_with_tls(&bed)];
    clients.iter_mut().for_each(|client| begin(&bed, client, pattern));
    let old = bed.pid(Role::Redirector);
    bed.signal(Role::Redirector, Signal::USR2);
    eventually("the drain", || bed.log(Role::Redirector).contains("restarting"));
    // That is more than was lent so far.
    clients.iter_mut().for_each(|client| client.check(pattern, LEN));
    eventually("the new redirector", || {
        bed.pid(Role::Redirector).is_some_and(|new| Some(new) != old)
    });
    bed.resume(Role::Redirector).unwrap();
    bed.await_count("/flows", 2);
    for client in &mut clients {
        assert_eq!(client.finish(pattern), End::Complete);
        lent(&bed, 2 * LEN, || download(client, "file", pattern));
    }
    drop(clients);
    bed.finish();
}

#[test]
fn a_connection_that_has_been_lent_goes_on_under_a_new_redirector() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let tiny = bed.put("tiny", 2, 100);
    let mut clients = [bed.connect_narrow(), connect_with_tls(&bed)];
    for _ in 0..2 {
        for client in &mut clients {
            download(client, "tiny", tiny);
            lent(&bed, LEN, || download(client, "file", pattern));
        }
        bed.kill(Role::Redirector);
        bed.resume(Role::Redirector).unwrap();
        bed.await_count("/flows", 2);
    }
    drop(clients);
    bed.finish();
}
