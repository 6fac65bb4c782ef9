//! Who may do what, and what bad input gets.

use std::fs::{self, Permissions};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;
use std::time::Duration;

use nfs3_types::xdr_codec::{Opaque, Void};
use socket2::Type;
use spiral_lab::{Host, Role};

use super::rpc::{MOUNT, NFS, NLM, PORTMAP, Rpc, packed};
use super::v3::*;
use crate::support::*;
use crate::xdr;

const TCP: u32 = 6;
const UDP: u32 = 17;

/// A lab whose exports are `exports`, with `DIR` standing for the volume. Its directories `a` and `b` exist.
pub fn with_exports(exports: &str) -> Bed {
    with_prepared_exports(exports, |_| {})
}

/// The same, with `prepare` run before the server starts.
pub fn with_prepared_exports(exports: &str, prepare: impl FnOnce(&Bed)) -> Bed {
    let bed = Bed::new();
    bed.stop(Role::Serve);
    for name in ["a", "b"] {
        fs::create_dir(bed.path(name)).unwrap();
        fs::set_permissions(bed.path(name), Permissions::from_mode(0o777)).unwrap();
    }
    prepare(&bed);
    let config = fs::read_to_string(bed.server_config()).unwrap();
    // The lab's objects are open to all, so nobody would be a stranger.
    let config = config.replace(r#"clients = ["0.0.0.0/0", "::/0"]"#, "clients = ['10.77.0.2']");
    let start = config.find("[[export]]").unwrap();
    let end = config.find("[nfs]").unwrap();
    let exports = format!("[[export]]\npath = '/web'\ndir = 'DIR/b'\n{exports}\n")
        .replace("DIR", bed.volumes[0].to_str().unwrap());
    fs::write(bed.server_config(), [&config[..start], &exports, &config[end..]].concat()).unwrap();
    bed.resume(Role::Serve).unwrap();
    bed
}

fn from_port(bed: &Bed, host: &Host, port: u16, kind: Type) -> Rpc {
    Rpc::connect(host, bed.nfs_addresses()[0], kind, |socket| {
        socket.bind(&SocketAddr::from((host.addr, port)).into()).unwrap()
    })
}

fn own(bed: &Bed, name: &str, (uid, gid): (u32, u32), mode: u32) {
    fs::write(bed.path(name), "secret").unwrap();
    chown(bed.path(name), Some(uid), Some(gid)).unwrap();
    fs::set_permissions(bed.path(name), Permissions::from_mode(mode)).unwrap();
}

#[test]
fn an_export_is_read_only_with_root_squashed_for_its_clients_privileged_ports_unless_a_rule_says_more()
 {
    let bed = with_exports(
        "[[export]]\npath = '/a'\ndir = 'DIR/a'
         [[export.nfs]]\nclients = ['10.77.0.2']
         [[export.nfs]]\nclients = ['10.77.0.0/29']\nwritable = true\nsquash = 'all'\nanonymous_uid = 7\nanonymous_gid = 8\nprivileged_port = false",
    );
    own(&bed, "a/roots", (0, 0), 0o660);
    own(&bed, "a/public", (0, 0), 0o666);
    let mut rpc = from_port(&bed, &bed.client, 700, Type::STREAM);
    let root = rpc.mount("/a").unwrap();
    let [roots, public] = ["roots", "public"].map(|name| rpc.lookup(&root, name).unwrap());
    for user in [Some((0, 0, vec![0])), Some((u32::MAX, u32::MAX, vec![u32::MAX])), None] {
        rpc.user = user;
        assert_eq!(
            (rpc.read(&roots, 0, 9).err(), rpc.read(&public, 0, 9).err()),
            (Some(NFS3ERR_ACCES), None)
        );
    }
    let changes = [
        rpc.write(&public, 0, b"x", stable_how::UNSTABLE).err(),
        rpc.setattr(&public, size(0)).err(),
        rpc.create(&root, "new").err(),
        rpc.mkdir(&root, "new").err(),
        rpc.link(&public, at(&root, "new")).err(),
        rpc.rename(at(&root, "public"), at(&root, "new")).err(),
        rpc.remove(&root, "public").err(),
    ];
    assert_eq!(
        (changes, rpc.access(&public), rpc.access(&root)),
        ([Some(NFS3ERR_ROFS); 7], ACCESS3_READ, ACCESS3_READ | ACCESS3_LOOKUP)
    );
    assert_eq!([rpc.mount("/web"), rpc.mount("/"), rpc.mount("/a/public")], [2, 2, 20].map(Err));
    let mut http = bed.connect();
    assert_eq!(http.get("/a/public", "").status, 404);

    let mut unprivileged = Rpc::tcp(&bed);
    assert_eq!(
        (unprivileged.mount("/a"), unprivileged.getattr(&root).err()),
        (Err(1), Some(NFS3ERR_PERM))
    );
    assert!(bed.log(Role::Serve).contains("the port is not privileged"));

    let mut neighbour = from_port(&bed, &bed.add_host("neighbour", 5).unwrap(), 0, Type::STREAM);
    neighbour.user = Some((1000, 1000, vec![0]));
    neighbour.create(&root, "new").unwrap();
    let made = bed.path("a/new").metadata().unwrap();
    assert_eq!(
        (made.uid(), made.gid(), neighbour.read(&roots, 0, 9).err()),
        (7, 8, Some(NFS3ERR_ACCES))
    );

    let host = bed.add_host("stranger", 50).unwrap();
    let mut stranger = from_port(&bed, &host, 700, Type::STREAM);
    assert_eq!(
        (stranger.mount("/a"), stranger.read(&public, 0, 9).err()),
        (Err(13), Some(NFS3ERR_ACCES))
    );
    assert_eq!([2, 5].map(|list| stranger.call::<bool>([MOUNT, 3, list], &Void)), [false; 2]);
    let mut stranger = from_port(&bed, &host, 700, Type::DGRAM);
    stranger.ask_to_read(&public, 0, 9);
    // The server takes datagrams in order, so by this reply it has seen the stranger's.
    from_port(&bed, &bed.client, 700, Type::DGRAM).getattr(&root).unwrap();
    stranger.socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    assert!(stranger.receive().is_err());
    bed.finish();
}

#[test]
fn permissions_are_the_callers_and_an_owner_may_always_read_and_write() {
    let bed = Bed::new();
    let mut rpc = Rpc::tcp(&bed);
    let denied = Some(NFS3ERR_ACCES);
    let root = rpc.mount("/vol0").unwrap();
    let shared = rpc.mkdir(&root, "shared").unwrap();
    rpc.setattr(&shared, mode(0o1777)).unwrap();
    let files = [
        ("mine", (5, 5), 0),
        ("groups", (6, 9), 0o4660),
        ("program", (6, 6), 0o711),
        ("theirs", (6, 6), 0o600),
    ];
    let [mine, groups, program, theirs] = files.map(|(name, owner, mode)| {
        own(&bed, &format!("shared/{name}"), owner, mode);
        rpc.lookup(&shared, name).unwrap()
    });
    let private = rpc.lookup(&root, "lost+found").unwrap();
    assert!(rpc.read(&theirs, 0, 9).is_ok());

    rpc.user = Some((5, 5, vec![3, 9]));
    let tries = [&mine, &groups, &program, &theirs].map(|file| {
        (
            rpc.read(file, 0, 9).err(),
            rpc.write(file, 0, b"x", stable_how::UNSTABLE).err(),
            rpc.access(file),
        )
    });
    assert_eq!(
        tries,
        [(None, None, 0), (None, None, 0xD), (None, denied, 0x20), (denied, denied, 0)]
    );
    assert_eq!(rpc.getattr(&groups).unwrap().mode, 0o660, "another user's write clears set-uid");
    let truncation = || sattr3 { mtime: set_mtime::SET_TO_SERVER_TIME, ..size(1) };
    assert_eq!(
        [&mine, &groups, &theirs].map(|file| rpc.setattr(file, truncation()).err()),
        [None, None, denied]
    );
    let give_away = sattr3 { uid: Nfs3Option::Some(6), ..sattr3::default() };
    assert_eq!(
        [rpc.setattr(&groups, mode(0o777)).err(), rpc.setattr(&mine, give_away).err()],
        [Some(NFS3ERR_PERM); 2]
    );
    assert_eq!(
        [
            rpc.lookup(&private, "a").err(),
            rpc.readdir(&private, 0, 999).err(),
            rpc.create(&root, "new").err()
        ],
        [denied; 3]
    );
    assert_eq!(rpc.create_as(&shared, "theirs", createhow3::UNCHECKED(size(0))).err(), denied);
    assert_eq!(rpc.remove(&shared, "theirs"), Err(NFS3ERR_PERM));
    let disk =
        devicedata3 { dev_attributes: mode(0o666), spec: specdata3 { specdata1: 8, specdata2: 0 } };
    assert_eq!(rpc.mknod(&shared, "disk", mknoddata3::NF3BLK(disk)), Err(NFS3ERR_PERM));
    let new = rpc.create(&shared, "new").unwrap();
    assert_eq!(rpc.getattr(&new).map(|new| (new.uid, new.gid)), Ok((5, 5)));

    // Names can be read without the right to search, but they give no handles.
    fs::set_permissions(bed.path("shared"), Permissions::from_mode(0o744)).unwrap();
    let entries = rpc.readdirplus(&shared).unwrap();
    assert!(
        entries.len() == 7
            && entries
                .iter()
                .all(|entry| entry.name_handle.is_none() && entry.name_attributes.is_none())
    );
    // The threads have their own rights again.
    let mut http = bed.connect();
    http.get("/vol0/shared/theirs", "");
    assert_eq!(http.body(), b"secret");
    drop((rpc, http));
    bed.finish();
}

#[test]
fn no_name_link_or_forged_handle_leads_out_of_an_export() {
    let rule = "[[export.nfs]]\nclients = ['10.77.0.2']\nwritable = true\nsquash = 'none'\nprivileged_port = false";
    let bed = with_exports(&format!(
        "[[export]]\npath = '/a'\ndir = 'DIR/a'\n{rule}\n[[export]]\npath = '/b'\ndir = 'DIR/b'\n{rule}"
    ));
    own(&bed, "outside", (0, 0), 0o644);
    std::os::unix::fs::symlink(&bed.volumes[0], bed.path("a/link")).unwrap();
    let mut rpc = Rpc::tcp(&bed);
    let [a, b] = ["/a", "/b"].map(|path| rpc.mount(path).unwrap());
    assert_eq!(
        [rpc.lookup(&a, ".."), rpc.mount("/a/../..").map_err(|_| NFS3_OK)],
        [Ok(a.clone()), Ok(a.clone())]
    );
    for name in ["../outside", "/etc", "link/outside", "", "link\0"] {
        assert_eq!(
            [rpc.lookup(&a, name).err(), rpc.create(&a, name).err(), rpc.remove(&a, name).err()],
            [Some(NFS3ERR_ACCES); 3],
            "{name}"
        );
    }
    let link = rpc.lookup(&a, "link").unwrap();
    assert_eq!(
        (rpc.lookup(&link, "outside"), rpc.mount("/a/link")),
        (Err(NFS3ERR_NOTDIR), Err(13))
    );
    let before = bed.volumes[0].metadata().unwrap();
    let changes =
        sattr3 { uid: Nfs3Option::Some(9), mtime: set_mtime::SET_TO_SERVER_TIME, ..mode(0) };
    assert_eq!(rpc.setattr(&link, changes).unwrap().uid, 9);
    let after = bed.volumes[0].metadata().unwrap();
    assert_eq!(
        (after.uid(), after.mode(), after.mtime_nsec()),
        (before.uid(), before.mode(), before.mtime_nsec())
    );
    let parent = rpc
        .readdirplus(&a)
        .unwrap()
        .into_iter()
        .find(|entry| entry.name.as_ref() == b"..")
        .unwrap();
    assert_eq!(parent.name_handle.unwrap(), a);
    assert_eq!(
        [rpc.rename(at(&a, "link"), at(&b, "link")).err(), rpc.link(&link, at(&b, "link")).err()],
        [Some(NFS3ERR_XDEV); 2]
    );

    let outside = spiral_sys::handle::Handle::of(bed.open("outside")).unwrap();
    let forge = |at: usize, bytes: &[u8]| {
        let mut forged = a.data.to_vec();
        forged[at..at + bytes.len()].copy_from_slice(bytes);
        nfs_fh3 { data: Opaque::owned(forged) }
    };
    let forged =
        [forge(10, outside.bytes()), forge(1, &b.data.0[1..9]), forge(0, &[9]), nfs_fh3::default()];
    assert_eq!(
        forged.map(|handle| rpc.getattr(&handle).unwrap_err()),
        [NFS3ERR_STALE, NFS3ERR_STALE, NFS3ERR_BADHANDLE, NFS3ERR_BADHANDLE]
    );

    let moved = rpc.mkdir(&a, "moved").unwrap();
    fs::rename(bed.path("a/moved"), bed.path("moved")).unwrap();
    assert_eq!(rpc.lookup(&moved, ".."), Err(NFS3ERR_STALE));
    drop(rpc);
    bed.finish();
}

#[test]
fn malformed_and_oversized_calls_get_the_protocols_errors() {
    let bed = Bed::with(|options| options.server_config = "nfs.max_connections = 4".into());
    for mut rpc in [Rpc::tcp(&bed), Rpc::udp(&bed)] {
        let root = packed(&rpc.mount("/vol0").unwrap());
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
        let calls = [
            ([100_011, 1, 0], vec![], "PROG_UNAVAIL"),
            ([MOUNT, 1, 0], vec![], "PROG_MISMATCH { low: 3, high: 3 }"),
            ([NFS, 3, 22], vec![], "PROC_UNAVAIL"),
            ([NFS, 3, 6], root.clone(), "GARBAGE_ARGS"),
            ([NFS, 3, 1], words(&[u32::MAX]), "GARBAGE_ARGS"),
            ([NFS, 3, 7], [root.clone(), words(&[0, 0, 8, 0, 4, 0])].concat(), "GARBAGE_ARGS"),
        ];
        for (procedure, arguments, expected) in calls {
            assert_eq!(rpc.exchange(procedure, &arguments).outcome(), expected);
        }
        let seventeen_groups =
            [&[1, 0, 2, NFS, 3, 0, 1, 88, 0, 0, 0, 0, 17][..], &[0; 19]].concat();
        let headers: [(&[u32], &str); 5] = [
            (&[1, 0, 3, NFS, 3, 0, 0, 0, 0, 0], "RPC_MISMATCH { low: 2, high: 2 }"),
            (&[1, 0, 2, NFS, 3, 0, 6, 0, 0, 0], "AUTH_ERROR(AUTH_BADCRED)"),
            (&seventeen_groups, "AUTH_ERROR(AUTH_BADCRED)"),
            (&[1, 0, 2, NFS, 3, 0, 0, 0, 0, 404], "AUTH_ERROR(AUTH_BADVERF)"),
            (&[1, 0, 2], "GARBAGE_ARGS"),
        ];
        for (header, expected) in headers {
            rpc.send(&words(header));
            assert_eq!(rpc.receive().unwrap().outcome(), expected);
        }
    }

    let mut rpc = Rpc::tcp(&bed);
    let null = rpc.message([NFS, 3, 0], &[]);
    let in_fragments: Vec<u8> =
        null.iter().flat_map(|byte| [0, 0, 0, 1, *byte]).chain([0x80, 0, 0, 0]).collect();
    (&rpc.socket).write_all(&in_fragments).unwrap();
    assert_eq!(rpc.receive().unwrap().outcome(), "SUCCESS");
    (&rpc.socket).write_all(&[&[0xFF; 4], &null[..]].concat()).unwrap();
    assert!(rpc.receive().unwrap().outcome() == "GARBAGE_ARGS" && rpc.is_closed());
    drop(rpc);
    for noise in [&b"\x7f\xff\xff\xff"[..], b"\x80\0\0\x08abcdefgh"] {
        let rpc = Rpc::tcp(&bed);
        (&rpc.socket).write_all(noise).unwrap();
        assert!(rpc.is_closed());
    }

    let is_served =
        |rpc: &Rpc| (&rpc.socket).write_all(&in_fragments).is_ok() && rpc.receive().is_ok();
    let mut held = Vec::new();
    eventually("four connections", || {
        held.extend(Some(Rpc::tcp(&bed)).filter(is_served));
        held.len() == 4
    });
    assert!(Rpc::tcp(&bed).is_closed() && held.iter().all(is_served));
    drop(held);
    bed.finish();
}

#[test]
fn the_server_says_what_it_lacks_and_by_default_udp_serves_only_ports_and_locks() {
    let bed = Bed::new();
    let state = bed.dir.path().join("state");
    let dir = format!("/vol0={}", bed.volumes[0].display());
    let serve = |mut command: Command, dir: &str| {
        command
            .args([
                "serve",
                "--no-third-party",
                "--nfs",
                "10.77.0.0/24",
                "--any-port",
                dir,
                "--state-dir",
            ])
            .arg(&state);
        command
    };
    let mut without_rights = bed.nodes[0].command("setpriv");
    without_rights.args(["--bounding-set", "-setuid", SPIRAL]);
    fails_with(&mut serve(without_rights, &dir), "run it as root, or with CAP_SETUID");
    fails_with(&mut serve(bed.nodes[0].command(SPIRAL), "/proc"), "gives no usable file handles");

    let running = Running(serve(bed.nodes[0].command(SPIRAL), &dir).spawn().unwrap());
    let listeners = || bed.nodes[0].run("ss -lntuH").unwrap();
    eventually("the server", || listeners().contains(":2049") && listeners().contains(":111"));
    assert!(!listeners().contains(":8080"));
    let over_udp =
        |port| Rpc::connect(&bed.client, (bed.nodes[0].addr, port).into(), Type::DGRAM, |_| {});
    let ports = [TCP, UDP].map(|protocol| {
        over_udp(111).exchange([PORTMAP, 2, 3], &xdr![NFS, 3, protocol, 0]).decode::<u32>()
    });
    assert_eq!(ports, [2049, 0]);
    // Only locks are served there, and the first reply is theirs.
    let mut rpc = over_udp(2049);
    for program in [NFS, MOUNT] {
        let null = rpc.message([program, 3, 0], &[]);
        rpc.send(&null);
    }
    assert_eq!(rpc.exchange([NLM, 4, 0], &[]).outcome(), "SUCCESS");
    assert_ne!(over_udp(111).exchange([PORTMAP, 2, 4], &[]).outcome(), "SUCCESS", "DUMP is long");
    let mut rpc = Rpc::connect(&bed.client, (bed.nodes[0].addr, 2049).into(), Type::STREAM, |_| {});
    // Each server has a key of its own.
    assert_eq!(rpc.getattr(&Rpc::tcp(&bed).mount("/vol0").unwrap()).err(), Some(NFS3ERR_STALE));
    assert_eq!(
        (running.stop(), state.join("nfs-key").metadata().unwrap().mode() & 0o777),
        (Some(0), 0o600)
    );

    fs::write(state.join("nfs-key"), "spiral-nfs-key 2 00").unwrap();
    fails_with(&mut serve(bed.nodes[0].command(SPIRAL), &dir), "damaged or from a later release");
    bed.finish();
}
