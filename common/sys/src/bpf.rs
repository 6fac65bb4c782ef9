//! What a process can do with an eBPF program that another has loaded. None of it needs a capability.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use zerocopy::{FromBytes, FromZeros, IntoBytes};

const PROG_TEST_RUN: libc::c_int = 10;
const LINK_CREATE: libc::c_int = 28;

/// A place on the way of an interface's incoming packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the card's driver. An interface takes one such program, and some cards pause while they are given it.
    Xdp,
    /// At tc, ahead of any other program. Linux has had this since 6.6.
    Tcx,
}

/// The start of `bpf_attr` for [`LINK_CREATE`].
#[repr(C)]
#[derive(FromBytes, IntoBytes)]
struct NewLink {
    program: u32,
    interface: u32,
    attach_type: u32,
    flags: u32,
}

/// The start of `bpf_attr` for [`PROG_TEST_RUN`], as far as the kernel writes to it.
#[repr(C)]
#[derive(FromBytes, IntoBytes)]
struct Run {
    program: u32,
    result: u32,
    len_in: u32,
    len_out: u32,
    frame_in: u64,
    frame_out: u64,
    _repeat_to_batch_size: [u32; 12],
}

/// The program stays on the interface until the descriptor that this returns is closed.
pub fn attach(program: BorrowedFd<'_>, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
    const XDP: u32 = 37;
    const XDP_IN_DRIVER: u32 = 1 << 2;
    const TCX_INGRESS: u32 = 46;
    const BEFORE_ALL: u32 = 1 << 3;
    let (attach_type, flags) = match hook {
        Hook::Xdp => (XDP, XDP_IN_DRIVER),
        Hook::Tcx => (TCX_INGRESS, BEFORE_ALL),
    };
    let mut link =
        NewLink { program: program.as_raw_fd().cast_unsigned(), interface, attach_type, flags };
    // SAFETY: the attributes have no pointer, and the result is a new descriptor.
    unsafe { call(LINK_CREATE, &mut link).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// Runs a tc program on an Ethernet frame, as if that had come in on this namespace's loopback. Returns its result, and
/// leaves the frame as the program has.
pub fn run(program: BorrowedFd<'_>, frame: &mut [u8]) -> io::Result<u32> {
    let mut run = Run::new_zeroed();
    run.program = program.as_raw_fd().cast_unsigned();
    run.len_in = frame.len().try_into().map_err(io::Error::other)?;
    run.len_out = run.len_in;
    run.frame_in = frame.as_mut_ptr().expose_provenance() as u64;
    run.frame_out = run.frame_in;
    // SAFETY: the kernel reads and writes the frame within its length.
    unsafe { call(PROG_TEST_RUN, &mut run) }.map(|_| run.result)
}

/// # Safety
/// Whatever `command` does through the pointers among the attributes must be sound.
unsafe fn call<T: FromBytes + IntoBytes>(
    command: libc::c_int,
    attributes: &mut T,
) -> io::Result<libc::c_int> {
    let bytes = attributes.as_mut_bytes();
    // SAFETY: the kernel takes the fields that are left out for zeros, and the caller vouches for the pointers.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, bytes.as_mut_ptr(), bytes.len()) };
    crate::check(result.try_into().expect("the result is a descriptor, 0 or -1"))
}
