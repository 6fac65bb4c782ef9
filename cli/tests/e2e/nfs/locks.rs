//! NFSv4's share reservations and locks: between clients, when a lease runs out, and across restarts.

use std::time::Duration;

use spiral_lab::Role;

use super::rpc::Rpc;
use super::v4::*;
use crate::support::*;
use crate::xdr;

pub const WHOLE: (u64, u64) = (0, u64::MAX);

pub fn with_lease(seconds: u32) -> Bed {
    let bed = Bed::with(|options| options.server_config = format!("nfs.lease = {seconds}"));
    bed.put("file", 1, 100);
    bed
}

pub fn restart(bed: &Bed) {
    bed.kill(Role::Serve);
    bed.resume(Role::Serve).unwrap();
}

/// Opens `file` for reading and writing, once the grace period allows that.
pub fn open_after_grace(client: &mut Client4) -> StateId {
    let mut opened = Err(GRACE);
    eventually("the end of the grace period", || {
        opened = client.open("file", READ | WRITE, 0);
        opened != Err(GRACE)
    });
    opened.unwrap()
}

#[test]
fn shares_and_locks_hold_between_clients_of_both_versions_until_they_are_given_up() {
    let bed = with_lease(600);
    for minors in [[0, 1], [1, 0]] {
        let [mut a, mut b] = [(minors[0], "a"), (minors[1], "b")]
            .map(|(minor, name)| Client4::new(&bed, minor, name));
        let file = a.find("/vol0/file").unwrap();
        let guarded = a.open("file", READ, WRITE).unwrap();
        let write = |id| [xdr![38, id, 0u64, 0, "x"]];
        assert_eq!(
            [b.open("file", WRITE, 0).err(), b.open("file", READ, READ).err()],
            [Some(SHARE_DENIED); 2]
        );
        assert_eq!(
            [b.on(&file, &write(ANONYMOUS)).err(), a.on(&file, &write(guarded)).err()],
            [Some(10_012), Some(10_038)]
        );
        assert_eq!(b.on(&file, &[read(guarded, 0, 1)]).err(), Some(BAD_STATEID));
        a.close(&file, guarded).unwrap();

        let [first, second] =
            [&mut a, &mut b].map(|client| client.open("file", READ | WRITE, 0).unwrap());
        let held = a.lock(&file, first, (10, 30), false).unwrap();
        let (status, results) = match b.minor {
            0 => b.exchange(&[putfh(&file), xdr![13, 1, 39u64, 5u64, b.id, "locker"]]),
            _ => b.exchange(&[
                xdr![53, b.session, 1, 1, 1, 0],
                putfh(&file),
                xdr![13, 1, 39u64, 5u64, b.id, "locker"],
            ]),
        };
        assert!(status == DENIED && results.0.ends_with(&xdr![10u64, 30u64, 2, a.id, "locker"]));
        a.unlock(&file, held, (20, 10)).unwrap();
        b.lock(&file, second, (20, 10), false).unwrap();
        // A removed file lasts until its last close.
        std::fs::remove_file(bed.path("file")).unwrap();
        b.close(&file, second).unwrap();
        a.lock(&file, first, WHOLE, false).unwrap();
        a.close(&file, first).unwrap();
        eventually("the file's end", || a.on(&file, &[]).err() == Some(STALE));
        bed.put("file", 1, 100);
    }
    bed.finish();
}

#[test]
fn a_waiting_owner_is_called_back_also_after_its_connection_is_replaced() {
    let bed = with_lease(600);
    let [mut holder, mut waiter] = ["holder", "waiter"].map(|name| Client4::new(&bed, 1, name));
    let file = holder.find("/vol0/file").unwrap();
    let [first, second] =
        [&mut holder, &mut waiter].map(|client| client.open("file", READ | WRITE, 0).unwrap());
    for seq in [1, 2] {
        let held = holder.lock(&file, first, WHOLE, false).unwrap();
        assert_eq!(waiter.lock(&file, second, WHOLE, false), Err(DENIED));
        holder.unlock(&file, held, WHOLE).unwrap();
        let mut call = Results(waiter.rpc.receive_message().unwrap());
        let xid = call.u32();
        // This client has asked for a back channel with many slots.
        let operations =
            xdr![11, waiter.session, seq, 0, 64, 0, 0, 13, &file[..], waiter.id, "locker"];
        assert_eq!(call.0, xdr![0, 2, 0x4000_0000, 1, 1, 0, 0, 0, 0, "", 1, 0, 2, operations]);
        waiter.rpc.send(&xdr![
            xid,
            1,
            0,
            0,
            0,
            0,
            0,
            "",
            2,
            11,
            0,
            waiter.session,
            seq,
            0,
            0,
            0,
            13,
            0
        ]);

        waiter.rpc = Rpc::tcp(&bed);
        eventually("word that the back channel is down", || {
            waiter.call(&[]).is_ok() && waiter.flags == 0x200
        });
        let mut bound = waiter.compound(&[xdr![41, waiter.session, 7, 0]]).unwrap();
        assert_eq!(bound.of(41).0, xdr![waiter.session, 3, 0]);
        assert!(waiter.call(&[]).is_ok() && waiter.flags == 0);
    }
    drop((holder, waiter));
    bed.finish();
}

#[test]
fn a_lock_is_reclaimed_after_a_kill_and_the_last_reclaim_ends_the_grace_period() {
    let bed = with_lease(600);
    let mut holder = Client4::new(&bed, 1, "holder");
    let (file, open) =
        (holder.find("/vol0/file").unwrap(), holder.open("file", READ | WRITE, 0).unwrap());
    holder.lock(&file, open, WHOLE, false).unwrap();
    // The second time, the server dies in its grace period.
    restart(&bed);
    restart(&bed);

    holder.rpc = Rpc::tcp(&bed);
    assert_eq!(holder.call(&[]).err(), Some(BADSESSION));
    let mut other = Client4::returning(&bed, 1, "other");
    assert_eq!(other.reclaim(&file), Err(10_034), "it had nothing");
    other.reclaim_complete();
    assert_eq!(
        [other.open("file", READ, 0).err(), other.on(&file, &[read(ANONYMOUS, 0, 1)]).err()],
        [Some(GRACE); 2]
    );
    let mut holder = Client4::returning(&bed, 1, "holder");
    let open = holder.reclaim(&file).unwrap();
    holder.lock(&file, open, WHOLE, true).unwrap();
    holder.reclaim_complete();
    let others = other.open("file", READ | WRITE, 0).unwrap();
    assert_eq!(
        [other.lock(&file, others, WHOLE, false), holder.reclaim(&file)],
        [Err(DENIED), Err(NO_GRACE)]
    );

    bed.stop(Role::Attach(0));
    assert_eq!(holder.on(&file, &[read(open, 0, 1)]).err(), Some(DELAY));
    bed.resume(Role::Attach(0)).unwrap();
    assert!(holder.on(&file, &[read(open, 0, 1)]).is_ok());
    drop((holder, other));
    bed.finish();
}

#[test]
fn a_silent_client_keeps_its_lock_until_another_wants_it_and_can_then_never_reclaim_it() {
    const EXPIRED: u32 = 10_011;
    let bed = with_lease(2);
    let mut silent = Client4::new(&bed, 0, "silent");
    let (file, open) =
        (silent.find("/vol0/file").unwrap(), silent.open("file", READ | WRITE, 0).unwrap());
    let held = silent.lock(&file, open, WHOLE, false).unwrap();
    std::thread::sleep(Duration::from_secs(5));
    assert!(silent.on(&file, &[read(held, 0, 1)]).is_ok());

    let mut other = Client4::new(&bed, 0, "other");
    let others = other.open("file", READ | WRITE, 0).unwrap();
    eventually("the lock", || other.lock(&file, others, WHOLE, false) != Err(DENIED));
    assert_eq!(
        [silent.on(&file, &[read(held, 0, 1)]).err(), silent.call(&[xdr![30, silent.id]]).err()],
        [Some(EXPIRED); 2]
    );

    restart(&bed);
    silent.rpc = Rpc::tcp(&bed);
    assert_eq!(
        [silent.on(&file, &[read(held, 0, 1)]).err(), silent.call(&[xdr![30, silent.id]]).err()],
        [Some(10_023), Some(10_022)]
    );
    let mut silent = Client4::returning(&bed, 0, "silent");
    assert!(matches!(silent.reclaim(&file), Err(10_034 | NO_GRACE)));
    // The other client misses this grace period, and so may not reclaim in the next.
    let open = open_after_grace(&mut silent);
    silent.lock(&file, open, WHOLE, false).unwrap();
    restart(&bed);
    assert!(matches!(Client4::returning(&bed, 0, "other").reclaim(&file), Err(10_034 | NO_GRACE)));
    bed.finish();
}
