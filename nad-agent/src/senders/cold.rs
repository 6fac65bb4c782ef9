//! Reads the part of a payload that is not in memory.

use std::ops::Range;
use std::sync::Arc;

use nad_core::FillError;

use crate::blocking::block_on;
use crate::host::Payload;

/// Returns a part of the payload, once one of its disk's threads has read it.
pub async fn read_on_disk_thread(
    payload: Arc<Payload>,
    part: Range<usize>,
) -> Result<Vec<u8>, FillError> {
    let export = payload.export().ok_or(FillError::PinLost)?;
    let threads = export.disk().unchecked().cold_reads.clone();
    threads.run(move || block_on(payload.read_from_disk(part))).await
}
