//! The connections between attach and the nodes. They carry NBD's real bytes, and may be silent, cut or late.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::future::BoxFuture;
use nbd_proto::handshake::{Claim, Claimed};
use nbd_proto::transmission::{Reply, Request};
use spiral_channel::DialError;
use spiral_config::RemoteExport;
use spiral_sys::lock;
use spiral_volume::logic::{Connection, Transport};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

/// The connections that attach has begun, and that have yet to reach their nodes.
#[derive(Default)]
pub struct Network(Mutex<Vec<(usize, Wire)>>);

/// One connection. Both ends have a clone.
#[derive(Clone)]
pub struct Wire {
    pub claim: Claim,
    pub evicts: bool,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    answer: Option<Result<Claimed, DialError>>,
    to_node: BytesMut,
    to_attach: BytesMut,
    /// The task of attach that waits for the node.
    reader: Option<Waker>,
    /// Whether nothing passes, in either direction.
    is_silent: bool,
    /// For so many more ticks the wire is silent, even if its node can be reached.
    late_ticks: u32,
    /// Whether attach gets an error, of which the node knows nothing.
    is_cut: bool,
    has_attach_closed: bool,
    has_node_closed: bool,
}

/// Dropping it closes the connection.
struct AttachEnd(Wire);

pub fn export(node: usize) -> RemoteExport {
    format!("node{node}/disk").parse().unwrap()
}

pub fn node_number(host: &str) -> usize {
    host["node".len()..].parse().unwrap()
}

impl Network {
    pub fn take_dials(&self) -> Vec<(usize, Wire)> {
        std::mem::take(&mut lock(&self.0))
    }
}

impl Transport for Network {
    fn dial<'a>(
        &'a self,
        export: &'a RemoteExport,
        claim: Claim,
        evicts: bool,
    ) -> BoxFuture<'a, Result<Connection, DialError>> {
        Box::pin(async move {
            let end = AttachEnd(Wire { claim, evicts, state: Arc::default() });
            lock(&self.0).push((node_number(&export.node.host), end.0.clone()));
            let answer =
                std::future::poll_fn(|context| end.receive(context, |state| state.answer.take()));
            let answer = tokio::time::timeout(DIAL_TIMEOUT, answer).await;
            Ok(Connection {
                claimed: answer.map_err(|_| DialError::Timeout)???,
                stream: Box::new(end),
                certificate: export.node.host.clone().into(),
                revoked: Box::pin(std::future::pending()),
            })
        })
    }
}

impl Wire {
    /// Lets a tick pass, in which the node can be reached or not.
    pub fn step(&self, is_reachable: bool) {
        let mut state = self.state();
        state.late_ticks = state.late_ticks.saturating_sub(1);
        let was_silent = state.is_silent;
        state.is_silent = !is_reachable || state.late_ticks > 0;
        if was_silent && !state.is_silent {
            state.wake();
        }
    }

    /// Breaks the connection for attach. The node gets what was on its way, and the end, `late_ticks` later.
    pub fn cut(&self, late_ticks: u32) {
        let mut state = self.state();
        if !std::mem::replace(&mut state.is_cut, true) {
            state.late_ticks = late_ticks;
            state.wake();
        }
    }

    /// Lets all that is late arrive.
    pub fn hurry(&self) {
        self.state().late_ticks = 0;
    }

    pub fn is_silent(&self) -> bool {
        self.state().is_silent
    }

    pub fn has_attach_closed(&self) -> bool {
        self.state().has_attach_closed
    }

    /// Whether the node has read all, and has seen the end.
    pub fn is_drained(&self) -> bool {
        let state = self.state();
        state.has_attach_closed && !state.is_silent && state.to_node.is_empty()
    }

    pub fn is_over(&self) -> bool {
        let state = self.state();
        state.has_attach_closed && state.has_node_closed
    }

    pub fn answer(&self, answer: Result<Claimed, DialError>) {
        let mut state = self.state();
        state.answer = Some(answer);
        state.wake();
    }

    /// Returns the next request that has reached the node, with its payload.
    pub fn next_request(&self) -> Option<(Request, Vec<u8>)> {
        let mut state = self.state();
        let request = Request::decode(state.to_node.first_chunk()?).unwrap();
        let len = Request::LEN + request.payload_len();
        let has_arrived = !state.is_silent && state.to_node.len() >= len;
        has_arrived.then(|| (request, state.to_node.split_to(len)[Request::LEN..].into()))
    }

    pub fn reply(&self, reply: Reply, data: &[u8]) {
        let mut state = self.state();
        state.to_attach.extend_from_slice(&reply.encode());
        state.to_attach.extend_from_slice(data);
        state.wake();
    }

    /// Closes the node's end.
    pub fn close(&self) {
        let mut state = self.state();
        state.has_node_closed = true;
        state.wake();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl State {
    fn wake(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl AttachEnd {
    /// Waits until `take` finds something that the node has sent.
    fn receive<T>(
        &self,
        context: &Context<'_>,
        take: impl FnOnce(&mut State) -> Option<T>,
    ) -> Poll<io::Result<T>> {
        let mut state = self.0.state();
        let arrived = if state.is_silent || state.is_cut { None } else { take(&mut state) };
        match arrived {
            Some(arrived) => Poll::Ready(Ok(arrived)),
            None if state.is_cut || state.has_node_closed && !state.is_silent => {
                Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
            }
            None => {
                state.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl AsyncRead for AttachEnd {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.receive(context, |state| {
            let len = state.to_attach.len().min(buffer.remaining());
            buffer.put_slice(&state.to_attach[..len]);
            state.to_attach.advance(len);
            (len > 0).then_some(())
        })
    }
}

impl AsyncWrite for AttachEnd {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.state().to_node.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for AttachEnd {
    fn drop(&mut self) {
        self.0.state().has_attach_closed = true;
    }
}
