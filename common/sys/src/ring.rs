//! A packet socket's receive ring (`TPACKET_V2`), which shows the start of each packet without a system call.
//!
//! A packet that is longer than a slot also waits whole in the socket's queue, if that has room. The kernel
//! does both under one lock, so ring and queue have one order. Each such packet must be taken or skipped.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicU32, Ordering};
use zerocopy::FromBytes;

use crate::packet::{PacketSocket, VNET_HEADER_LEN};

const PACKET_RX_RING: i32 = 5;
const PACKET_COPY_THRESH: i32 = 7;
const PACKET_VERSION: i32 = 10;
const TPACKET_V2: i32 = 1;

const SLOT_BYTES: u32 = 512;
const SLOTS: u32 = 16_384;
/// A multiple of any page size.
const BLOCK_BYTES: u32 = 64 << 10;
const RING_BYTES: u32 = SLOTS * SLOT_BYTES;
const SKIPS_PER_CALL: usize = 64;

pub struct Ring {
    socket: PacketSocket,
    slots: NonNull<u8>,
    next: u32,
    /// Packets at the head of the queue that nobody wants.
    unwanted: usize,
}

/// What the ring shows of one packet. Lengths count from the virtio-net header.
pub struct Frame {
    slot: [u8; SLOT_BYTES as usize],
    shown: std::ops::Range<usize>,
    pub whole_len: usize,
    is_queued: bool,
}

/// The start of `struct tpacket2_hdr`.
#[derive(FromBytes)]
#[repr(C)]
struct SlotHeader {
    _status: u32,
    len: u32,
    shown_len: u32,
    /// Where in the slot the Ethernet header lies.
    mac: u16,
}

impl Frame {
    pub fn start(&self) -> &[u8] {
        &self.slot[self.shown.clone()]
    }
}

impl Ring {
    /// A ring of whole Ethernet frames, each behind a virtio-net header.
    pub fn open() -> io::Result<Self> {
        let socket = PacketSocket::offloading()?;
        let fd = socket.as_fd();
        crate::set_socket_option(fd, libc::SOL_PACKET, PACKET_VERSION, TPACKET_V2)?;
        crate::set_socket_option(fd, libc::SOL_PACKET, PACKET_COPY_THRESH, 1)?;
        let request = [BLOCK_BYTES, RING_BYTES / BLOCK_BYTES, SLOT_BYTES, SLOTS];
        crate::set_socket_option(fd, libc::SOL_PACKET, PACKET_RX_RING, request)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let slots = unsafe {
            libc::mmap(null_mut(), RING_BYTES as usize, access, libc::MAP_SHARED, fd.as_raw_fd(), 0)
        };
        let slots = NonNull::new(slots.cast()).filter(|_| slots != libc::MAP_FAILED);
        Ok(Self {
            slots: slots.ok_or_else(io::Error::last_os_error)?,
            socket,
            next: 0,
            unwanted: 0,
        })
    }

    pub fn socket(&self) -> &PacketSocket {
        &self.socket
    }

    /// The next packet, which must then be given to [`Self::take`].
    pub fn pop(&mut self) -> Option<Frame> {
        // SAFETY: the slot lies in the mapping and is aligned, and begins with its status. Between the two
        // accesses to that, the kernel leaves the slot alone.
        let (status, slot) = unsafe {
            let start = self.slots.add((self.next * SLOT_BYTES) as usize);
            let word = AtomicU32::from_ptr(start.as_ptr().cast());
            let status = word.load(Ordering::Acquire);
            if status & libc::TP_STATUS_USER == 0 {
                return None;
            }
            let slot = start.cast::<[u8; SLOT_BYTES as usize]>().read();
            word.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            (status, slot)
        };
        self.next = (self.next + 1) % SLOTS;
        let (header, _) =
            SlotHeader::read_from_prefix(&slot).expect("a slot begins with its header");
        let mac = usize::from(header.mac);
        Some(Frame {
            slot,
            shown: mac - VNET_HEADER_LEN..mac + header.shown_len as usize,
            whole_len: VNET_HEADER_LEN + header.len as usize,
            is_queued: status & libc::TP_STATUS_COPY != 0,
        })
    }

    /// The bytes of the latest frame in `wanted`, or `None` if the queue had no room for them.
    pub fn take(
        &mut self,
        frame: &Frame,
        wanted: std::ops::Range<usize>,
    ) -> io::Result<Option<Vec<u8>>> {
        let shown = frame.start().get(wanted.clone());
        if shown.is_some() || !frame.is_queued {
            self.unwanted += usize::from(frame.is_queued);
            return Ok(shown.map(<[u8]>::to_vec));
        }
        self.tidy()?;
        let mut packet = vec![0; wanted.end];
        let len = past_notice(|| self.socket.take(&mut packet))?;
        if len != frame.whole_len || !packet.starts_with(frame.start()) {
            return Err(io::Error::other("the capture's ring and queue disagree"));
        }
        packet.drain(..wanted.start);
        Ok(Some(packet))
    }

    /// Frees the queue's room of the packets that were not wanted, many in each call to the kernel.
    pub fn tidy(&mut self) -> io::Result<()> {
        // A buffer without room for this header is an error.
        let mut header = [0u8; VNET_HEADER_LEN];
        let mut buffer =
            libc::iovec { iov_base: header.as_mut_ptr().cast(), iov_len: header.len() };
        while self.unwanted > 0 {
            // SAFETY: all its fields are integers and pointers.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            message.msg_hdr.msg_iov = &raw mut buffer;
            message.msg_hdr.msg_iovlen = 1;
            let mut messages = [message; SKIPS_PER_CALL];
            let count = self.unwanted.min(SKIPS_PER_CALL).try_into().expect("a small number");
            let skipped = past_notice(|| {
                let fd = self.socket.as_fd().as_raw_fd();
                let flags = libc::MSG_DONTWAIT as _;
                // SAFETY: there are `count` messages, and each names only `header`.
                crate::check(unsafe {
                    libc::recvmmsg(fd, messages.as_mut_ptr(), count, flags, null_mut())
                })
            })?;
            self.unwanted -= skipped.cast_unsigned() as usize;
        }
        Ok(())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `open`, and no reference into it exists.
        unsafe { libc::munmap(self.slots.as_ptr().cast(), RING_BYTES as usize) };
    }
}

/// Each time the device goes down, one read reports that instead of taking a packet.
fn past_notice<T>(mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => {}
            result => return result,
        }
    }
}
