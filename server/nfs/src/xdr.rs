//! XDR, as the server writes it: a message's long opaques are ranges of files.

pub use spiral_nfs_proto::xdr::{Decoded, Garbage, Reader, padding};
use spiral_tp::Snapshot;

use crate::status::Outcome;

pub type Writer = spiral_nfs_proto::xdr::Writer<Snapshot>;

pub trait WriteResults {
    fn status(&mut self, outcome: Outcome<()>) -> &mut Self;
    /// An opaque.
    fn snapshot(&mut self, snapshot: Snapshot) -> &mut Self;
}

impl WriteResults for Writer {
    fn status(&mut self, outcome: Outcome<()>) -> &mut Self {
        self.u32(outcome.err().map_or(0, |status| status as u32))
    }

    fn snapshot(&mut self, snapshot: Snapshot) -> &mut Self {
        self.blob(snapshot.size(), snapshot)
    }
}
