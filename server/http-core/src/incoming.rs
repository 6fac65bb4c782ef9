//! The content of a request, and how it gets to a thread that may wait for a disk.

use std::pin::Pin;

use spiral_sys::budget::Budget;

use crate::response::{Failure, Status};

pub const CUT_SHORT: Failure =
    (Status::BAD_REQUEST, "The connection has ended before the content.");
/// All the memory that an upload's bytes take.
const BUFFER_BYTES: usize = 512 << 10;

pub type Reading<'a> = Pin<Box<dyn Future<Output = Result<usize, Failure>> + Send + 'a>>;

/// A request's content, without HTTP's framing. A client that waits for leave to send it gets that at the first read.
pub trait Incoming: Send {
    /// Reads into a `buffer` that is not empty. 0 is the content's proper end.
    fn read<'a>(&'a mut self, buffer: &'a mut [u8]) -> Reading<'a>;

    /// How much is still to come, if the client has said so.
    fn left(&self) -> Option<u64>;
}

/// Gives `take` all of the content in pieces, on the `budget`'s threads, and then has `finish` end the job there. After a
/// failure the `state` is dropped there too, since closing a long draft takes time.
pub async fn receive<S: Send + 'static, T: Send + 'static, E: From<Failure> + Send + 'static>(
    incoming: &mut dyn Incoming,
    budget: &Budget,
    mut state: S,
    take: fn(&mut S, &[u8]) -> Result<(), E>,
    finish: impl FnOnce(S) -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    // With one byte to spare, short content ends in the first round.
    let len = incoming.left().and_then(|left| usize::try_from(left).ok()?.checked_add(1));
    let mut buffer = vec![0; len.map_or(BUFFER_BYTES, |len| len.min(BUFFER_BYTES))];
    loop {
        let filled = fill(incoming, &mut buffer).await;
        if filled != Ok(buffer.len()) {
            let end = move || {
                take(&mut state, &buffer[..filled?])?;
                finish(state)
            };
            return budget.run(end).await;
        }
        (state, buffer) =
            budget.run(move || take(&mut state, &buffer).map(|()| (state, buffer))).await?;
    }
}

async fn fill(incoming: &mut dyn Incoming, buffer: &mut [u8]) -> Result<usize, Failure> {
    let mut filled = 0;
    while filled < buffer.len()
        && let len @ 1.. = incoming.read(&mut buffer[filled..]).await?
    {
        filled += len;
    }
    Ok(filled)
}
