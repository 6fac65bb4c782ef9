//! Third-party transfer over UDP.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;

use bytes::Bytes;
use nbd_proto::control::{self, HOLD_VERSION, Reply, Request, Span};
use spiral_offsets::FileOffset;
use spiral_sys::budget::device_of;
use spiral_tp_core::Descriptors;

use crate::{Client, Reason};

/// A range of a file between two literals.
#[derive(Clone, Debug)]
pub struct Datagram<'a> {
    /// An address of this host. The port is the socket's.
    pub source: IpAddr,
    /// The client.
    pub destination: SocketAddr,
    /// What precedes the range. With `tail`, at most 1 KiB.
    pub head: Bytes,
    /// The file, open for reading.
    pub file: &'a File,
    /// Where the range starts.
    pub offset: u64,
    /// How long it is.
    pub len: u32,
    /// What follows the range.
    pub tail: Bytes,
}

impl Client {
    /// Has a node send a datagram in the name of the UDP `socket`, unless the range is under `threshold`
    /// and the file's [`Policy`](crate::Policy) is not `On`. After an error, send it yourself.
    ///
    /// Nothing tells the redirector whether it arrived: if the client asks again, answer the ordinary way.
    /// The caller must be root or the redirector's user, or the port be listed in `redirector.ports`.
    pub async fn send_datagram(
        &self,
        socket: impl AsFd,
        datagram: Datagram<'_>,
        threshold: u64,
    ) -> Result<(), Reason> {
        let Datagram { source, destination, head, file, offset, len, tail } = datagram;
        let destination = SocketAddr::new(destination.ip().to_canonical(), destination.port());
        let request = control::Datagram {
            source: source.to_canonical(),
            destination,
            head,
            span: Span { offset: FileOffset(offset), len },
            tail,
        };
        let session = self
            .choose(file, None, len.into(), Some(threshold), HOLD_VERSION)
            .await
            .and_then(|session| request.is_valid().then_some(session).ok_or(Reason::Busy))
            .inspect_err(|reason| self.count(*reason, len.into()))?;
        let with =
            Descriptors { socket: socket.as_fd(), file: file.as_fd(), device: device_of(file) };
        match session.call_to_pin(&Request::Datagram(request), with).await {
            Some(Reply::Done) => Ok(()),
            Some(Reply::Declined(reason)) => Err(reason),
            _ => Err(Reason::NoRedirector),
        }
    }
}
