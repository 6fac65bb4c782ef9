//! The Linux kernel's client and the tools of nfs-utils, in a guest.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use spiral_lab::Role;

use super::locks::{restart, with_lease};
use super::model::{self, Access, NOISE, NOISE_LEN};
use crate::support::*;

/// Where this machine has a program, which a guest can take along.
pub fn program(name: &str) -> PathBuf {
    succeeds(Command::new("sh").args(["-c", "command -v \"$0\"", name])).trim().into()
}

/// A guest with the first volume on /mnt.
fn mounted(bed: &Bed, options: &str, files: &[&Path]) -> Guest {
    let noise = bed.dir.path().join("noise");
    NOISE.create(&noise, NOISE_LEN).unwrap();
    let guest = Guest::boot(bed, 3, &[&[noise.as_path()], files].concat());
    guest.run(&format!("mount.nfs {}:/vol0 /mnt {options}", bed.server.addr));
    guest
}

/// Each step opens the file anew, which is when an NFS client looks for changes.
impl Access for &Guest {
    fn write(&mut self, offset: u64, Range { start, end }: Range<u64>) {
        let len = end - start;
        let flags = "iflag=skip_bytes,count_bytes oflag=seek_bytes conv=notrunc status=none";
        self.run(&format!(
            "dd if=/files/noise of=/mnt/model bs=1M skip={start} count={len} seek={offset} {flags}"
        ));
    }

    fn truncate(&mut self, size: u64) {
        self.run(&format!("truncate -s {size} /mnt/model"));
    }

    fn read(&mut self, offset: u64, count: u32) -> Vec<u8> {
        self.bytes(&format!("dd if=/mnt/model bs=1M skip={offset} count={count} iflag=skip_bytes,count_bytes status=none"))
    }
}

/// `make tree` asks for 5,000, which takes an emulated guest several minutes.
fn tree_files() -> u32 {
    std::env::var("SPIRAL_TREE_FILES").map_or(250, |count| count.parse().unwrap())
}

/// In five parts, so that the guest can work on them at once.
fn make_tree(bed: &Bed) -> PathBuf {
    let tree = bed.dir.path().join("tree");
    for number in 0..tree_files() {
        let directory = tree.join(format!("{}/dir {}", number % 5, number % 35));
        std::fs::create_dir_all(&directory).unwrap();
        let len = if number % 199 == 0 { 300_001 } else { number % 3000 };
        std::fs::write(
            directory.join(format!("filé {number}")),
            Pattern(number).bytes(0..len.into()),
        )
        .unwrap();
    }
    std::os::unix::fs::symlink("filé 0", tree.join("0/dir 0/symbolic")).unwrap();
    std::fs::hard_link(tree.join("0/dir 0/filé 0"), tree.join("0/hard")).unwrap();
    tree
}

fn unpack_compare_rename_and_remove(bed: &Bed, guest: &Guest, tree: &Path) {
    let each = |script: &str| {
        guest.run(&format!("for n in 0 1 2 3 4; do ({script}) & all=\"$all $!\"; done; for job in $all; do wait $job; done"))
    };
    // Owners, modes and times are set in one part only, since each takes a journal commit.
    each(
        "mkdir -p /mnt/tree; [ $n = 0 ] || quick='-om --no-same-permissions'; tar -xf /files/$n.tar $quick -C /mnt/tree",
    );
    succeeds(Command::new("diff").args(["-r", "--no-dereference"]).args([tree, &bed.path("tree")]));
    let modified = |tree: &Path| {
        std::os::unix::fs::MetadataExt::mtime(&tree.join("0/hard").metadata().unwrap())
    };
    assert_eq!(modified(&bed.path("tree")), modified(tree));

    guest.run("echo 3 > /proc/sys/vm/drop_caches; mv /mnt/tree /mnt/moved");
    each(
        "cd /mnt/moved; md5sum -sc /files/$n.md5; [ $(find $n -type f | wc -l) = $(wc -l < /files/$n.md5) ]",
    );
    each("cd /mnt/moved/$n; mkdir all; mv \"dir $n\"/* all");
    let in_all = (0..5)
        .map(|part| std::fs::read_dir(bed.path(&format!("moved/{part}/all"))).unwrap().count());
    assert_eq!(
        in_all.sum::<usize>(),
        1 + (0..tree_files()).filter(|number| number % 35 < 5).count()
    );
    each("rm -r /mnt/moved/$n");
    guest.run("rmdir /mnt/moved");
    assert!(!bed.path("moved").exists());
}

/// A writer and a reader keep their files open while the server is killed under them.
fn carry_on_across_kills(bed: &Bed, guest: &Guest) {
    const ROUNDS: u64 = 12;
    let work = format!(
        "exec 3>/mnt/log 4</mnt/kept; for n in $(seq {ROUNDS}); do cat /files/noise >&3; [ $((n % 3)) != 0 ] || sync /mnt/log
         dd bs=1M count=2 iflag=fullblock status=none <&4 | cmp - /files/noise; mkdir -p /mnt/round-$n; done; exec 3>&-"
    );
    let all = NOISE.bytes(0..NOISE_LEN).repeat(ROUNDS.try_into().unwrap());
    std::fs::write(bed.path("kept"), &all).unwrap();
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| guest.run(&work));
        for round in [2, 7] {
            eventually("the guest's progress", || {
                bed.path(&format!("round-{round}")).exists() || worker.is_finished()
            });
            bed.kill(Role::Serve);
            assert!(!worker.is_finished(), "{:?}", worker.join());
            bed.resume(Role::Serve).unwrap();
        }
    });
    assert!(std::fs::read(bed.path("log")).unwrap() == all);
}

fn read_what_another_client_replaces(bed: &Bed, guest: &Guest) {
    let pattern = bed.put("shard", 2, 8 * MIB);
    guest.run(
        "mkdir /other; mount.nfs 10.77.0.1:/vol0 /other -o vers=3,nolock; echo new > /other/.shard",
    );
    let work = "exec 5</mnt/shard; mv /other/.shard /other/shard; cat <&5 > /tmp/shard";
    bed.third_party(8 * MIB, 20, || guest.run(work));
    assert!(
        guest.bytes("umount /other; cat /tmp/shard; rm /tmp/shard") == pattern.bytes(0..8 * MIB)
    );
}

fn linux_works(options: &str, version: &str) {
    // Version 4.0 waits out a whole grace period after each kill.
    let bed = with_lease(3);
    let tree = make_tree(&bed);
    let pack = "for n in 0 1 2 3 4; do tar -cf ../$n.tar $n; find $n -type f -exec md5sum {} + > ../$n.md5; done";
    succeeds(Command::new("sh").args(["-ec", pack]).current_dir(&tree));
    let packed: Vec<_> = (0..5)
        .flat_map(|part| ["tar", "md5"].map(|kind| bed.dir.path().join(format!("{part}.{kind}"))))
        .collect();
    let guest = mounted(&bed, options, &packed.iter().map(PathBuf::as_path).collect::<Vec<_>>());
    assert!(
        guest.run("grep /mnt /proc/mounts").contains(&format!(",vers={version},rsize=1048576,"))
    );

    let pattern = bed.put("big", 1, 32 * MIB);
    bed.third_party(32 * MIB, 50, || guest.run("dd if=/mnt/big of=/tmp/big bs=1M iflag=direct"));
    assert!(guest.bytes("cat /tmp/big; rm /tmp/big") == pattern.bytes(0..32 * MIB));
    if version != "3" {
        read_what_another_client_replaces(&bed, &guest);
    }
    model::check(&bed, &mut &guest, 1, 80, 1 << 19);
    unpack_compare_rename_and_remove(&bed, &guest, &tree);
    carry_on_across_kills(&bed, &guest);
    guest.run("umount /mnt");
    drop(guest);
    bed.finish();
}

#[test]
fn linux_works_on_a_tree_matches_the_model_and_outlives_the_server_over_v3() {
    linux_works("-o vers=3,nolock", "3");
}

#[test]
fn linux_works_on_a_tree_matches_the_model_and_outlives_the_server_over_v4_0() {
    linux_works("-o vers=4.0", "4.0");
}

#[test]
fn linux_works_on_a_tree_matches_the_model_and_outlives_the_server_with_no_version_given() {
    linux_works("", "4.2");
}

/// To the server, a host that mounts with two versions is two clients. Each holds one lock that the other wants.
fn contend_for_locks_across_a_kill(old: &str, new: &str) -> (Bed, Guest) {
    let bed = with_lease(8);
    let guest = mounted(&bed, &format!("-o vers={new}"), &[&program("flock")]);
    model::check(&bed, &mut &guest, 2, 60, 1 << 19);
    guest.run("rpcbind; rpc.statd --no-notify; mkfifo /tmp/a /tmp/b; touch /mnt/a /mnt/b");
    guest.run(&format!("mkdir /old; mount.nfs 10.77.0.1:/vol0 /old -o vers={old}"));
    // A write under a lock that was lost fails.
    let in_background = |path: &str, script: &str| {
        guest.run(&format!("(exec 5>>{path}; /files/flock 5; {script}) >/dev/null 2>&1 &"));
    };
    let says = |name, words: &str| {
        eventually(words, || std::fs::read_to_string(bed.path(name)).unwrap() == words)
    };
    for (mount, name) in [("/mnt", "a"), ("/old", "b")] {
        in_background(
            &format!("{mount}/{name}"),
            &format!("echo held >&5; sync; cat /tmp/{name}; echo kept >&5"),
        );
        says(name, "held\n");
    }
    let try_both = || {
        guest.run("for path in /old/a /mnt/b; do /files/flock -n -E 9 5 5>>$path || echo $?; done")
    };
    assert_eq!(try_both(), "9\n9\n");
    restart(&bed);
    assert_eq!(try_both(), "9\n9\n");
    for (mount, name) in [("/old", "a"), ("/mnt", "b")] {
        in_background(&format!("{mount}/{name}"), "echo next >&5");
        guest.run(&format!("sleep 1; echo > /tmp/{name}"));
        says(name, "held\nkept\nnext\n");
    }
    (bed, guest)
}

#[test]
fn two_linux_clients_of_v4_contend_for_locks_and_keep_them_across_a_kill() {
    let (bed, guest) = contend_for_locks_across_a_kill("4.0", "4.1");
    drop(guest);
    bed.finish();
}

#[test]
fn linux_clients_of_v3_and_v4_contend_for_locks_and_recover_from_a_restart_of_either_side() {
    let (bed, guest) = contend_for_locks_across_a_kill("3", "4.2");
    assert!(!bed.log(Role::Serve).contains("cannot tell"), "a waiting client is called back");
    guest.run("(exec 5>>/old/a; /files/flock 5; touch /tmp/held; cat /tmp/a) >/dev/null 2>&1 &");
    let is_free = || guest.run("/files/flock -n /mnt/a echo free || true") == "free\n";
    guest.run("until [ -e /tmp/held ]; do sleep 0.1; done");
    assert!(!is_free());
    // A host runs this when it has booted.
    guest.run("sm-notify -f");
    eventually("the end of the lock", is_free);
    drop(guest);
    bed.finish();
}

#[test]
fn showmount_and_mount_find_the_server_through_its_portmapper_or_rpcbind() {
    let bed = Bed::with(|options| options.server_config = "nfs.udp = false".into());
    bed.put("file", 1, 1);
    let guest = mounted(&bed, "-o vers=3,nolock", &[Path::new(SPIRAL)]);
    assert_eq!(
        guest.run("showmount -e --no-headers 10.77.0.1; showmount -a --no-headers 10.77.0.1"),
        "/vol0 0.0.0.0/0,::/0\n10.77.0.3:/vol0\n"
    );
    assert_eq!(guest.run("ls /mnt; umount /mnt"), "file\nlost+found\n");
    assert_eq!(
        guest.run("mount.nfs 10.77.0.1:/ /mnt; ls /mnt /mnt/vol0; umount /mnt/vol0 /mnt"),
        "/mnt:\nvol0\n\n/mnt/vol0:\nfile\nlost+found\n"
    );
    guest.run("mount.nfs 10.77.0.1:/ /mnt; ls /mnt");
    let config = std::fs::read_to_string(bed.server_config()).unwrap();
    std::fs::write(bed.server_config(), config.replace("path = \"/vol0\"", "path = \"/renamed\""))
        .unwrap();
    bed.signal(Role::Serve, Signal::HUP);
    eventually("the new listing", || guest.run("ls /mnt") == "renamed\n");
    guest.run("umount /mnt");
    let programs = guest.run("rpcinfo -p 10.77.0.1; rpcinfo 10.77.0.1");
    assert!(
        programs.contains("100005    3   tcp   2049")
            && programs.contains("0.0.0.0.8.1")
            && programs.contains("100021    4   udp   2049")
            && !programs.contains("100003    3   udp"),
        "{programs}"
    );

    let with_rpcbind = "
        rpcbind; mkdir /srv; mount -t tmpfs none /srv; echo hello > /srv/file
        mkdir /srv/point; mount -t tmpfs none /srv/point
        /files/spiral serve --nfs 10.77.0.3 --nfs-listen 0.0.0.0:3049 /srv=/srv 2>/tmp/log &
        until grep -qs nfs:// /tmp/log; do kill -0 $!; sleep 0.1; done
        mount.nfs 10.77.0.3:/srv /mnt -o vers=3,nolock; cat /mnt/file; touch /mnt/new || true; umount /mnt
        for version in 3 4.2; do
            mount.nfs 10.77.0.3:/srv /mnt -o vers=$version,nolock,port=3049; ls -l /mnt | wc -l; umount /mnt
        done
        rpcinfo -p | grep -c '100005.*3049'; kill $!; wait $!; rpcinfo -p | grep -c 3049 || true";
    assert_eq!(
        guest.run(with_rpcbind),
        "hello\ntouch: /mnt/new: Read-only file system\n3\n3\n1\n0\n"
    );
    drop(guest);
    bed.finish();
}
