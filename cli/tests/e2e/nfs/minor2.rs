//! NFSv4.2: holes, copies, extended attributes, and what is declined. The Linux client uses them in `parity`.

use spiral_volume::FileSystem;

use super::locks::with_lease;
use super::v4::*;
use crate::support::*;
use crate::xdr;

const FULL: u32 = 1 << 20;

#[test]
fn a_hole_reads_as_zeros_at_once_and_seek_finds_it() {
    const LEN: u64 = 4 * MIB;
    const NXIO: u32 = 6;
    const OPENMODE: u32 = 10_038;
    let bed = with_lease(600);
    let mut expected = bed.put("file", 1, LEN).bytes(0..LEN);
    let mut client = Client4::new(&bed, 2, "puncher");
    let file = client.find("/vol0/file").unwrap();
    let read_all = |client: &mut Client4| -> Vec<u8> {
        let reads = (0..5).map(|part| read(ANONYMOUS, part * MIB, FULL));
        reads.flat_map(|read| client.on(&file, &[read]).unwrap().read().0).collect()
    };
    let reading = client.open("file", READ, 0).unwrap();
    assert!(bed.third_party(LEN, 20, || read_all(&mut client)) == expected);
    assert_eq!(client.on(&file, &[xdr![62, reading, 0u64, MIB]]).err(), Some(OPENMODE));

    let open = client.open("file", READ | WRITE, 0).unwrap();
    client.on(&file, &[xdr![62, open, MIB - 7, MIB + 14], xdr![59, open, LEN, MIB]]).unwrap();
    expected[FULL as usize - 7..2 * FULL as usize + 7].fill(0);
    expected.resize(5 * FULL as usize, 0);
    assert!(read_all(&mut client) == expected);
    let mut seek = |offset: u64, what: u32| {
        client.on(&file, &[xdr![69, open, offset, what]]).map(|mut found| found.of(69).0.clone())
    };
    assert_eq!(
        [seek(0, 1), seek(MIB, 0), seek(6 * MIB, 0)],
        [Ok(xdr![0, MIB]), Ok(xdr![0, 2 * MIB]), Err(NXIO)]
    );

    // COPY_NOTIFY, IO_ADVISE, the layouts' and offloads' operations, READ_PLUS and WRITE_SAME.
    for declined in [61, 63, 64, 65, 66, 67, 68, 70] {
        assert_eq!(client.on(&file, &[xdr![declined]]).err(), Some(NOTSUPP), "{declined}");
    }
    drop(client);
    bed.finish();
}

#[test]
fn on_xfs_a_copy_and_a_clone_move_no_bytes_and_need_the_right_to_read() {
    const LEN: u64 = 16 * MIB;
    const ACCESS: u32 = 13;
    const SAVEFH: u32 = 32;
    const PUTFH: u32 = 22;
    let bed = Bed::with(|options| options.file_system = FileSystem::Xfs);
    let pattern = bed.put("file", 1, LEN);
    let set_mode = |name, mode| {
        std::fs::set_permissions(bed.path(name), std::os::unix::fs::PermissionsExt::from_mode(mode))
            .unwrap()
    };
    let mut client = Client4::new(&bed, 2, "copier");
    let source = client.find("/vol0/file").unwrap();
    for (name, operation) in [
        ("copy", xdr![60, ANONYMOUS, ANONYMOUS, 0u64, 0u64, 0u64, 1, 1, 0]),
        ("clone", xdr![71, ANONYMOUS, ANONYMOUS, 0u64, 0u64, 0u64]),
    ] {
        drop(bed.open(name));
        set_mode(name, 0o666);
        let file = client.find(&format!("/vol0/{name}")).unwrap();
        let operations = [xdr![SAVEFH], xdr![PUTFH, &file[..]], operation];
        client.rpc.user = Some((5, 5, Vec::new()));
        set_mode("file", 0o600);
        assert_eq!(client.on(&source, &operations).err(), Some(ACCESS));
        set_mode("file", 0o644);
        let before = bed.server.traffic().unwrap();
        client.on(&source, &operations).unwrap();
        assert!(bed.server.traffic().unwrap().since(before).total() < LEN / 10);
        bed.curl_third_party(name, pattern, LEN);
    }
    drop(client);
    bed.finish();
}

#[test]
fn extended_attributes_are_the_files_user_attributes_under_its_permissions() {
    const EXIST: u32 = 17;
    const NOXATTR: u32 = 10_095;
    let bed = with_lease(600);
    let local = bed.open("file");
    rustix::fs::fsetxattr(&local, "trusted.secret", b"1", rustix::fs::XattrFlags::empty()).unwrap();
    let mut client = Client4::new(&bed, 2, "labeller");
    let file = client.find("/vol0/file").unwrap();
    let changes = [
        xdr![73, 1, "sky", "red"],
        xdr![73, 1, "sky", "blue"],
        xdr![73, 2, "sea", "blue"],
        xdr![75, "sea"],
    ];
    assert_eq!(
        changes.map(|change| client.on(&file, &[change]).err()),
        [None, Some(EXIST), Some(NOXATTR), Some(NOXATTR)]
    );
    let mut value = [0; 3];
    rustix::fs::fgetxattr(&local, "user.sky", &mut value).unwrap();
    assert_eq!(&value, b"red");

    client.rpc.user = Some((5, 5, Vec::new()));
    let results = client.on(&file, &[xdr![72, "sky"], xdr![74, 0u64, 4096]]).unwrap();
    assert_eq!(results.0, xdr![72, 0, "red", 74, 0, 1u64, 1, "sky", 1]);
    let refused = [xdr![73, 0, "sky", "blue"], xdr![75, "sky"], xdr![72, "trusted.secret"]];
    assert_eq!(
        refused.map(|call| client.on(&file, &[call]).err()),
        [Some(ACCESS), Some(ACCESS), Some(NOXATTR)]
    );
    drop((client, local));
    bed.finish();
}
