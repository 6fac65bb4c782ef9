//! The server's asynchronous operations. Every message is spelled out from the XDR in `docs/nfs-async.md`.

use std::collections::VecDeque;
use std::fs;
use std::time::Duration;

use super::rpc::{NFS, Rpc};
use super::v4::*;
use crate::support::*;
use crate::xdr;

const ASYNC_READ: u32 = 0x5350_0001;
const ASYNC_WRITE: u32 = 0x5350_0002;
const CB_PATH_DOWN: u32 = 10_048;
const FULL: u32 = 1 << 20;

/// A session whose slot 0 is left to [`Client4`].
struct Asker {
    client: Client4,
    file: Vec<u8>,
    callbacks: VecDeque<Callback>,
    /// How many CB_NULLs came, and whether they are answered.
    proofs: (u32, bool),
}

#[derive(Debug, PartialEq)]
struct Callback {
    xid: u32,
    /// CB_SEQUENCE's arguments.
    sequence: Vec<u8>,
    operation: Results,
}

impl Asker {
    fn new(bed: &Bed, name: &str) -> Self {
        let mut client = Client4::new(bed, 1, name);
        Self {
            file: client.find("/vol0/file").unwrap(),
            client,
            callbacks: VecDeque::new(),
            proofs: (0, true),
        }
    }

    /// Returns the COMPOUND's status.
    fn ask(&mut self, (slot, seq): (u32, u32), operation: &[u8]) -> u32 {
        let arguments = xdr![
            "",
            1,
            3,
            53,
            self.client.session,
            seq,
            slot,
            63,
            0,
            putfh(&self.file),
            operation.to_vec()
        ];
        let message = self.client.rpc.message([NFS, 4, 1], &arguments);
        self.client.rpc.send(&message);
        loop {
            if let Some(mut reply) = self.receive() {
                let status = reply.u32();
                assert!(status != 0 || reply.0.ends_with(&xdr![22, 0, operation[..4].to_vec(), 0]));
                return status;
            }
        }
    }

    fn callback(&mut self) -> Callback {
        while self.callbacks.is_empty() {
            assert_eq!(self.receive(), None);
        }
        self.callbacks.pop_front().unwrap()
    }

    /// Returns the results, if the next message is a reply.
    fn receive(&mut self) -> Option<Results> {
        let mut message = Results(self.client.rpc.receive_message().unwrap());
        let xid = message.u32();
        if message.u32() == 1 {
            assert_eq!(message.take(), [0; 16]);
            return Some(message);
        }
        assert_eq!(message.take::<12>().to_vec(), xdr![2, 0x4000_0000, 1]);
        let procedure = message.u32();
        let _credentials = message.take::<16>();
        if procedure == 0 {
            self.proofs.0 += 1;
            self.proofs.1.then(|| self.client.rpc.send(&xdr![xid, 1, 0, 0, 0, 0]));
        } else {
            assert_eq!(message.take::<20>().to_vec(), xdr!["", 1, 0, 2, 11]);
            self.callbacks.push_back(Callback {
                xid,
                sequence: message.take::<64>().into(),
                operation: message,
            });
        }
        None
    }

    fn answer(&self, callback: &Callback) {
        let echo = callback.sequence[..28].to_vec();
        let operation = callback.operation.0[..4].to_vec();
        self.client.rpc.send(&xdr![
            callback.xid,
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
            echo,
            64,
            operation,
            0
        ]);
    }

    /// Takes the next callback, which must have this operation, and answers it.
    #[track_caller]
    fn expect(&mut self, operation: &[u8]) {
        let callback = self.callback();
        assert!(callback.operation.0 == operation, "{:?}", &callback.operation.0[..16]);
        self.answer(&callback);
    }
}

fn async_read(id: u64, state: StateId, offset: u64, count: u32) -> Vec<u8> {
    xdr![ASYNC_READ, id, state, offset, count, 100]
}

fn async_write(id: u64, state: StateId, offset: u64, data: &str) -> Vec<u8> {
    xdr![ASYNC_WRITE, id, state, offset, 2, data, 100]
}

fn brings(id: u64, eof: bool, data: &[u8]) -> Vec<u8> {
    xdr![ASYNC_READ, id, 0, u32::from(eof), data]
}

#[test]
fn a_read_and_a_write_are_acknowledged_and_then_called_back() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 2 * MIB + 3);
    let mut asker = Asker::new(&bed, "asker");
    let session = asker.client.session;
    let open = asker.client.open("file", READ | WRITE, 0).unwrap();
    assert_eq!(asker.proofs.0, 0, "a client that asks for nothing is not called");
    for seq in [1, 2] {
        let callback = bed.third_party(MIB, 20, || {
            assert_eq!(asker.ask((5, seq), &async_read(77, open, 1, u32::MAX)), 0);
            asker.callback()
        });
        assert_eq!(callback.sequence, xdr![session, seq, 6, 64, 0, 1, session, 1, seq, 5]);
        assert!(callback.operation.0 == brings(77, false, &pattern.bytes(1..1 + MIB)));
        asker.answer(&callback);
    }
    assert_eq!(asker.ask((5, 3), &async_write(78, open, 2 * MIB + 2, "end")), 0);
    let mut callback = asker.callback();
    asker.answer(&callback);
    let verifier = asker.client.on(&asker.file, &[xdr![5, 0u64, 0]]).unwrap().of(5).u64();
    assert_eq!(
        std::mem::take(&mut callback.operation.0),
        xdr![ASYNC_WRITE, 78u64, 0, 3, 2, verifier]
    );
    assert_eq!(asker.ask((5, 4), &async_read(79, ANONYMOUS, 2 * MIB + 2, FULL)), 0);
    asker.expect(&brings(79, true, b"end"));
    // The error arm names its request.
    assert_eq!(asker.ask((5, 5), &async_write(80, open, u64::MAX - 1, "far")), 0);
    asker.expect(&xdr![ASYNC_WRITE, 80u64, 27]);
    assert_eq!(asker.proofs.0, 1);
    drop(asker);
    bed.finish();
}

#[test]
fn what_fails_its_checks_is_refused_at_once() {
    let bed = Bed::new();
    bed.put("file", 1, MIB);
    let mut asker = Asker::new(&bed, "asker");
    let mut rival = Client4::new(&bed, 0, "rival");
    let (file, open) = (asker.file.clone(), asker.client.open("file", READ, 0).unwrap());
    let mut forged = open;
    forged[15] ^= 0x40;
    assert_eq!(asker.ask((1, 1), &async_read(1, forged, 0, 9)), BAD_STATEID);
    assert_eq!(asker.ask((1, 2), &async_write(1, open, 0, "x")), 10_038, "not open for writing");
    asker.client.close(&file, open).unwrap();
    let denial = rival.open("file", READ, READ | WRITE).unwrap();
    assert_eq!(asker.ask((1, 3), &async_read(1, ANONYMOUS, 0, 9)), 10_012, "a share reservation");
    assert_eq!(asker.ask((1, 4), &async_write(1, ANONYMOUS, 0, "x")), 10_012);
    rival.close(&file, denial).unwrap();

    let read = async_read(1, ANONYMOUS, 0, 9);
    assert_eq!(
        asker.client.on(&file, &[read.clone(), xdr![10]]).err(),
        Some(10_081),
        "not the last"
    );
    assert_eq!(rival.on(&file, std::slice::from_ref(&read)).err(), Some(10_044), "version 4.0");
    asker.client.rpc.user = Some((1000, 1000, Vec::new()));
    assert_eq!(asker.ask((1, 5), &async_write(1, ANONYMOUS, 0, "x")), ACCESS);

    asker.proofs.1 = false;
    assert_eq!((asker.ask((1, 6), &read), asker.proofs.0), (CB_PATH_DOWN, 1));
    // Sessions with no back channel, and with one as Linux asks for it.
    for (seq, flags) in [(2, 0), (3, 2)] {
        let [fore, back] = [1 << 20, 4096].map(|bytes| xdr![0, bytes, bytes, 4096, 8, 16, 0]);
        let mut created = asker
            .client
            .compound(&[xdr![43, asker.client.id, seq, flags, fore, back, 0x4000_0000, 1, 0]])
            .unwrap();
        asker.client.session = created.of(43).take();
        assert!(created.0.ends_with(&xdr![1, 0]), "one slot");
        assert_eq!((asker.ask((1, 1), &read), asker.proofs.0), (CB_PATH_DOWN, 1));
    }
    assert!(asker.callbacks.is_empty());
    drop((asker, rival));
    bed.finish();
}

#[test]
fn a_resent_request_gets_its_callback_again_and_is_not_run_twice() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 2 * MIB);
    let mut asker = Asker::new(&bed, "asker");
    let write = async_write(1, ANONYMOUS, 0, "first");
    let read = async_read(2, ANONYMOUS, MIB, FULL);
    assert_eq!(asker.ask((1, 1), &write), 0);
    let lost = asker.callback();
    pattern.write(&bed.open("file"), 0..5).unwrap();
    assert_eq!(asker.ask((1, 1), &write), 0);
    assert_eq!(asker.callback(), lost);
    assert_eq!(asker.ask((1, 2), &read), DELAY, "the slot is still taken");
    assert_eq!(asker.callback(), lost);
    asker.answer(&lost);
    assert_eq!(asker.ask((1, 1), &write), 0);
    assert!(fs::read(bed.path("file")).unwrap() == pattern.bytes(0..2 * MIB));

    // The connection breaks with a callback unanswered.
    assert_eq!(asker.ask((1, 2), &read), 0);
    let lost = asker.callback();
    asker.client.rpc = Rpc::tcp(&bed);
    eventually("word that the back channel is down", || {
        asker.client.call(&[]).is_ok() && asker.client.flags == 0x200
    });
    assert_eq!([asker.ask((1, 2), &read), asker.ask((2, 1), &read)], [0, CB_PATH_DOWN]);
    asker.client.compound(&[xdr![41, asker.client.session, 3, 0]]).unwrap();
    let again = bed.third_party(MIB, 20, || (asker.ask((1, 2), &read), asker.callback()).1);
    assert!(again == lost && again.operation.0 == brings(2, true, &pattern.bytes(MIB..2 * MIB)));

    eventually("the end of all pins", || bed.count("/pins") == 0);
    fs::remove_file(bed.path("file")).unwrap();
    assert_eq!(asker.ask((1, 2), &read), 0);
    asker.expect(&xdr![ASYNC_READ, 2u64, 70]);
    drop(asker);
    bed.finish();
}

#[test]
fn callbacks_overtake_each_other_and_a_full_queue_asks_to_wait() {
    let bed = Bed::with(|options| {
        options.read_delay = Some(Duration::ZERO);
        options.server_config = "nfs.async_queue = 2".into();
    });
    let pattern = bed.put("file", 1, 64 * MIB);
    let disk = bed.faulty_disk().unwrap();
    let mut asker = Asker::new(&bed, "asker");
    disk.drop_cache().unwrap();
    disk.set_delay(TIMEOUT);
    // Short reads come from the server's memory, and long ones from the disk.
    let slow = |id| async_read(id, ANONYMOUS, id * 20 * MIB, 1 << 16);
    let quick = async_read(9, ANONYMOUS, 0, 100);
    assert_eq!([asker.ask((1, 1), &slow(1)), asker.ask((2, 1), &quick)], [0, 0]);
    asker.expect(&brings(9, false, &pattern.bytes(0..100)));
    let mut seq = 1;
    eventually("room in the queue", || {
        seq += 1;
        asker.ask((2, seq), &slow(2)) == 0
    });
    assert_eq!(asker.ask((3, 1), &quick), DELAY);
    // The client's time is up, and it asks again.
    assert_eq!([asker.ask((1, 1), &slow(1)), asker.ask((1, 1), &slow(1))], [0, 0]);
    disk.set_delay(Duration::ZERO);
    let mut late = [asker.callback(), asker.callback()];
    late.sort_by_key(|callback| callback.operation.0[11]);
    for (callback, id) in late.iter().zip(1..) {
        assert!(
            callback.operation.0
                == brings(id, false, &pattern.bytes(id * 20 * MIB..id * 20 * MIB + (1 << 16)))
        );
        asker.answer(callback);
    }
    assert_eq!(asker.ask((3, 2), &quick), 0);
    asker.expect(&brings(9, false, &pattern.bytes(0..100)));
    assert_eq!(bed.count("/third_party_bytes"), 2 << 16, "each was read once");
    drop(asker);
    bed.finish();
}

#[test]
fn a_client_that_vanishes_leaves_nothing_behind() {
    let bed = Bed::with(|options| {
        options.server_config =
            "nfs = { lease = '1s', send_timeout = '1s', async_queue = 48 }".into();
    });
    let pattern = bed.put("file", 1, MIB);
    let mut asker = Asker::new(&bed, "asker");
    assert_eq!(asker.ask((1, 1), &async_write(1, ANONYMOUS, MIB, "")), 0);
    asker.callback();
    // It asks for more than a connection has room for, and reads nothing more.
    for slot in 2..48 {
        let arguments = xdr![
            "",
            1,
            3,
            53,
            asker.client.session,
            1,
            slot,
            63,
            0,
            putfh(&asker.file),
            async_read(2, ANONYMOUS, 0, FULL)
        ];
        let message = asker.client.rpc.message([NFS, 4, 1], &arguments);
        asker.client.rpc.send(&message);
    }
    eventually("a placed range", || bed.granted() >= MIB);
    // Its lease is kept alive, so only the unanswered callbacks can end its session.
    let mut watcher = Client4 { rpc: Rpc::tcp(&bed), ..asker.client };
    eventually("the session's end", || watcher.call(&[]).err() == Some(BADSESSION));
    let descriptors = || {
        fs::read_dir(format!("/proc/{}/fd", bed.pid(spiral_lab::Role::Serve).unwrap()))
            .unwrap()
            .flatten()
    };
    eventually("the file to be closed", || {
        descriptors().all(|fd| fd.path().read_link().ok() != Some(bed.path("file")))
    });

    let mut next = Asker::new(&bed, "next");
    (1..=48).for_each(|slot| assert_eq!(next.ask((slot, 1), &async_read(3, ANONYMOUS, 0, 5)), 0));
    (1..=48).for_each(|_| next.expect(&brings(3, false, &pattern.bytes(0..5))));
    drop((watcher, next));
    bed.finish();
}
