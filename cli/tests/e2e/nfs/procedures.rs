//! What NFSv3's procedures do, how long handles and cookies last, and what is on the disk when.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::process::Command;

use nfs3_types::xdr_codec::Opaque;
use socket2::Type;
use spiral_lab::Role;

use super::rpc::{NFS, Rpc, packed};
use super::v3::*;
use crate::support::*;

#[test]
fn each_procedure_does_its_work_and_names_each_failure() {
    let bed = Bed::new();
    let mut rpc = Rpc::tcp(&bed);
    let root = rpc.mount("/vol0").unwrap();
    let local = |name| bed.path(name).symlink_metadata().unwrap();

    let dir = rpc.mkdir(&root, "dir").unwrap();
    let file = rpc.create_as(&dir, "file", createhow3::UNCHECKED(mode(0o4666))).unwrap();
    assert_eq!([local("dir").mode(), local("dir/file").mode()], [0o40777, 0o104666]);
    rpc.write(&file, 3, b"abc", stable_how::DATA_SYNC).unwrap();
    assert_eq!(fs::read(bed.path("dir/file")).unwrap(), b"\0\0\0abc");
    assert_eq!(rpc.create(&dir, "file"), Err(NFS3ERR_EXIST));
    assert_eq!(rpc.create_as(&dir, "file", createhow3::UNCHECKED(size(4))), Ok(file.clone()));
    assert_eq!(rpc.create_as(&root, "dir", createhow3::UNCHECKED(size(0))), Err(NFS3ERR_EXIST));
    let mut exclusive =
        |byte| rpc.create_as(&dir, "once", createhow3::EXCLUSIVE(createverf3([byte; 8])));
    assert_eq!(
        (exclusive(0xF1).unwrap(), exclusive(2)),
        (exclusive(0xF1).unwrap(), Err(NFS3ERR_EXIST))
    );

    let time = nfstime3 { seconds: 1_000_000_000, nseconds: 5 };
    let changes = sattr3 {
        uid: Nfs3Option::Some(7),
        gid: Nfs3Option::Some(8),
        mtime: set_mtime::SET_TO_CLIENT_TIME(time),
        ..mode(0o4640)
    };
    let set = rpc.setattr(&file, changes).unwrap();
    assert_eq!(
        (set.uid, set.gid, set.mode, set.size, set.mtime, set.fileid),
        (7, 8, 0o4640, 4, time, local("dir/file").ino())
    );
    for (ctime, status) in [(time, Err(NFS3ERR_NOT_SYNC)), (set.ctime, Ok(4))] {
        let guarded: SETATTR3res = rpc.nfs(
            2,
            &SETATTR3args {
                object: file.clone(),
                new_attributes: size(2),
                guard: Nfs3Option::Some(ctime),
            },
        );
        assert_eq!(outcome(guarded).map(|set| set.obj_wcc.before.unwrap().size), status);
    }
    assert_eq!(rpc.setattr(&dir, size(0)).err(), Some(NFS3ERR_ISDIR));
    assert_eq!(rpc.write(&file, u64::MAX, b"x", stable_how::UNSTABLE), Err(NFS3ERR_FBIG));

    let symlink =
        symlinkdata3 { symlink_attributes: mode(0o777), symlink_data: b"/etc/passwd"[..].into() };
    let link = rpc
        .nfs::<SYMLINK3res>(10, &SYMLINK3args { where_: at(&dir, "link"), symlink })
        .unwrap()
        .obj
        .unwrap();
    assert_eq!(rpc.nfs::<READLINK3res<'_>>(5, &link).unwrap().data.as_ref(), b"/etc/passwd");
    assert_eq!(outcome(rpc.nfs::<READLINK3res<'_>>(5, &file)).err(), Some(NFS3ERR_INVAL));
    let fifo = rpc.mknod(&dir, "fifo", mknoddata3::NF3FIFO(mode(0o600))).unwrap();
    let device =
        devicedata3 { dev_attributes: mode(0o600), spec: specdata3 { specdata1: 1, specdata2: 3 } };
    let null = rpc.mknod(&dir, "null", mknoddata3::NF3CHR(device)).unwrap();
    assert!(local("dir/fifo").file_type().is_fifo() && local("dir/null").rdev() == 0x103);
    assert_eq!(rpc.setattr(&fifo, mode(0o640)).unwrap().mode, 0o640);
    for (object, status) in [
        (&link, NFS3ERR_INVAL),
        (&fifo, NFS3ERR_INVAL),
        (&null, NFS3ERR_INVAL),
        (&dir, NFS3ERR_ISDIR),
    ] {
        assert_eq!(
            (rpc.read(object, 0, 1).err(), rpc.write(object, 0, b"x", stable_how::UNSTABLE).err()),
            (Some(status), Some(status))
        );
    }
    let regular = [packed(&at(&dir, "regular")), packed(&1u32)].concat();
    assert_eq!(
        outcome(rpc.exchange([NFS, 3, 11], &regular).decode::<MKNOD3res>()).err(),
        Some(NFS3ERR_BADTYPE)
    );

    assert_eq!(
        (rpc.link(&file, at(&root, "twin")), rpc.link(&file, at(&root, "twin"))),
        (Ok(2), Err(NFS3ERR_EXIST))
    );
    assert_eq!(rpc.rename(at(&root, "twin"), at(&dir, "once")), Ok(()));
    assert_eq!(rpc.rename(at(&root, "dir"), at(&dir, "below")), Err(NFS3ERR_INVAL));
    assert_eq!(
        [rpc.rmdir(&root, "dir"), rpc.remove(&root, "dir"), rpc.rmdir(&dir, "file")],
        [NFS3ERR_NOTEMPTY, NFS3ERR_ISDIR, NFS3ERR_NOTDIR].map(Err)
    );
    assert_eq!(
        [rpc.lookup(&dir, "none"), rpc.lookup(&file, "a"), rpc.lookup(&dir, &"x".repeat(256))],
        [NFS3ERR_NOENT, NFS3ERR_NOTDIR, NFS3ERR_NAMETOOLONG].map(Err)
    );
    assert_eq!(
        [rpc.lookup(&dir, "once"), rpc.lookup(&dir, "."), rpc.lookup(&dir, "..")],
        [&file, &dir, &root].map(|handle| Ok(handle.clone()))
    );
    let entries = rpc.readdirplus(&dir).unwrap();
    assert_eq!(entries.len(), 7);
    for entry in entries {
        let handle = entry.name_handle.unwrap();
        assert_eq!(rpc.lookup(&dir, str::from_utf8(entry.name.as_ref()).unwrap()), Ok(handle));
        assert_eq!(entry.name_attributes.unwrap().fileid, entry.fileid);
    }

    let usage = rpc.nfs::<FSSTAT3res>(18, &dir).unwrap();
    let own = rustix::fs::statvfs(&bed.volumes[0]).unwrap();
    assert_eq!((usage.tbytes, usage.tfiles), (own.f_blocks * own.f_frsize, own.f_files));
    assert_eq!(rpc.nfs::<FSINFO3res>(19, &root).unwrap().wtmax, 1 << 20);
    assert_eq!(rpc.nfs::<PATHCONF3res>(20, &root).unwrap().name_max, 255);
    drop(rpc);
    bed.finish();
}

#[test]
fn handles_survive_renames_and_restarts_and_the_verifier_changes_when_writes_may_be_lost() {
    let bed = Bed::new();
    let mut rpc = Rpc::tcp(&bed);
    let root = rpc.mount("/vol0").unwrap();
    let [file, removed] = ["file", "removed"].map(|name| rpc.create(&root, name).unwrap());
    let first = rpc.write(&file, 0, b"one", stable_how::UNSTABLE).unwrap();
    assert_eq!(rpc.commit(&file), Ok(first));
    fs::rename(bed.path("file"), bed.path("lost+found/moved")).unwrap();
    rpc.remove(&root, "removed").unwrap();
    // This one takes the inode's number.
    rpc.create(&root, "successor").unwrap();

    bed.kill(Role::Serve);
    bed.resume(Role::Serve).unwrap();
    let mut rpc = Rpc::tcp(&bed);
    assert_eq!(rpc.getattr(&removed).err(), Some(NFS3ERR_STALE));
    let second = rpc.write(&file, 3, b"two", stable_how::UNSTABLE).unwrap();
    assert!(second != first && rpc.commit(&file) == Ok(second));

    assert_eq!(rpc.write(&file, 6, b"lost", stable_how::UNSTABLE), Ok(second));
    bed.kill(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    assert!(![first, second].contains(&rpc.commit(&file).unwrap()));
    assert_eq!(rpc.read(&file, 0, 6).unwrap().0, b"onetwo");

    bed.stop(Role::Attach(0));
    assert_eq!(
        [rpc.getattr(&file).err(), rpc.create(&root, "late").err()],
        [Some(NFS3ERR_JUKEBOX); 2]
    );
    bed.resume(Role::Attach(0)).unwrap();
    rpc.xid -= 1;
    assert!(rpc.create(&root, "late").is_ok());
    drop(rpc);
    bed.finish();
}

#[test]
fn what_is_acknowledged_as_stable_is_on_the_nodes_disk() {
    let bed = Bed::with(|options| {
        options.disk_size = spiral_config::Size(64 * MIB);
        options.volume_config = "options = 'commit=600'".into();
    });
    // What a server that lost its power now would find.
    let on_disk = |question: &str| {
        let copy = bed.dir.path().join("copy.img");
        succeeds(Command::new("cp").arg(bed.image(0)).arg(&copy));
        succeeds(Command::new("e2fsck").args(["-y", "-E", "journal_only"]).arg(&copy));
        succeeds(Command::new("debugfs").args(["-R", question]).arg(&copy))
    };
    let mut rpc = Rpc::tcp(&bed);
    let root = rpc.mount("/vol0").unwrap();
    let file = rpc.create(&root, "file").unwrap();
    assert!(on_disk("ls").contains("file"));
    rpc.write(&file, 0, b"a", stable_how::UNSTABLE).unwrap();
    assert_eq!(on_disk("cat file"), "");
    rpc.commit(&file).unwrap();
    assert_eq!(on_disk("cat file"), "a");
    for (offset, stable, contents) in
        [(1, stable_how::DATA_SYNC, "ab"), (2, stable_how::FILE_SYNC, "abb")]
    {
        rpc.write(&file, offset, b"b", stable).unwrap();
        assert_eq!(on_disk("cat file"), contents);
    }
    rpc.setattr(&file, mode(0o613)).unwrap();
    assert!(on_disk("stat file").contains("0613"));
    let fifo = rpc.mknod(&root, "fifo", mknoddata3::NF3FIFO(mode(0o600))).unwrap();
    rpc.setattr(&fifo, mode(0o613)).unwrap();
    assert!(on_disk("stat fifo").contains("0613"));
    rpc.link(&file, at(&root, "twin")).unwrap();
    assert_eq!(on_disk("cat twin"), "abb");
    rpc.rename(at(&root, "twin"), at(&root, "moved")).unwrap();
    assert_eq!(on_disk("cat moved"), "abb");
    rpc.remove(&root, "moved").unwrap();
    assert_eq!(on_disk("cat moved"), "");
    drop(rpc);
    bed.finish();
}

#[test]
fn cookies_stay_good_while_entries_come_and_go_on_ext4_and_xfs() {
    for file_system in [spiral_volume::FileSystem::Ext4, spiral_volume::FileSystem::Xfs] {
        let bed = Bed::with(|options| options.file_system = file_system);
        let make = |name: &str| drop(bed.open(&format!("dir/{name}")));
        // A small directory changes its form on the disk as it grows.
        for count in [12, 1500] {
            fs::create_dir(bed.path("dir")).unwrap();
            let kept: BTreeSet<String> =
                (0..count).map(|number| format!("kept-{number}")).collect();
            kept.iter().for_each(|name| make(name));
            let mut rpc = Rpc::tcp(&bed);
            let dir = rpc.find("dir");
            let mut seen = Vec::new();
            let mut cookie = 0;
            assert_eq!(
                (rpc.readdir(&dir, 0, 110).err(), rpc.readdir(&dir, 1 << 63, 4096).err()),
                (Some(NFS3ERR_TOOSMALL), Some(NFS3ERR_BAD_COOKIE))
            );
            for page in 0.. {
                let listed = rpc.readdir(&dir, cookie, 200 + count).unwrap();
                for entry in listed.entries.0 {
                    let name = String::from_utf8(entry.name.0.into_owned()).unwrap();
                    // The entry that the cookie came with goes too.
                    drop(fs::remove_file(bed.path(&format!("dir/{name}"))));
                    cookie = entry.cookie;
                    seen.push(name);
                }
                if listed.eof {
                    break;
                }
                (0..if page < 4 { 100 } else { 0 })
                    .for_each(|number| make(&format!("new-{page}-{number}")));
            }
            let distinct: BTreeSet<String> = seen.iter().cloned().collect();
            assert!(
                distinct.len() == seen.len() && distinct.is_superset(&kept),
                "{file_system:?} with {count}"
            );
            fs::remove_dir_all(bed.path("dir")).unwrap();
        }
        bed.finish();
    }
}

#[test]
fn a_call_that_is_sent_again_gets_its_first_reply() {
    let bed = Bed::new();
    for kind in [Type::STREAM, Type::DGRAM] {
        let connect = || {
            Rpc::connect(&bed.client, bed.nfs_addresses()[0], kind, |socket| {
                socket.set_linger(Some(std::time::Duration::ZERO)).unwrap();
                socket
                    .bind(
                        &std::net::SocketAddr::from((
                            bed.client.addr,
                            700 + u16::from(kind == Type::DGRAM),
                        ))
                        .into(),
                    )
                    .unwrap();
            })
        };
        let mut rpc = connect();
        let root = rpc.mount("/vol0").unwrap();
        let file = rpc.create(&root, "file").unwrap();
        let write = WRITE3args {
            file: file.clone(),
            offset: 0,
            count: 3,
            stable: stable_how::FILE_SYNC,
            data: Opaque::borrowed(b"old"),
        };
        let write = rpc.message([NFS, 3, 7], &packed(&write));
        rpc.send(&write);
        let written = rpc.receive().unwrap().results;
        rpc.write(&file, 0, b"new", stable_how::UNSTABLE).unwrap();
        rpc.send(&write);
        assert_eq!(
            (rpc.receive().unwrap().results, fs::read(bed.path("file")).unwrap()),
            (written, b"new".to_vec())
        );

        // The second copy arrives while the first is at work, and the third on a new connection.
        let remove = rpc.message([NFS, 3, 12], &packed(&at(&root, "file")));
        (0..2).for_each(|_| rpc.send(&remove));
        let replies = [0, 1].map(|_| rpc.receive().unwrap());
        drop(rpc);
        let mut rpc = connect();
        rpc.send(&remove);
        for reply in replies.into_iter().chain([rpc.receive().unwrap()]) {
            assert!(outcome(reply.decode::<REMOVE3res>()).is_ok());
        }
        assert_eq!(rpc.remove(&root, "file"), Err(NFS3ERR_NOENT));
    }
    bed.finish();
}
