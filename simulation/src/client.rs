//! The client, which checks every byte that reaches it.

use spiral_datalink::Header;

use crate::forwarding::is_before;
use crate::storage::{BLOCK, FileSystem};
use crate::tcp::Socket;
use crate::tls::Keys;
use crate::{Verdict, index};

/// No packet is held up for this long, so its timestamp is from another clock.
const MAX_TIMESTAMP_AGE_MILLISECONDS: u32 = 300_000;

/// Placeholders at `at` in the plaintext, and what they stand for.
pub struct Promise {
    pub at: usize,
    pub len: usize,
    pub file: usize,
    pub offset: u64,
    /// The file system's time when the range was asked for.
    pub since: u64,
}

pub enum Answer {
    Ack(u64),
    Reset,
}

#[derive(Default)]
pub struct Client {
    pub promises: Vec<Promise>,
    /// The plaintext as the application wrote it: placeholders are zeros.
    pub meant: Vec<u8>,
    pub keys: Option<Keys>,
    pub was_reset: bool,
    /// How many bytes it has without a gap.
    pub contiguous: usize,
    received: Vec<Option<u8>>,
    /// How much of the stream is opened, and the plaintext that gave.
    opened: (usize, usize),
    /// The latest timestamp that came in order. A real client drops a packet with an earlier one (RFC 7323, 5.3).
    timestamp: Option<u32>,
}

impl Client {
    pub fn receive(
        &mut self,
        header: &Header,
        payload: &[u8],
        socket: &Socket,
        files: &FileSystem,
    ) -> Verdict<Option<Answer>> {
        let at = header.seq().wrapping_sub(socket.seq(socket.origin)) as usize;
        if header.is_reset() {
            self.was_reset |= at == self.contiguous;
            return Ok(None);
        }
        if !payload.is_empty() {
            if self.keys.is_none() {
                self.check(at, payload, files)?;
            }
            self.keep(at, payload)?;
        }
        self.check_clock(header, at)?;
        if self.was_reset {
            return Ok(Some(Answer::Reset));
        }
        self.contiguous +=
            self.received[self.contiguous..].iter().take_while(|byte| byte.is_some()).count();
        while let Some(keys) = &mut self.keys
            && let Some((len, plaintext)) =
                keys.open(&self.received[self.opened.0..self.contiguous])?
        {
            self.check(self.opened.1, &plaintext, files)?;
            self.opened = (self.opened.0 + len, self.opened.1 + plaintext.len());
        }
        Ok(Some(Answer::Ack(socket.origin + self.contiguous as u64)))
    }

    /// What follows the first `len` bytes of the last promise may be of another time than they are.
    pub fn split_last_promise(&mut self, len: usize) {
        let first = self.promises.last_mut().unwrap();
        let offset = first.offset + len as u64;
        let rest = Promise { at: first.at + len, len: first.len - len, offset, ..*first };
        first.len = len;
        self.promises.push(rest);
    }

    /// Whether it has received and checked all of the plaintext.
    pub fn has_all(&self) -> bool {
        self.meant.len() == if self.keys.is_some() { self.opened.1 } else { self.contiguous }
    }

    fn check_clock(&mut self, header: &Header, at: usize) -> Verdict {
        let Some(timestamp) = header.timestamp() else { return Ok(()) };
        let latest = self.timestamp.get_or_insert(timestamp);
        if is_before(timestamp.wrapping_add(MAX_TIMESTAMP_AGE_MILLISECONDS), *latest) {
            return Err("a sender's clock is behind its forerunner's".into());
        }
        if at <= self.contiguous && is_before(*latest, timestamp) {
            *latest = timestamp;
        }
        Ok(())
    }

    fn check(&self, at: usize, payload: &[u8], files: &FileSystem) -> Verdict {
        let end = at + payload.len();
        let mut next = at;
        while next < end {
            let rest = &payload[next - at..];
            let (len, right) =
                match self.promises.iter().find(|promise| next < promise.at + promise.len) {
                    Some(promise) if promise.at <= next => {
                        let offset = promise.offset + (next - promise.at) as u64;
                        let len = rest
                            .len()
                            .min(promise.at + promise.len - next)
                            .min(index(BLOCK - offset % BLOCK));
                        (len, files.has_held(promise.file, offset, &rest[..len], promise.since))
                    }
                    later => {
                        let len =
                            rest.len().min(later.map_or(usize::MAX, |promise| promise.at - next));
                        (len, self.meant.get(next..next + len) == Some(&rest[..len]))
                    }
                };
            if !right {
                return Err(format!("wrong bytes at {next}"));
            }
            next += len;
        }
        Ok(())
    }

    fn keep(&mut self, at: usize, payload: &[u8]) -> Verdict {
        let end = at + payload.len();
        if end > 1 << 24 {
            return Err(format!("wrong bytes at {at}, far past the stream's end"));
        }
        self.received.resize(self.received.len().max(end), None);
        if self.received[at..end]
            .iter_mut()
            .zip(payload)
            .any(|(slot, byte)| slot.replace(*byte).is_some_and(|earlier| earlier != *byte))
        {
            return Err(format!("two values for a byte in {at}..{end}"));
        }
        Ok(())
    }
}
