//! Safe wrappers for the Linux system calls that Spiral needs and no library offers safely.
//!
//! All of the project's `unsafe` lives here. Nothing in this crate knows about DLIs or flows.
#![allow(unsafe_code)]

pub mod affinity;
pub mod ancillary;
pub mod block;
pub mod bpf;
pub mod budget;
pub mod diag;
pub mod dir;
pub mod fds;
pub mod fiemap;
pub mod file;
pub mod handle;
pub mod held_file;
pub mod identity;
pub mod interface;
pub mod mapping;
pub mod packet;
pub mod process;
pub mod repair;
pub mod ring;
pub mod stable_file;
pub mod stamp;
pub mod tcp;
pub mod zero_copy;
pub mod zeros;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Locks `mutex`. Daemons abort on a panic, so a poisoned lock is never seen there.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Repeats `call` until no signal cuts it short. The kernel never restarts a call on a socket that has a time-out,
/// and with several threads even a child's exit can end one.
pub fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// An unpredictable number from the kernel.
pub fn random_u128() -> io::Result<u128> {
    let mut bytes = [0; 16];
    // Requests of up to 256 bytes are never short.
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u128::from_ne_bytes(bytes))
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// # Safety
/// `request` must access no more than one `T` at its argument, and leave a valid one.
unsafe fn ioctl<T>(fd: BorrowedFd<'_>, request: libc::Ioctl, argument: &mut T) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the caller vouches for the argument.
    check(unsafe { libc::ioctl(fd.as_raw_fd(), request, std::ptr::from_mut(argument)) }).map(drop)
}

/// Reads a socket option. What an older kernel does not fill in stays zero.
fn socket_option<T: FromBytes + IntoBytes>(
    fd: BorrowedFd<'_>,
    level: i32,
    name: i32,
) -> io::Result<T> {
    let mut value = T::new_zeroed();
    let bytes = value.as_mut_bytes();
    let mut len = socklen(bytes.len());
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    check(unsafe {
        libc::getsockopt(fd.as_raw_fd(), level, name, bytes.as_mut_ptr().cast(), &raw mut len)
    })?;
    Ok(value)
}

fn set_socket_option(
    fd: BorrowedFd<'_>,
    level: i32,
    name: i32,
    value: impl IntoBytes + Immutable,
) -> io::Result<()> {
    let bytes = value.as_bytes();
    // SAFETY: the kernel reads no more than these bytes.
    check(unsafe {
        libc::setsockopt(fd.as_raw_fd(), level, name, bytes.as_ptr().cast(), socklen(bytes.len()))
    })
    .map(drop)
}

fn socklen(len: usize) -> libc::socklen_t {
    len.try_into().expect("socket structures are small")
}
