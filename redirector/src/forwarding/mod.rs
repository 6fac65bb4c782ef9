//! The forwarding: eBPF programs that pass a lent connection's ACKs to its node, and shift those for the server's socket.
//!
//! `spiral net up` loads `program.c`, and leaves it with the guard's process as it does the capture's maps. It is put on no
//! interface until the redirector makes a loan, and comes off again with that process.

mod maps;

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use aya::programs::{SchedClassifier, SocketFilter, Xdp};
use aya::{Ebpf, include_bytes_aligned};

pub use self::maps::{Entries, NodeWay, Notices, Numbers, peek};
use crate::ebpf::{Error, describe, descriptor};
use crate::fast_capture::keeper::{self, Shelf};

/// It is built from `program.c` by `make ebpf`.
const OBJECT: &[u8] = include_bytes_aligned!("program.o");

/// The programs and their maps.
pub struct Loaded {
    pub forward: OwnedFd,
    pub forward_early: OwnedFd,
    pub admit: OwnedFd,
    pub peek: OwnedFd,
    connections: OwnedFd,
    borrowers: OwnedFd,
    notices: OwnedFd,
}

/// Loads the programs, for the redirectors that have none yet.
pub fn install() -> Result<(), String> {
    let descriptors = load().map_err(|error| describe(&*error))?;
    keeper::deposit(Shelf::Forwarding, &descriptors).map_err(|error| {
        format!("`spiral net guard` did not take the programs ({error}); restart it")
    })
}

impl Loaded {
    /// Returns `None` if `spiral net up` has left nothing. It may block.
    pub fn fetch() -> io::Result<Option<Self>> {
        let descriptors = <[_; _]>::try_from(keeper::fetch(Shelf::Forwarding)?).ok();
        Ok(descriptors.map(
            |[forward, peek, forward_early, admit, connections, borrowers, notices]| Self {
                forward,
                forward_early,
                admit,
                peek,
                connections,
                borrowers,
                notices,
            },
        ))
    }
}

/// Returns the descriptors in the order in which [`Loaded::fetch`] takes them.
fn load() -> Result<Vec<OwnedFd>, Error> {
    const MISSING: &str = "a program is missing";
    let mut loaded = Ebpf::load(OBJECT)?;
    let mut descriptors = Vec::new();
    for name in ["forward", "peek"] {
        let program: &mut SchedClassifier = loaded.program_mut(name).ok_or(MISSING)?.try_into()?;
        program.load()?;
        descriptors.push(program.fd()?.as_fd().try_clone_to_owned()?);
    }
    let early: &mut Xdp = loaded.program_mut("forward_early").ok_or(MISSING)?.try_into()?;
    early.load()?;
    descriptors.push(early.fd()?.as_fd().try_clone_to_owned()?);
    let filter: &mut SocketFilter = loaded.program_mut("admit").ok_or(MISSING)?.try_into()?;
    filter.load()?;
    descriptors.push(filter.fd()?.as_fd().try_clone_to_owned()?);
    for name in ["connections", "borrowers", "notices"] {
        descriptors.push(descriptor(loaded.map(name))?);
    }
    Ok(descriptors)
}

#[test]
fn the_object_file_is_built_from_this_source() {
    crate::ebpf::assert_built_from(OBJECT, include_bytes!("program.c"));
}
