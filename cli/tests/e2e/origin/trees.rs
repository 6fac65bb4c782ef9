//! What mirrors have: links, hidden names, and listings that tools copy.

use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::Value;

use super::*;

fn link(origin: &Origin, links: &[(&str, &str)]) {
    for (name, target) in links {
        symlink(target.replace("DIR", origin.dir.path().to_str().unwrap()), origin.path(name))
            .unwrap();
    }
}

fn listed(origin: &Origin, path: &str) -> Vec<String> {
    let (_, body) = origin.get(path, "Accept: application/json\r\n");
    let listing: Value = serde_json::from_str(&body).unwrap();
    listing["entries"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["href"].as_str().unwrap().into())
        .collect()
}

#[test]
fn links_lead_only_into_the_export_and_the_named_directories() {
    let origin = Origin::new();
    for name in
        ["pool/a", "pool/.draft", "pool-2/a", "pub/.git/config", "pub/sub/incoming/a", "pub/sub/b"]
    {
        origin.write(name, "text");
    }
    link(
        &origin,
        &[
            ("pub/absolute", "DIR/pub/ten.txt"),
            ("pub/by-parent", "../pub/ten.txt"),
            ("pub/pool", "DIR/pool"),
            ("pool/back", "../pub/ten.txt"),
            ("pool/out", "../secrets"),
            ("pub/near", "DIR/pool-2/a"),
            ("pub/up", ".."),
            ("pub/dangling", "DIR/none"),
            ("pub/config", ".git/config"),
            ("pub/alias", "sub"),
            ("pub/magic", "/proc/self/cwd/secrets"),
        ],
    );
    let config =
        format!("{PUB}listing = true\nlinks_into = ['DIR/pool']\nhide = ['.*', 'sub/incoming']");
    let origin = origin.start(&config, &[]);
    for open in ["absolute", "by-parent", "pool/a", "pool/back", "alias/b"] {
        origin.expect(&[(&format!("/pub/{open}"), 200)]);
    }
    let closed = "pool/out pool/.draft near up/ up/pub/ten.txt dangling config magic .git/config sub/incoming/a alias/incoming/a";
    for name in closed.split(' ') {
        origin.expect(&[(&format!("/pub/{name}"), 404)]);
    }
    assert_eq!(
        listed(&origin, "/pub/"),
        ["alias/", "pool/", "sub/", "absolute", "by-parent", "ten.txt"]
    );
    assert_eq!(
        [listed(&origin, "/pub/pool/"), listed(&origin, "/pub/alias/")],
        [&["a", "back"][..], &["b"]]
    );
    origin.reload(PUB, "reloaded the exports");
    origin.expect(&[("/pub/pool/a", 404), ("/pub/absolute", 200)]);
}

#[test]
fn rclone_copies_a_tree_with_links_to_directories() {
    let origin = Origin::new();
    origin.write("pub/dists/v1/Re lease+é", "release");
    link(
        &origin,
        &[("pub/dists/stable", "v1"), ("pub/debian", "."), ("pub/dists/v1/top", "../..")],
    );
    let origin = origin.start(&format!("{PUB}listing = true"), &[]);
    let mut rclone = Command::new("rclone");
    rclone.env_clear().args(["--config", "", "copy", ":http:", "copy", "--http-url"]);
    succeeds(
        rclone.arg(format!("http://{}/pub/", origin.address("on http"))).current_dir(&origin.dir),
    );
    let found = succeeds(
        Command::new("find")
            .args(["-type", "f", "-printf", "%P %s\n"])
            .current_dir(origin.path("copy")),
    );
    let mut found: Vec<_> = found.lines().collect();
    found.sort_unstable();
    assert_eq!(found, ["dists/stable/Re lease+é 7", "dists/v1/Re lease+é 7", "ten.txt 10"]);
    origin.expect(&[("/pub/debian/debian/ten.txt", 200)]);
}

#[test]
fn a_directory_that_can_only_be_searched_gives_its_index_and_no_listing() {
    let origin = Origin::new();
    for name in ["pub/site/index.html", "pub/drop/a"] {
        origin.write(name, "text");
        fs::set_permissions(origin.path(name).parent().unwrap(), fs::Permissions::from_mode(0o711))
            .unwrap();
    }
    let origin = origin.start(&format!("{PUB}listing = true"), &[]);
    origin.expect(&[
        ("/pub/site", 301),
        ("/pub/site/", 200),
        ("/pub/drop/a", 200),
        ("/pub/drop/", 403),
    ]);
}

#[test]
fn listings_are_in_natural_order_and_the_root_shows_the_listed_exports() {
    let origin = Origin::new();
    for name in ["v10", "v9", "V2", "v1.10/a", "v1.9/a"] {
        origin.write(&format!("pub/{name}"), &"x".repeat(1536));
    }
    let export = |path, rest| format!("[[export]]\npath = '{path}'\ndir = 'DIR/pub'\n{rest}\n");
    let config = [
        export("/pub", "listing = true"),
        export("/data/sets", "listing = true"),
        export("/quiet", ""),
        export("/elsewhere", "listing = true\nhosts = ['other']"),
        export("/private", "listing = true\naccess.tokens = 'DIR/secrets'"),
    ];
    let origin = origin.start(&config.concat(), &[]);
    assert_eq!(listed(&origin, "/pub/"), ["v1.9/", "v1.10/", "ten.txt", "V2", "v9", "v10"]);
    assert!(origin.get("/pub/", "").1.contains("1.5 KiB"));
    assert!(origin.get("/pub/?format=json", "").1.contains("\"size\":1536"));
    assert_eq!(
        [listed(&origin, "/"), listed(&origin, "/data/")],
        [&["data/", "pub/"][..], &["sets/"]]
    );
    origin.expect(&[("/data", 301), ("/none/", 404)]);
}

#[test]
fn a_listing_leaves_out_what_the_server_may_not_read() {
    let origin = Origin::new();
    for name in ["closed", "shut/file", "blind/file"] {
        origin.write(&format!("pub/{name}"), "");
    }
    for (name, mode) in [("closed", 0o600), ("shut", 0o744), ("blind", 0o711)] {
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(mode);
        fs::set_permissions(origin.path("pub").join(name), permissions).unwrap();
    }
    let origin = origin.start(&format!("{PUB}listing = true"), &[]);
    let listing = origin.get("/pub/?format=json", "").1;
    let are_shown = ["ten.txt", "closed", "shut", "blind"].map(|name| listing.contains(name));
    assert_eq!(are_shown, [true, false, false, true]);
}
