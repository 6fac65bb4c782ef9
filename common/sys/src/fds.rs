//! Descriptors: passed over a Unix sequenced-packet socket, and watched by the runtime.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Mutex;

/// The most descriptors in one message.
pub const MAX_FDS: usize = 12;

pub fn send(socket: impl AsFd, message: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "too many descriptors"));
    }
    rustix::net::sendmsg(socket, &[IoSlice::new(message)], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Returns the message's length, 0 at the end of the stream, and the descriptors that arrived.
/// Some are missing if this process is at its descriptor limit.
pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = rustix::net::recvmsg(
        socket,
        &mut [IoSliceMut::new(buffer)],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )?;
    let mut fds = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            fds.extend(rights);
        }
    }
    if received.flags.contains(ReturnFlags::TRUNC) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too long"));
    }
    Ok((received.bytes, fds))
}

/// A non-blocking descriptor that is registered with the runtime.
pub struct Watched {
    fd: AsyncFd<OwnedFd>,
    /// Senders take turns at waiting, since each needs a descriptor for it.
    waits_for_room: Mutex<()>,
}

impl Watched {
    pub fn new(fd: impl Into<OwnedFd>, interest: Interest) -> io::Result<Self> {
        // SAFETY: the descriptor is owned, and `Watched` gives no way to replace or close it.
        let fd = unsafe { AsyncFd::register_with_interest(fd.into(), interest) }?;
        Ok(Self { fd, waits_for_room: Mutex::new(()) })
    }

    /// [`send`], once there is room.
    ///
    /// Room is watched for only while there is none. A standing interest in it would have the peer wake this process
    /// with each message that it takes, which costs as much as the message.
    pub async fn send(&self, message: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        match send(self.get_ref(), message, fds) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return result,
        }
        let _turn = self.waits_for_room.lock().await;
        let watched = Self::new(self.get_ref().try_clone()?, Interest::WRITABLE)?;
        watched.async_io(Interest::WRITABLE, |socket| send(socket, message, fds)).await
    }

    /// [`receive`], once there is a message.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
        self.async_io(Interest::READABLE, |socket| receive(socket, buffer)).await
    }
}

impl std::ops::Deref for Watched {
    type Target = AsyncFd<OwnedFd>;

    fn deref(&self) -> &Self::Target {
        &self.fd
    }
}

#[cfg(test)]
mod tests {
    use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};

    use super::*;

    #[tokio::test]
    async fn a_sender_waits_for_room_and_loses_no_message() {
        const MESSAGES: u32 = 5000;
        let pair =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::NONBLOCK, None);
        let [near, far] =
            <[_; 2]>::from(pair.unwrap()).map(|end| Watched::new(end, Interest::READABLE).unwrap());
        let send_all = async {
            for number in 0..MESSAGES {
                near.send(&number.to_be_bytes(), &[]).await.unwrap();
            }
        };
        let receive_all = async {
            for number in 0..MESSAGES {
                let mut message = [0; 4];
                far.receive(&mut message).await.unwrap();
                assert_eq!(u32::from_be_bytes(message), number);
            }
        };
        tokio::join!(send_all, receive_all);
    }
}
