//! A volume that is away has not lost its files.

use std::fs;

use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;

use super::*;
use crate::nfs::rpc::Rpc;
use crate::nfs::v3::{NFS3ERR_JUKEBOX, data};

#[test]
fn a_detached_volume_answers_503_and_the_server_starts_without_it() {
    let bed = Bed::with(|options| options.nodes = 2);
    fs::create_dir(bed.path("www")).unwrap();
    let pattern = bed.put("www/file", 1, MIB);
    Pattern(2).create(&bed.volumes[1].join("file"), MIB).unwrap();
    let export = |path: &str, dir: &Path| {
        format!("\n[[export]]\npath = '{path}'\ndir = {dir:?}\nlisting = true\n")
    };
    edit(&bed.server_config(), |text| {
        text + &export("/www", &bed.path("www")) + &export("/all", bed.dir.path())
    });
    restart(&bed, Role::Serve, || bed.stop(Role::Attach(0)));

    // What a careless copy has left under the mount point is not the volume's either.
    fs::write(bed.path("stray"), "stray").unwrap();
    for target in [
        "/vol0/",
        "/vol0/www/file",
        "/vol0/stray",
        "/www/",
        "/www/file",
        "/all/vol0/",
        "/all/vol0/www/file",
    ] {
        assert_eq!(status_of(&bed, target), 503, "{target}");
    }
    fs::remove_file(bed.path("stray")).unwrap();
    assert_eq!(
        ["/vol1/file", "/all/vol1/file", "/vol1/none"].map(|target| status_of(&bed, target)),
        [200, 200, 404]
    );

    bed.resume(Role::Attach(0)).unwrap();
    bed.third_party(MIB, 20, || {
        bed.curl_from(&bed.client, "http://10.77.0.1:8080/www/file", pattern, MIB)
    });
    bed.finish();
}

#[test]
fn a_volume_that_no_configuration_names_is_known_once_it_was_seen() {
    let bed = Bed::new();
    bed.put("file", 1, MIB);
    bed.stop(Role::Serve);
    let config = bed.dir.path().join("bare.toml");
    let run_dir = bed.control_socket().ancestors().nth(2).unwrap().to_owned();
    fs::write(&config, format!("run_dir = {run_dir:?}")).unwrap();
    let mut serve = bed.server.command(SPIRAL);
    let serve = Running(
        serve
            .args(["serve", "--listing", "--config"])
            .args([&config, &bed.volumes[0]])
            .spawn()
            .unwrap(),
    );
    await_port(&bed.server, 8080);
    assert_eq!(status_of(&bed, "/"), 200);
    bed.stop(Role::Attach(0));
    assert_eq!(["/", "/file"].map(|target| status_of(&bed, target)), [503, 503]);
    drop(serve);
    bed.finish();
}

#[test]
fn calls_that_wait_until_the_node_times_out_are_told_to_try_later() {
    let bed = Bed::with(|options| options.volume_config = "node_timeout = '8s'".into());
    fs::create_dir(bed.path("cold")).unwrap();
    for (name, len) in [("small", 1000), ("large", 4 * MIB), ("cold/file", 1)] {
        bed.put(name, 1, len);
    }
    let mut rpc = Rpc::tcp(&bed);
    let [large, unseen] = ["large", "cold/file"].map(|name| rpc.find(name));
    restart(&bed, Role::Attach(0), || {});
    for name in ["small", "large"] {
        bed.path(name).metadata().unwrap();
    }
    bed.cut_off(0, true).unwrap();

    let tls = bed.certificates.client(TLS13_AES_128_GCM_SHA256).unwrap();
    let secure = Client::connect(&bed.client, bed.https_addresses()[0], |_| {}).over_tls(tls);
    let targets = ["/vol0/small", "/vol0/large", "/vol0/cold/file", "/vol0/cold/", "/vol0/large"];
    let mut clients: Vec<_> = (0..4).map(|_| bed.connect()).chain([secure]).collect();
    clients.iter_mut().zip(targets).for_each(|(client, target)| client.ask(target, ""));
    rpc.ask_to_read(&large, 0, 1 << 20);
    rpc.ask_to_read(&unseen, 0, 1);
    for (client, target) in clients.iter_mut().zip(targets) {
        assert_eq!(client.head().status, 503, "{target}");
    }
    for _ in 0..2 {
        assert_eq!(data(&rpc.receive().unwrap()).err(), Some(NFS3ERR_JUKEBOX));
    }
    bed.cut_off(0, false).unwrap();
    eventually("the volume's return", || status_of(&bed, "/vol0/small") == 200);
    drop((clients, rpc));
    bed.finish();
}
