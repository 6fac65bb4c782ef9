//! The arguments of NLM's procedures.

use aws_lc_rs::digest;
use bytes::Bytes;
use spiral_nfs_proto::rpc::Refusal;
use spiral_nfs_proto::v3::nlm;

use crate::v4::state::{Host, HostLock, Lock, Range, Route};
use crate::xdr::{Decoded, Reader};

/// The limit for names, handles and cookies.
pub const MAX_OPAQUE_BYTES: usize = 1024;

#[derive(Debug)]
pub struct Request {
    /// The number of its procedure, in the form that is answered with a reply.
    pub number: u32,
    pub is_one_way: bool,
    pub cookie: Bytes,
    pub subject: HostLock,
    /// The lock, as the client spelled it.
    pub spelled: Bytes,
    pub is_reclaim: bool,
    /// Its range ends past the greatest offset.
    pub overflows: bool,
}

impl Request {
    /// Share reservations and locks without a monitor, which only DOS had a use for, are not served.
    pub fn decode(number: u32, route: Route, input: &mut Reader) -> Result<Self, Refusal> {
        let is_one_way = number > nlm::MSG;
        let number = if is_one_way { number - nlm::MSG } else { number };
        if !(nlm::TEST..=nlm::UNLOCK).contains(&number) {
            return Err(Refusal::NoProcedure);
        }
        let cookie = input.bytes(MAX_OPAQUE_BYTES)?;
        let waits = matches!(number, nlm::LOCK | nlm::CANCEL) && input.bool()?;
        let exclusive = number != nlm::UNLOCK && input.bool()?;
        let start = input.0.clone();
        let host = host(route, input)?;
        let file = input.bytes(MAX_OPAQUE_BYTES)?[..].into();
        // Linux's server too tells a host's owners apart by their numbers alone.
        let _owner_handle = input.bytes(MAX_OPAQUE_BYTES)?;
        let owner = input.u32()?.to_be_bytes().into();
        let offset = input.u64()?;
        let len = input.u64()?;
        let spelled = Bytes::copy_from_slice(&start[..start.len() - input.0.len()]);
        let is_reclaim = number == nlm::LOCK && input.bool()?;
        let run = if number == nlm::LOCK { input.u32()? } else { 0 };

        let last = len.checked_sub(1).map_or(Some(u64::MAX), |rest| offset.checked_add(rest));
        let lock = Lock {
            range: Range { first: offset, last: last.unwrap_or(u64::MAX) },
            exclusive,
            waits,
        };
        let subject = HostLock { host: Host { run, ..host }, owner, file, lock };
        Ok(Self {
            number,
            is_one_way,
            cookie,
            subject,
            spelled,
            is_reclaim,
            overflows: last.is_none(),
        })
    }
}

/// Hosts behind one address differ in their names. The key of an NFSv4 client begins with other bytes.
fn host(route: Route, input: &mut Reader) -> Decoded<Host> {
    let name = input.bytes(MAX_OPAQUE_BYTES)?;
    let hash = digest::digest(
        &digest::SHA256,
        &[format!("nlm {} ", route.client).as_bytes(), &name].concat(),
    );
    let key = hash.as_ref().try_into().expect("the length of SHA-256");
    Ok(Host { key, route, name: name[..].into(), run: 0 })
}
