//! Sends mapped pages on a TCP socket without a copy (`MSG_ZEROCOPY`), and learns when the kernel is done with them.
//!
//! The kernel numbers a socket's calls that have sent anything, from 0 on. Its notice for a call comes when no queue has the
//! pages any more: neither the socket's, for a resend, nor a card's.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::mapping::Mapped;
use crate::zeros::WAS_REFUSED;

const ORIGIN_ZERO_COPY: u8 = 5;

/// A control message with a `struct sock_extended_err`, and room for the address behind that.
#[repr(C, align(8))]
#[derive(FromBytes, IntoBytes)]
struct Notice {
    _header: [u8; size_of::<libc::cmsghdr>()],
    _errno: u32,
    origin: u8,
    _type_to_padding: [u8; 3],
    first: u32,
    last: u32,
    _address: [u8; 32],
}

/// Returns how many bytes the socket took, which must [allow](crate::zeros::allow_zero_copy) this. The error is `ENOBUFS`
/// past the socket's limit on notices, or the user's on locked memory.
pub fn send(socket: impl AsFd, pages: Mapped<'_>, has_more: bool) -> io::Result<usize> {
    let libc::iovec { iov_base, iov_len } = pages.as_iovec();
    let flags = libc::MSG_ZEROCOPY | libc::MSG_NOSIGNAL | if has_more { libc::MSG_MORE } else { 0 };
    // SAFETY: only the kernel reads the pages, and it keeps references of its own to them.
    let sent = unsafe { libc::send(socket.as_fd().as_raw_fd(), iov_base, iov_len, flags) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error()).inspect_err(|error| {
        WAS_REFUSED.fetch_or(error.raw_os_error() == Some(libc::ENOBUFS), Relaxed);
    })
}

/// The numbers of some calls whose pages are free again, if a notice is waiting. They wrap.
pub fn take_notice(socket: impl AsFd) -> Option<RangeInclusive<u32>> {
    loop {
        let mut notice = Notice::new_zeroed();
        // SAFETY: all its fields are integers and pointers.
        let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
        message.msg_control = notice.as_mut_bytes().as_mut_ptr().cast();
        message.msg_controllen = size_of::<Notice>();
        // SAFETY: the kernel writes only the control message, within its length.
        let len = unsafe {
            libc::recvmsg(socket.as_fd().as_raw_fd(), &raw mut message, libc::MSG_ERRQUEUE)
        };
        if len < 0 {
            return None;
        }
        if notice.origin == ORIGIN_ZERO_COPY {
            return Some(notice.first..=notice.last);
        }
    }
}
