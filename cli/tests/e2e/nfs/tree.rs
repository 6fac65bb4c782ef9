//! One tree over many exports: inner exports, mount points, reloads, and the paths that MOUNT takes.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, symlink};

use rustix::process::Signal;
use spiral_lab::Role;

use super::guards::with_exports;
use super::rpc::Rpc;
use super::rules::serve_apart;
use super::v3::{NFS3ERR_ROFS, at};
use super::v4::*;
use crate::support::*;
use crate::xdr;

const CHANGE: u32 = 3;
const WRITABLE: &str = "writable = true\nsquash = 'none'";

fn export(path: &str, dir: &str, keys: &str) -> String {
    format!(
        "[[export]]\npath = '{path}'\ndir = '{dir}'\n[[export.nfs]]\nclients = ['10.77.0.2']\nprivileged_port = false\n{keys}\n"
    )
}

#[test]
fn listings_and_lookups_of_both_versions_cross_into_an_inner_export_at_any_depth() {
    // The first hides a directory, the second lies below one, and the third below none.
    let inner = ["/data/scratch", "/data/real/scratch", "/data/no/such/scratch"];
    let exports = inner.map(|path| export(path, "DIR/b", WRITABLE)).concat();
    let bed = with_exports(&(export("/data", "DIR/a", "") + &exports));
    for name in ["a/scratch", "a/real"] {
        fs::create_dir(bed.path(name)).unwrap();
    }
    let mut client = Client4::new(&bed, 1, "walker");
    let mut rpc = Rpc::tcp(&bed);
    for (number, path) in inner.into_iter().enumerate() {
        let mut directory = client.find("/data").unwrap();
        let mut directory3 = rpc.mount("/data").unwrap();
        for name in path.split('/').skip(2) {
            assert_eq!(client.create(&directory, "new", WRITE, NO_ATTRIBUTES), Err(ROFS));
            assert_eq!(rpc.create(&directory3, "new"), Err(NFS3ERR_ROFS));
            let listed = client.list(&directory).remove(name).unwrap();
            let mut back = client.on(&listed, &[xdr![16], xdr![10]]).unwrap();
            assert_eq!(back.of(16).of(10).bytes(), directory);
            directory = listed;

            let mut entries = rpc.readdirplus(&directory3).unwrap();
            entries.retain(|entry| entry.name.as_ref() == name.as_bytes());
            directory3 = rpc.lookup(&directory3, name).unwrap();
            let handles: Vec<_> =
                entries.into_iter().map(|entry| entry.name_handle.unwrap()).collect();
            assert_eq!(handles, [directory3.clone()]);
        }
        assert_eq!(
            (client.find(path), rpc.mount(path)),
            (Ok(directory.clone()), Ok(directory3.clone()))
        );
        client.create(&directory, &format!("{number}.4"), WRITE, NO_ATTRIBUTES).unwrap();
        rpc.create(&directory3, &format!("{number}.3")).unwrap();
    }
    let count = |name| fs::read_dir(bed.path(name)).unwrap().count();
    assert_eq!([count("b"), count("a"), count("a/scratch"), count("a/real")], [6, 2, 0, 0]);
    drop((client, rpc));
    bed.finish();
}

#[test]
fn clients_see_exports_come_and_go_and_cannot_change_the_ways_to_them() {
    let bed = with_exports(&export("/data", "DIR/a", WRITABLE));
    fs::write(bed.path("a/file"), "").unwrap();
    let mut client = Client4::new(&bed, 1, "watcher");
    let directories = ["/", "/data"].map(|path| client.find(path).unwrap());
    let mut look = || {
        directories.clone().map(|directory| {
            let names: Vec<_> = client.list(&directory).into_keys().collect();
            (names.join(" "), client.attribute(&directory, CHANGE).unwrap())
        })
    };
    let mut seen = look();
    let mut reload = |config: &str, names: [&str; 2]| {
        fs::write(bed.server_config(), config).unwrap();
        bed.signal(Role::Serve, Signal::HUP);
        eventually("the new listings", || look().map(|(names, _)| names) == names);
        let before = std::mem::replace(&mut seen, look());
        assert!(before[0].1 != seen[0].1 && before[1].1 != seen[1].1, "{before:?} {seen:?}");
    };
    let config = fs::read_to_string(bed.server_config()).unwrap();
    let dir = bed.path("b").display().to_string();
    let added = export("/added", &dir, "") + &export("/data/inner", &dir, "");
    reload(&config.replace("[nfs]", &(added + "[nfs]")), ["added data", "file inner"]);

    let mut rpc = Rpc::tcp(&bed);
    let data = rpc.mount("/data").unwrap();
    let changes = [
        rpc.mkdir(&data, "inner").is_ok(),
        rpc.create(&data, "inner").is_ok(),
        rpc.rmdir(&data, "inner").is_ok(),
        rpc.rename(at(&data, "file"), at(&data, "inner")).is_ok(),
        rpc.rename(at(&data, "inner"), at(&data, "moved")).is_ok(),
    ];
    assert_eq!(changes, [false; 5]);
    reload(&config, ["data", "file"]);
    drop((client, rpc));
    bed.finish();
}

#[test]
fn libnfs_lists_a_directory_that_has_a_mount_point() {
    let bed = Bed::new();
    let prepare = "mkdir data/inner; touch data/file; mount -t tmpfs none data/inner; touch data/inner/secret";
    let server = serve_apart(&bed, prepare, &export("/data", "DIR/data", ""));
    for version in [3, 4] {
        let list = |path| {
            let url = format!("nfs://{}{path}?version={version}", bed.nodes[0].addr);
            String::from_utf8(bed.client.command("nfs-ls").arg(url).output().unwrap().stdout)
                .unwrap()
        };
        let listing = list("/data");
        assert!(listing.contains(" file\n") && listing.contains(" inner\n"), "{listing}");
        assert!(!list("/data/inner").contains("secret"));
    }
    assert_eq!(server.stop(), Some(0));
    bed.finish();
}

#[test]
fn mount_follows_links_inside_the_export_and_passes_what_squashed_root_cannot_search() {
    let bed = with_exports(&export("/sets", "DIR/a", ""));
    fs::create_dir_all(bed.path("a/team/corpus")).unwrap();
    chown(bed.path("a/team"), Some(1000), Some(1000)).unwrap();
    fs::set_permissions(bed.path("a/team"), Permissions::from_mode(0o750)).unwrap();
    let absolute = bed.path("a/team/corpus");
    let links = [
        ("latest", "team/corpus"),
        ("team/up", "../latest"),
        ("absolute", absolute.to_str().unwrap()),
        ("out", "../b"),
        ("loop", "loop"),
    ];
    for (name, target) in links {
        symlink(target, bed.path(&format!("a/{name}"))).unwrap();
    }
    let mut rpc = Rpc::tcp(&bed);
    let corpus = rpc.mount("/sets/team/corpus").unwrap();
    for path in ["/sets/latest", "/sets/team/up", "/sets/absolute"] {
        assert_eq!(rpc.mount(path), Ok(corpus.clone()), "{path}");
    }
    assert!(rpc.mount("/sets/out") == Err(ACCESS) && rpc.mount("/sets/loop").is_err());
    let team = rpc.mount("/sets/team").unwrap();
    assert!(rpc.lookup(&team, "corpus").is_err(), "a mount gives no right to search");
    drop(rpc);
    bed.finish();
}

#[test]
fn a_read_only_export_opens_what_exists_even_if_asked_to_create_it() {
    let bed = with_exports(&export("/sets", "DIR/a", ""));
    fs::write(bed.path("a/lock"), "kept").unwrap();
    let mut client = Client4::new(&bed, 1, "locker");
    let sets = client.find("/sets").unwrap();
    let truncation = xdr![1, 1 << 4, 8, 0u64];
    let opens = [
        client.create(&sets, "lock", READ, NO_ATTRIBUTES),
        client.create(&sets, "lock", WRITE, NO_ATTRIBUTES),
        client.create(&sets, "lock", READ, &truncation),
        client.create(&sets, "new", READ, NO_ATTRIBUTES),
    ];
    assert_eq!(opens, [Ok(()), Err(ROFS), Err(ROFS), Err(ROFS)]);
    assert_eq!(fs::read(bed.path("a/lock")).unwrap(), b"kept");
    drop(client);
    bed.finish();
}
