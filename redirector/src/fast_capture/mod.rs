//! The fast capture: an eBPF program that takes a flow's packets without touching their placeholders.
//!
//! `spiral net up` loads `program.c` and leaves its maps with the guard's process, which is their `keeper`. The
//! redirector fetches them from there, and needs no privilege to use them.

pub mod keeper;
mod maps;

use std::io;
use std::os::fd::AsFd;

use aya::maps::{ArrayOfMaps, MapData};
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{SchedClassifier, SocketFilter, TcAttachType};
use aya::{Ebpf, include_bytes_aligned};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_RINGBUF;

use self::keeper::Shelf;
pub use self::maps::{IDLE, Piece, Shard, open_shards};
use crate::MAX_WORKERS;
use crate::ebpf::{Error, describe, descriptor};
use crate::network::DEVICE;

/// It is built from `program.c` by `make ebpf`, so that building Spiral needs no compiler for eBPF.
const OBJECT: &[u8] = include_bytes_aligned!("program.o");
const PROGRAM: &str = "capture";
const ACK_FILTER: &str = "thin_acks";
/// The maps that all workers share, in the order in which they are passed on: after the ACK filter, and before the rings.
const SHARED_MAPS: [&str; 3] = ["flows", "periods", "drops"];
/// A packet of placeholders takes 184 bytes of it, and one of literals its own length.
const RING_BYTES: u32 = 16 << 20;

/// Loads the program and puts it on the capture device, in place of any earlier one. After an error, there is none.
pub fn install() -> Result<(), String> {
    // These fail if there is no earlier program, and if the queue is there already.
    drop(tc::qdisc_detach_program(DEVICE, TcAttachType::Egress, PROGRAM));
    drop(tc::qdisc_add_clsact(DEVICE));
    load_and_attach().map_err(|error| {
        drop(keeper::deposit(Shelf::Capture, &[]));
        describe(&*error)
    })
}

fn load_and_attach() -> Result<(), Error> {
    let mut loaded = Ebpf::load(OBJECT)?;
    let mut take = |name: &str| loaded.take_map(name).ok_or("the program lacks a map");
    let mut descriptors = Vec::new();
    let mut rings = ArrayOfMaps::<_, MapData>::try_from(take("rings")?)?;
    let processors = rustix::thread::sched_getaffinity(None)?.count() as usize;
    for index in 0..processors.min(MAX_WORKERS) {
        let layout =
            aya_obj::Map::new_from_params(BPF_MAP_TYPE_RINGBUF as u32, 0, 0, RING_BYTES, 0);
        let ring = MapData::create(layout, "ring", None)?;
        rings.set(index.try_into()?, &ring, 0)?;
        descriptors.push(ring.fd().as_fd().try_clone_to_owned()?);
    }
    let shared = SHARED_MAPS.map(|name| descriptor(loaded.map(name)));
    descriptors.splice(..0, shared.into_iter().collect::<io::Result<Vec<_>>>()?);

    let filter: &mut SocketFilter =
        loaded.program_mut(ACK_FILTER).ok_or("the ACK filter is missing")?.try_into()?;
    filter.load()?;
    descriptors.insert(0, filter.fd()?.as_fd().try_clone_to_owned()?);

    let program: &mut SchedClassifier =
        loaded.program_mut(PROGRAM).ok_or("the program is missing")?.try_into()?;
    program.load()?;
    // A filter that is added over netlink lasts as long as the device, and needs no process.
    let options = TcAttachOptions::Netlink(NlOptions::default());
    let link = program.attach_with_options(DEVICE, TcAttachType::Egress, options)?;
    let link = program.take_link(link)?;
    keeper::deposit(Shelf::Capture, &descriptors)
        .map_err(|error| format!("`spiral net guard` did not take the maps: {error}"))?;
    // Dropping the link would take the filter off.
    std::mem::forget(link);
    Ok(())
}

#[test]
fn the_object_file_is_built_from_this_source() {
    crate::ebpf::assert_built_from(OBJECT, include_bytes!("program.c"));
}
