//! Random writes, truncations and reads of one file, over NFS and on the server, against a copy in memory.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::*;

/// The file `model`, which exists. What it writes is a range of [`NOISE`].
pub trait Access {
    fn write(&mut self, offset: u64, noise: std::ops::Range<u64>);
    fn truncate(&mut self, size: u64);
    fn read(&mut self, offset: u64, count: u32) -> Vec<u8>;
}

pub const NOISE: Pattern = Pattern(77);
pub const NOISE_LEN: u64 = 2 * MIB;

impl Access for File {
    fn write(&mut self, offset: u64, noise: std::ops::Range<u64>) {
        self.write_all_at(&NOISE.bytes(noise), offset).unwrap();
    }

    fn truncate(&mut self, size: u64) {
        self.set_len(size).unwrap();
    }

    fn read(&mut self, offset: u64, count: u32) -> Vec<u8> {
        spiral_sys::file::read_up_to(self, offset, count as usize).unwrap()
    }
}

/// Each write or read has at most `max_len` bytes. Much of what the remote side reads must come from the node.
pub fn check(bed: &Bed, remote: &mut dyn Access, seed: u64, steps: u32, max_len: u32) {
    let (mut random, mut model, mut local) =
        (fastrand::Rng::with_seed(seed), Vec::new(), bed.open("model"));
    let span = 4 * u64::from(max_len);
    let index = |at: u64| usize::try_from(at).unwrap();
    let mut read_remotely = 0;
    let node_sent = bed.nodes[0].traffic().unwrap().sent;
    let granted = bed.count("/third_party_bytes");
    local.truncate(0);
    for step in 0..steps {
        let is_remote = random.u8(..3) > 0;
        let side: &mut dyn Access = if is_remote { remote } else { &mut local };
        let align = if random.bool() { !4095 } else { !0 };
        let offset = random.u64(..span) & align;
        let limit = if random.u8(..4) == 0 { 5000 } else { max_len };
        let len = random.u32(1..=limit);
        match random.u8(..10) {
            0 => {
                side.truncate(offset);
                model.resize(index(offset), 0);
            }
            1..=4 => {
                let start = random.u64(..NOISE_LEN - u64::from(len));
                let noise = start..start + u64::from(len);
                let end = index(offset) + len as usize;
                side.write(offset, noise.clone());
                model.resize(model.len().max(end), 0);
                model[index(offset)..end].copy_from_slice(&NOISE.bytes(noise));
            }
            _ => {
                let got = side.read(offset, len);
                let rest = model.get(index(offset)..).unwrap_or_default();
                assert!(
                    got == rest[..rest.len().min(len as usize)],
                    "seed {seed}, step {step}: {len} bytes at {offset}"
                );
                read_remotely += if is_remote { got.len() as u64 } else { 0 };
            }
        }
    }
    assert!(std::fs::read(bed.path("model")).unwrap() == model);
    let from_node = (bed.count("/third_party_bytes") - granted)
        .min(bed.nodes[0].traffic().unwrap().sent - node_sent);
    assert!(
        from_node > read_remotely / 8,
        "of {read_remotely} bytes, {from_node} came from the node"
    );
}
