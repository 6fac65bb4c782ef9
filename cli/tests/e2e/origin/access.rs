//! Who may read, and how much each client may take.

use std::os::unix::fs::symlink;

use super::*;

fn sign(origin: &Origin, arguments: &[&str]) -> String {
    let mut command = Command::new(SPIRAL);
    command.args(["sign", "--config", "spiral.toml"]).args(arguments).current_dir(&origin.dir);
    succeeds(&mut command).trim().into()
}

#[test]
fn check_doctor_and_the_log_name_what_misleads_and_the_server_starts() {
    let origin = Origin::new();
    origin.write("s3-keys", &format!("reader \"{SECRET}\"\n"));
    let origin = origin.start(
        &format!(
            "s3.listen = ['127.0.0.1:0']\n{PUB}http = true\ns3.keys = 'DIR/s3-keys'\nhide = ['./old']\nlinks_into = ['DIR/gone']"
        ),
        &[],
    );
    origin.expect(&[("/pub/ten.txt", 200)]);
    let run = |words: &[&str]| {
        let mut command = Command::new(SPIRAL);
        command.args(words).args(["--config", "spiral.toml", "--run-dir", "."]);
        command.current_dir(&origin.dir).output().unwrap()
    };
    let check = run(&["check", "--reload"]);
    assert!(check.status.success(), "{check:?}");
    for report in [check.stderr, run(&["doctor"]).stdout, origin.log().into()] {
        let report = String::from_utf8(report).unwrap();
        for words in
            ["s3-keys, line 1", "\"./old\"", "gone\" in links_into", "opens it to everyone"]
        {
            assert_eq!(report.matches(words).count(), 1, "{words} in {report}");
        }
        assert!(!report.contains(SECRET));
    }
}

#[test]
fn networks_and_tokens_decide_and_a_reload_revokes() {
    let config = format!(
        "{PUB}access = {{ clients = ['127.0.0.0/30'], trusted = ['127.0.0.2', '127.0.0.9'], tokens = 'DIR/secrets' }}"
    );
    let origin = Origin::serving(&config);
    let status = |from, target, token: &str| {
        origin.connect_from(from).get(target, &format!("Authorization: bearer {token}\r\n")).status
    };
    let cases =
        [(1, SECRET, 200), (1, NEW_SECRET, 401), (1, "", 401), (2, "", 200), (9, SECRET, 403)];
    for (from, token, expected) in cases {
        assert_eq!(status(from, "/pub/ten.txt", token), expected, "{from} {token}");
    }
    assert_eq!(status(1, "/pub/missing", ""), 401);
    assert!(field(&origin.get("/pub/ten.txt", "").0, "www-authenticate").starts_with("Bearer"));
    assert!(origin.log().contains("/pub may be read over HTTP by 127.0.0.0/30 with a token"));

    origin.write("secrets", "short");
    origin.reload(&config, "line 1 must be one token");
    assert_eq!(status(1, "/pub/ten.txt", SECRET), 200);
    origin.write("secrets", NEW_SECRET);
    origin.reload(&config, "reloaded the exports");
    assert_eq!([SECRET, NEW_SECRET].map(|token| status(1, "/pub/ten.txt", token)), [401, 200]);
    assert!(![SECRET, NEW_SECRET].iter().any(|secret| origin.log().contains(secret)));
}

#[test]
fn signed_urls_outlast_a_rotation_and_stay_out_of_the_log() {
    let config = format!("{PUB}listing = true\naccess.signing_keys = 'DIR/secrets'");
    let origin = Origin::serving(&config);
    origin.write("pub/film/hd/1.ts", "segment");
    let one = sign(&origin, &["/pub/ten.txt"]);
    let film = sign(&origin, &["--prefix", "--expires", "7d", "/pub/film/"]);
    origin.expect(&[
        ("/", 404),
        ("/pub/ten.txt", 403),
        (&one, 200),
        (&one.replace("ten.txt", "film/hd/1.ts"), 403),
        (&format!("{film}hd/1.ts"), 200),
        (&format!("{film}hd/"), 200),
        (&format!("{film}%2e%2e/ten.txt"), 403),
        (&sign(&origin, &["--expires", "1ms", "/pub/ten.txt"]), 403),
    ]);
    let (head, _) = origin.get(&format!("{film}hd"), &format!("Referer: http://a{one}\r\n"));
    assert_eq!(field(&head, "location"), format!("{film}hd/"));

    // The manual's recipe gives what `spiral sign` does.
    let recipe = include_str!("../../../../docs/access.md")
        .split("```")
        .find_map(|block| block.strip_prefix("sh\n").filter(|block| block.contains("dgst")));
    let mut shell = Command::new("sh");
    shell.args(["-c", &recipe.unwrap().replace("/video/film", "/pub/film")]).env("key", SECRET);
    origin.expect(&[(succeeds(&mut shell).trim().replace("master.m3u8", "hd/1.ts").as_str(), 200)]);

    origin.write("secrets", &format!("{NEW_SECRET}\n{SECRET}\n"));
    origin.reload(&config, "reloaded the exports");
    let new = sign(&origin, &["/pub/ten.txt"]);
    origin.expect(&[(&one, 200), (&new, 200)]);
    origin.write("secrets", NEW_SECRET);
    origin.reload(&config, "reloaded the exports");
    origin.expect(&[(&one, 403), (&new, 200), ("/last", 404)]);
    eventually("the last line", || origin.log().contains("GET /last"));
    for url in [one, film, new] {
        let signature = url.split('/').nth(1).unwrap().rsplit('.').next().unwrap();
        assert!(!origin.log().contains(signature));
    }
}

#[test]
fn an_open_export_gives_no_way_into_a_private_one_inside_it() {
    let origin = Origin::new();
    origin.write("pub/staff/pay", "secret");
    symlink("staff", origin.path("pub/alias")).unwrap();
    let private = "[[export]]\npath = '/hr'\ndir = 'DIR/pub/staff'\naccess.tokens = 'DIR/secrets'";
    let origin = origin.start(&format!("{PUB}listing = true\n{private}"), &[]);
    origin.expect(&[("/pub/staff/pay", 404), ("/pub/alias/pay", 404), ("/hr/pay", 401)]);
    assert!(!origin.get("/pub/", "").1.contains("staff"));
    assert_eq!(origin.get("/hr/pay", &format!("Authorization: Bearer {SECRET}\r\n")).1, "secret");
}

#[test]
fn an_export_that_loses_its_last_nfs_rule_stays_closed_until_http_is_stated() {
    let origin = Origin::new();
    origin.write("hr/pay", "secret");
    let config = |path, rest| format!("{PUB}[[export]]\npath = '{path}'\ndir = 'DIR/hr'\n{rest}");
    let origin =
        origin.start(&config("/hr", "nfs = [{ clients = ['10.0.0.1'] }]"), &["--only", "http"]);
    assert!(origin.log().contains("/pub is served over HTTP only because it has no NFS rule"));
    for path in ["/hr", "/hr", "/staff"] {
        origin.reload(&config(path, ""), "reloaded the exports");
        origin.expect(&[(&format!("{path}/pay"), 404), ("/pub/ten.txt", 200)]);
    }
    assert!(origin.log().contains("/hr stays closed to HTTP"));
    origin.reload(&config("/hr", "http = true"), "reloaded the exports");
    origin.expect(&[("/hr/pay", 200)]);
}

#[test]
fn one_clients_connections_and_requests_are_limited_and_no_others() {
    let limits = |limits| {
        format!("http.per_client = {{ {limits}, exempt = ['127.0.0.3'] }}\n{PUB}cors = ['*']")
    };
    let origin = Origin::serving(&limits("connections = 1"));
    let mut held = [1, 2, 3, 3].map(|from| origin.connect_from(from));
    held.iter_mut().for_each(|client| {
        assert_eq!((client.get("/pub/ten.txt", "").status, client.body().len()), (200, 10))
    });
    assert_eq!(origin.connect_from(1).head().status, 429);

    origin.reload(&limits("requests = 1"), "reloaded the exports");
    let [first, second, exempt, _] = &mut held;
    let ask = |client: &mut Client| (client.get("/pub/ten.txt", ""), client.body()).0;
    let refusal = (0..100).map(|_| ask(first)).find(|head| head.status == 429).unwrap();
    assert_eq!(
        ["retry-after", "access-control-allow-origin"].map(|name| field(&refusal, name)),
        ["1", "*"]
    );
    assert_eq!(ask(second).status, 200);
    assert!((0..100).all(|_| ask(exempt).status == 200));
}

#[test]
fn a_clients_downloads_share_its_bandwidth_and_still_come_from_the_nodes() {
    const LEN: u64 = 24 * MIB;
    let bed =
        Bed::with(|options| options.server_config = "http.per_client.bandwidth = 20000000".into());
    let pattern = bed.put("file", 1, LEN);
    let ceilings = || {
        let sockets = bed.server.run("ss -tniH state established sport = :8080").unwrap();
        let rates = sockets.split("pacing_rate ").skip(1);
        rates
            .filter_map(|rest| Some(rest.split_whitespace().next()?.split_once('/')?.1.to_owned()))
            .collect::<Vec<_>>()
    };
    let is_at = |ceilings: Vec<String>, megabits: &str| {
        ceilings.iter().any(|rate| {
            *rate == format!("{megabits}Mbps") || *rate == format!("{megabits}000000bps")
        })
    };
    bed.third_party(2 * LEN, 20, || {
        let mut first = bed.connect_narrow();
        first.get("/vol0/file", "");
        assert!(is_at(ceilings(), "160"), "{:?}", ceilings());
        let mut second = bed.connect_narrow();
        second.get("/vol0/file", "");
        assert!(is_at(ceilings(), "80") && !is_at(ceilings(), "160"), "{:?}", ceilings());
        assert_eq!(first.finish(pattern), End::Complete);
        assert!(is_at(ceilings(), "160"), "{:?}", ceilings());
        assert_eq!(second.finish(pattern), End::Complete);
    });
    bed.finish();
}
