//! Several host names, and the redirect to HTTPS.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// Writes `NAME.pem`, with a key and a certificate that it has signed itself.
fn certify(origin: &Origin, name: &str, host: &str) {
    let file = format!("{name}.pem");
    let mut openssl = Command::new("openssl");
    openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '));
    openssl.args([
        "-subj",
        &format!("/CN={name}"),
        "-addext",
        &format!("subjectAltName=DNS:{host}"),
    ]);
    succeeds(openssl.args(["-keyout", &file, "-out", &file]).current_dir(&origin.dir));
    fs::set_permissions(origin.path(&file), fs::Permissions::from_mode(0o644)).unwrap();
}

fn host(name: &str, host: &str) -> String {
    format!(
        "[[https.host]]\nnames = ['{host}']\ncertificate = 'DIR/{name}.pem'
         [[export]]\npath = '/'\ndir = 'DIR/{name}'\nhosts = ['{host}']\nhide = ['.*']\n"
    )
}

#[test]
fn each_name_has_its_certificate_and_exports_and_http_leads_there_but_for_acme() {
    let origin = Origin::new();
    for (name, host) in [("one", "one.test"), ("many", "*.many.test"), ("late", "late.many.test")] {
        certify(&origin, name, host);
        origin.write(&format!("{name}/name"), name);
    }
    origin.write("one/.well-known/acme-challenge/token", "proof");
    let config = format!(
        "[https]\nlisten = ['127.0.0.1:0']\nredirect = true\n{PUB}{}{}",
        host("one", "one.test"),
        host("many", "*.many.test")
    );
    let origin = origin.start(&config, &[]);
    let [plain, secure] = ["on http", "on https"].map(|kind| origin.address(kind).port());
    // curl trusts only the one certificate, so each answer shows which was sent.
    let fetch = |host: &str, trusted: &str, path: &str| {
        let mut command = curl(Command::new("curl"));
        command
            .args(["-L", "--connect-to", "::127.0.0.1:", "--cacert"])
            .arg(origin.path(&format!("{trusted}.pem")));
        succeeds(command.args(["-w", " %{remote_port}", &format!("http://{host}:{plain}{path}")]))
    };
    assert_eq!(fetch("ONE.test", "one", "/name?a=b"), format!("one {secure}"));
    assert_eq!(fetch("late.many.test", "many", "/name"), format!("many {secure}"));
    assert_eq!(fetch("a.many.test", "many", "/pub/ten.txt"), format!("0123456789 {secure}"));
    assert_eq!(
        fetch("one.test", "one", "/.well-known/acme-challenge/token"),
        format!("proof {plain}")
    );
    origin.expect(&[
        ("/.well-known/acme-challenge/token", 404),
        ("/.well-known/acme-challenge/../../name", 301),
    ]);

    let config = config.replace("redirect = true", "redirect = true\npublic_port = 443");
    origin.reload(&config, "reloaded the exports");
    assert_eq!(field(&origin.get("//a%20b?c", "").0, "location"), "https://lab//a%20b?c");
    let config = config.replace("public_port = 443", "") + &host("late", "late.many.test");
    origin.reload(&config, "reloaded the exports");
    assert_eq!(fetch("late.many.test", "late", "/name"), format!("late {secure}"));

    let mut absolute = curl(Command::new("curl"));
    absolute.args([
        "-k",
        "--request-target",
        "https://one.test/name",
        &format!("https://127.0.0.1:{secure}/"),
    ]);
    assert_eq!(succeeds(&mut absolute), "one");
    origin.expect(&[("https://one.test/name", 421)]);
}
