//! The client, which checks every byte that reaches it.

use spiral_datalink::Header;

use crate::storage::{BLOCK, FileSystem};
use crate::tcp::Socket;
use crate::tls::Keys;
use crate::{Verdict, index};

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

    /// Whether it has checked all of the plaintext, given that it has all of the stream.
    pub fn has_opened_all(&self) -> bool {
        self.keys.is_none() || self.opened.1 == self.meant.len()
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
