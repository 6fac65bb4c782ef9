//! Which keys a node has, and for how long.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use spiral_lab::Role;

use super::{SUITES, Secrets};
use crate::support::*;

/// All that a process can write to.
fn memory(pid: u32) -> Vec<u8> {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let mut bytes = Vec::new();
    for line in fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines() {
        let Some((start, end)) =
            line.split_once(" rw-p ").and_then(|(range, _)| range.split_once('-'))
        else {
            continue;
        };
        let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
        for at in (start..end).step_by(4096) {
            let mut page = [0; 4096];
            if memory.read_exact_at(&mut page, at).is_ok() && page != [0; 4096] {
                bytes.extend_from_slice(&page);
            }
        }
    }
    bytes
}

/// Half of a key counts.
fn holds(memory: &[u8], key: &[u8]) -> bool {
    key.chunks(16).any(|half| memory.windows(16).any(|window| window == half))
}

#[test]
fn a_node_gets_only_the_send_key_and_wipes_it() {
    const LEN: u64 = 8 * MIB;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let agent = bed.pid(Role::Agent(0)).unwrap();
    for suite in &SUITES[1..] {
        let client = bed.connect_narrow_to(bed.https_addresses()[0]);
        let (mut client, secrets) =
            Secrets::watch(client, bed.certificates.client(**suite).unwrap());
        client.get("/vol0/file", "");
        bed.third_party(MIB, 10, || client.check(pattern, 2 * MIB));
        let during = memory(agent);
        let send_key = secrets.key("SERVER", suite).0;
        assert!(holds(&during, send_key.as_ref()));
        assert!(
            !holds(&during, secrets.key("CLIENT", suite).0.as_ref())
                && !holds(&during, &secrets.secret("SERVER"))
        );

        assert_eq!(client.finish(pattern), End::Complete);
        eventually("the release", || bed.count("/pins") == 0 && bed.count("/nodes/0/pins") == 0);
        eventually("the key's end", || !holds(&memory(agent), send_key.as_ref()));
    }
    bed.finish();
}
