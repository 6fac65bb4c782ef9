//! The sender's socket and output, on the model of TCP.
//!
//! The writer counts for itself how far into its reply it is, and tells the client what each byte must be. So the
//! checker takes no offset from the sender.

use std::cell::RefMut;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::Run;
use nbd_proto::reason::Reason;
use nbd_proto::record::{self, Sealing};
use spiral_offsets::FileOffset;
use spiral_sys::stamp::Stamp;
use spiral_sys::tcp::Progress;
use spiral_tp_core::{Cause, Descriptors, Lender, Mark, Output, Part, Socket as _, Source, mark};

use crate::application::{Application, Protocol};
use crate::client::Promise;
use crate::link::{Link, descriptor};
use crate::loans::SEND_TIMEOUT;
use crate::task::next_tick;
use crate::tls::Keys;
use crate::world::{Connection, World};
use crate::{index, percent, short, tally};

const SEND_BUFFER_BYTES: u64 = 40_000;

pub type Session = spiral_tp_core::Session<Link>;

pub struct Socket {
    pub application: Application,
    pub number: usize,
    pub protocol: Protocol,
    pub mark: Mark<Link>,
}

/// A range that a client has asked for.
#[derive(Clone, Default)]
pub struct Reply {
    file: usize,
    /// What is left of it.
    pub range: Range<u64>,
    /// The file system's time when it was asked for.
    since: u64,
    is_promised: bool,
}

pub struct Writer<'a> {
    pub socket: &'a Socket,
    /// The files are small, and so must the windows be.
    pub max_window_bytes: u32,
    reply: Reply,
    /// The version of the control protocol that the reply needs.
    version: u16,
    gathered: Vec<u8>,
    keys: Option<Keys>,
    unsealed: Vec<u8>,
    /// How many file bytes are lent, and not yet counted as sent.
    uncounted_bytes: u64,
}

impl Socket {
    pub fn descriptors(&self, file: usize) -> Descriptors<'_> {
        Descriptors { socket: self.as_fd(), file: descriptor(file), device: 0 }
    }

    pub fn stamp(&self, file: usize) -> Stamp {
        self.world().file_system().stamp(file)
    }

    fn world(&self) -> RefMut<'_, World> {
        self.application.world.borrow_mut()
    }

    fn connection(&self) -> RefMut<'_, Connection> {
        RefMut::map(self.world(), |world| &mut world.connections[self.number])
    }

    /// How many bytes it takes at once.
    fn room(&self) -> io::Result<usize> {
        let progress = self.progress()?;
        if !progress.open {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        let room = SEND_BUFFER_BYTES - (progress.written - progress.acked);
        Ok(index(room.min(fastrand::u64(1..30_000))))
    }

    /// Makes one attempt, as `spiral-tp` and the shim do.
    async fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.room()?.min(bytes.len());
        self.connection().socket.stream.extend(&bytes[..len]);
        if len == 0 {
            next_tick().await;
            mark::recover(self).await?;
        }
        Ok(len)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        descriptor(self.number)
    }
}

impl spiral_tp_core::Socket for Socket {
    type Link = Link;

    fn mark(&self) -> &Mark<Link> {
        &self.mark
    }

    fn is_shared(&self) -> bool {
        self.protocol == Protocol::Shim
    }

    fn progress(&self) -> io::Result<Progress> {
        Ok(self.connection().socket.progress())
    }

    fn is_marked(&self) -> bool {
        self.connection().socket.marked
    }

    fn is_connected(&self) -> bool {
        !self.connection().socket.gone
    }

    /// The sender may give a connection up only if it has lost a session.
    fn disconnect(&self) {
        let has_cause = self.world().has_lost_session;
        let mut connection = self.connection();
        connection.socket.gone = true;
        connection.excused |= has_cause;
    }

    fn session(&self) -> Option<Arc<Session>> {
        self.application.session.borrow().clone()
    }

    fn now(&self) -> Instant {
        self.world().now()
    }

    async fn sleep(&self, duration: Duration) {
        let end = self.now() + duration;
        while self.now() < end {
            next_tick().await;
        }
    }
}

impl<'a> Writer<'a> {
    pub fn new(socket: &'a Socket) -> Self {
        Self {
            socket,
            max_window_bytes: fastrand::u32(2000..30_000),
            reply: Reply::default(),
            version: 0,
            gathered: Vec::new(),
            keys: socket.connection().client.keys,
            unsealed: Vec::new(),
            uncounted_bytes: 0,
        }
    }

    /// The client asks for a range now.
    pub fn request(&self, file: usize, range: Range<u64>) -> Reply {
        Reply { file, range, since: self.socket.world().file_system().time, is_promised: false }
    }

    pub fn begin(&mut self, reply: Reply, version: u16) {
        self.reply = reply;
        self.version = version;
    }

    pub fn write_literal(&mut self, bytes: &[u8]) {
        self.socket.connection().client.meant.extend(bytes);
        self.gather(bytes);
    }

    /// Writes what is gathered. Unless the socket is shared, all of the reply must have been sent.
    pub async fn finish(&mut self) -> io::Result<()> {
        assert!(self.socket.is_shared() || self.reply.range.is_empty(), "a reply was cut short");
        assert_eq!(self.uncounted_bytes, 0, "a loan was miscounted");
        self.flush().await
    }

    /// A call that has reset its connection does not count the placeholders that it could not trim.
    pub fn assert_sent_up_to(&self, offset: u64) {
        if !self.socket.connection().socket.gone {
            assert_eq!(self.reply.range.start, offset, "a call returned a wrong count");
        }
    }

    fn gather(&mut self, plaintext: &[u8]) {
        if self.keys.is_some() { &mut self.unsealed } else { &mut self.gathered }.extend(plaintext);
    }

    fn end_record(&mut self) {
        if let Some(keys) = &mut self.keys {
            self.gathered.extend(keys.seal(&std::mem::take(&mut self.unsealed)));
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.end_record();
        while !self.gathered.is_empty() {
            let written = self.socket.write(&self.gathered).await?;
            self.gathered.drain(..written);
        }
        Ok(())
    }

    /// Tells the client of all of the reply now. A node may send a loan before the sender hears that it is one.
    pub fn promise_all(&mut self) {
        self.promise(index(self.reply.range.end - self.reply.range.start));
        self.reply.is_promised = true;
    }

    /// Tells the client that the next `len` bytes of the plaintext are the reply's next.
    fn promise(&self, len: usize) {
        let Reply { file, ref range, since, .. } = self.reply;
        let client = &mut self.socket.connection().client;
        let at = client.meant.len();
        client.promises.push(Promise { at, len, file, offset: range.start, since });
        client.meant.resize(at + len, 0);
    }

    /// The reply's next `len` bytes have gone this way.
    fn advance(&mut self, len: usize, way: &'static str) {
        if self.reply.is_promised {
            self.socket.connection().client.split_last_promise(len);
        } else {
            self.promise(len);
        }
        tally::add(way, len as u64);
        let range = &mut self.reply.range;
        range.start += len as u64;
        assert!(range.start <= range.end, "more was sent than was asked for");
    }
}

impl Output for Writer<'_> {
    type Socket = Socket;

    fn socket(&self) -> &Socket {
        self.socket
    }

    fn gathered(&self) -> u64 {
        self.gathered.len() as u64
    }

    fn prepare(&mut self, runs: &[Run]) -> io::Result<Option<Sealing>> {
        if runs.iter().all(|run| run.ordinary.is_some()) {
            return Ok(None);
        }
        self.end_record();
        let Some(keys) = &mut self.keys else { return Ok(None) };
        if percent(20) {
            self.gathered.extend(keys.update());
            tally::count("key updates");
        }
        Ok(Some(keys.sealing()))
    }

    async fn begin_placeholders(&mut self, len: u32) -> io::Result<u32> {
        self.flush().await?;
        let Some(keys) = &mut self.keys else { return Ok(len) };
        keys.lend(len);
        self.advance(len as usize, "third-party bytes");
        Ok(record::sealed_len(len))
    }

    async fn write_placeholders(&mut self, count: u32) -> io::Result<u32> {
        let written = self.socket.write(&vec![0; count as usize]).await?;
        if self.keys.is_none() {
            self.advance(written, "third-party bytes");
        }
        Ok(short(written as u64))
    }

    async fn write_ordinary(&mut self, range: Range<FileOffset>, _: Cause) -> io::Result<u64> {
        let mut bytes =
            self.socket.world().file_system().read(self.reply.file, FileOffset::numbers(range));
        if self.socket.is_shared() {
            let written = self.socket.write(&bytes).await?;
            bytes.truncate(written);
        } else {
            self.gather(&bytes);
        }
        self.advance(bytes.len(), "ordinary bytes");
        // A flow learns its base only from bytes that are on their way.
        if self.keys.is_none() && percent(50) {
            self.flush().await?;
        }
        Ok(bytes.len() as u64)
    }
}

impl Source for Writer<'_> {
    async fn choose(&mut self) -> Result<Arc<Session>, Reason> {
        let session = self.socket.session().ok_or(Reason::NoRedirector)?;
        let len = self.reply.range.end - self.reply.range.start;
        session.admit(len, None, self.version).map(|()| session)
    }

    fn descriptors(&self) -> Descriptors<'_> {
        self.socket.descriptors(self.reply.file)
    }

    fn is_sealed(&self) -> bool {
        self.keys.is_some()
    }

    fn max_window_bytes(&self) -> u32 {
        self.max_window_bytes
    }

    fn require_room(&self) -> io::Result<()> {
        match self.socket.room()? {
            0 if self.socket.is_shared() && percent(80) => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }
}

impl Lender for Writer<'_> {
    fn loan_timeout(&self) -> Option<Duration> {
        Some(SEND_TIMEOUT)
    }

    fn head(&self) -> &[u8] {
        &self.gathered
    }

    fn note_lent(&mut self, runs: &[Run]) -> io::Result<()> {
        self.gathered.clear();
        for run in runs {
            if let Some(keys) = &mut self.keys {
                keys.lend(run.len);
            }
            self.advance(run.len as usize, "third-party bytes");
            self.uncounted_bytes += u64::from(run.len);
        }
        Ok(())
    }

    fn count_sent(&mut self, _: u64, file_bytes: u64) {
        self.uncounted_bytes -= file_bytes;
    }

    async fn write_returned(&mut self, part: &Part) -> io::Result<u32> {
        let written = match part {
            Part::Head(bytes) => self.socket.write(bytes).await?,
            Part::Placeholders(count) => self.socket.write(&vec![0; *count as usize]).await?,
        };
        Ok(short(written as u64))
    }
}
