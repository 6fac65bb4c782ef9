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

/// The first attach is stopped and then killed under load. Of the second, the watcher is killed too.
const KILLS: &str = r#"
set -x
attach() {
    /files/spiral attach --credentials /files/server --run-dir /tmp/run 10.77.0.11/disk0 /mnt 2>/tmp/log & pid=$!
    until grep -q mounted /tmp/log; do kill -0 $pid || { cat /tmp/log; exit 1; }; sleep 0.2; done
}
load() {
    while dd if=/dev/zero of=/mnt/load bs=1M count=4 conv=fsync 2>/dev/null; do echo >>/tmp/rounds; done & writer=$!
}
await_a_round() { : >/tmp/rounds; until [ -s /tmp/rounds ]; do kill -0 $writer; sleep 0.1; done; }
await_sending() { until grep -qs nbd_send_cmd /proc/[0-9]*/stack; do :; done; }
attach
cp /mnt/from-guest /mnt/before-the-kills
sync
load
await_a_round
kill -STOP $pid; sleep 2; kill -CONT $pid
await_a_round
await_sending
kill -KILL $pid
wait $pid || [ $? = 137 ]
wait $writer
rm /tmp/log
attach
load
await_sending
kill -KILL $(pidof exe spiral)
wait $pid || [ $? = 137 ]
rm /tmp/log
attach
wait $writer
cmp /mnt/from-guest /mnt/before-the-kills
kill $pid; wait $pid
"#;

/// Attach is a container's init, and is killed with a request under way. Its watcher gets no chance to act.
const CONTAINER: &str = r#"
set -x
rm /tmp/log
unshare -m -p -f /files/spiral attach --credentials /files/server --run-dir /tmp/run --node-timeout 5s \
    10.77.0.11/disk0 /mnt 2>/tmp/log & container=$!
until grep -qs mounted /tmp/log; do kill -0 $container || { cat /tmp/log; exit 1; }; sleep 0.2; done
read -r init _ </proc/$container/task/$container/children || :
device=$(sed -n 's|.*mounted /dev/\([^ ]*\).*|\1|p' /tmp/log)
kill -STOP $init $(cat /proc/$init/task/*/children)
dd if=/dev/zero of=/proc/$init/root/mnt/load bs=4k count=1 conv=fsync,notrunc &
until grep -q '[1-9]' /sys/block/$device/inflight; do sleep 0.1; done
kill -KILL $init
wait
timeout 60 sh -c "while [ -e /sys/block/$device/pid ]; do sleep 0.1; done"
"#;

#[test]
fn attach_works_on_the_kernels_nbd_driver() {
    let bed = Bed::new();
    let pattern = bed.put("from-host", 1, 8 * MIB);
    bed.stop(Role::Attach(0));
    let guest = Guest::boot(&bed, 3, &[Path::new(SPIRAL), &bed.server_credentials()]);
    guest.run(SCRIPT);
    guest.run(KILLS);
    assert_clean_ext4(&bed);
    guest.run(CONTAINER);
    drop(guest);

    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("before-the-kills", pattern, 8 * MIB);
    bed.finish();
}
