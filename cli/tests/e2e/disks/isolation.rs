//! One fault stops nothing else.

use std::fs;
use std::io::Read;

use rustix::process::Signal;
use spiral_lab::Faults;

use super::*;
use crate::nfs::rpc::{NFS, Rpc};
use crate::nfs::v3::{NFS3ERR_JUKEBOX, data, expected};
use crate::objects::{object, says};

const LEN: u64 = 4 * MIB;

#[test]
fn requests_that_wait_for_a_dead_node_hold_up_no_other_volume() {
    /// More than any one pool of threads, slots or requests.
    const WAITING: u64 = 700;
    const FILE_BYTES: u64 = 128 << 10;
    spiral_sys::process::raise_descriptor_limit();
    let bed = Bed::with(|options| options.nodes = 2);
    for number in 0..WAITING {
        Pattern(1).write(&bed.open(&number.to_string()), 0..FILE_BYTES - number % 2).unwrap();
    }
    bed.put("large", 1, WAITING * FILE_BYTES);
    Pattern(2).create(&bed.volumes[1].join("file"), LEN).unwrap();
    let mut rpc = Rpc::tcp(&bed);
    let dead = rpc.find("large");
    let root = rpc.mount("/vol1").unwrap();
    let healthy = rpc.lookup(&root, "file").unwrap();
    // Half of the names are in memory, and no file's bytes.
    restart(&bed, Role::Attach(0), || {});
    assert!((0..WAITING / 2).all(|number| bed.path(&number.to_string()).is_file()));
    forget(&bed.volumes[1].join("file"));
    bed.cut_off(0, true).unwrap();

    let ask = |number| {
        let mut client = bed.connect();
        client.ask(&format!("/vol0/{number}"), "");
        client
    };
    let waiting: Vec<_> = (0..WAITING).map(ask).collect();
    for number in 0..WAITING {
        rpc.ask_to_read(&dead, number * FILE_BYTES, FILE_BYTES.try_into().unwrap());
    }
    // On the same connection, as from a client that has mounted both.
    rpc.ask_to_read(&healthy, 0, 1 << 20);
    let reply = loop {
        match rpc.receive().unwrap() {
            reply if reply.xid == rpc.xid => break reply,
            shed => assert_eq!(data(&shed).err(), Some(NFS3ERR_JUKEBOX)),
        }
    };
    assert!(data(&reply) == expected(Pattern(2), LEN, 0, 1 << 20));
    // A RENEW, of a client that the server does not know.
    let renew = [0u32, 0, 1, 30, 0, 0].map(u32::to_be_bytes).concat();
    assert_eq!(Rpc::tcp(&bed).exchange([NFS, 4, 1], &renew).results[..4], 10_022u32.to_be_bytes());
    let url = format!("{}/file", bed.url(1));
    bed.third_party(LEN, 10, || bed.curl_from(&bed.client, &url, Pattern(2), LEN));
    forget(&bed.volumes[1].join("file"));
    let mut client = bed.connect();
    client.get("/vol1/file", "Range: bytes=0-19999\r\n");
    assert_eq!(client.finish(Pattern(2)), End::Complete);
    await_problem(&bed, "has had no answer from 10.77.0.11");

    bed.cut_off(0, false).unwrap();
    for mut client in waiting {
        assert_eq!(client.head().status, 200);
        assert_eq!(client.finish(Pattern(1)), End::Complete);
    }
    drop((client, rpc));
    bed.finish();
}

/// Adds the disk `second` to the first node's file, and returns its image, which is not made.
fn add_second_disk(bed: &Bed) -> PathBuf {
    let image = bed.dir.path().join("second.img");
    edit(&node_config(bed), |text| {
        format!("{text}\n[[agent.disk]]\nname = 'second'\npath = {image:?}\n")
    });
    image
}

/// Formats and attaches that disk inside the first volume, so that the server exports it.
fn attach_second_disk(bed: &Bed, image: &Path) -> Running {
    fs::File::create(image).unwrap().set_len(256 * MIB).unwrap();
    std::os::unix::fs::chown(image, Some(65_534), None).unwrap();
    bed.signal(Role::Agent(0), Signal::HUP);
    await_log(bed, Role::Agent(0), "second: exporting");
    let mut attach = bed.spiral(&["attach", "--format=ext4", "10.77.0.11/second"]);
    let attach = Running(attach.arg(bed.volumes[1].join("second")).spawn().unwrap());
    eventually("the mount", || {
        spiral_volume::mounted_device(&bed.volumes[1].join("second")).is_some()
    });
    attach
}

#[test]
fn a_node_starts_without_a_disk_and_takes_changes_on_a_hangup() {
    let bed = Bed::with(|options| options.nodes = 2);
    let pattern = bed.put("file", 1, 3 * MIB);
    let usual = fs::read_to_string(node_config(&bed)).unwrap();
    let image = add_second_disk(&bed);
    restart(&bed, Role::Agent(0), || {});
    await_log(&bed, Role::Agent(0), "second: cannot export");
    bed.await_third_party("file");

    // The first disk's pins outlast the other's coming and going.
    let mut client = bed.stall("file");
    assert_eq!(attach_second_disk(&bed, &image).stop(), Some(0));
    edit(&node_config(&bed), |text| text + "nonsense");
    bed.signal(Role::Agent(0), Signal::HUP);
    await_log(&bed, Role::Agent(0), "the disks stay as they are");
    fs::write(node_config(&bed), usual).unwrap();
    bed.signal(Role::Agent(0), Signal::HUP);
    await_log(&bed, Role::Agent(0), "second: no longer exported");
    fs::File::open(image).unwrap().try_lock().unwrap();
    assert_eq!(bed.third_party(2 * MIB, 10, || client.finish(pattern)), End::Complete);
    drop(client);
    bed.finish();
}

#[test]
fn a_stalled_disk_holds_up_no_download_from_another_on_its_node() {
    /// Their reads are more than the device's queue holds.
    const WAITING: u64 = 300;
    let bed = faulty_bed(|options| options.nodes = 2);
    let attach = attach_second_disk(&bed, &add_second_disk(&bed));
    Pattern(2).create(&bed.volumes[1].join("second/file"), LEN).unwrap();
    bed.put("file", 1, WAITING * MIB);
    disk(&bed).drop_cache().unwrap();
    disk(&bed).set_faults(Faults { is_stalled: true, ..Faults::default() });
    let ask = |number| {
        let mut client = bed.connect();
        client.ask(
            "/vol0/file",
            &format!("Range: bytes={}-{}\r\n", number * MIB, (number + 1) * MIB - 1),
        );
        client
    };
    let waiting: Vec<_> = (0..WAITING).map(ask).collect();
    bed.await_count("/pins", 256);
    let url = format!("{}/second/file", bed.url(1));
    bed.third_party(LEN, 10, || bed.curl_from(&bed.client, &url, Pattern(2), LEN));

    disk(&bed).set_faults(Faults::default());
    for (number, mut client) in (0..).zip(waiting) {
        client.head();
        assert_eq!(Pattern(1).verify(number * MIB, client), Ok(MIB));
    }
    assert!(!bed.log(Role::Redirector).contains("tunnel lost"));
    assert_eq!(attach.stop(), Some(0));
    bed.finish();
}

/// The first reader has the node read evicted pages again, and the second needs them while that is under way.
#[test]
fn no_send_waits_for_pages_that_a_stalled_disk_is_reading() {
    const FILE_BYTES: u64 = 3 * MIB;
    let bed = faulty_bed(|options| {
        options.nodes = 2;
        options.node_config = "agent.workers = 1".into();
    });
    let attach = attach_second_disk(&bed, &add_second_disk(&bed));
    Pattern(2).create(&bed.volumes[1].join("second/file"), LEN).unwrap();
    let pattern = bed.put("file", 1, FILE_BYTES);
    let [first, mut second] = [(); 2].map(|()| bed.stall("file"));
    let mut head = vec![0; 500_000];
    second.read_exact(&mut head).unwrap();
    let maps = format!("/proc/{}/maps", bed.pid(Role::Agent(0)).unwrap());
    let device = disk(&bed).device.to_str().unwrap();
    eventually("the unmapping of the idle pages", || {
        !fs::read_to_string(&maps).unwrap().contains(&format!("{device}\n"))
    });
    disk(&bed).drop_cache().unwrap();
    disk(&bed).set_delay(TIMEOUT);

    let reads = disk(&bed).reads();
    std::thread::scope(|scope| {
        let first = scope.spawn(move || pattern.verify(0, first));
        eventually("a read of the evicted pages", || disk(&bed).reads() > reads);
        let passed_on = bed.count("/third_party_bytes");
        let second = scope.spawn(move || pattern.verify(0, head.chain(second)));
        bed.await_count("/third_party_bytes", passed_on + 1);
        let url = format!("{}/second/file", bed.url(1));
        bed.third_party(LEN, 10, || bed.curl_from(&bed.client, &url, Pattern(2), LEN));

        disk(&bed).set_delay(Duration::ZERO);
        for reader in [first, second] {
            assert_eq!(reader.join().unwrap(), Ok(FILE_BYTES));
        }
    });
    assert!(!bed.log(Role::Redirector).contains("tunnel lost"));
    assert_eq!(attach.stop(), Some(0));
    bed.finish();
}

/// Without a redirector the server sends with `sendfile`. There are more readers than it has threads.
#[test]
fn slow_readers_whose_pages_were_evicted_hold_up_no_other_volume() {
    const FILE_BYTES: u64 = 2 * MIB;
    let bed = Bed::with(|options| options.nodes = 2);
    bed.server.sysctl("ipv4/tcp_wmem", "65536 65536 65536").unwrap();
    restart(&bed, Role::Serve, || {});
    bed.stop(Role::Redirector);
    Pattern(2).create(&bed.volumes[1].join("file"), LEN).unwrap();
    let readers = 2 * std::thread::available_parallelism().unwrap().get();
    let names: Vec<_> = (0..readers).map(|number| number.to_string()).collect();
    let mut clients = Vec::new();
    for name in &names {
        bed.put(name, 1, FILE_BYTES);
        let mut client = bed.connect_narrow();
        client.get(&format!("/vol0/{name}"), "");
        clients.push(client);
    }
    bed.cut_off(0, true).unwrap();
    await_problem(&bed, "has had no answer from 10.77.0.11");
    for name in &names {
        forget(&bed.path(name));
    }

    std::thread::scope(|scope| {
        let read = |client| scope.spawn(move || Pattern(1).verify(0, client));
        let readers: Vec<_> = clients.into_iter().map(read).collect();
        let url = format!("{}/file", bed.url(1));
        for _ in 0..3 {
            bed.ordinary(LEN, || bed.curl_from(&bed.client, &url, Pattern(2), LEN));
        }
        assert!(readers.iter().all(|reader| !reader.is_finished()), "no page was evicted");
        bed.cut_off(0, false).unwrap();
        for reader in readers {
            assert_eq!(reader.join().unwrap(), Ok(FILE_BYTES));
        }
    });
    bed.finish();
}

#[test]
fn objects_are_put_while_one_of_the_stores_volumes_is_dead() {
    let bed = Bed::with(|options| options.nodes = 2);
    says(&bed, "mkset", "set", &[]);
    Pattern(1).create(&bed.dir.path().join("data"), MIB).unwrap();
    says(&bed, "put", "set", &["data"]);
    // The second volume's label is no longer in memory.
    restart(&bed, Role::Attach(1), || {});
    bed.cut_off(1, true).unwrap();
    let mut unlucky = Running(object(&bed, "put", "set", &["data"]).spawn().unwrap());
    await_problem(&bed, "has had no answer from 10.77.0.12");
    for _ in 0..4 {
        let id = says(&bed, "put", "set", &["data"]);
        says(&bed, "get", "set", &[&id, "-o", "copy"]);
        says(&bed, "rm", "set", &[&id]);
    }
    bed.cut_off(1, false).unwrap();
    assert_eq!(unlucky.wait(), Some(0));
    bed.finish();
}
