//! Clients that others wrote, in user space: libnfs and nfs-rs.

use std::ops::Range;

use bytes::Bytes;
use nfs_rs::{Mount, OPEN_BOTH, OPEN_READ};
use tokio::runtime::Runtime;

use super::model::{self, Access, NOISE};
use crate::support::*;

/// nfs-rs, with one file open.
pub struct Library {
    pub runtime: Runtime,
    pub mount: Box<dyn Mount>,
    pub file: Bytes,
}

impl Library {
    /// Call it, and use what it gives, on a thread in the client's network.
    pub fn open(bed: &Bed, version: &str, name: &str, access: u32) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let url = format!("nfs://{}/vol0?version={version}", bed.server.addr);
        let mount = runtime.block_on(nfs_rs::parse_url_and_mount(&url)).unwrap();
        let file = runtime.block_on(mount.open_path(name, access)).unwrap().fh;
        Self { runtime, mount, file }
    }

    fn close(self) {
        self.runtime.block_on(self.mount.close(self.file)).unwrap();
        self.runtime.block_on(self.mount.umount()).unwrap();
    }
}

impl Access for Library {
    fn write(&mut self, offset: u64, noise: Range<u64>) {
        self.runtime
            .block_on(nfs_rs::write_all(
                &*self.mount,
                self.file.clone(),
                offset,
                NOISE.bytes(noise).into(),
            ))
            .unwrap();
    }

    fn truncate(&mut self, size: u64) {
        self.runtime
            .block_on(self.mount.setattr(
                self.file.clone(),
                None,
                None,
                None,
                None,
                Some(size),
                None,
                None,
            ))
            .unwrap();
    }

    fn read(&mut self, offset: u64, count: u32) -> Vec<u8> {
        self.runtime.block_on(self.mount.read(self.file.clone(), offset, count)).unwrap().into()
    }
}

fn nfs_rs_works(version: &str, len: u64) {
    let bed = Bed::new();
    let pattern = bed.put("big", 1, len);
    drop(bed.open("model"));
    let work = || {
        let mut library = Library::open(&bed, version, "big", OPEN_READ);
        bed.third_party(len, 100, || {
            let mut offset = 0;
            while offset < len {
                // Over 4.1 the library takes a little less, to stay within the reply size that it asked for.
                let bytes = library.read(offset, 1 << 20);
                let start = offset;
                offset += bytes.len() as u64;
                assert!(offset > start && bytes == pattern.bytes(start..offset), "at {start}");
            }
        });
        let mount = &library.mount;
        library.runtime.block_on(async {
            mount.mkdir_path("dir", 0o750).await.unwrap();
            mount.close(mount.create_path("dir/a", Some(0o640)).await.unwrap().fh).await.unwrap();
            mount.rename_path("dir/a", "dir/b").await.unwrap();
            mount.link_path("dir/b", "dir/c").await.unwrap();
            mount.symlink_path("b", "dir/d").await.unwrap();
            mount.remove_path("dir/b").await.unwrap();
            assert_eq!(mount.readlink_path("dir/d").await.unwrap(), "b");
            assert_eq!(mount.getattr_path("dir/c").await.unwrap().file_mode, 0o640);
        });
        assert!(
            bed.path("dir/c").is_file()
                && !bed.path("dir/a").exists()
                && !bed.path("dir/b").exists()
        );
        library.close();

        let mut library = Library::open(&bed, version, "model", OPEN_BOTH);
        model::check(&bed, &mut library, 1, 300, 1_000_000);
        library.close();
    };
    bed.client.enter(work).unwrap();
    bed.finish();
}

#[test]
fn nfs_rs_reads_from_the_node_and_matches_the_model_over_v3() {
    nfs_rs_works("3", 64 * MIB);
}

#[test]
fn nfs_rs_reads_from_the_node_and_matches_the_model_over_v4_0() {
    nfs_rs_works("4.0", 64 * MIB);
}

#[test]
fn nfs_rs_reads_from_the_node_and_matches_the_model_over_v4_1() {
    nfs_rs_works("4.1", 64 * MIB);
}

#[test]
fn libnfs_lists_and_copies_both_ways() {
    const LEN: u64 = 64 * MIB + 3;
    let bed = Bed::new();
    std::fs::create_dir(bed.path("a dir")).unwrap();
    let pattern = bed.put("a dir/file", 1, LEN);
    let url = |path| format!("nfs://{}/vol0/{path}", bed.server.addr);
    let is_right = |path| pattern.verify(0, std::fs::File::open(path).unwrap()) == Ok(LEN);

    let listing = succeeds(bed.client.command("nfs-ls").arg("-R").arg(url("")));
    assert!(listing.lines().any(|line| line.ends_with(&format!(" {LEN} a dir/file"))), "{listing}");
    let copy = bed.dir.path().join("copy");
    bed.third_party(LEN, 50, || {
        succeeds(bed.client.command("nfs-cp").arg(url("a dir/file")).arg(&copy))
    });
    succeeds(bed.client.command("nfs-cp").arg(&copy).arg(url("back")));
    assert!(is_right(copy) && is_right(bed.path("back")));

    let copy = bed.dir.path().join("copy over v4");
    bed.third_party(LEN, 50, || {
        succeeds(bed.client.command("nfs-cp").arg(url("a dir/file?version=4")).arg(&copy))
    });
    assert!(
        is_right(copy)
            && succeeds(bed.client.command("nfs-ls").arg(url("?version=4"))).contains(" back\n")
    );
    bed.finish();
}

mod full {
    use super::*;

    #[test]
    fn nfs_rs_reads_512_mib_from_the_node_in_each_version() {
        for version in ["3", "4.0", "4.1"] {
            nfs_rs_works(version, 512 * MIB);
        }
    }
}
