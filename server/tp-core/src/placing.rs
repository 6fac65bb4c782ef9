//! Gives a hold its place in the stream, and writes what the redirector then expects there.
//!
//! Over TLS, a node may use a hold's record numbers from the moment that its seal is asked for. Only the redirector's
//! word that it declined gives them back. If those placeholders cannot all be written, the server must not fill in
//! for them, since the file may have changed: the connection is reset.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use nbd_proto::control::{AHEAD_VERSION, Reply, Request, Run};
use nbd_proto::reason::Reason;
use nbd_proto::record::Sealing;
use spiral_offsets::{FileOffset, StreamOffset};

use crate::hold::Hold;
use crate::output::LinkOf;
use crate::{Cause, Counting, Output, Session, Socket, mark};

/// How a hold goes into the stream.
pub enum Placement {
    Whole,
    /// Only these bytes are placed, and the hold goes on.
    Part {
        skip: u32,
        len: u32,
    },
    Sealed(Sealing),
}

/// What the redirector has granted of a window.
#[derive(Clone, Copy)]
pub struct Granted<'a, L> {
    pub session: &'a Session<L>,
    pub runs: &'a [Run],
    /// Who counts the runs that are not placeholders.
    pub counting: Counting,
    /// Where the runs begin in the stream, or why their placeholders are not to be written.
    pub placed: Result<StreamOffset, Cause>,
    pub is_sealed: bool,
}

/// Where in the stream the next byte will lie.
pub fn position(output: &impl Output) -> io::Result<StreamOffset> {
    Ok(output.socket().progress()?.written + output.gathered())
}

/// Asks for a place behind all that is written or gathered. Returns where that is, or why there is none.
pub async fn place<O: Output>(
    output: &mut O,
    hold: &Hold<LinkOf<O>>,
    placement: Placement,
) -> io::Result<Result<StreamOffset, Cause>> {
    mark::recover(output.socket()).await?;
    let stream_offset = position(output)?;
    let socket = output.socket();
    let session = &hold.session;
    if !socket.mark().allow(session, socket.now()) {
        return Ok(Err(Cause::own(Reason::NoRedirector)));
    }
    let request = match placement {
        Placement::Whole => Request::Place { hold: hold.id, stream_offset },
        Placement::Part { skip, len } => {
            Request::PlacePart { hold: hold.id, stream_offset, skip, len }
        }
        Placement::Sealed(sealing) => Request::Seal { hold: hold.id, stream_offset, sealing },
    };
    let needs_socket = session.version < AHEAD_VERSION || !socket.is_marked();
    let descriptor = needs_socket.then(|| socket.as_fd());
    let reply = session.call(&request, descriptor.as_slice()).await;
    if reply.is_some() && !matches!(request, Request::PlacePart { .. }) {
        hold.note_spent();
    }
    let cause = match reply {
        Some(Reply::Done) if socket.is_marked() => return Ok(Ok(stream_offset)),
        Some(Reply::Done) => return Err(reset_for_misfit(socket)),
        Some(Reply::Declined(reason)) => {
            Cause { reason, counting: Counting::under(session.version) }
        }
        // A redirector that is only frozen may yet act on the request, and a stock server may write anything next.
        _ if socket.is_shared() || matches!(request, Request::Seal { .. }) => {
            return Err(give_up(socket).await);
        }
        _ => {
            mark::recover(socket).await?;
            Cause::own(Reason::NoRedirector)
        }
    };
    socket.mark().note_nothing_owed();
    Ok(Err(cause))
}

/// Writes all the runs, which begin at the start of `range`, and advances that.
pub async fn write_runs<O: Output>(
    output: &mut O,
    granted: Granted<'_, LinkOf<O>>,
    range: &mut Range<FileOffset>,
) -> io::Result<()> {
    for (index, run) in granted.runs.iter().enumerate() {
        let end = range.start + u64::from(run.len);
        let cause = match (run.ordinary, granted.placed) {
            (Some(reason), _) => Cause { reason, counting: granted.counting },
            (None, Err(cause)) => cause,
            (None, Ok(placed)) => {
                let count = output.begin_placeholders(run.len).await?;
                let start = if index == 0 { placed } else { position(output)? };
                let written = write_placeholders(output, granted.session, start, count).await?;
                if written == count {
                    range.start = end;
                    continue;
                }
                if granted.is_sealed {
                    return Err(give_up(output.socket()).await);
                }
                range.start += u64::from(written);
                mark::recover(output.socket()).await?;
                Cause::own(Reason::NoRedirector)
            }
        };
        range.start += output.write_ordinary(range.start..end, cause).await?;
    }
    output.socket().mark().note_nothing_owed();
    Ok(())
}

/// Writes as many of `len` placeholders as a shared socket takes at once, and takes the others back. So when this
/// returns, the program may write, fork or close as it likes.
pub async fn write_and_trim<O: Output>(
    output: &mut O,
    hold: &Hold<LinkOf<O>>,
    start: StreamOffset,
    len: u32,
) -> io::Result<u32> {
    let count = output.begin_placeholders(len).await?;
    let outcome = output.write_placeholders(count).await;
    let written = outcome.as_ref().map_or(0, |written| *written);
    let end = start + u64::from(written);
    let socket = output.socket();
    socket.mark().note_written(end);
    let trim = Request::Trim { hold: hold.id, stream_offset: end };
    let is_trimmed = written == count || hold.session.call(&trim, &[]).await == Some(Reply::Done);
    // Another thread or process that wrote meanwhile has moved the placeholders.
    let is_displaced = socket.progress().is_ok_and(|after| after.open && after.written != end);
    if is_trimmed && !is_displaced {
        socket.mark().note_nothing_owed();
        return outcome;
    }
    let misfit = reset_for_misfit(socket);
    outcome.and(Err(misfit))
}

pub fn reset_for_misfit(socket: &impl Socket) -> io::Error {
    let why = "the redirector's grant does not fit the socket";
    mark::reset(socket, io::Error::new(io::ErrorKind::InvalidData, why))
}

/// Returns how many were written, which is fewer than `count` only if the session has ended.
async fn write_placeholders<O: Output>(
    output: &mut O,
    session: &Session<LinkOf<O>>,
    start: StreamOffset,
    count: u32,
) -> io::Result<u32> {
    let mut written = 0;
    while written < count && !session.has_ended() {
        if let more @ 1.. = output.write_placeholders(count - written).await? {
            written += more;
            output.socket().mark().note_written(start + u64::from(written));
        }
    }
    Ok(written)
}

/// The reset gets out only if the socket's mark is off, or a new redirector passes it on.
async fn give_up(socket: &impl Socket) -> io::Error {
    mark::recover(socket).await.err().unwrap_or_else(|| {
        let why = "the redirector went away with bytes that only the nodes may send";
        mark::reset(socket, io::Error::new(io::ErrorKind::ConnectionAborted, why))
    })
}
