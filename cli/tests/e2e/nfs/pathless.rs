//! Pathless objects. Every message is spelled out from the XDR in `docs/objects-protocol.md`.

use super::v4::*;
use crate::support::*;
use crate::xdr;

const PUTOBJROOTFH: u32 = 0x5350_0003;
const PUTSRCHATTR: u32 = 0x5350_0004;
const NOPATHOBJ: u32 = 0x5350;
const OBJSET: u32 = 0x5351;
const WRONG_TYPE: u32 = 10_083;
// Relations, and joins.
const EQUALS: u32 = 0;
const GREATER: u32 = 1;
const LESSER: u32 = 2;
const END: u32 = 0;
const AND: u32 = 1;
const OR: u32 = 2;

fn list(items: &[Vec<u8>]) -> Vec<u8> {
    xdr![u32::try_from(items.len()).unwrap(), items.concat()]
}

fn texts(name: &str, values: &[&str]) -> Vec<u8> {
    xdr![name, 1, list(&values.iter().map(|value| xdr![1, *value]).collect::<Vec<_>>())]
}

fn number(name: &str, value: u64) -> Vec<u8> {
    xdr![name, 0, 1, 0, value]
}

/// An `fattr4` that holds a `srchattrlist`.
fn tagged(tags: &[Vec<u8>]) -> Vec<u8> {
    xdr![4, 0, 0, 0, 1 << 25, &list(tags)[..]]
}

fn query(tags: &[Vec<u8>], relation: u32, join: u32, priority: u32, not: u32) -> Vec<u8> {
    xdr![list(tags), relation, join, priority, not]
}

impl Client4 {
    fn make(
        &mut self,
        set: &[u8],
        kind: u32,
        name: &str,
        attributes: Vec<u8>,
    ) -> Result<Vec<u8>, u32> {
        let results = self.on(set, &[xdr![6, kind, name, attributes], xdr![10]])?.0;
        Ok(Results(results[results.len() - 24..].into()).bytes())
    }

    /// One page: its entries' cookies, names and handles, and whether it is the last.
    fn page(
        &mut self,
        set: &[u8],
        before: &[Vec<u8>],
        cookie: u64,
        bytes: u32,
    ) -> Result<(Vec<Member>, bool), u32> {
        let mut results =
            self.on(set, &[before, &[xdr![26, cookie, 0u64, 0, bytes, 1, 1 << 19]]].concat())?;
        results.0.drain(..8 * before.len());
        let _verifier = results.of(26).u64();
        let mut members = Vec::new();
        while results.u32() == 1 {
            let cookie = results.u64();
            let name = results.bytes();
            let _bitmap = results.u64();
            members.push((cookie, name, Results(results.bytes()).bytes()));
        }
        Ok((members, results.u32() == 1))
    }

    fn search(&mut self, set: &[u8], queries: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, u32> {
        let (members, _) = self.page(set, &[xdr![PUTSRCHATTR, list(queries)]], 0, 60_000)?;
        Ok(members.into_iter().map(|(_, _, handle)| handle).collect())
    }
}

type Member = (u64, Vec<u8>, Vec<u8>);

/// A client, the root, and a set.
fn begin(bed: &Bed) -> (Client4, Vec<u8>, Vec<u8>) {
    let mut client = Client4::new(bed, 1, "tagger");
    let root =
        client.call(&[xdr![PUTOBJROOTFH], xdr![10]]).unwrap().of(PUTOBJROOTFH).of(10).bytes();
    let set = client.make(&root, OBJSET, "set", xdr![0, 0]).unwrap();
    (client, root, set)
}

#[test]
fn the_drafts_examples_give_the_right_sets() {
    let bed = Bed::new();
    let (mut client, _, set) = begin(&bed);
    // Object n has A == B, C == D and F == G as the bits of n say.
    let weathers: [&[&str]; 4] = [&["sunny"], &["cloudy", "rainy"], &["sunny", "rainy"], &[]];
    let objects: Vec<_> = (0..8)
        .map(|n: usize| {
            let bits = [("A", "B"), ("C", "D"), ("F", "G")]
                .into_iter()
                .zip(0..)
                .map(|((name, value), bit)| texts(name, &[["x", value][n >> bit & 1]]));
            let tags: Vec<_> = bits
                .chain([number("n", n as u64)])
                .chain(weathers.get(n).map(|values| texts("weather", values)))
                .collect();
            client.make(&set, NOPATHOBJ, "", tagged(&tags)).unwrap()
        })
        .collect();
    let three = |joins: [u32; 2], priorities: [u32; 3]| {
        let parts = [("A", "B", joins[0]), ("C", "D", joins[1]), ("F", "G", END)]
            .into_iter()
            .zip(priorities);
        parts
            .map(|((name, value, join), priority)| {
                query(&[texts(name, &[value])], EQUALS, join, priority, 0)
            })
            .collect::<Vec<_>>()
    };
    let one = |tags: &[Vec<u8>], relation, not| vec![query(tags, relation, END, 0, not)];
    let cases: [(Vec<Vec<u8>>, &[usize]); 11] = [
        (three([AND, OR], [0, 0, 1]), &[3, 4, 5, 6, 7]),
        (three([AND, OR], [1, 0, 0]), &[3, 5, 7]),
        (three([OR, AND], [0, 0, 1]), &[5, 6, 7]),
        (three([OR, AND], [4, 4, 4]), &[1, 3, 5, 6, 7]),
        (one(&[texts("weather", &["rainy"])], EQUALS, 0), &[1, 2]),
        (one(&[texts("weather", &["sunny", "cloudy"])], EQUALS, 0), &[0, 1, 2]),
        (one(&[texts("weather", &[])], EQUALS, 0), &[0, 1, 2, 3]),
        (one(&[texts("A", &["B", "y"]), texts("C", &["D", "z"])], EQUALS, 1), &[0, 1, 2, 4, 5, 6]),
        (one(&[number("n", 2)], GREATER, 1), &[0, 1, 2]),
        (one(&[number("n", 6)], LESSER, 1), &[6, 7]),
        (one(&[texts("objname", &[""])], EQUALS, 1), &[]),
    ];
    for (queries, expected) in cases {
        let found = client.search(&set, &queries).unwrap();
        assert_eq!(
            found
                .iter()
                .map(|found| objects.iter().position(|object| object == found).unwrap())
                .collect::<Vec<_>>(),
            expected
        );
    }

    let chain = |links: u32| {
        (1..=links)
            .map(|at| query(&[], EQUALS, if at < links { AND } else { END }, at, 0))
            .collect::<Vec<_>>()
    };
    assert_eq!(client.search(&set, &chain(70)), Ok(objects.clone()));
    for refused in
        [chain(80), chain(2000), chain(2)[..1].to_vec(), one(&[texts("A", &["x"; 257])], EQUALS, 0)]
    {
        assert_eq!(client.search(&set, &refused), Err(22));
    }
    assert_eq!(client.search(&objects[0], &[]), Err(WRONG_TYPE));
    assert_eq!(client.on(&set, &[xdr![PUTSRCHATTR, 0], xdr![10]]).err(), Some(10_044));

    // Cookies stay good while objects come and go.
    let (first, at_end) = client.page(&set, &[], 0, 200).unwrap();
    assert!(!at_end && first.len() == 3);
    [2, 3].into_iter().for_each(|n| drop(client.on(&objects[n], &[xdr![28, ""]]).unwrap()));
    let new = client.make(&set, NOPATHOBJ, "", xdr![0, 0]).unwrap();
    let (rest, _) = client.page(&set, &[], first[2].0, 60_000).unwrap();
    assert!(rest.iter().map(|(_, _, handle)| handle).eq(objects[4..].iter().chain([&new])));
    drop(client);
    bed.finish();
}

#[test]
fn sets_and_objects_take_the_standard_operations() {
    let bed = Bed::new();
    let (mut client, root, set) = begin(&bed);
    let inner = client.make(&set, OBJSET, "inner", xdr![0, 0]).unwrap();
    let refusals =
        [(&root, OBJSET, "inner"), (&root, OBJSET, ""), (&root, NOPATHOBJ, ""), (&set, 2, "dir")];
    assert_eq!(
        refusals.map(|(at, kind, name)| client.make(at, kind, name, xdr![0, 0]).unwrap_err()),
        [17, 10_041, 22, 10_007]
    );
    let (sets, _) = client.page(&root, &[], 0, 4096).unwrap();
    assert!(
        sets.iter()
            .map(|(_, name, handle)| (&name[..], handle))
            .eq([(&b"set"[..], &set), (b"inner", &inner)])
    );
    assert_eq!(client.on(&inner, &[xdr![16], xdr![10]]).unwrap().of(16).of(10).bytes(), set);

    // OPEN with no name makes an object, and advisory locks hold on it.
    let opened = client
        .on(&inner, &[xdr![18, 0, READ | WRITE, 0, 0u64, "owner", 1, 0, 0, 0, 0, ""], xdr![10]])
        .unwrap()
        .0;
    let open = Results(opened.clone()).of(18).take();
    let object = Results(opened[opened.len() - 24..].into()).bytes();
    client.lock(&object, open, (0, 10), false).unwrap();
    let mut rival = Client4::new(&bed, 1, "rival");
    assert_eq!(rival.on(&object, &[xdr![13, 2, 5u64, 1u64, 0u64, "other"]]).err(), Some(DENIED));
    assert_eq!(rival.on(&object, &[read(ANONYMOUS, 0, 9)]).unwrap().read(), (Vec::new(), true));
    let mut results =
        rival.on(&object, &[xdr![38, ANONYMOUS, 0u64, 2, "hello"], read(ANONYMOUS, 1, 9)]).unwrap();
    results.of(38).take::<16>();
    assert_eq!(results.read(), (b"ello".into(), true));

    client
        .on(
            &object,
            &[xdr![34, ANONYMOUS, tagged(&[texts("objname", &["b", "a"]), number("n", u64::MAX)])]],
        )
        .unwrap();
    let wanted = xdr![4, 1 << 1 | 1 << 4 | 1 << 24, 0, 0, 3 << 24];
    let locations = xdr![1, "inner", 1, 1, "", 1, "inner"];
    let values = xdr![
        NOPATHOBJ,
        5u64,
        locations,
        1,
        list(&[number("n", u64::MAX), texts("objname", &["a", "b"])])
    ];
    assert_eq!(client.on(&object, &[xdr![9, wanted]]).unwrap().of(9).0, xdr![wanted, &values[..]]);
    assert_eq!(
        client.on(&inner, &[xdr![15, "b"], xdr![10]]).unwrap().of(15).of(10).bytes(),
        object
    );
    client.make(&inner, NOPATHOBJ, "b", xdr![0, 0]).unwrap();
    assert_eq!(
        [xdr![15, "b"], xdr![15, "c"]].map(|lookup| client.on(&inner, &[lookup]).unwrap_err()),
        [WRONG_TYPE, NOENT]
    );
    assert_eq!(client.on(&set, &[xdr![28, "inner"]]).err(), Some(66));
    client.on(&inner, &[xdr![28, "a"]]).unwrap();
    assert_eq!(client.on(&object, &[read(ANONYMOUS, 0, 9)]).err(), Some(70));

    // To those who do not ask, nothing shows.
    let mut old = Client4::new(&bed, 0, "old");
    let volume = client.find("/vol0").unwrap();
    assert_eq!(
        [old.call(&[xdr![PUTOBJROOTFH]]).err(), old.on(&set, &[]).err()],
        [Some(10_044), Some(10_001)]
    );
    assert_eq!(
        client.on(&volume, &[xdr![9, 4, 1 << 24, 0, 0, 7 << 24]]).unwrap().of(9).0,
        xdr![0, 0]
    );
    assert_eq!(client.make(&volume, OBJSET, "x", xdr![0, 0]), Err(10_007));
    assert_eq!(client.find("/vol0/.spiral-objects"), Err(NOENT));
    assert_eq!(
        client.on(&volume, &[xdr![32], xdr![29, ".spiral-objects", "loot"]]).err(),
        Some(ACCESS)
    );
    let listed = bed.client.run("nfs-ls nfs://10.77.0.1/vol0").unwrap();
    assert!(bed.path(".spiral-objects").is_dir() && listed.lines().count() == 1, "{listed}");
    drop((client, rival, old));
    bed.finish();
}
