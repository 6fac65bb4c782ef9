//! `spiral nfs`, and with it the client library.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

use spiral_lab::Role;

use crate::support::*;

const URL: &str = "nfs://10.77.0.1/vol0";
const LEN: u64 = 12 * MIB + 5;

fn nfs(bed: &Bed, arguments: &[&str]) -> Command {
    let mut command = bed.client.command(SPIRAL);
    command.arg("nfs").args(arguments).current_dir(&bed.dir);
    command
}

#[track_caller]
fn prints(command: &mut Command, pattern: Pattern, len: u64) {
    let mut running = Running(command.stdout(Stdio::piped()).spawn().unwrap());
    assert_eq!(
        (pattern.verify(0, running.0.stdout.take().unwrap()), running.wait()),
        (Ok(len), Some(0))
    );
}

#[test]
fn cat_reads_half_a_gibibyte_from_the_node() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 512 * MIB);
    let url = format!("{URL}/file");
    bed.third_party(512 * MIB, 100, || {
        prints(&mut nfs(&bed, &["cat", "--async", &url]), pattern, 512 * MIB)
    });
    bed.finish();
}

/// Puts, lists and gets files under `url`, which is the first volume.
fn round_trips(bed: &Bed, url: &str) {
    let own = |name: &str| bed.dir.path().join(name);
    fs::create_dir_all(bed.path("a/b/c/d/e/f/g")).unwrap();
    for (seed, len, flags) in
        [(1, LEN, &["--async", "--depth=64"][..]), (2, MIB, &["--depth=1"]), (3, 0, &["--async"])]
    {
        Pattern(seed).create(&own("a b%"), len).unwrap();
        succeeds(nfs(bed, &["put", "a b%", &format!("{url}/a/b/c/d/e/f/g")]).args(flags));
        assert!(fs::read(bed.path("a/b/c/d/e/f/g/a b%")).unwrap() == Pattern(seed).bytes(0..len));
        let remote = format!("{url}/a/b/c/d/e/f/g/a%20b%");
        prints(nfs(bed, &["cat", &remote]).args(flags), Pattern(seed), len);
        succeeds(nfs(bed, &["get", &remote, "copy"]).args(flags));
        assert!(fs::read(own("copy")).unwrap() == Pattern(seed).bytes(0..len));
    }
    let names: Vec<_> = (0..1500).map(|number| format!("{number:0>60}")).collect();
    names
        .iter()
        .map(String::as_str)
        .chain(["two\nlines"])
        .for_each(|name| fs::write(bed.path(&format!("a/{name}")), "x").unwrap());
    assert_eq!(
        succeeds(&mut nfs(bed, &["ls", &format!("{url}/a")])),
        names.join("\n") + "\nb\ntwo\\nlines\n"
    );
    assert!(succeeds(&mut nfs(bed, &["ls", "-l", &format!("{url}/a/b")])).starts_with("d 0755 "));
    fails_with(&mut nfs(bed, &["get", &format!("{url}/none"), "copy"]), "no such file");
    fails_with(&mut nfs(bed, &["cat", "--async", &format!("{url}/a")]), "it is a directory");
}

#[test]
fn files_go_to_and_from_spiral() {
    let bed = Bed::new();
    round_trips(&bed, URL);
    fails_with(&mut nfs(&bed, &["cat", "nfs://10.77.0.1:9/x"]), "cannot connect to 10.77.0.1:9");
    fails_with(&mut nfs(&bed, &["ls", "10.77.0.1:/vol0"]), "is not a URL such as");
    fails_with(&mut nfs(&bed, &["put", "copy", &format!("{URL}/none/")]), "no such file");
    bed.finish();
}

#[test]
fn against_ganesha_the_client_falls_back() {
    let bed = Bed::new();
    let dir = bed.dir.path();
    let libraries = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
    let config = format!(
        "NFS_CORE_PARAM {{ Protocols = 4; NFS_Port = 2050; Enable_UDP = false; Enable_NLM = false; Enable_RQUOTA = false; Plugins_Dir = {:?}; }}
         NFSV4 {{ Graceless = true; UseGetpwnam = true; RecoveryRoot = {dir:?}; }} NFS_KRB5 {{ Active_krb5 = false; }}
         EXPORT {{ Export_Id = 1; Path = {:?}; Pseudo = /vol0; Access_Type = RW; Squash = None; Attr_Expiration_Time = 0; FSAL {{ Name = VFS; }} }}",
        built(&format!("stock/usr/{libraries}/ganesha")),
        bed.volumes[0]
    );
    fs::write(dir.join("ganesha.conf"), config).unwrap();
    let libraries = [&format!("usr/{libraries}"), &libraries, "usr/lib/ganesha"]
        .map(|dir| built("stock").join(dir));
    let mut ganesha = bed.server.command(built("stock/usr/bin/ganesha.nfsd"));
    ganesha.env("LD_LIBRARY_PATH", std::env::join_paths(libraries).unwrap()).arg("-F");
    for (flag, name) in [("-f", "ganesha.conf"), ("-p", "ganesha.pid"), ("-L", "ganesha.log")] {
        ganesha.arg(flag).arg(dir.join(name));
    }
    let ganesha = Running(ganesha.spawn().unwrap());
    await_port(&bed.server, 2050);
    bed.ordinary(2 * LEN, || round_trips(&bed, "nfs://10.77.0.1:2050/vol0"));
    ganesha.signal(rustix::process::Signal::KILL);
    drop(ganesha);
    bed.finish();
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Lost,
    Late,
    Swapped,
    Cut,
    /// The connection ends as the server probes it for a back channel.
    CutAtProbe,
    NoBackChannel,
}

/// Relays one connection, and does harm to the second and third of its callbacks. Returns how many there were.
fn relay(mut client: TcpStream, mut server: TcpStream, fault: Fault) -> usize {
    let mut requests = client.try_clone().unwrap();
    let mut onward = server.try_clone().unwrap();
    std::thread::spawn(move || {
        (std::io::copy(&mut requests, &mut onward), onward.shutdown(Shutdown::Both))
    });
    let mut callbacks = 0;
    let mut held = Vec::new();
    let mut mark = [0; 4];
    while server.read_exact(&mut mark).is_ok() {
        let mut record = mark.to_vec();
        drop((&server).take((u32::from_be_bytes(mark) << 1 >> 1).into()).read_to_end(&mut record));
        let is_call = record.get(8..12) == Some(&[0; 4]);
        let is_callback = is_call && record[24..28] != [0; 4];
        callbacks += usize::from(is_callback);
        match (fault, is_callback.then_some(callbacks)) {
            (Fault::NoBackChannel, _) if is_call => record[19] ^= 1,
            (Fault::CutAtProbe, _) if is_call => break,
            (Fault::Lost, Some(2 | 3)) => record.clear(),
            (Fault::Late, Some(2)) => std::thread::sleep(Duration::from_millis(700)),
            (Fault::Swapped, Some(2)) => held = std::mem::take(&mut record),
            (Fault::Swapped, Some(3)) => record.append(&mut held),
            (Fault::Cut, Some(3)) => break,
            _ => {}
        }
        drop(client.write_all(&record));
    }
    drop(client.shutdown(Shutdown::Both));
    callbacks
}

#[test]
fn the_client_rides_out_callbacks_that_are_lost_late_swapped_or_cut_off() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let listener = bed.client.enter(|| TcpListener::bind("127.0.0.1:2049")).unwrap().unwrap();
    let relay_next = |fault| {
        let client = listener.accept().unwrap().0;
        relay(
            client,
            bed.client.enter(|| TcpStream::connect(bed.nfs_addresses()[0])).unwrap().unwrap(),
            fault,
        )
    };
    for fault in [
        Fault::Lost,
        Fault::Late,
        Fault::Swapped,
        Fault::Cut,
        Fault::CutAtProbe,
        Fault::NoBackChannel,
    ] {
        for arguments in [
            &["get", "nfs://127.0.0.1/vol0/file", "copy"],
            &["put", "copy", "nfs://127.0.0.1/vol0/copy"],
        ] {
            let mut running = Running(
                nfs(&bed, arguments)
                    .args(["--async", "--timeout=200ms", "--depth=4"])
                    .spawn()
                    .unwrap(),
            );
            let callbacks = relay_next(fault)
                + if matches!(fault, Fault::Cut | Fault::CutAtProbe) {
                    relay_next(Fault::Swapped)
                } else {
                    0
                };
            assert_eq!(running.wait(), Some(0), "{fault:?}");
            let least = 13 + usize::from(matches!(fault, Fault::Lost | Fault::Cut));
            assert!(
                if fault == Fault::NoBackChannel { callbacks == 0 } else { callbacks >= least },
                "{fault:?}: {callbacks}"
            );
        }
        assert!(fs::read(bed.path("copy")).unwrap() == pattern.bytes(0..LEN), "{fault:?}");
        fs::remove_file(bed.path("copy")).unwrap();
    }
    bed.finish();
}

#[test]
fn transfers_outlast_the_server_and_an_interrupted_one_leaves_the_old_file() {
    let bed = Bed::with(|options| options.server_config = "nfs.lease = '1s'".into());
    let pattern = bed.put("file", 1, 4 * LEN);
    let url = format!("{URL}/copy");
    let drafts = || {
        fs::read_dir(&bed.volumes[0])
            .unwrap()
            .flatten()
            .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b".spiral-"))
    };
    let begin_put = || {
        let mut put = Running(
            nfs(&bed, &["put", "--async", "-", &url]).stdin(Stdio::piped()).spawn().unwrap(),
        );
        put.0.stdin.as_ref().unwrap().write_all(&pattern.bytes(0..4 * MIB)).unwrap();
        eventually("the first writes", || {
            drafts().any(|draft| draft.metadata().unwrap().len() == 4 * MIB)
        });
        (put.0.stdin.take().unwrap(), put)
    };
    let mut cat = Running(
        nfs(&bed, &["cat", "--async", &format!("{URL}/file")])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    assert_eq!(pattern.verify(0, cat.0.stdout.as_mut().unwrap().take(MIB)), Ok(MIB));
    let (mut input, mut put) = begin_put();
    bed.kill(Role::Serve);
    // As a power cut might.
    drafts().for_each(|draft| fs::write(draft.path(), "").unwrap());
    bed.resume(Role::Serve).unwrap();
    input.write_all(&pattern.bytes(4 * MIB..LEN)).unwrap();
    drop(input);
    assert_eq!(pattern.verify(MIB, cat.0.stdout.take().unwrap()), Ok(4 * LEN - MIB));
    assert_eq!([cat.wait(), put.wait()], [Some(0); 2]);

    let (_input, put) = begin_put();
    assert_eq!((put.stop(), drafts().count()), (Some(1), 0));
    assert!(fs::read(bed.path("copy")).unwrap() == pattern.bytes(0..LEN));
    bed.finish();
}

#[test]
fn whole_directories_are_made_uploaded_downloaded_and_removed() {
    let bed = Bed::new();
    let local = |name: &str| bed.dir.path().join(name);
    let nfs = |words: &str| {
        let mut command = bed.client.command(SPIRAL);
        command
            .arg("nfs")
            .args(words.replace('@', "nfs://10.77.0.1/vol0/").split(' '))
            .current_dir(&bed.dir);
        command
    };
    for name in ["tree/deep/empty", "back"] {
        std::fs::create_dir_all(local(name)).unwrap();
    }
    for name in ["note", "tree/a", "tree/deep/b"] {
        std::fs::write(local(name), name).unwrap();
    }
    fails_with(&mut nfs("mkdir @x/y"), "no such file");
    for words in [
        "mkdir -p @x/y @x",
        "mkdir @x/z",
        "put -r tree note @x/y",
        "get -r @x/y/tree @x/y/note back",
    ] {
        succeeds(&mut nfs(words));
    }
    for name in ["tree", "note"] {
        succeeds(
            std::process::Command::new("diff")
                .arg("-r")
                .args([local(name), local("back").join(name)]),
        );
    }
    for (words, refusal) in [
        ("mkdir @x", "exists already"),
        ("put tree @x", "add -r"),
        ("get @x back", "add -r"),
        ("put note tree/a @x/y/note", "not a directory"),
        ("get @x/y/note @x/y/tree/a note", "not a directory"),
        ("rm @x", "not empty"),
    ] {
        fails_with(&mut nfs(words), refusal);
    }
    // A link is removed, and not followed.
    bed.put("kept", 1, 1);
    std::os::unix::fs::symlink("..", bed.path("x/up")).unwrap();
    succeeds(&mut nfs("rm @x/z @x/y/note"));
    succeeds(&mut nfs("rm -r @x"));
    assert!(!bed.path("x").exists() && bed.path("kept").exists());
    bed.finish();
}
