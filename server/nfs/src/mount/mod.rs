//! The MOUNT protocol, version 3 (RFC 1813, appendix I). It may block.

mod path;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use spiral_nfs_proto::names::status::OK;
use spiral_nfs_proto::rpc::{AUTH_SYS, Refusal};
use spiral_nfs_proto::v3::mount;
use spiral_sys::lock;

use crate::fs::{Caller, Export, Fs, Tree};
use crate::status::Status;
use crate::xdr::{Reader, Writer};

const MAX_PATH_BYTES: usize = 1024;
/// The list only informs `showmount`. Mounts past this work, and are not listed.
const MAX_LISTED: usize = 4096;
/// A list ends early rather than outgrow a datagram.
const MAX_LIST_BYTES: usize = 60_000;

#[derive(Debug)]
pub enum Request {
    Mount(Bytes),
    Dump,
    Unmount(Bytes),
    UnmountAll,
    Export,
}

/// Who has mounted what since the server started.
#[derive(Default)]
pub struct Mounts(Mutex<BTreeSet<(IpAddr, Vec<u8>)>>);

impl Request {
    pub fn decode(number: u32, input: &mut Reader) -> Result<Self, Refusal> {
        Ok(match number {
            mount::MNT => Self::Mount(input.bytes(MAX_PATH_BYTES)?),
            mount::DUMP => Self::Dump,
            mount::UMNT => Self::Unmount(input.bytes(MAX_PATH_BYTES)?),
            mount::UMNTALL => Self::UnmountAll,
            mount::EXPORT => Self::Export,
            _ => return Err(Refusal::NoProcedure),
        })
    }

    /// The one whose volume it may wait for.
    pub fn export(&self, fs: &Fs) -> Option<Arc<Export>> {
        if let Self::Mount(path) = self { path::holder(fs, path) } else { None }
    }
}

impl Mounts {
    pub fn run(&self, fs: &Fs, caller: &Caller, request: &Request) -> Writer {
        let client = caller.address.ip();
        let mut out = Writer::default();
        match request {
            Request::Mount(path) => match path::find(Tree { fs, caller }, path) {
                Ok(directory) => {
                    let mut mounts = lock(&self.0);
                    if mounts.len() < MAX_LISTED {
                        mounts.insert((client, path.to_vec()));
                    }
                    out.u32(OK).bytes(directory.handle()).count(1).u32(AUTH_SYS);
                }
                // MOUNT has only some of the statuses. `mount` takes no other as a reason to try again.
                Err(
                    status @ (Status::NoEnt
                    | Status::Access
                    | Status::NotDir
                    | Status::NameTooLong
                    | Status::Perm),
                ) => {
                    out.u32(status as u32);
                }
                Err(Status::Stale | Status::Delay) => drop(out.u32(Status::NoEnt as u32)),
                Err(_) => drop(out.u32(Status::Io as u32)),
            },
            Request::Dump => {
                let may_mount = fs.exports().any(|export| export.rule(client).is_some());
                for (host, path) in lock(&self.0).iter().filter(|_| may_mount) {
                    if out.size() < MAX_LIST_BYTES {
                        out.bool(true).bytes(host.to_string()).bytes(path);
                    }
                }
                out.bool(false);
            }
            Request::Unmount(path) => drop(lock(&self.0).remove(&(client, path.to_vec()))),
            Request::UnmountAll => lock(&self.0).retain(|(host, _)| *host != client),
            Request::Export => {
                for export in fs.exports().filter(|export| export.rule(client).is_some()) {
                    let networks = export.rules.iter().flat_map(|rule| &rule.clients);
                    out.bool(true).bytes(export.path.to_string());
                    networks
                        .fold(&mut out, |out, network| out.bool(true).bytes(network.to_string()))
                        .bool(false);
                }
                out.bool(false);
            }
        }
        out
    }
}
