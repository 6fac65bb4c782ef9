use super::*;

/// Each rule as a line, once the configuration's own parser has read it, and the remarks without their file.
fn convert(text: &str) -> (Vec<String>, Vec<String>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let conversion = Conversion::of(&[file.path().into()], false).unwrap();
    let config = spiral_config::file::parse(conversion.to_string().as_bytes()).unwrap();
    let rules = config.exports.iter().flat_map(|export| {
        assert!(!export.nfs.is_empty() && export.dir == Path::new(&export.path.to_string()));
        export.nfs.iter().map(|rule| {
            let access = if rule.writable { "rw" } else { "ro" };
            let port = if rule.privileged_port { "" } else { " any port" };
            format!("{} {} {access} {:?}{port}", export.path, rule.clients[0], rule.squash)
        })
    });
    let remarks = conversion.remarks().map(|remark| remark.split_once(", ").unwrap().1.to_owned());
    (rules.collect(), remarks.collect())
}

#[test]
fn rules_come_in_the_kernels_order_with_its_defaults() {
    let (rules, remarks) = convert(
        "# A comment is not continued. \\
         /data *(sync) *.lab.example(rw) \\
            10.0.0.0/255.255.255.0(rw,insecure) # gpu2(rw)
         /open
         /data/ -rw,no_root_squash gpu1 fd00::1(ro,all_squash)
         \"/two words\"/a\\042b\\012 gpu1 \\",
    );
    let expected = [
        "/data gpu1 rw None",
        "/data fd00::1/128 ro All",
        "/data 10.0.0.0/24 rw Root any port",
        "/data *.lab.example rw Root",
        "/data * ro Root",
        "/open * ro Root",
        "/two words/a\"b\n gpu1 ro Root",
    ];
    assert_eq!((rules, remarks.len()), (expected.map(String::from).into(), 0));
}

#[test]
fn each_option_that_is_lost_is_named_with_its_line() {
    let (rules, remarks) =
        convert("\n/a -async gpu1(rw,fsid=0,crossmnt,sec=krb5:sys)\n/b gpu1 (rw)");
    assert_eq!(rules, ["/a gpu1 rw Root", "/b gpu1 ro Root", "/b * rw Root"]);
    let starts = [
        "line 2: \"async\" is not",
        "line 2: \"fsid\" is not",
        "line 2: \"crossmnt\" is not",
        "line 2: \"sec\" is not",
        "line 3: options that follow a space",
    ];
    assert_eq!(remarks.len(), starts.len());
    assert!(
        remarks.iter().zip(starts).all(|(remark, start)| remark.starts_with(start)),
        "{remarks:?}"
    );
}

#[test]
fn no_client_gains_by_what_is_left_out() {
    let cases: &[(&str, &[&str])] = &[
        ("/a *(rw,sec=krb5p)", &[]),
        ("/a gss/krb5(rw) gpu1(xprtsec=mtls) gpu2(rw,all_sqash) gpu3(anonuid=-1)", &[]),
        ("/a *(sec=sys,ro,sec=krb5,rw,no_root_squash)", &["/a * ro Root"]),
        ("/a *(sec=krb5,all_squash,sec=sys)", &["/a * ro All"]),
        ("/a *(rw) @guests(ro) gpu1(rw)", &["/a gpu1 rw Root"]),
        ("/a @staff(rw) *(ro)", &["/a * ro Root"]),
        ("/a @staff(rw) @guests(all_squash) *(ro)", &[]),
        ("/a gpu1(sec=krb5) gpu2(rw) 10.0.0.0/8(rw)", &["/a gpu2 rw Root"]),
        ("/a \"@x\\012[[export]]\"(\\012path)", &[]),
        // These clients had nothing without Kerberos or TLS.
        ("/a 10.0.0.5(rw,sec=krb5) *(ro)", &[]),
        ("/a gpu1(xprtsec=tls) gpu1(rw) gpu1.lab(rw) 10.0.0.5(rw)", &[]),
        ("/a 10.1.0.0/16(sec=krb5) 10.2.0.0/16(rw) 10.0.0.0/8", &["/a 10.2.0.0/16 rw Root"]),
        ("/a gss/krb5(ro) *(rw)", &["/a * rw Root"]),
        ("/a *(refer=/b@other)", &[]),
        ("/a gpu1(ro) GPU1(rw)", &["/a gpu1 ro Root"]),
        ("/a -sec=sys gpu1(rw) gpu2(sec=sys,rw)", &["/a gpu1 ro Root", "/a gpu2 rw Root"]),
        ("/a -ro -rw gpu1", &["/a gpu1 ro Root"]),
        ("/a gpu1 -ro\n/a *(rw)", &["/a gpu1 ro Root", "/a * ro Root"]),
        // The kernel's server takes these names for fewer hosts than they seem to name.
        ("/a [fd00::1](rw) [fd00::]/64(rw) *.lab.(rw) 010.0.0.0/8(rw)", &[]),
        ("/a 0.0.0.0/0(rw) gpu[!0](rw) gpu[A-C](rw) n[^0](rw)", &["/a n[!0] rw Root"]),
    ];
    for (text, expected) in cases {
        let (rules, remarks) = convert(text);
        assert_eq!(rules, *expected, "{text}");
        assert!(!remarks.is_empty(), "{text}");
    }
}

#[test]
fn a_line_that_cannot_be_read_is_refused() {
    for (text, words) in [
        ("\n\"/a *", "not closed"),
        ("\ndata *", "begin with '/'"),
        ("\n/a *(rw, sync)", "parenthesis"),
        ("\n# Ours.\r/a gpu1(rw)\r", "carriage return"),
        ("\n/a\u{A0}gpu1(rw)", "not a plain space"),
    ] {
        let (line, message) =
            Conversion::default().add_file(Path::new("exports"), text).unwrap_err();
        assert!(line == 2 && message.contains(words), "{text}: {message}");
    }
}

#[test]
fn an_address_with_a_mask_ranks_as_a_network() {
    for (wide, narrow) in [
        ("10.0.0.0/24", "10.0.0.5/32"),
        ("10.0.0.0/24", "10.0.0.5/255.255.255.255"),
        ("fd00::/64", "fd00::5/128"),
    ] {
        let (rules, remarks) = convert(&format!("/a {wide}(ro) {narrow}(rw)"));
        assert_eq!(rules, [format!("/a {wide} ro Root")]);
        assert!(remarks[0].contains("an earlier rule"), "{remarks:?}");
        let (address, _) = narrow.split_once('/').unwrap();
        let (rules, _) = convert(&format!("/a {wide}(ro) {address}(rw)"));
        assert!(rules[0].ends_with("rw Root"), "{rules:?}");
    }
}

#[test]
fn nothing_is_granted_after_a_mistake_at_which_exportfs_stops() {
    for option in ["rww", "ro,,sync", "async=1", "sec=sys:krb", "fsid=x", "anonuid=ann"] {
        let (rules, remarks) = convert(&format!("/a gpu1\n/b gpu1({option}) gpu2\n/c *(rw)"));
        assert_eq!(rules, ["/a gpu1 ro Root"], "{option}");
        assert!(remarks[0].starts_with("line 2, for \"gpu1\"") && remarks[0].contains("not take"));
        assert!(remarks[1].starts_with("lines 2, 3, for \"*\", \"gpu2\""), "{remarks:?}");
    }
}

#[test]
fn each_cause_is_told_once_with_all_its_lines() {
    let entry = |n| format!("/d{n} a(async,fsid={n}) b(async) @g{}\n", n % 2);
    let text = [entry(1), entry(2), entry(3), "\n".into(), entry(5)].concat();
    let (_, remarks) = convert(&text);
    assert_eq!(remarks.len(), 3, "{remarks:?}");
    assert!(remarks.iter().all(|remark| remark.starts_with("lines 1-3, 5")), "{remarks:?}");
    assert!(remarks[2].contains("for \"@g0\", \"@g1\": the rule is left out"));
}

#[test]
fn a_file_without_entries_or_with_line_ends_that_exportfs_misreads_is_named() {
    assert!(convert("# Nothing.\n").1[0].contains("nothing is imported"));
    let (rules, remarks) = convert("/a gpu1\r\n\r\n/b gpu1\r\n");
    assert!(rules.len() == 2 && remarks[0].starts_with("line 2: exportfs misreads"));
}

#[test]
fn a_link_to_a_directory_has_that_directorys_rules() {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(".", dir.path().join("link")).unwrap();
    let dir = dir.path().display();
    let (rules, _) = convert(&format!("{dir} gpu1(ro)\n{dir}/link *(rw)"));
    assert_eq!(rules[2..], [format!("{dir}/link gpu1 ro Root"), format!("{dir}/link * rw Root")]);
}

#[test]
fn further_files_are_read_in_the_order_of_their_numbers() {
    let sorted = ["05-a", "9-a", "10-a", "a", "a2", "a10"];
    assert!(sorted.map(|name| version_key(name.as_ref())).is_sorted());
}
