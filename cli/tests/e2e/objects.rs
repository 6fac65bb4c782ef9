//! `spiral object`, objects over HTTP, and crashes.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use spiral_lab::Role;
use spiral_nfs_client::quoted;

use crate::support::*;

pub fn object(bed: &Bed, verb: &str, set: &str, arguments: &[&str]) -> Command {
    let mut command = bed.client.command(SPIRAL);
    command
        .args(["object", verb, &format!("nfs://10.77.0.1/{set}")])
        .args(arguments)
        .current_dir(&bed.dir);
    command
}

pub fn says(bed: &Bed, verb: &str, set: &str, arguments: &[&str]) -> String {
    succeeds(&mut object(bed, verb, set, arguments)).trim_end().into()
}

fn http(bed: &Bed, port: u16, target: &str) -> (u16, Vec<u8>) {
    let mut client = Client::connect(&bed.client, (bed.server.addr, port).into(), |_| {});
    (client.get(target, "").status, client.body())
}

#[test]
fn objects_are_spread_over_the_nodes_and_come_straight_from_them() {
    const LEN: u64 = 256 * MIB;
    let bed = Bed::with(|options| options.nodes = 2);
    says(&bed, "mkset", "films", &[]);
    Pattern(1).create(&bed.dir.path().join("film.mp4"), LEN).unwrap();
    Pattern(2).create(&bed.dir.path().join("clip"), LEN / 16).unwrap();
    let [film, clip] = [&["film.mp4"][..], &["clip", "--async"]]
        .map(|arguments| says(&bed, "put", "films", arguments));
    bed.third_party(LEN, 100, || {
        let mut get =
            Running(object(&bed, "get", "films", &[&film]).stdout(Stdio::piped()).spawn().unwrap());
        assert_eq!(
            (Pattern(1).verify(0, get.0.stdout.take().unwrap()), get.wait()),
            (Ok(LEN), Some(0))
        );
    });
    bed.third_party(LEN / 16, 50, || {
        let mut curl = curl(bed.client.command("curl"));
        let got = curl
            .arg("--cacert")
            .arg(&bed.certificates.ca)
            .arg(format!("https://10.77.0.1:8443/objects/films/{clip}"))
            .output();
        assert!(got.unwrap().stdout == Pattern(2).bytes(0..LEN / 16));
    });
    assert!(bed.nodes.iter().all(|node| node.traffic().unwrap().sent > LEN / 16));
    let mut client = bed.connect();
    let head = client.get(&format!("/objects/films/{film}"), "Range: bytes=5-4194308\r\n");
    assert_eq!((head.status, &*head.fields["content-type"]), (206, "video/mp4"));
    assert_eq!(Pattern(1).verify(5, &mut client), Ok(4 * MIB));
    drop(client);
    // An idle catalog holds no volume.
    bed.ask_to_stop(Role::Attach(0));
    eventually("the detach", || bed.pid(Role::Attach(0)).is_none());
    assert_eq!(http(&bed, 8080, "/objects/films").0, 503);
    bed.resume(Role::Attach(0)).unwrap();
    says(&bed, "get", "films", &[&clip, "-o", "copy"]);
    assert!(fs::read(bed.dir.path().join("copy")).unwrap() == Pattern(2).bytes(0..LEN / 16));
    bed.finish();
}

#[test]
fn the_commands_and_http_keep_names_and_values_as_text() {
    const HOSTILE: &str = "<img src=x onerror=alert(1)>\"'); DROP TABLE tag; --\\";
    let bed = Bed::with(|options| options.server_config = "objects.group = '65534'".into());
    fs::write(bed.dir.path().join("note"), "hello").unwrap();
    assert_eq!(
        [
            says(&bed, "sets", "", &[]),
            says(&bed, "mkset", "all", &[]),
            says(&bed, "mkset", "all/a'%20<b>", &[])
        ],
        ["", "", ""]
    );
    assert_eq!(
        [says(&bed, "sets", "", &[]), says(&bed, "sets", "all", &["--json"])],
        ["a' <b>\nall", r#"{"name":"a' <b>"}"#]
    );
    let put = |arguments: &[&str]| says(&bed, "put", "all", &[&["note"], arguments].concat());
    let hostile = format!("{}={HOSTILE}", HOSTILE.replace('=', ":"));
    let ids = [
        put(&["--attr", "year=2021", "--attr", "kind=raw"]),
        put(&[
            "--attr",
            "year=2022",
            "--attr",
            "kind=cut",
            "--attr",
            "kind=final",
            "--attr",
            &hostile,
        ]),
        put(&["--attr", "year=\"2023\"", "--attr", "draft"]),
        put(&["--attr", "year=2024", "--mode", "600"]),
    ];
    let find = |query: &str| {
        says(&bed, "find", "all", &[query])
            .lines()
            .map(|id| ids.iter().position(|known| known == id).unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(find("year > 2020 and not (kind = \"raw\" or kind = \"tmp\")"), [1, 3]);
    assert_eq!(
        [find("year = '2023' and draft"), find("year = 2023"), find("objname = note")],
        [&[2][..], &[], &[0, 1, 2, 3]]
    );
    assert_eq!(find(&format!("{} = {}", quoted(&HOSTILE.replace('=', ":")), quoted(HOSTILE))), [1]);
    fails_with(
        &mut object(&bed, "find", "all", &["year > and"]),
        "column 8: expected a value\n    year > and\n           ^",
    );

    says(
        &bed,
        "tag",
        "all",
        &[
            &ids[0],
            "--attr",
            "year=1999",
            "--add",
            "kind=two\nlines",
            "--remove",
            "kind=raw",
            "--add",
            "a b",
        ],
    );
    assert_eq!(
        says(&bed, "tag", "all", &[&ids[0]]),
        "\"a b\"\nkind = \"two\\nlines\"\nobjname = \"note\"\nyear = 1999"
    );
    std::thread::scope(|scope| {
        for number in 0..8 {
            let bed = &bed;
            let id = &ids[2];
            scope.spawn(move || says(bed, "tag", "all", &[id, "--add", &format!("n={number}")]));
        }
    });
    let third: Value =
        serde_json::from_str(&says(&bed, "find", "all", &["draft", "--json"])).unwrap();
    let attributes =
        json!({"draft": [], "n": [0, 1, 2, 3, 4, 5, 6, 7], "objname": ["note"], "year": ["2023"]});
    assert_eq!(
        third,
        json!({"id": ids[2].parse::<u64>().unwrap(), "size": 5, "attributes": attributes})
    );

    // A second HTTP server, as the package runs it: another user, who may only read the store.
    let config = bed.dir.path().join("http.toml");
    let rule = "rule = [{ clients = ['10.77.0.2'], http = true }]";
    fs::write(
        &config,
        format!("http.listen = ['[::]:8090']\n[objects]\nvolumes = {:?}\n{rule}", bed.volumes),
    )
    .unwrap();
    let mut second = bed.server.command("setpriv");
    second.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        SPIRAL,
        "serve",
        "--only=http",
        "--config",
    ]);
    let second = Running(second.arg(config).spawn().unwrap());
    await_port(&bed.server, 8090);
    std::os::unix::fs::symlink(".spiral-objects", bed.path("link")).unwrap();
    for port in [8080, 8090] {
        let search =
            |target: &str| serde_json::from_slice::<Value>(&http(&bed, port, target).1).unwrap();
        let page = search("/objects/all?q=year+%3E+1000&limit=1");
        let rest = search(&format!("/objects/all?q=year>1000&after={}", page["next"]));
        assert_eq!(
            (page["objects"][0]["id"].to_string(), &rest["next"]),
            (ids[0].clone(), &Value::Null)
        );
        assert_eq!(rest["objects"].as_array().unwrap().len(), 1, "the last is private");
        assert_eq!(rest["objects"][0]["attributes"][HOSTILE.replace('=', ":")], json!([HOSTILE]));
        assert_eq!(
            (&search("/objects/")["sets"][1]["name"], &search("/objects/all?q=(a")["column"]),
            (&json!("a' <b>"), &json!(1))
        );
        assert_eq!(http(&bed, port, &format!("/objects/all/{}", ids[0])), (200, b"hello".into()));
        for target in [
            &format!("/objects/all/{}", ids[3]),
            "/objects/none",
            "/vol0/.spiral-objects/label",
            "/vol0/link/catalog.db",
        ] {
            assert_eq!(http(&bed, port, target).0, 404, "{target}");
        }
        if port == 8080 {
            let log = bed.path(".spiral-objects/catalog.db-wal");
            eventually("the writer to close the catalog", || log.metadata().unwrap().len() == 0);
        }
    }
    assert!(!String::from_utf8(http(&bed, 8080, "/vol0/").1).unwrap().contains("spiral-objects"));
    assert_eq!(http(&bed, 8090, &format!("/objects/all/{}", put(&[]))).0, 200);

    fails_with(&mut object(&bed, "rm", "all", &[]), "it is not empty");
    says(&bed, "rm", "all", &[&ids[0], &ids[1]]);
    fails_with(&mut object(&bed, "get", "all", &[&ids[0]]), "the set has no object");
    fails_with(&mut object(&bed, "put", "none", &["note"]), "there is no set \"none\"");
    fails_with(
        &mut object(&bed, "put", "all", &["note", "--attr", &format!("a={}", "x".repeat(1025))]),
        "a value over 1,024",
    );
    assert_eq!(
        succeeds(&mut bed.spiral(&["object", "check"])),
        "2 sets, 3 objects, 0 unfinished uploads, 0 problems\n"
    );
    drop(second);
    bed.finish();
}

#[test]
fn a_hundred_kills_lose_no_acknowledged_object_and_show_no_half_made_one() {
    let bed = Bed::with(|options| options.nodes = 2);
    says(&bed, "mkset", "set", &[]);
    let seeds = AtomicU32::new(0);
    let is_over = AtomicBool::new(false);
    let len = |seed: u32| u64::from(seed) * 7919 % (3 * MIB / 2);
    let keep_putting = || {
        let mut acknowledged = Vec::new();
        let mut rng = fastrand::Rng::with_seed(1);
        while !is_over.load(SeqCst) {
            let seed = seeds.fetch_add(1, SeqCst);
            let file = bed.dir.path().join(seed.to_string());
            fs::write(&file, Pattern(seed).bytes(0..len(seed))).unwrap();
            let mut put =
                object(&bed, "put", "set", &[&seed.to_string(), "--attr", &format!("seed={seed}")]);
            let mut put = Running(put.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
            if rng.u8(..4) == 0 {
                std::thread::sleep(Duration::from_millis(rng.u64(..40)));
                put.signal(Signal::KILL);
            }
            acknowledged.extend((put.wait() == Some(0)).then_some(seed));
            fs::remove_file(file).unwrap();
        }
        acknowledged
    };
    let acknowledged = std::thread::scope(|scope| {
        let putters = [(); 2].map(|()| scope.spawn(keep_putting));
        let mut rng = fastrand::Rng::with_seed(2);
        let kills = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for _ in 0..100 {
                let before = seeds.load(SeqCst);
                eventually("another put", || seeds.load(SeqCst) > before);
                std::thread::sleep(Duration::from_millis(rng.u64(..25)));
                bed.kill(Role::Serve);
                bed.resume(Role::Serve).unwrap();
            }
        }));
        is_over.store(true, SeqCst);
        kills.map(|()| putters.map(|putter| putter.join().unwrap()).concat()).unwrap()
    });

    let mut visible = Vec::new();
    let mut client = bed.connect();
    for line in says(&bed, "find", "set", &["--json"]).lines() {
        let found: Value = serde_json::from_str(line).unwrap();
        let seed = found["attributes"]["seed"][0].as_u64().unwrap().try_into().unwrap();
        client.get(&format!("/objects/set/{}", found["id"]), "");
        assert_eq!(Pattern(seed).verify(0, &mut client), Ok(len(seed)), "{line}");
        assert!(!visible.contains(&seed));
        visible.push(seed);
    }
    let audit: Value =
        serde_json::from_str(&succeeds(&mut bed.spiral(&["object", "check", "--json"]))).unwrap();
    println!("{} of {} puts were acknowledged: {audit}", acknowledged.len(), seeds.into_inner());
    assert!(acknowledged.len() >= 20 && acknowledged.iter().all(|seed| visible.contains(seed)));
    assert!(audit["objects"] == visible.len() && audit["pending"] != 0, "{audit}");
    drop(client);
    bed.finish();
}

#[test]
fn objects_are_put_listed_and_got_by_name_and_typed_values_mean_what_they_seem_to() {
    let bed = Bed::new();
    let local = |name: &str| bed.dir.path().join(name);
    fs::create_dir_all(local("trip/day 1")).unwrap();
    for name in ["2021", "trip/a", "trip/day 1/b"] {
        fs::write(local(name), name).unwrap();
    }
    says(&bed, "mkset", "s", &[]);
    let ids = says(&bed, "put", "s", &["2021", "trip", "--attr", "sky = red", "--attr", "year= 7"]);
    let listing = says(&bed, "ls", "s", &["sky = red and year > 6"]);
    let rows: Vec<_> =
        listing.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let expected = ids
        .lines()
        .zip(["4 2021", "6 trip/a", "12 trip/day 1/b"])
        .map(|(id, rest)| format!("{id} {rest}"));
    assert_eq!(rows, expected.collect::<Vec<_>>());
    assert_eq!(says(&bed, "find", "s", &["objname = 2021"]), ids.lines().next().unwrap());
    assert_eq!(
        [&["trip/a"][..], &["--name", "2021"]].map(|name| says(&bed, "get", "s", name)),
        ["trip/a", "2021"]
    );
    says(&bed, "get", "s", &["--all", "-o", "back"]);
    succeeds(Command::new("diff").arg("-r").args([local("trip"), local("back/trip")]));

    says(&bed, "put", "s", &["trip/a", "--attr", "objname=../escaped", "--attr", "evil"]);
    says(&bed, "put", "s", &["2021"]);
    let refusals: [(&str, &[&str], &str); 7] = [
        ("find", &["price < 20.0"], "compared as text"),
        ("put", &["2021", "--attr", "price <= 20"], "this is a query"),
        ("put", &["trip", "--attr", "objname=x"], "one name"),
        ("get", &["--name", "2021"], "several objects are named"),
        ("get", &["--where", "not evil", "-o", "other"], "are both named"),
        ("get", &["--where", "evil", "-o", "other"], "would lead out"),
        ("get", &["--all"], "need a directory"),
    ];
    for (verb, arguments, words) in refusals {
        fails_with(&mut object(&bed, verb, "s", arguments), words);
    }
    let nameless = says(&bed, "put", "s", &["2021", "--attr", "objname="]);
    says(&bed, "get", "s", &[&nameless, "-o", "back"]);
    assert_eq!(fs::read(local("back").join(nameless)).unwrap(), b"2021");
    says(&bed, "tag", "s", &["trip/a", "--add", "seen"]);
    fails_with(&mut object(&bed, "rm", "s", &["--name", "2021"]), "several objects are named");
    says(&bed, "rm", "s", &["trip/day 1/b"]);
    let left = says(&bed, "find", "s", &["objname > trip and not seen"]);
    assert_eq!([left, says(&bed, "find", "s", &["seen"])], ["", ids.lines().nth(1).unwrap()]);
    assert!(!local("other").exists() && !local("escaped").exists());
    bed.finish();
}
