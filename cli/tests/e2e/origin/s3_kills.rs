//! Daemons are killed under concurrent uploads. No answered write is lost, and no object is seen in part.

use std::process::Stdio;
use std::time::Duration;

use spiral_lab::Role;

use super::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/origin/s3_churn.py");
/// So many writes are answered between two kills.
const WRITES_BETWEEN: u64 = 20;

#[test]
fn no_kill_of_server_attach_or_node_loses_an_answered_upload() {
    kill_under_uploads(1, 2);
}

mod full {
    #[test]
    fn nor_does_any_of_many_with_two_copies() {
        super::kill_under_uploads(2, 6);
    }
}

/// Each round kills every daemon once, in a random order.
fn kill_under_uploads(copies: u8, rounds: usize) {
    let bed = Bed::with(|options| {
        (options.s3, options.nodes, options.copies) = (true, copies.into(), copies);
        options.disk_size = spiral_config::Size(1024 * MIB);
    });
    let (id, secret) = bed.s3_key().unwrap();
    let dir = bed.dir.path();
    let mut command = bed.client.command(built("s3-clients/bin/python"));
    command.envs([("AWS_ACCESS_KEY_ID", &id), ("AWS_SECRET_ACCESS_KEY", &secret)]);
    command.envs([("AWS_EC2_METADATA_DISABLED", "true"), ("no_proxy", "*")]).env("HOME", dir);
    command.args([SCRIPT, &bed.s3_endpoint()]).arg(dir).stdin(Stdio::null());
    let mut client = Running(command.spawn().unwrap());
    let answered = || fs::metadata(dir.join("answered")).map_or(0, |metadata| metadata.len());
    let await_writes = || {
        let wanted = answered() + WRITES_BETWEEN;
        eventually("answered writes", || answered() >= wanted);
    };

    let mut chance = fastrand::Rng::with_seed(0);
    let mut roles: Vec<_> =
        (0..copies.into()).map(Role::Agent).chain([Role::Serve, Role::Attach(0)]).collect();
    for _ in 0..rounds {
        chance.shuffle(&mut roles);
        for &role in &roles {
            await_writes();
            std::thread::sleep(Duration::from_millis(chance.u64(..50)));
            bed.kill(role);
            bed.resume(role).unwrap();
        }
    }
    await_writes();
    File::create(dir.join("stop")).unwrap();
    assert_eq!(client.wait(), Some(0));
    bed.finish();
}
