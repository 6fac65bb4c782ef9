//! Writes placeholders to one socket, in the cheapest way that the capture and the kernel allow.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};

use rustix::io::Errno;
use socket2::SockRef;
use spiral_sys::tcp;
use spiral_sys::zeros::{self, Zeros};
use spiral_tp_core::Charge;
use tokio::net::TcpStream;

use crate::link::Session;

/// A shorter run makes few packets either way, and is not worth the wake-up that its notice costs.
const MIN_ZERO_COPY_BYTES: usize = 128 << 10;
/// Under this window of the client's, `sendfile` makes packets as large as TCP allows.
const MIN_WIDE_WINDOW_BYTES: u32 = 256 << 10;
/// A run this long is a part of a download, and no reply that others wait behind.
const MIN_DEEP_RUN_BYTES: usize = 2 << 20;
/// TCP cuts what is queued to half of the client's window, and never joins zero-copy packets again. So the queue stays
/// short until this much is written, by when that window has opened.
const SHALLOW_BYTES: usize = 512 << 10;
const MIN_DEEP_QUEUE_BYTES: usize = 8 << 20;

/// Zero-copy placeholders take no memory, so a socket can queue seconds of them, and its writer is seldom woken.
///
/// Setting a buffer's size ends the kernel's own tuning of it. So this is `None` unless the kernel would grant at least
/// what that tuning could reach.
static DEEP_QUEUE_BYTES: LazyLock<Option<usize>> = LazyLock::new(|| {
    let last_number = |setting| {
        let text = std::fs::read_to_string(format!("/proc/sys/net/{setting}")).ok()?;
        text.split_whitespace().last()?.parse::<usize>().ok()
    };
    let wanted = last_number("ipv4/tcp_wmem")?.max(MIN_DEEP_QUEUE_BYTES);
    // The kernel doubles what is asked for.
    (last_number("core/wmem_max")? >= wanted / 2).then_some(wanted)
});

#[derive(Default)]
pub struct Placeholders {
    /// It is set when zero-copy is first wanted, to whether the kernel allows it.
    allows_zero_copy: OnceLock<bool>,
    /// How many zero-copy placeholders are written.
    written: AtomicUsize,
    is_paced: OnceLock<bool>,
    has_long_run: AtomicBool,
    deep_queue: OnceLock<Charge>,
}

impl Placeholders {
    /// Writes up to `count`, which `session` has granted.
    pub fn write(
        &self,
        stream: &TcpStream,
        zeros: &Zeros,
        session: &Session,
        count: usize,
    ) -> Result<usize, Errno> {
        let is_zero_copy = count >= MIN_ZERO_COPY_BYTES
            && session.is_zero_copy()
            && !self.needs_joining(stream)
            && *self.allows_zero_copy.get_or_init(|| zeros::allow_zero_copy(stream).is_ok());
        if !is_zero_copy {
            return zeros.send(stream, count);
        }
        self.has_long_run.fetch_or(count >= MIN_DEEP_RUN_BYTES, Relaxed);
        if self.has_long_run.load(Relaxed) && self.written.load(Relaxed) >= SHALLOW_BYTES {
            self.deepen_queue(stream, session);
        }
        let written = match zeros.send_zero_copy(stream, count) {
            Err(Errno::NOBUFS) => return zeros.send(stream, count),
            result => result?,
        };
        self.written.fetch_add(written, Relaxed);
        Ok(written)
    }

    /// BBR sets a timer for each packet, and a narrow window cuts packets up. TCP joins the parts again, but not
    /// those of zero-copy packets.
    fn needs_joining(&self, stream: &TcpStream) -> bool {
        let is_bbr =
            || SockRef::from(stream).tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr"));
        self.written.load(Relaxed) == 0
            && *self.is_paced.get_or_init(is_bbr)
            && tcp::peer_window(stream).is_ok_and(|window| window < MIN_WIDE_WINDOW_BYTES)
    }

    fn deepen_queue(&self, stream: &TcpStream, session: &Session) {
        if self.deep_queue.get().is_none()
            && let Some(bytes) = *DEEP_QUEUE_BYTES
            && let Some(charge) = session.budget.charge_if_spare(bytes as u64)
            && SockRef::from(stream).set_send_buffer_size(bytes / 2).is_ok()
        {
            drop(self.deep_queue.set(charge));
        }
    }

    /// Whether the socket's error queue may have a notice of a zero-copy send.
    pub fn may_have_notice(&self) -> bool {
        self.allows_zero_copy.get().is_some()
    }
}
