//! NFSv3's locks, spelled out. The Linux client contends for them, and recovers them, in `linux`.

use super::locks::{WHOLE, restart, with_lease};
use super::rpc::{NLM, NSM, Rpc};
use super::v4::{self, Client4, READ, Results, WRITE};
use crate::support::*;
use crate::xdr;

const GRANTED: u32 = 0;
const DENIED: u32 = 1;
const GRACE_PERIOD: u32 = 4;

/// One process of a host, with one file.
struct Locker {
    rpc: Rpc,
    host: &'static str,
    file: Vec<u8>,
    /// The number of the host's run.
    run: u32,
}

impl Locker {
    fn new(bed: &Bed, rpc: Rpc, host: &'static str) -> Self {
        Self { rpc, host, file: Rpc::tcp(bed).find("file").data.to_vec(), run: 1 }
    }

    fn call(&mut self, procedure: u32, flags: &[u8], range: (u64, u64), rest: &[u8]) -> Results {
        let lock = xdr![self.host, &self.file[..], "owner", 42, range.0, range.1];
        let arguments = [&xdr!["cookie"], flags, &lock, rest].concat();
        let mut results = Results(self.rpc.exchange([NLM, 4, procedure], &arguments).results);
        assert_eq!(results.bytes(), b"cookie");
        results
    }

    fn lock(&mut self, range: (u64, u64), is_exclusive: bool) -> u32 {
        self.call(2, &xdr![0, u32::from(is_exclusive)], range, &xdr![0, self.run]).u32()
    }

    fn reclaim(&mut self, range: (u64, u64)) -> u32 {
        self.call(2, &xdr![0, 1], range, &xdr![1, self.run]).u32()
    }

    fn unlock(&mut self, range: (u64, u64)) {
        assert_eq!(self.call(4, &[], range, &[]).u32(), GRANTED);
    }

    fn announce(&mut self, run: u32) {
        assert_eq!(self.rpc.exchange([NSM, 1, 6], &xdr![self.host, run]).outcome(), "SUCCESS");
    }
}

#[test]
fn hosts_and_v4_clients_share_one_table_and_a_host_loses_its_locks_when_it_restarts() {
    let bed = with_lease(600);
    let mut a = Locker::new(&bed, Rpc::tcp(&bed), "a");
    let mut b = Locker::new(&bed, Rpc::udp(&bed), "b");
    assert_eq!([a.lock((0, 10), false), b.lock((5, 10), false)], [GRANTED; 2]);
    assert_eq!([a.lock((0, 6), true), a.lock((0, 5), true)], [DENIED, GRANTED]);
    assert_eq!(b.call(1, &xdr![0], (0, 0), &[]).0, xdr![DENIED, 1, 42, "", 0u64, 5u64]);
    b.unlock((0, 0));

    let mut client = Client4::new(&bed, 1, "four");
    let open = client.open("file", READ | WRITE, 0).unwrap();
    assert_eq!(client.lock(&a.file, open, WHOLE, false), Err(v4::DENIED));
    client.lock(&a.file, open, (100, 1), false).unwrap();
    assert_eq!(b.lock((100, 0), false), DENIED);

    // Neither its present run, nor its name from another address, says that it has restarted.
    a.announce(1);
    let elsewhere = bed.add_host("elsewhere", 5).unwrap();
    let rpc = Rpc::connect(&elsewhere, bed.nfs_addresses()[0], socket2::Type::STREAM, |_| {});
    Locker::new(&bed, rpc, "a").announce(3);
    assert_eq!(b.lock((0, 10), true), DENIED);
    a.announce(3);
    assert_eq!([b.lock((0, 10), true), a.lock((0, 1), false)], [GRANTED, DENIED]);
    // If its word of a restart is lost, its next request tells.
    b.run = 3;
    assert_eq!([b.lock((50, 1), true), a.lock((0, 10), true)], [GRANTED; 2]);
    drop((a, b, client));
    bed.finish();
}

#[test]
fn after_a_kill_only_a_host_that_held_locks_may_reclaim_and_all_others_wait() {
    let bed = with_lease(600);
    let mut holder = Locker::new(&bed, Rpc::udp(&bed), "holder");
    let mut other = Locker::new(&bed, Rpc::udp(&bed), "other");
    assert_eq!(holder.lock((0, 0), true), GRANTED);
    restart(&bed);
    assert_eq!([other.lock((0, 0), true), other.reclaim((0, 0))], [GRACE_PERIOD, DENIED]);
    assert_eq!(Client4::new(&bed, 1, "four").open("file", READ, 0), Err(v4::GRACE));
    assert_eq!(holder.reclaim((0, 0)), GRANTED);
    bed.finish();
}
