//! Writing over S3.

use std::os::unix::fs::{chown, symlink};

use super::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/origin/s3_writers.py");
const NOBODY: Option<u32> = Some(65_534);
const BUCKETS: &str = "
s3.listen = ['127.0.0.1:0']
s3.max_uploads = 2
[[export]]
path = '/pub'
dir = 'DIR/pub'
s3 = { keys = 'DIR/s3-keys', writers = [{ key = 'writer' }, { key = 'partial', prefix = 'in/' }] }
[[export]]
path = '/made'
dir = 'DIR/made'
s3 = { keys = 'DIR/s3-keys', parent = true, writers = [{ key = 'writer' }, { key = 'partial' }] }
";

fn writable_origin(config: &str) -> Origin {
    let origin = Origin::new();
    origin.write(
        "s3-keys",
        &["writer", "partial", "reader"].map(|id| format!("{id} {SECRET}\n")).concat(),
    );
    fs::create_dir(origin.path("made")).unwrap();
    for name in ["pub", "made"] {
        chown(origin.path(name), NOBODY, NOBODY).unwrap();
    }
    origin.start(config, &[])
}

fn run_boto3(step: &str) -> Origin {
    let origin = writable_origin(BUCKETS);
    let mut command = Command::new(built("s3-clients/bin/python"));
    command
        .env_clear()
        .envs([("SECRET", SECRET), ("AWS_EC2_METADATA_DISABLED", "true")])
        .env("HOME", origin.dir.path());
    let endpoint = format!("http://{}", origin.address("for S3 on http"));
    succeeds(command.args([SCRIPT, step, &endpoint]).arg(origin.path("pub")));
    origin
}

/// Returns the status and the body.
fn curl(origin: &Origin, flags: &[&str], target: &str) -> String {
    let mut command = Command::new("curl");
    command.args([
        "-q",
        "-s",
        "--noproxy",
        "*",
        "-w",
        "%{http_code}",
        "--aws-sigv4",
        "aws:amz:a:s3",
    ]);
    command.args([
        "--user",
        &format!("writer:{SECRET}"),
        "-H",
        "x-amz-content-sha256: UNSIGNED-PAYLOAD",
    ]);
    succeeds(
        command.args(flags).arg(format!("http://{}{target}", origin.address("for S3 on http"))),
    )
}

#[test]
fn an_object_is_a_plain_file_and_a_bad_upload_leaves_the_old_one() {
    let origin = run_boto3("objects");
    eventually("a line with the key", || {
        origin
            .log()
            .lines()
            .any(|line| line.contains("\"PUT /pub/copy ") && line.contains(" \"writer\" 0."))
    });
}

#[test]
fn a_file_that_another_program_has_changed_loses_its_tag_and_checksum() {
    run_boto3("foreign_changes");
}

#[test]
fn a_key_writes_only_under_its_prefix() {
    run_boto3("rights");
}

#[test]
fn a_bucket_that_a_client_makes_is_for_its_key_alone() {
    run_boto3("buckets");
}

#[test]
fn parts_make_the_right_object_in_any_order_and_size_and_when_sent_twice() {
    run_boto3("parts");
}

#[test]
fn one_of_several_conditional_writers_wins() {
    run_boto3("races");
}

#[test]
fn curl_may_leave_out_a_field_that_it_signs() {
    let origin = writable_origin(BUCKETS);
    let flags = ["-H", "Expect:", "-H", "Content-Type:", "-X", "PUT", "-d", "abc"];
    assert_eq!(curl(&origin, &flags, "/pub/file"), "200");
    assert_eq!(curl(&origin, &["-H", "Expect:"], "/pub/file"), "abc200");
}

#[test]
fn an_upload_outlasts_a_restart_and_expires() {
    let mut origin = writable_origin(BUCKETS);
    let begin = |origin: &Origin| {
        let answer = curl(origin, &["-X", "POST"], "/pub/file?uploads=");
        answer.split(['<', '>']).skip_while(|word| *word != "UploadId").nth(1).unwrap().to_owned()
    };
    let id = begin(&origin);
    assert_eq!(
        curl(
            &origin,
            &["-X", "PUT", "-d", "abc"],
            &format!("/pub/file?partNumber=1&uploadId={id}")
        ),
        "200"
    );
    origin.running.take().unwrap().signal(Signal::KILL);
    let origin = origin.start(&format!("s3.upload_expiry = '3s'\n{BUCKETS}"), &[]);
    let order = "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>900150983cd24fb0d6963f7d28e17f72</ETag></Part></CompleteMultipartUpload>";
    assert!(curl(&origin, &["-d", order], &format!("/pub/file?uploadId={id}")).ends_with("200"));
    assert_eq!(fs::read(origin.path("pub/file")).unwrap(), b"abc");
    let left = origin.path("pub/.spiral-uploads").join(begin(&origin));
    assert!(left.exists());
    eventually("the upload's expiry", || !left.exists());
}

#[test]
fn a_bucket_and_an_upload_that_were_stored_in_version_1_go_on() {
    const ID: &str = "18000000000000000123456789abcdef";
    const PLAN: &str = r#"{"version":1,"key":"66696c65","started":1800000000,"fields":[["x-amz-meta-a","b"]],"tags":[],"algorithm":"crc32","sums_whole":true}"#;
    const MD5: &str = "900150983cd24fb0d6963f7d28e17f72";
    for place in [r#"{"slot":0}"#, r#"{"file":"file.0"}"#] {
        let origin = writable_origin(BUCKETS);
        let upload = origin.path("made/old/.spiral-uploads").join(ID);
        fs::create_dir_all(&upload).unwrap();
        let is_in_slot = place.contains("slot");
        let (data, other) =
            if is_in_slot { ("abc", ("claim.1", "")) } else { ("", ("file.0", "abc")) };
        for (name, text) in [("../owner", "writer\n"), ("plan", PLAN), ("data", data), other] {
            fs::write(upload.join(name), text).unwrap();
        }
        let part = format!(
            r#"{{"size":3,"etag":"{MD5}","checksum":["crc32","NSRBwg=="],"written":1800000001,"place":{place}}}"#
        );
        symlink(part, upload.join("part.1")).unwrap();
        succeeds(Command::new("chown").args(["-hR", "65534:65534"]).arg(origin.path("made")));

        let order = format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{MD5}</ETag></Part></CompleteMultipartUpload>"
        );
        assert!(
            curl(&origin, &["-d", &order], &format!("/old/file?uploadId={ID}")).ends_with("200")
        );
        let answer = curl(&origin, &["-i", "-H", "x-amz-checksum-mode: ENABLED"], "/old/file");
        assert!(answer.contains("x-amz-meta-a: b") && answer.contains("NSRBwg=="), "{answer}");
        assert!(answer.ends_with("abc200"), "{answer}");
    }
}

#[test]
fn a_bucket_that_one_command_adds_is_served_after_a_reload() {
    let origin = Origin::serving(&format!("s3.listen = []\n{PUB}"));
    origin.configure(&format!("s3.listen = ['127.0.0.1:0']\n{PUB}"));
    let add = || {
        let mut command = Command::new(SPIRAL);
        command
            .args(["bucket", "add", "sets", "sets", "--writable", "--config", "spiral.toml"])
            .current_dir(&origin.dir);
        command
    };
    let printed = succeeds(&mut add());
    fails_with(&mut add(), "named sets already");
    for name in ["sets", "s3-keys-sets"] {
        chown(origin.path(name), NOBODY, NOBODY).unwrap();
    }
    origin.reload(&fs::read_to_string(origin.path("spiral.toml")).unwrap(), "reloaded the exports");
    let put = |role: &str| {
        let key = printed.lines().find(|line| line.starts_with(role)).unwrap().replace(' ', ":");
        curl(&origin, &["--user", &key, "-X", "PUT", "-d", "abc"], "/sets/file")
    };
    assert!(put("sets-reader").ends_with("403") && put("sets-writer") == "200");
}

#[test]
fn rclone_uploads_in_parts_and_a_full_volume_keeps_the_old_object() {
    const LEN: u64 = 40 * MIB + 3;
    let bed = Bed::with(|options| {
        (options.s3, options.disk_size) = (true, spiral_config::Size(128 * MIB))
    });
    let (id, secret) = bed.s3_key().unwrap();
    let rclone = |words: &str| {
        let mut command = bed.client.command("rclone");
        command.envs([
            ("AWS_ACCESS_KEY_ID", &*id),
            ("AWS_SECRET_ACCESS_KEY", &secret),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command.env_remove("AWS_CA_BUNDLE").args(rclone_flags(&bed.s3_endpoint()));
        command
            .args(["--s3-upload-cutoff", "8M", "--retries", "1", "--low-level-retries", "1"])
            .args(words.split(' '))
            .current_dir(&bed.dir);
        command
    };
    fs::create_dir(bed.dir.path().join("source")).unwrap();
    for (name, seed, len) in
        [("source/large", 1, LEN), ("source/small", 2, 1000), ("too-large", 3, 3 * LEN)]
    {
        Pattern(seed).create(&bed.dir.path().join(name), len).unwrap();
    }
    succeeds(&mut rclone("copy source :s3:vol0/set"));
    succeeds(&mut rclone("check source :s3:vol0/set"));
    fails_with(&mut rclone("copyto too-large :s3:vol0/set/large"), "The volume is full");
    bed.curl_third_party("set/large", Pattern(1), LEN);
    eventually("the key's counts", || {
        let status: serde_json::Value =
            serde_json::from_str(&succeeds(&mut bed.spiral(&["status", "--json"]))).unwrap();
        status["s3_usage"].as_array().into_iter().flatten().any(|usage| {
            (usage["bucket"].as_str(), usage["key"].as_str()) == (Some("vol0"), Some(&id))
                && usage["received_bytes"].as_u64() > Some(LEN)
        })
    });
    bed.finish();
}
