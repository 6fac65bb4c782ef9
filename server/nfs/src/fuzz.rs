//! Entry points for the fuzzers in `benches/fuzz`. They are no part of any interface.

use std::time::Duration;

use bytes::Bytes;
use spiral_nfs_proto::record::Records;
use spiral_nfs_proto::rpc::{self, Message};
use spiral_nfs_proto::search::{Query, Tags};

use crate::portmap::{self, Mapping};
use crate::v4::attributes::Context;
use crate::v4::request::{Compound, FileOperation, Operation};
use crate::v4::state::Route;
use crate::xdr::{Reader, Writer};
use crate::{mount, nlm, v3, v4};

/// Takes `input` as a datagram and as a stream, and decodes each call as every program would.
pub fn rpc(input: &[u8]) {
    const MAX_BYTES: usize = 2048;
    message(Bytes::copy_from_slice(input));
    let records = |step: usize| {
        let mut stream = Records::new(MAX_BYTES);
        let mut taken = Vec::new();
        for bytes in input.chunks(step) {
            stream.input().extend_from_slice(bytes);
            taken.extend(std::iter::from_fn(|| stream.take().ok().flatten()));
        }
        taken
    };
    let taken = records(usize::MAX);
    assert_eq!(taken, records(7), "records do not depend on how the stream is cut");
    for record in taken {
        assert!(record.len() <= MAX_BYTES);
        message(record);
    }
}

/// Takes `input` as a COMPOUND's arguments, as a query, as tags, and as a script for the state machine.
pub fn compound(input: &[u8]) {
    v4::state::stress::run(input);
    if let Ok(query) = String::from_utf8_lossy(input).parse::<Query>() {
        assert_eq!(Query::decode(&mut Reader(query.encode())), Ok(query));
    }
    if let Ok(tags) = Tags::decode(&mut Reader(Bytes::copy_from_slice(input))) {
        assert_eq!(Tags::decode(&mut Reader(tags.encode())), Ok(tags));
    }
    let Ok(compound) = Compound::decode(&mut Reader(Bytes::copy_from_slice(input))) else { return };
    assert!(
        compound.operations.len() <= crate::limits::MAX_OPERATIONS as usize
            && compound.reply_bytes() <= crate::limits::MAX_REPLY_BYTES
    );
    for (_, operation) in &compound.operations {
        let given = match operation {
            Operation::File(
                FileOperation::SetAttr(_, given) | FileOperation::Create(.., given),
            ) => given,
            Operation::File(FileOperation::Search(query)) => {
                query.matches(1, &Tags::default());
                continue;
            }
            _ => continue,
        };
        let context = Context { minor: compound.minor, is_pathless: false, lease: Duration::ZERO };
        assert!(
            given.changes(context).is_err()
                || given.values.len() >= 4 * given.bits.0.count_ones() as usize
        );
    }
}

fn message(record: Bytes) {
    let len = record.len();
    match Message::decode(record) {
        Message::Call(call) => {
            let start: Writer = rpc::call(
                call.xid,
                [call.program, call.version, call.procedure],
                call.user.as_ref(),
            );
            let again = Message::decode(start.into_bytes());
            assert!(
                matches!(again, Message::Call(again) if (again.xid, &again.user) == (call.xid, &call.user))
            );
            if let Ok(request) = v3::Request::decode(call.procedure, &mut call.arguments.clone()) {
                assert!(request.handle.len() < len && request.bulk_bytes(1 << 20) <= 1 << 20);
                crate::fs::Claimed::parse(&request.handle);
            }
            drop(v3::Request::decode_acl(call.procedure, &mut call.arguments.clone()));
            let route = Route { client: [192, 0, 2, 2].into(), local: [192, 0, 2, 1].into() };
            drop(nlm::Request::decode(call.procedure, route, &mut call.arguments.clone()));
            drop(mount::Request::decode(call.procedure, &mut call.arguments.clone()));
            let mapping = Mapping {
                program: 100_003,
                version: 3,
                is_udp: false,
                address: ([0u8; 16], 2049).into(),
            };
            let xid = call.xid;
            let results = portmap::answer(&[mapping], [192, 0, 2, 1].into(), false, call);
            check_reply(xid, results);
        }
        Message::Refused(xid, why) => check_reply(xid, Err(why)),
        Message::Reply(..) | Message::Noise => {}
    }
}

fn check_reply(xid: u32, results: Result<Writer, rpc::Refusal>) {
    let succeeded = results.is_ok();
    let reply = rpc::reply(xid, results).into_bytes();
    assert!(reply.len().is_multiple_of(4));
    assert!(
        matches!(Message::decode(reply), Message::Reply(again, results) if (again, results.is_some()) == (xid, succeeded))
    );
}
