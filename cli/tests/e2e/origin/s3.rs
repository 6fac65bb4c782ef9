//! The S3 API.

use super::*;

const LEN: u64 = 64 * MIB + 3;
const LISTEN: &str = "s3 = { listen = ['127.0.0.1:0'], domain = 's3.test' }\n";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/origin/s3_clients.py");

#[test]
fn boto3_pyarrow_and_rclone_list_and_read_a_data_set_from_the_nodes() {
    let bed = Bed::with(|options| options.s3 = true);
    let (id, secret) = bed.s3_key().unwrap();
    let endpoint = bed.s3_endpoint();
    let client = |program: PathBuf| {
        let mut command = bed.client.command(program);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", bed.dir.path());
        command.envs([
            ("AWS_ACCESS_KEY_ID", &*id),
            ("AWS_SECRET_ACCESS_KEY", &secret),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command
    };
    let python = |step: &str| {
        succeeds(
            client(built("s3-clients/bin/python"))
                .args([SCRIPT, step, &endpoint])
                .arg(&bed.volumes[0]),
        )
    };
    let rclone = |arguments: &[&str]| {
        let mut command = client("rclone".into());
        command.args(rclone_flags(&endpoint));
        succeeds(command.args(arguments).current_dir(&bed.dir))
    };
    let large: u64 = python("make").trim().parse().unwrap();
    let pattern = bed.put("raw + odd é%20", 1, LEN);
    // Reading it from the volume could add to what the server's link is charged with.
    pattern.create(&bed.dir.path().join("expected"), LEN).unwrap();
    succeeds(Command::new("sync").arg("-f").arg(&bed.volumes[0]));

    for step in ["list", "errors", "table"] {
        python(step);
    }
    bed.third_party(large, 100, || python("large-table"));
    bed.third_party(2 * LEN, 100, || python("download"));
    bed.third_party(LEN, 100, || rclone(&["copyto", ":s3:vol0/raw + odd é%20", "raw"]));
    assert_eq!(pattern.verify(0, File::open(bed.dir.path().join("raw")).unwrap()), Ok(LEN));
    rclone(&["copy", ":s3:vol0/set", "set"]);
    succeeds(Command::new("diff").arg("-r").args([bed.path("set"), bed.dir.path().join("set")]));
    eventually("the end of the clients' connections", || bed.client.pids().unwrap().is_empty());
    bed.finish();
}

#[test]
fn a_bucket_is_for_its_own_keys_or_for_anyone_and_not_for_http() {
    let origin = Origin::new();
    origin.write("other-keys", &format!("other {NEW_SECRET}"));
    origin.write("pub/.hidden", "");
    let bucket = |path, rest| {
        format!("[[export]]\npath = '{path}'\ndir = 'DIR/pub'\nhide = ['.*']\n{rest}\n")
    };
    let config = [
        LISTEN.into(),
        bucket("/ours", "s3.keys = 'DIR/s3-keys'"),
        bucket("/a/b", "s3 = { bucket = 'theirs', keys = 'DIR/other-keys' }"),
        bucket("/open", "s3.anonymous = true\nlisting = true"),
        bucket("/quiet", "s3.anonymous = true"),
        bucket("/far", "s3.anonymous = true\naccess.clients = ['10.0.0.0/8']"),
    ]
    .concat();
    let origin = origin.start(&config, &[]);
    let address = origin.address("for S3 on http");
    let ask = |signed: bool, flags: &[&str], target: &str| {
        let mut command = Command::new("curl");
        command.args(["-q", "-s", "--noproxy", "*", "--path-as-is"]).args(flags);
        if signed {
            command.args([
                "--aws-sigv4",
                "aws:amz:anywhere:s3",
                "--user",
                &format!("reader:{SECRET}"),
            ]);
        }
        succeeds(command.arg(format!("http://{address}{target}")))
    };
    for (signed, target, expected) in [
        (true, "/ours/ten.txt", "0123456789"),
        (false, "/ours/ten.txt", "<Code>AccessDenied<"),
        (false, "/ours/missing", "<Code>AccessDenied<"),
        (true, "/theirs/ten.txt", "<Code>AccessDenied<"),
        (false, "/far/ten.txt", "<Code>AccessDenied<"),
        (false, "/quiet/ten.txt", "0123456789"),
        (false, "/quiet", "<Code>AccessDenied<"),
        (false, "/open?list-type=2", "<KeyCount>1<"),
        (false, "/open?list-type=2&prefix=../", "<KeyCount>0<"),
        (false, "/open?list-type=2&prefix=ten.txt/", "<KeyCount>0<"),
        (false, "/open?list-type=2&continuation-token=a", "<Code>InvalidArgument<"),
        (false, "/open/.hidden", "<Code>NoSuchKey<"),
        (false, "/open/../secrets", "<Code>NoSuchKey<"),
        (false, "/open/..%2Fsecrets", "<Code>NoSuchKey<"),
        (false, "/open/ten.txt?acl", "<Code>NotImplemented<"),
        (false, "/open/ten.txt?response-content-type=text/html", "<Code>InvalidArgument<"),
    ] {
        let answer = ask(signed, &[], target);
        assert!(answer.contains(expected), "{target}: {answer}");
    }
    assert_eq!([false, true].map(|signed| ask(signed, &[], "/").matches("<Name>").count()), [1, 2]);
    assert_eq!(ask(false, &["-H", "Host: open.s3.test"], "/ten.txt"), "0123456789");
    assert!(
        ask(true, &["-H", "X-Amz-Date: 20200101T000000Z"], "/ours/ten.txt").contains("<Error>")
    );
    origin.expect(&[("/ours/ten.txt", 404), ("/open/ten.txt", 404)]);

    origin.write("s3-keys", "");
    origin.reload(&config, "reloaded the exports");
    assert!(ask(true, &[], "/ours/ten.txt").contains("<Code>InvalidAccessKeyId<"));
    fails_with(&mut origin.command(&format!("{LISTEN}{PUB}[export.s3]")), "nobody could read it");
    fails_with(
        &mut origin.command(&(LISTEN.to_owned() + &bucket("/", "s3.anonymous = true"))),
        "in s3.bucket",
    );
}

#[test]
fn a_listing_of_a_large_directory_reads_it_once_and_a_new_one_sees_what_has_changed() {
    let origin = Origin::new();
    (0..2500).for_each(|number| origin.write(&format!("pub/flat/{number:04}"), ""));
    let origin = origin.start(&format!("{LISTEN}{PUB}s3.anonymous = true\nlisting = true"), &[]);
    let mut client = Client::new(TcpStream::connect(origin.address("for S3 on http")).unwrap());
    let mut list = |query: &str| {
        client.get(&format!("/pub?list-type=2&prefix=flat/&{query}"), "");
        String::from_utf8(client.body()).unwrap()
    };
    let first = list("");
    let token =
        first.split(['<', '>']).skip_while(|word| *word != "NextContinuationToken").nth(1).unwrap();
    origin.write("pub/flat/1500-new", "");
    fs::remove_file(origin.path("pub/flat/1501")).unwrap();
    let second = list(&format!("continuation-token={token}"));
    assert_eq!(
        ["/1500<", "/1500-new<", "/1501<"].map(|key| second.contains(key)),
        [true, false, false]
    );
    assert!(list("start-after=flat/1499").contains("/1500-new<"));
}

#[test]
fn a_reload_that_adds_the_first_bucket_opens_its_port() {
    let origin = Origin::serving(PUB);
    origin.reload(&format!("{LISTEN}{PUB}s3.anonymous = true"), "reloaded the exports");
    let mut client = Client::new(TcpStream::connect(origin.address("for S3 on http")).unwrap());
    assert_eq!(client.get("/pub/ten.txt", "").status, 200);
    assert!(!origin.log().contains("restart"));
}
