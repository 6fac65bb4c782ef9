//! The file server: each connection answers a few requests through the real sender, in one of its ways.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use nbd_proto::control::{HOLD_VERSION, SEAL_VERSION, Span, TRIM_VERSION};
use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;
use spiral_tp_core::{
    Calls, Cause, Greeting, Mark, Output, Read, Readers, Socket as _, Windows, mark, send_range,
};

use crate::link::Link;
use crate::storage::{BLOCK, FILE_BLOCKS, FILES, random_bytes};
use crate::tally::count;
use crate::task::{Task, pause};
use crate::world::World;
use crate::writer::{Reply, Session, Socket, Writer};
use crate::{percent, short};

const FILE_BYTES: u64 = FILE_BLOCKS as u64 * BLOCK;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Https,
    Nfs,
    Shim,
}

/// What all connections share.
#[derive(Clone)]
pub struct Application {
    pub world: Rc<RefCell<World>>,
    pub session: Rc<RefCell<Option<Arc<Session>>>>,
}

impl Application {
    /// Returns its tasks, each of which is polled once in a tick.
    pub fn start(world: &Rc<RefCell<World>>) -> Vec<Task<'static>> {
        let application = Self { world: world.clone(), session: Rc::default() };
        let mut tasks: Vec<Task<'_>> = vec![Box::pin(application.clone().stay_connected())];
        for (number, connection) in world.borrow().connections.iter().enumerate() {
            tasks.push(Box::pin(application.clone().serve(number, connection.protocol)));
        }
        tasks
    }

    #[expect(clippy::arc_with_non_send_sync, reason = "the sender shares sessions by `Arc`")]
    async fn stay_connected(self) {
        loop {
            let link = self.world.borrow().control.link.clone();
            if let Ok(session) =
                Session::open(link, Greeting { lends: true, ..Greeting::default() }).await
            {
                let session = Arc::new(session);
                self.session.replace(Some(session.clone()));
                session.listen().await;
                self.session.take();
            }
            pause(1..10).await;
        }
    }

    async fn serve(self, number: usize, protocol: Protocol) {
        pause(3..10).await;
        let socket = Socket { application: self.clone(), number, protocol, mark: Mark::default() };
        let mut writer = Writer::new(&socket);
        let served = match protocol {
            Protocol::Http => send_ranges(&mut writer, 1).await,
            Protocol::Https => send_ranges(&mut writer, SEAL_VERSION).await,
            Protocol::Nfs => answer_reads(&mut writer).await,
            Protocol::Shim => call_sendfile(&mut writer).await,
        };
        // Only a connection that is reset may fail.
        assert!(served.is_ok() || !socket.is_connected(), "{served:?}");
        self.world.borrow_mut().connections[number].has_written_all = served.is_ok();
        // As a server does until its connection has closed. Only it can end a lent socket whose redirector has died.
        while socket.mark.is_permanent() && socket.is_connected() {
            drop(mark::recover(&socket).await);
            pause(1..10).await;
        }
    }
}

async fn send_ranges(writer: &mut Writer<'_>, version: u16) -> io::Result<()> {
    let mut windows = Windows::<Link>::default();
    for _ in 0..fastrand::u32(1..5) {
        let range = random_range();
        writer.write_literal(&random_head());
        writer.begin(writer.request(fastrand::usize(..FILES), range.clone()), version);
        writer.promise_all();
        send_range(writer, &mut windows, FileOffset::range(range)).await?;
        writer.finish().await?;
        rest(writer.socket()).await?;
    }
    Ok(())
}

/// Several reads are in flight together, and are answered in any order.
async fn answer_reads(writer: &mut Writer<'_>) -> io::Result<()> {
    let socket = writer.socket;
    let readers = Readers::new(writer.max_window_bytes);
    let file = fastrand::usize(..FILES);
    let len = fastrand::u64(400..5000);
    let mut next = 0;
    for _ in 0..fastrand::u32(1..10) {
        let replies: Vec<_> = (0..fastrand::u32(1..4))
            .map(|_| {
                let start = if percent(90) && next < FILE_BYTES {
                    next
                } else {
                    fastrand::u64(..FILE_BYTES)
                };
                next = FILE_BYTES.min(start + len);
                writer.request(file, start..next)
            })
            .collect();
        let take = async |reply: &Reply| {
            let span = Span {
                offset: FileOffset(reply.range.start),
                len: short(reply.range.end - reply.range.start),
            };
            let session = socket.session().ok_or(Reason::NoRedirector)?;
            session.admit(span.len.into(), None, HOLD_VERSION)?;
            let descriptors = socket.descriptors(file);
            let stamp = Some(socket.stamp(file));
            let read = Read { session: &session, descriptors, span, stamp, now: socket.now() };
            readers.take(read, || count("held ahead")).await
        };
        let grants = join_all(replies.iter().map(take).collect()).await;
        let mut ready: Vec<_> = replies.into_iter().zip(grants).collect();
        fastrand::shuffle(&mut ready);
        for (reply, grant) in ready {
            let range = FileOffset::range(reply.range.clone());
            mark::settle_if_quiet(socket).await?;
            writer.write_literal(&random_head());
            writer.begin(reply, HOLD_VERSION);
            match grant {
                Ok(grant) => grant.send(writer, range.start).await?,
                Err(reason) => drop(writer.write_ordinary(range, Cause::own(reason)).await?),
            }
            writer.finish().await?;
        }
        rest(socket).await?;
        readers.expire(socket.now());
    }
    Ok(())
}

/// After a short call, a stock server may write anything.
async fn call_sendfile(writer: &mut Writer<'_>) -> io::Result<()> {
    let socket = writer.socket;
    let mut calls = Calls::default();
    for _ in 0..fastrand::u32(1..4) {
        let file = fastrand::usize(..FILES);
        let mut left = random_range();
        while !left.is_empty() {
            if percent(20) {
                writer.write_literal(&random_head());
                writer.finish().await?;
            }
            let range = left.start..left.end.min(left.start + fastrand::u64(1..20_000));
            writer.begin(writer.request(file, range.clone()), TRIM_VERSION);
            match calls
                .send(writer, FileOffset::range(range), socket.stamp(file), percent(90))
                .await
            {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => left.start += sent?,
            }
            writer.assert_sent_up_to(left.start);
            pause(if percent(5) { 20..120 } else { 1..3 }).await;
            calls.tend(socket).await;
        }
    }
    calls.close().await;
    Ok(())
}

/// Now and then a connection is idle for a while.
async fn rest(socket: &Socket) -> io::Result<()> {
    if percent(20) {
        pause(1..120).await;
        mark::settle(socket).await?;
    }
    Ok(())
}

async fn join_all<F: Future>(futures: Vec<F>) -> Vec<F::Output> {
    let mut slots: Vec<_> = futures.into_iter().map(|future| (Box::pin(future), None)).collect();
    std::future::poll_fn(|context| {
        for (future, output) in slots.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(ready) = future.as_mut().poll(context) {
                *output = Some(ready);
            }
        }
        if slots.iter().all(|(_, output)| output.is_some()) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    slots.into_iter().filter_map(|(_, output)| output).collect()
}

fn random_range() -> Range<u64> {
    // Many clients begin at the start, which makes that popular.
    let start = if percent(40) { 0 } else { fastrand::u64(..FILE_BYTES) };
    start..fastrand::u64(start + 1..=FILE_BYTES)
}

/// Most are short enough to travel with the placeholders beside them.
fn random_head() -> Vec<u8> {
    random_bytes(fastrand::usize(..if percent(70) { 300 } else { 6000 }))
}
