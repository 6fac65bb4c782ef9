//! What an entity tag outlasts, and what it does not.

use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::*;

/// Longer than a tick of the clock for file times.
const TICK: Duration = Duration::from_millis(20);

fn tag(origin: &Origin, name: &str) -> String {
    let tag = field(&origin.get(&format!("/{name}"), "").0, "etag").to_owned();
    std::thread::sleep(TICK);
    tag
}

/// In place, and with the same size.
fn rewrite(origin: &Origin, name: &str, modified: SystemTime) {
    let file = File::options().write(true).open(origin.path(name)).unwrap();
    file.write_all_at(b"x", 5).and_then(|()| file.set_modified(modified)).unwrap();
}

#[test]
fn the_tag_outlasts_a_link_a_chmod_a_rename_and_a_restart_and_no_rewrite() {
    let origin = Origin::serving(PUB);
    let first = tag(&origin, "pub/ten.txt");
    let [old, new] = ["pub/ten.txt", "pub/new"].map(|name| origin.path(name));
    let changes: [&dyn Fn() -> std::io::Result<()>; 4] = [
        &|| fs::hard_link(&old, &new),
        &|| fs::remove_file(&new),
        &|| fs::set_permissions(&old, fs::Permissions::from_mode(0o444)),
        &|| fs::rename(&old, &new).and_then(|()| fs::rename(&new, &old)),
    ];
    for change in changes {
        change().unwrap();
        assert_eq!(tag(&origin, "pub/ten.txt"), first);
    }
    let origin = origin.start(PUB, &[]);
    assert_eq!(tag(&origin, "pub/ten.txt"), first);

    let modified = old.metadata().unwrap().modified().unwrap();
    rewrite(&origin, "pub/ten.txt", modified);
    let second = tag(&origin, "pub/ten.txt");
    fs::hard_link(&old, origin.path("pub/link")).unwrap();
    assert!(second != first && tag(&origin, "pub/link") == second);
    origin.write("pub/new", "9876543210");
    File::open(&new).unwrap().set_modified(modified).and_then(|()| fs::rename(&new, &old)).unwrap();
    assert!(![first, second].contains(&tag(&origin, "pub/ten.txt")));
}

#[test]
fn a_date_of_0_or_1_validates_nothing() {
    for (kind, seconds) in [("stable", 0), ("stable", 1), ("portable", 1)] {
        let modified = UNIX_EPOCH + Duration::from_secs(seconds);
        let origin = Origin::new().start(PUB, &["--etag", kind]);
        rewrite(&origin, "pub/ten.txt", modified);
        let first = tag(&origin, "pub/ten.txt");
        rewrite(&origin, "pub/ten.txt", modified);
        // A restart forgets all that was watched.
        let origin = origin.start(PUB, &["--etag", kind]);
        assert_ne!(tag(&origin, "pub/ten.txt"), first);
        let date = httpdate::fmt_http_date(modified);
        for condition in ["If-Modified-Since", "Range: bytes=1-\r\nIf-Range"] {
            let (head, _) = origin.get("/pub/ten.txt", &format!("{condition}: {date}\r\n"));
            assert_eq!((head.status, field(&head, "last-modified")), (200, ""));
        }
    }
}

#[test]
fn the_other_kinds_are_equal_across_origins_or_change_with_everything() {
    let tags = ["portable", "portable", "change-time"].map(|kind| {
        let origin = Origin::serving(&format!("{PUB}etag = '{kind}'"));
        rewrite(&origin, "pub/ten.txt", UNIX_EPOCH + Duration::from_secs(0x5000_0000));
        let before = tag(&origin, "pub/ten.txt");
        fs::hard_link(origin.path("pub/ten.txt"), origin.path("link")).unwrap();
        [before, tag(&origin, "pub/ten.txt")]
    });
    assert_eq!(tags[..2], [["\"50000000-a\""; 2]; 2]);
    assert_ne!(tags[2][0], tags[2][1]);
}
