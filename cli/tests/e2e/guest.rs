//! Attach on the real nbd driver, in a guest that boots Debian's kernel.

use std::path::Path;

use spiral_lab::Role;

use crate::attach::assert_clean_ext4;
use crate::support::*;

const SCRIPT: &str = r#"
set -x
attach() {
    /files/spiral attach --credentials /files/server --run-dir /tmp/run 10.77.0.11/disk0 /mnt "$@" &
    until grep -q ' /mnt ' /proc/mounts; do kill -0 $!; sleep 0.2; done
}
detach() { kill $!; wait $!; }
attach
grep '^/dev/nbd0 /mnt ext4' /proc/mounts
cp /mnt/from-host /mnt/from-guest
mkdir /mnt/tree
for n in $(seq 200); do echo $n > /mnt/tree/$n; done
rm /mnt/from-host
sync
fstrim /mnt
detach
[ ! -e /sys/block/nbd0/pid ]
attach --read-only --driver nbd
[ "$(cat /mnt/tree/200 /sys/block/nbd0/ro)" = "200
1" ]
detach
"#;

#[test]
fn attach_works_on_the_kernels_nbd_driver() {
    let bed = Bed::new();
    let pattern = bed.put("from-host", 1, 8 * MIB);
    bed.stop(Role::Attach(0));
    Guest::boot(&bed, 3, &[Path::new(SPIRAL), &bed.server_credentials()]).run(SCRIPT);

    assert_clean_ext4(&bed);
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("from-guest", pattern, 8 * MIB);
    bed.finish();
}
