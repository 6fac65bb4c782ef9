//! NFSv4's COMPOUND: READs in it, sessions, the pseudo root, and limits.

use std::fs;

use super::guards::with_exports;
use super::rpc::Rpc;
use super::v3::expected;
use super::v4::*;
use crate::support::*;
use crate::xdr;

const FULL: u32 = 1 << 20;
const RETRY_UNCACHED_REP: u32 = 10_068;

#[test]
fn reads_go_third_party_anywhere_in_a_compound_and_see_what_came_before_them_in_it() {
    const LEN: u64 = 3 * MIB + 2;
    let bed = Bed::new();
    for minor in [0, 1, 2] {
        let is_session = usize::from(minor > 0);
        let a = bed.put("a", 1, LEN);
        let b = bed.put("b", 2, LEN);
        let mut client = Client4::new(&bed, minor, "reader");
        let [first, second] = ["/vol0/a", "/vol0/b"].map(|path| client.find(path).unwrap());
        let open = client.open("a", READ | WRITE, 0).unwrap();
        let operations = [
            read(open, 1, FULL - 1),
            read(open, LEN - 70_001, FULL),
            xdr![9, 1, 1 << 4],
            putfh(&second),
            read(ANONYMOUS, 7, 5),
            read(ANONYMOUS, MIB, u32::MAX),
            putfh(&first),
            read(open, 0, FULL),
            xdr![38, open, 0u64, 0, "new"],
            read(open, 0, FULL),
            xdr![10],
        ];
        let mut results = bed.third_party(4 * MIB, 20, || client.on(&first, &operations).unwrap());
        assert!(
            Ok(results.read()) == expected(a, LEN, 1, FULL - 1)
                && Ok(results.read()) == expected(a, LEN, LEN - 70_001, FULL)
        );
        assert_eq!(results.of(9).take::<20>().to_vec(), xdr![1, 1 << 4, 8, LEN]);
        assert!(
            Ok(results.of(22).read()) == expected(b, LEN, 7, 5)
                && Ok(results.read()) == expected(b, LEN, MIB, FULL)
        );
        assert!(Ok(results.of(22).read()) == expected(a, LEN, 0, FULL));
        results.of(38).take::<16>();
        assert!(results.read().0 == [b"new", &a.bytes(3..MIB)[..]].concat());
        assert_eq!((results.of(10).bytes(), results.0.len()), (first.clone(), 0));

        // A failure after a READ leaves the READ's bytes in the reply.
        let sequence = xdr![53, client.session, 1, 1, 1, 0];
        let operations =
            [sequence, putfh(&second), read(ANONYMOUS, 0, FULL), xdr![15, "below"], xdr![10]];
        let (status, mut results) = client.exchange(&operations[1 - is_session..]);
        results.0.drain(..44 * is_session);
        assert!(Ok(results.of(22).read()) == expected(b, LEN, 0, FULL));
        assert_eq!((status, results.0), (20, xdr![15, 20]));
        let too_large = [10_018, 10_066][is_session];
        assert_eq!(client.on(&second, &vec![read(ANONYMOUS, 0, FULL); 10]).err(), Some(too_large));
    }
    bed.finish();
}

#[test]
fn a_slot_runs_a_request_once_and_its_cache_holds_no_pin() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, MIB);
    let mut client = Client4::new(&bed, 1, "retrier");
    spiral_tp::Policy::On.set(&bed.open("file")).unwrap();
    let [root, file] = ["/vol0", "/vol0/file"].map(|path| client.find(path).unwrap());
    let twice = |client: &mut Client4, cache, operations: &[Vec<u8>], between: &dyn Fn()| {
        let first = client.call_cached(cache, operations);
        between();
        // On another connection, as after a reset.
        client.rpc = Rpc::tcp(&bed);
        client.seq -= 1;
        (first, client.call_cached(cache, operations))
    };
    let (first, again) = twice(&mut client, true, &[putfh(&root), xdr![6, 2, "dir", 0, 0]], &|| ());
    assert!(first.is_ok() && first == again && bed.path("dir").is_dir());
    client.seq -= 1;
    assert_eq!(client.call(&[putfh(&root), xdr![28, "dir"]]).err(), Some(10_076), "a false retry");
    client.seq += 2;
    assert_eq!(client.call(&[]).err(), Some(10_063), "a skipped sequence number");
    client.seq -= 1;

    let (first, again) =
        twice(&mut client, false, &[putfh(&file), read(ANONYMOUS, 0, 1000)], &|| ());
    assert_eq!(
        (first.unwrap().of(22).read().0, again.err()),
        (pattern.bytes(0..1000), Some(RETRY_UNCACHED_REP))
    );
    assert_eq!(bed.count("/third_party_bytes"), 1000);
    assert_eq!(
        client.call_cached(true, &[putfh(&file), read(ANONYMOUS, 0, FULL)]).err(),
        Some(10_067),
        "too big to cache"
    );
    let replace = || {
        eventually("the end of all pins", || bed.count("/pins") == 0);
        bed.put("file", 2, MIB);
    };
    let (first, again) =
        twice(&mut client, true, &[putfh(&file), read(ANONYMOUS, 0, 1000)], &replace);
    assert!(first == again && again.unwrap().of(22).read().0 == pattern.bytes(0..1000));
    assert_eq!(bed.count("/third_party_bytes"), 1000);
    drop(client);
    bed.finish();
}

#[test]
fn what_is_not_offered_is_declined_and_limits_hold() {
    let bed = Bed::new();
    let mut future = Client4::unknown(Rpc::tcp(&bed), 3);
    assert_eq!(future.exchange(&[xdr![42, 1u64, "name", 0, 0, 0]]), (10_021, Results(Vec::new())));

    let mut old = Client4::new(&bed, 0, "limits");
    let mut client = Client4::new(&bed, 1, "limits");
    let roots = |count| vec![xdr![24]; count];
    assert_eq!([old.call(&roots(128)).err(), old.call(&roots(129)).err()], [None, Some(10_018)]);
    assert_eq!(
        [client.call(&roots(127)).err(), client.call(&roots(128)).err()],
        [None, Some(10_070)]
    );
    let slots =
        [63, 64].map(|slot| client.compound(&[xdr![53, client.session, 1, slot, slot, 0]]).err());
    assert_eq!(slots, [None, Some(10_053)]);

    bed.put("file", 1, 1);
    let [root, file] = ["/vol0", "/vol0/file"].map(|path| client.find(path).unwrap());
    let refusals = [
        (xdr![50, 0, 1, 1, 0u64, 1u64, 1u64, ANONYMOUS, 4096], 10_004),
        (xdr![19, 0], 10_004),
        (xdr![30, client.id], 10_004),
        (xdr![8, ANONYMOUS], BAD_STATEID),
        (xdr![68, ANONYMOUS, 0u64, 1], 10_044),
        (xdr![25, ANONYMOUS], 10_036),
        (xdr![34, ANONYMOUS, 1, 1 << 12, 4, 0], 10_032),
        (xdr![34, ANONYMOUS, 2, 0, 1 << 4, 12, "ann@home"], 10_039),
    ];
    for (operation, status) in refusals {
        assert_eq!(client.on(&file, &[operation]).err(), Some(status));
    }
    // Any delegation will do, it says. It gets none, with a reason.
    let opened = client.on(&root, &[xdr![18, 0, 0x301, 0, 0u64, "owner", 0, 0, "file"]]).unwrap();
    assert!(opened.0.ends_with(&xdr![3, 3]));
    assert_eq!(
        client.on(&root, &[xdr![33, "file"]]).unwrap().of(33).0,
        xdr![1, 1],
        "only AUTH_SYS"
    );
    drop((future, old, client));
    bed.finish();
}

#[test]
fn the_pseudo_root_leads_only_to_the_callers_exports() {
    let export = |path, dir, clients| {
        format!(
            "[[export]]\npath = '{path}'\ndir = 'DIR/{dir}'\n[[export.nfs]]\nclients = ['{clients}']\nprivileged_port = false\n"
        )
    };
    let bed = with_exports(
        &[
            export("/pub/a", "a", "10.77.0.2"),
            export("/pub/a/inner", "b", "10.77.0.2"),
            export("/secret/b", "b", "10.77.0.9"),
        ]
        .concat(),
    );
    fs::write(bed.path("a/file"), "a").unwrap();
    fs::write(bed.path("b/file"), "b").unwrap();
    let mut client = Client4::new(&bed, 1, "walker");
    let [root, public, a, inner] =
        ["/", "/pub", "/pub/a", "/pub/a/inner"].map(|path| client.find(path).unwrap());
    let listings = [&root, &public, &a].map(|directory| client.list(directory).into_keys());
    assert_eq!(listings.map(Vec::from_iter), [&["pub"][..], &["a"], &["file", "inner"]]);
    for (child, parent) in [(&inner, &a), (&a, &public), (&public, &root)] {
        assert_eq!(&client.on(child, &[xdr![16], xdr![10]]).unwrap().of(16).of(10).bytes(), parent);
    }
    assert_eq!(
        [
            client.on(&root, &[xdr![16]]).err(),
            client.find("/secret").err(),
            client.find("/web").err()
        ],
        [Some(NOENT); 3]
    );
    assert_eq!(
        [client.find("/pub/a/..").err(), client.find("/pub/a/x\0").err()],
        [Some(10_041), Some(10_040)]
    );
    let file = client.find("/pub/a/inner/file").unwrap();
    assert_eq!(client.on(&file, &[read(ANONYMOUS, 0, 9)]).unwrap().read(), (b"b".into(), true));
    let changes = [
        (&public, xdr![6, 2, "dir", 0, 0]),
        (&a, xdr![28, "file"]),
        (&a, xdr![18, 0, WRITE, 0, 0u64, "owner", 0, 0, "file"]),
    ];
    assert_eq!(
        changes.map(|(directory, change)| client.on(directory, &[change]).err()),
        [Some(30); 3],
        "all is read-only"
    );

    let host = bed.add_host("stranger", 50).unwrap();
    let mut stranger = Client4::unknown(
        Rpc::connect(&host, bed.nfs_addresses()[0], socket2::Type::STREAM, |_| {}),
        1,
    );
    assert_eq!(stranger.compound(&[xdr![44, client.session]]).err(), Some(ACCESS));
    assert!(client.call(&[]).is_ok());
    bed.finish();
}
