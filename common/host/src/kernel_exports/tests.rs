use super::*;

/// Each rule as a line, once the configuration's own parser has read it, and the remarks without their file.
fn convert(text: &str) -> (Vec<String>, Vec<String>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let conversion = Conversion::of(&[file.path().into()], false).unwrap();
    let config = crate::file::parse(conversion.to_string().as_bytes()).unwrap();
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
         /data/ -rw,no_root_squash gpu1 [fd00::1](ro,all_squash)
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
        "line 2, for \"gpu1\": \"fsid=0\" is not",
        "line 2, for \"gpu1\": \"crossmnt\" is not",
        "line 2, for \"gpu1\": \"sec=krb5:sys\" is not",
        "line 3: \"(rw)\" follows a space",
    ];
    assert_eq!(remarks.len(), starts.len());
    assert!(
        remarks.iter().zip(starts).all(|(remark, start)| remark.starts_with(start)),
        "{remarks:?}"
    );
}

#[test]
fn no_client_gains_by_what_is_left_out() {
    let cases: [(&str, &[&str]); 9] = [
        ("/a *(rw,sec=krb5p)", &[]),
        ("/a gss/krb5(rw) gpu1(xprtsec=mtls) gpu2(rw,all_sqash) gpu3(anonuid=-1)", &[]),
        ("/a *(sec=sys,ro,sec=krb5,rw,no_root_squash)", &["/a * ro Root"]),
        ("/a *(sec=krb5,all_squash,sec=sys)", &["/a * ro All"]),
        ("/a *(rw) @guests(ro) gpu1(rw)", &["/a gpu1 rw Root"]),
        ("/a @staff(rw) *(ro)", &["/a * ro Root"]),
        ("/a @staff(rw) @guests(all_squash) *(ro)", &[]),
        ("/a gpu1(sec=krb5) gpu2(rw) 10.0.0.0/8(rw)", &["/a gpu2 rw Root"]),
        ("/a \"@x\\012[[export]]\"(\\012path)", &[]),
    ];
    for (text, expected) in cases {
        let (rules, remarks) = convert(text);
        assert_eq!(rules, expected, "{text}");
        assert!(!remarks.is_empty(), "{text}");
    }
}

#[test]
fn a_line_that_cannot_be_read_is_refused() {
    for (text, words) in [
        ("\n\"/a *", "not closed"),
        ("\ndata *", "begin with '/'"),
        ("\n/a *(rw, sync)", "parenthesis"),
    ] {
        let (line, message) =
            Conversion::default().add_file(Path::new("exports"), text).unwrap_err();
        assert!(line == 2 && message.contains(words), "{text}: {message}");
    }
}
