//! One script of ordinary work, run by the Linux client against Spiral and against the kernel's own server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::guards::with_prepared_exports;
use super::linux::program;
use crate::support::*;

/// The kernel's server reads this, and Spiral's rules are imported from it.
const EXPORTS: &str = "
/srv/data          -no_subtree_check *(rw,no_root_squash,crossmnt)
/srv/data/in/inner -no_subtree_check *(rw,all_squash,anonuid=7,anongid=8)
/srv/sets          -no_subtree_check 10.77.0.0/255.255.255.0
";

/// It crosses into an inner export only at a mount point.
const START_KERNEL_SERVER: &str = "
for module in $(cat /modules/server); do insmod /modules/$module.ko; done
for disk in 0:/srv 1:/srv/data/in/inner; do
    /files/mke2fs -qt ext4 -b 4096 -I 256 -O extent,has_journal,huge_file,large_file /dev/ram${disk%:*}
    mkdir -p ${disk#*:}; mount -t ext4 /dev/ram${disk%:*} ${disk#*:}
done
rmdir /srv/data/in/inner/lost+found
PATH=/files:$PATH sh /files/ordinary_work.sh prepare /srv /srv/data/in/inner
cp /files/exports /etc; touch /var/lib/nfs/etab; mount -t nfsd none /proc/fs/nfsd
# Recalls of delegations would only take time.
echo 0 > /proc/sys/fs/leases-enable
rpcbind; rpc.statd --no-notify; exportfs -r; rpc.mountd; rpc.nfsd 4
# Each fails if its grace period is over.
for end in nfsd/v4 lockd/nlm; do echo Y > /proc/fs/${end}_end_grace || true; done";

#[test]
fn ordinary_work_gives_the_same_results_as_on_the_kernels_server_in_every_version() {
    let dir = public_dir();
    let exports = dir.path().join("exports");
    fs::write(&exports, EXPORTS).unwrap();
    let rules = succeeds(Command::new(SPIRAL).arg("import-exports").arg(&exports))
        .replace("dir = \"/srv/data/in/inner", "dir = \"DIR/b")
        .replace("dir = \"/srv", "dir = \"DIR/a");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/nfs/ordinary_work.sh");
    let bed = with_prepared_exports(&rules, |bed| {
        succeeds(
            Command::new("sh").arg(&script).arg("prepare").args([bed.path("a"), bed.path("b")]),
        );
    });
    let programs =
        ["mke2fs", "xfs_io", "flock", "setpriv", "setfattr", "getfattr", "setfacl", "getfacl"];
    let files: Vec<_> = programs.map(program).into_iter().chain([exports, script]).collect();
    let guest = Guest::boot(&bed, 3, &files.iter().map(PathBuf::as_path).collect::<Vec<_>>());
    guest.run(START_KERNEL_SERVER);
    for version in ["3", "4.0", "4.1", "4.2"] {
        let [kernel, spiral] = ["10.77.0.3", "10.77.0.1"].map(|server| {
            guest.run(&format!("timeout 120 sh /files/ordinary_work.sh work {server} {version}"))
        });
        let steps = kernel.split("\n> ").zip(spiral.split("\n> "));
        let differences: Vec<_> = steps.filter(|(kernel, spiral)| kernel != spiral).collect();
        assert!(kernel == spiral, "over {version}, the kernel's and Spiral's: {differences:#?}");
        // Both could fail alike.
        assert!(spiral.contains("\nthe FIFO opened\n") && spiral.ends_with("\nunmounted\n"));
        assert_eq!(spiral.contains("\nuser.sky=\"red\"\n"), version == "4.2");
        assert_eq!(spiral.contains("\nstill the old version\n"), version != "3");
    }
    drop(guest);
    bed.finish();
}
