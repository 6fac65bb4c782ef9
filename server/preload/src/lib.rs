//! `libspiral_preload.so`: makes `sendfile` to a TCP socket third-party in a program that knows nothing of it.
//!
//! It drives `spiral-tp-core` with calls that block. Each `sendfile` places a part of a pinned window in the
//! socket's stream, writes as many placeholders as fit, and takes the rest back. So when it returns, the program may
//! write, fork or close as it likes.
//!
//! `close` is replaced too, only so that no descriptor is closed while this library is using it.
#![allow(unsafe_code)]

mod link;
mod own;
mod process;
mod stream;

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::fd::{BorrowedFd, FromRawFd};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{off64_t, size_t, ssize_t};
use rustix::fs::SeekFrom;

/// The most that Linux moves in one call.
const MAX_COUNT: usize = 0x7FFF_F000;

type Sendfile = unsafe extern "C" fn(c_int, c_int, *mut off64_t, size_t) -> ssize_t;
/// A thread that is cancelled unwinds out of it.
type Close = unsafe extern "C-unwind" fn(c_int) -> c_int;

static NEXT_SENDFILE: Next = Next(c"sendfile64", AtomicPtr::new(std::ptr::null_mut()));
static NEXT_CLOSE: Next = Next(c"close", AtomicPtr::new(std::ptr::null_mut()));

thread_local! {
    /// Set while the thread is in this library, so that its own calls and a signal handler's pass through.
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// The function that this library hides.
struct Next(&'static CStr, AtomicPtr<c_void>);

impl Next {
    fn address(&self) -> *mut c_void {
        if self.1.load(Relaxed).is_null() {
            // SAFETY: the name is a C string.
            let found = unsafe { libc::dlsym(libc::RTLD_NEXT, self.0.as_ptr()) };
            assert!(!found.is_null(), "the C library has this function");
            self.1.store(found, Relaxed);
        }
        self.1.load(Relaxed)
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        // `dlsym` is not safe in a signal handler or after a fork, and `close` is.
        NEXT_CLOSE.address();
        NEXT_SENDFILE.address();
        process::prepare();
    }
    on_load
};

/// # Safety
/// As for the C library's.
#[cfg(target_pointer_width = "64")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sendfile(
    socket: c_int,
    file: c_int,
    offset: *mut off64_t,
    count: size_t,
) -> ssize_t {
    // SAFETY: the two differ only in name.
    unsafe { sendfile64(socket, file, offset, count) }
}

/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sendfile64(
    socket: c_int,
    file: c_int,
    offset: *mut off64_t,
    count: size_t,
) -> ssize_t {
    // SAFETY: that is the function's type, and its arguments are the caller's.
    let pass_on = |count| unsafe {
        std::mem::transmute::<*mut c_void, Sendfile>(NEXT_SENDFILE.address())(
            socket, file, offset, count,
        )
    };
    let outcome = inside(|| {
        // With no bytes to move, the kernel still checks both descriptors and the offset.
        if count == 0 || count.cast_signed() < 0 || pass_on(0) != 0 {
            return None;
        }
        // SAFETY: the kernel has just found both descriptors open, and has read and written the offset.
        let (socket, file, offset) = unsafe {
            (
                BorrowedFd::borrow_raw(socket),
                ManuallyDrop::new(File::from_raw_fd(file)),
                offset.as_mut(),
            )
        };
        let start = match &offset {
            Some(offset) => u64::try_from(**offset).ok()?,
            None => rustix::fs::tell(&*file).ok()?,
        };
        let sent = process::send(socket, &file, start, count.min(MAX_COUNT))?;
        if let Ok(len) = sent {
            match offset {
                Some(offset) => *offset = (start + len).cast_signed(),
                None => drop(rustix::fs::seek(&*file, SeekFrom::Start(start + len))),
            }
        }
        Some(sent)
    });
    match outcome.flatten() {
        None => pass_on(count),
        Some(Ok(len)) => len.try_into().expect("at most the count"),
        Some(Err(errno)) => {
            // SAFETY: the C library keeps each thread's `errno` there.
            unsafe { *libc::__errno_location() = errno.raw_os_error() };
            -1
        }
    }
}

/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn close(fd: c_int) -> c_int {
    if process::is_tracked(fd) {
        inside(|| process::forget(fd));
    }
    // SAFETY: that is the function's type, and its argument is the caller's.
    unsafe { std::mem::transmute::<*mut c_void, Close>(NEXT_CLOSE.address())(fd) }
}

/// Runs `work` and leaves `errno` as it was, unless the thread is in this library already.
fn inside<T>(work: impl FnOnce() -> T) -> Option<T> {
    if INSIDE.replace(true) {
        return None;
    }
    // SAFETY: the C library keeps each thread's `errno` there.
    let errno = unsafe { *libc::__errno_location() };
    let result = work();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    INSIDE.set(false);
    Some(result)
}

/// Starts a thread that takes none of the program's signals.
fn spawn(work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    let set_mask = |mask: &libc::sigset_t| {
        // SAFETY: zeros are a valid set, and both pointers are good for one.
        unsafe {
            let mut old = std::mem::zeroed();
            libc::pthread_sigmask(libc::SIG_SETMASK, mask, &raw mut old);
            old
        }
    };
    // SAFETY: as above.
    let all = unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        all
    };
    let old = set_mask(&all);
    let spawned = std::thread::Builder::new().name("spiral-preload".into()).spawn(|| inside(work));
    set_mask(&old);
    spawned.map(drop)
}
