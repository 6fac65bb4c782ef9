//! The two promises, against a release: what it stored opens whole, and its daemons work with today's.
//!
//! `make compatibility` runs these tests once for each release, and names it in `SPIRAL_RELEASE`.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use spiral_lab::{Options, PRELOAD_PORT, Role};

use crate::mirrors::changes::grow_ext4;
use crate::mirrors::{await_healthy, spoil, volume};
use crate::nfs::rpc::Rpc;
use crate::nfs::v3::expected;
use crate::nfs::v4::{Client4, DENIED, GRACE, READ, WRITE, putfh};
use crate::objects::says;
use crate::support::*;

const LEN: u64 = 3 * MIB;
const WHOLE_FILE: (u64, u64) = (0, u64::MAX);

/// The release that has no guard in its network set-up, and whose attach knows no copies.
const FIRST_RELEASE: &str = "0.1.0";

fn release() -> String {
    std::env::var("SPIRAL_RELEASE").expect("`make compatibility` names the release")
}

fn released_file(name: &str) -> PathBuf {
    built(&format!("released/{}/{name}", release()))
}

fn released() -> PathBuf {
    released_file("spiral")
}

fn released_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    Bed::with(|options| {
        options.daemons = Some(released());
        adjust(options);
    })
}

/// All but the guard, in the order in which they stop.
fn daemons(bed: &Bed) -> Vec<Role> {
    bed.roles().into_iter().filter(|role| *role != Role::Guard).collect()
}

/// Starts today's daemons in the place of those that have ended.
fn start_todays(bed: &Bed) {
    for role in daemons(bed).into_iter().rev() {
        bed.set_binary(role, SPIRAL);
        bed.resume(role).unwrap();
    }
}

fn upgrade(bed: &Bed) {
    daemons(bed).into_iter().for_each(|role| bed.stop(role));
    start_todays(bed);
}

#[test]
fn plain_and_striped_volumes_open_whole() {
    let layouts: [fn(&mut Options); 2] = [
        |_| {},
        |options| {
            options.nodes = 3;
            options.stripe = Some("64KiB".parse().unwrap());
        },
    ];
    for layout in layouts {
        let bed = released_bed(layout);
        let pattern = bed.put("file", 1, LEN);
        upgrade(&bed);
        bed.third_party(LEN, 10, || bed.curl("file", pattern, LEN));
        assert_eq!(pattern.verify(0, bed.open("file")), Ok(LEN));
        bed.finish();
    }
}

#[test]
fn a_volume_gains_checksums_and_the_old_agent_never_makes_them_false() {
    let bed = released_bed(|options| options.disk_size = "128MiB".parse().unwrap());
    let kept = bed.put("kept", 1, LEN);
    bed.put("changed", 2, LEN);
    upgrade(&bed);
    succeeds(&mut volume(&bed, "scrub", &[]));

    replace(&bed, Part::Daemon(Role::Agent(0)), false);
    let file = bed.open("changed");
    Pattern(3).write(&file, 0..LEN).and_then(|()| file.sync_data()).unwrap();
    drop(file);
    replace(&bed, Part::Daemon(Role::Agent(0)), true);
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.await_third_party("kept");
    bed.third_party(LEN, 10, || bed.curl("kept", kept, LEN));
    bed.third_party(LEN, 10, || bed.curl("changed", Pattern(3), LEN));

    spoil(&bed, 0, "kept", MIB);
    fails_with(
        &mut volume(&bed, "scrub", &[]),
        "64.00 KiB differ between the copies or cannot be read",
    );
    bed.finish();
}

#[test]
fn a_volume_gains_a_copy_and_grows_and_the_old_attach_cannot_write_to_half_of_it() {
    let bed = released_bed(|options| {
        options.spare_nodes = 3;
        options.disk_size = "128MiB".parse().unwrap();
    });
    let mut patterns: Vec<_> = (0..20).map(|seed| bed.put(&seed.to_string(), seed, LEN)).collect();
    upgrade(&bed);
    let config = fs::read(bed.server_config()).unwrap();
    succeeds(&mut volume(&bed, "add-copy", &[&bed.member(1)]));
    // With both members listed, the old attach would look for a stripe, and never get as far as a write.
    fs::write(bed.server_config(), config).unwrap();
    await_healthy(&bed);
    if release() == FIRST_RELEASE {
        bed.stop(Role::Attach(0));
        let mut old = bed.server.command(released());
        old.arg("attach").arg(&bed.volumes[0]).arg("--config").arg(bed.server_config());
        fails_with(&mut old, "mount failed");
        bed.resume(Role::Attach(0)).unwrap();
    } else {
        // This one finds the second copy in the record. The first is lost below, so the write must reach both.
        replace(&bed, Part::Daemon(Role::Attach(0)), false);
        patterns[0] = bed.put("0", 50, LEN);
        replace(&bed, Part::Daemon(Role::Attach(0)), true);
    }
    grow_ext4(&bed, [2, 3]);
    let large = bed.put("large", 99, 120 * MIB);
    bed.kill(Role::Agent(0));
    for (seed, pattern) in patterns.into_iter().enumerate() {
        bed.third_party(LEN, 10, || bed.curl(&seed.to_string(), pattern, LEN));
    }
    bed.curl("large", large, 120 * MIB);
    bed.finish();
}

#[test]
fn a_copy_that_was_behind_at_the_upgrade_catches_up() {
    let bed = released_bed(|options| {
        options.spare_nodes = 1;
        options.disk_size = "128MiB".parse().unwrap();
    });
    bed.put("file", 1, LEN);
    // Every later release writes the mirror's records itself.
    if release() == FIRST_RELEASE {
        upgrade(&bed);
    }
    succeeds(&mut volume(&bed, "add-copy", &[&bed.member(1)]));
    await_healthy(&bed);
    bed.kill(Role::Agent(1));
    let pattern = bed.put("file", 2, LEN);
    upgrade(&bed);
    await_healthy(&bed);
    bed.kill(Role::Agent(0));
    bed.third_party(LEN, 10, || bed.curl("file", pattern, LEN));
    bed.finish();
}

#[test]
fn a_commit_log_that_a_crash_has_left_is_replayed() {
    let bed = released_bed(|options| {
        options.commit_log = true;
        options.disk_size = "64MiB".parse().unwrap();
    });
    bed.put("file", 1, MIB);
    daemons(&bed).into_iter().for_each(|role| bed.stop(role));
    let before = fs::read(bed.image(0)).unwrap();
    [Role::Agent(0), Role::Attach(0)].into_iter().for_each(|role| bed.resume(role).unwrap());
    let file = bed.open("file");
    for start in (0..MIB).step_by(32 << 10) {
        Pattern(2).write(&file, start..start + (32 << 10)).unwrap();
        file.sync_data().unwrap();
    }
    drop(file);
    bed.kill(Role::Agent(0));
    bed.kill(Role::Attach(0));
    // The image loses all that was in its cache, so only the log has the new bytes.
    fs::write(bed.image(0), before).unwrap();
    start_todays(&bed);
    bed.third_party(MIB, 10, || bed.curl("file", Pattern(2), MIB));
    bed.finish();
}

#[test]
fn nfs_handles_stay_good_and_a_lock_is_reclaimed() {
    let bed = released_bed(|options| options.server_config = "nfs.lease = 600".into());
    let pattern = bed.put("file", 1, LEN);
    let v3_handle = Rpc::tcp(&bed).find("file");
    let mut holder = Client4::new(&bed, 1, "holder");
    let pseudo_root = holder.find("/").unwrap();
    let file = holder.find("/vol0/file").unwrap();
    let open = holder.open("file", READ | WRITE, 0).unwrap();
    holder.lock(&file, open, WHOLE_FILE, false).unwrap();
    bed.kill(Role::Serve);
    drop(holder);
    upgrade(&bed);

    assert!(Rpc::tcp(&bed).read(&v3_handle, 5, 100_000) == expected(pattern, LEN, 5, 100_000));
    let mut other = Client4::returning(&bed, 1, "other");
    other.reclaim_complete();
    assert!(other.call(&[putfh(&pseudo_root)]).is_ok());
    assert_eq!(other.open("file", READ, 0).err(), Some(GRACE));
    let mut holder = Client4::returning(&bed, 1, "holder");
    let open = holder.reclaim(&file).unwrap();
    holder.lock(&file, open, WHOLE_FILE, true).unwrap();
    holder.reclaim_complete();
    let others = other.open("file", READ | WRITE, 0).unwrap();
    assert_eq!(other.lock(&file, others, WHOLE_FILE, false), Err(DENIED));
    drop((holder, other));
    bed.finish();
}

#[test]
fn objects_keep_their_bytes_their_attributes_and_their_handles() {
    let bed = released_bed(|options| options.nodes = 2);
    says(&bed, "mkset", "photos", &[]);
    let ids = [1, 2].map(|seed| {
        Pattern(seed).create(&bed.dir.path().join("photo"), LEN).unwrap();
        says(&bed, "put", "photos", &["photo", "--attr", &format!("year=202{seed}")])
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let find = async {
        let url = "nfs://10.77.0.1/".parse().unwrap();
        let client = spiral_nfs_client::Client::connect(&url, Default::default()).await.unwrap();
        client.set("photos").await.unwrap().object(ids[0].parse().unwrap()).await.unwrap().unwrap()
    };
    let object = bed.client.enter(|| runtime.block_on(find)).unwrap();
    bed.kill(Role::Serve);
    upgrade(&bed);

    assert_eq!(says(&bed, "find", "photos", &["year > 2021"]), ids[1]);
    for (seed, id) in (1..).zip(&ids) {
        let url = format!("http://10.77.0.1:8080/objects/photos/{id}");
        bed.third_party(LEN, 10, || bed.curl_from(&bed.client, &url, Pattern(seed), LEN));
    }
    let read = bed.client.enter(|| runtime.block_on(async { object.file().read(0, 1000).await }));
    assert!(read.unwrap().unwrap().data == Pattern(1).bytes(0..1000));
    succeeds(&mut bed.spiral(&["object", "check"]));
    drop((object, runtime));
    bed.finish();
}

/// What an operator upgrades, one at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Daemon(Role),
    /// What `spiral net up` makes.
    Network,
}

const PARTS: [Part; 5] = [
    Part::Daemon(Role::Serve),
    Part::Daemon(Role::Redirector),
    Part::Daemon(Role::Agent(0)),
    Part::Daemon(Role::Attach(0)),
    Part::Network,
];

/// Every order of upgrades passes only through mixtures of old and new parts. This goes through all of them, and
/// changes one part each time.
#[test]
fn every_mixture_of_old_and_new_parts_serves_every_protocol() {
    let bed = released_bed(|_| {});
    replace(&bed, Part::Network, false);
    let mut new_parts = Vec::new();
    for step in 0..1u32 << PARTS.len() {
        // As in a Gray code, the part that changes is that of the step's lowest bit.
        if let Some(&part) = PARTS.get(step.trailing_zeros() as usize) {
            let is_new = !new_parts.contains(&part);
            new_parts.retain(|other| *other != part);
            new_parts.extend(is_new.then_some(part));
            replace(&bed, part, is_new);
        }
        println!("new: {new_parts:?}");
        let pattern = bed.put("file", step, LEN);
        // A new redirector grants nothing until the new set-up has added the guard.
        if release() == FIRST_RELEASE
            && new_parts.contains(&Part::Daemon(Role::Redirector))
            && !new_parts.contains(&Part::Network)
        {
            bed.ordinary(3 * LEN, || download_three_ways(&bed, pattern));
        } else {
            bed.await_third_party("file");
            bed.third_party(3 * LEN, 10, || download_three_ways(&bed, pattern));
        }
        eventually("the end of all flows", || bed.is_idle().unwrap());
    }
    bed.finish();
}

#[test]
fn each_shim_works_with_the_other_redirector() {
    let server = "
import socket, sys
peer = socket.create_server(('', int(sys.argv[1]))).accept()[0]
peer.sendfile(open(sys.argv[2], 'rb'))
";
    const SHIM: &str = "libspiral_preload.so";
    for (shim, daemons) in [(released_file(SHIM), None), (built(SHIM), Some(released()))] {
        let bed = Bed::with(|options| options.daemons = daemons);
        let pattern = bed.put("file", 1, LEN);
        let mut python = bed.server.command("python3");
        python.envs(bed.preload_env().unwrap()).env("LD_PRELOAD", &shim);
        python.args(["-c", server, &PRELOAD_PORT.to_string()]).arg(bed.path("file"));
        let mut python = Running(python.spawn().unwrap());
        await_port(&bed.server, PRELOAD_PORT);
        let connect = || std::net::TcpStream::connect(crate::preload::address(&bed)).unwrap();
        let download = || pattern.verify(0, bed.client.enter(connect).unwrap());
        assert_eq!(bed.third_party(LEN, 10, download), Ok(LEN), "{shim:?}");
        assert_eq!(python.wait(), Some(0));
        bed.finish();
    }
}

fn replace(bed: &Bed, part: Part, is_new: bool) {
    match part {
        Part::Daemon(role) => {
            bed.stop(role);
            bed.set_binary(role, if is_new { SPIRAL.into() } else { released() });
            bed.resume(role).unwrap();
        }
        Part::Network if is_new => drop(succeeds(bed.server.command(SPIRAL).args(["net", "up"]))),
        Part::Network => {
            succeeds(bed.server.command(SPIRAL).args(["net", "down"]));
            succeeds(bed.server.command(released()).args(["net", "up"]));
        }
    }
}

fn download_three_ways(bed: &Bed, pattern: Pattern) {
    let verify = |command: &mut Command| {
        let mut client = Running(command.stdout(Stdio::piped()).spawn().unwrap());
        assert_eq!(pattern.verify(0, client.0.stdout.take().unwrap()), Ok(LEN), "{command:?}");
        assert_eq!(client.wait(), Some(0), "{command:?}");
    };
    bed.curl("file", pattern, LEN);
    let mut https = curl(bed.client.command("curl"));
    verify(
        https.arg("--cacert").arg(&bed.certificates.ca).arg(format!("{}/file", bed.https_url(0))),
    );
    verify(bed.client.command("nfs-cat").arg("nfs://10.77.0.1/vol0/file"));
}
