//! An NFS reader that keeps several READs in flight, and checks every byte. For the soak it also writes.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut};
use socket2::{Domain, Socket, Type};
use spiral_lab::Host;
use spiral_lab::pattern::Pattern;

use crate::client::{Download, HANG, Outcome, keep_alive};

const NFS: u32 = 100_003;
const MOUNT: u32 = 100_005;
/// How long a call over UDP waits before it is sent again.
const RESEND_AFTER: Duration = Duration::from_millis(300);
/// `NOENT` and `STALE`.
const GONE: [u32; 2] = [2, 70];
const IO: u32 = 5;
/// Ask again. ext4 causes it for a deleted file while a new one is being given its inode.
const DELAY: u32 = 10_008;
const DELAY_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    V3,
    V3Udp,
    /// 4.0, with the anonymous stateid.
    V4,
}

#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub server: SocketAddr,
    pub dialect: Dialect,
    pub read_bytes: u32,
    pub in_flight: usize,
}

struct Connection {
    socket: Socket,
    is_udp: bool,
    xid: u32,
    /// The calls that await their replies, with the offset that each reads.
    asked: HashMap<u32, (Vec<u8>, u64)>,
    buffer: Vec<u8>,
    longest_stall: Duration,
}

/// An NFS status other than success.
#[derive(Debug, thiserror::Error)]
#[error("NFS status {0}")]
struct Refused(u32);

impl Reader {
    pub fn new(server: SocketAddr, dialect: Dialect) -> Self {
        let (read_bytes, in_flight) =
            if dialect == Dialect::V3Udp { (32 << 10, 16) } else { (1 << 20, 8) };
        Self { server, dialect, read_bytes, in_flight }
    }

    /// Reads `/EXPORT/NAME` to its end. A wrong byte or a hang is an error.
    pub fn download(&self, host: &Host, path: &str, pattern: Pattern) -> Result<Download> {
        let mut connection = self.open(host)?;
        let mut bytes = 0;
        let outcome = match self.read_all(&mut connection, path, pattern, &mut bytes) {
            Ok(()) => Outcome::Complete,
            Err(error) if has_status(&error, &GONE) => Outcome::NotFound,
            Err(error) if has_status(&error, &[IO]) => Outcome::Failed,
            Err(error) if is_hang_up(&error) => Outcome::Broken,
            Err(error) => {
                return Err(
                    error.context(format!("{path} over {:?}, after {bytes} bytes", self.dialect))
                );
            }
        };
        Ok(Download { outcome, bytes, longest_stall: connection.longest_stall })
    }

    /// Makes a file over version 3 with unstable writes. Returns whether the server has vouched for all of it.
    /// A read comes before the commit, since it may be the first to hear of a failed write-back.
    pub fn upload(&self, host: &Host, path: &str, pattern: Pattern, len: u64) -> Result<bool> {
        const WRITE: u32 = 7;
        const CREATE: u32 = 8;
        const COMMIT: u32 = 21;
        let verifier = |connection: &mut Connection| {
            connection.receive()?.1.last_chunk::<8>().copied().context("a reply is too short")
        };
        self.in_directory(host, path, |connection, place| {
            // Unchecked, and with no attributes.
            connection.call([NFS, 3, CREATE], &[place, &words(&[0; 7])].concat(), 0)?;
            let file = encoded(opaque(&mut &connection.receive()?.1[4..])?);
            let mut verifiers = Vec::new();
            for offset in (0..len).step_by(self.read_bytes as usize) {
                let data = pattern.bytes(offset..len.min(offset + u64::from(self.read_bytes)));
                let unstable = words(&[data.len().try_into()?, 0]);
                let arguments = [&file[..], &offset.to_be_bytes(), &unstable, &encoded(&data)];
                connection.call([NFS, 3, WRITE], &arguments.concat(), 0)?;
                verifiers.push(verifier(connection)?);
            }
            self.ask_to_read(connection, &file, 0, self.read_bytes)?;
            // Its failure does not keep a client from committing.
            drop(connection.receive());
            connection.call([NFS, 3, COMMIT], &[file, words(&[0; 3])].concat(), 0)?;
            let committed = verifier(connection)?;
            Ok(verifiers.iter().all(|written| *written == committed))
        })
    }

    /// Returns whether the file is gone.
    pub fn remove(&self, host: &Host, path: &str) -> Result<bool> {
        const REMOVE: u32 = 12;
        self.in_directory(host, path, |connection, place| {
            connection.call([NFS, 3, REMOVE], place, 0)?;
            match connection.receive() {
                Err(error) if has_status(&error, &GONE[..1]) => Ok(true),
                result => result.map(|_| true),
            }
        })
    }

    /// `work` gets the directory's handle and the name, encoded. If the server refuses a call, the result is false.
    fn in_directory(
        &self,
        host: &Host,
        path: &str,
        work: impl FnOnce(&mut Connection, &[u8]) -> Result<bool>,
    ) -> Result<bool> {
        let (export, name) = path.rsplit_once('/').context("a path has no slash")?;
        let mut connection = self.open(host)?;
        connection.socket.connect(&self.server.into())?;
        connection.call([MOUNT, 3, 1], &encoded(export.as_bytes()), 0)?;
        let Ok((_, mut mounted)) = connection.receive() else { return Ok(false) };
        let place = [encoded(opaque(&mut mounted)?), encoded(name.as_bytes())].concat();
        match work(&mut connection, &place) {
            Err(error) if error.is::<Refused>() || is_hang_up(&error) => Ok(false),
            result => result,
        }
    }

    fn open(&self, host: &Host) -> Result<Connection> {
        let is_udp = self.dialect == Dialect::V3Udp;
        let socket = host.enter(|| {
            Socket::new(Domain::IPV4, if is_udp { Type::DGRAM } else { Type::STREAM }, None)
        })??;
        socket.set_read_timeout(Some(if is_udp { RESEND_AFTER } else { HANG }))?;
        if is_udp {
            socket.set_recv_buffer_size(4 << 20)?
        } else {
            socket.set_tcp_nodelay(true).and_then(|()| keep_alive(&socket))?
        }
        let buffer = vec![0; self.read_bytes as usize + 4096];
        Ok(Connection {
            socket,
            is_udp,
            xid: fastrand::u32(..1 << 31),
            asked: HashMap::new(),
            buffer,
            longest_stall: Duration::ZERO,
        })
    }

    fn read_all(
        &self,
        connection: &mut Connection,
        path: &str,
        pattern: Pattern,
        bytes: &mut u64,
    ) -> Result<()> {
        connection.socket.connect(&self.server.into())?;
        let file = self.find(connection, path)?;
        let mut next = 0;
        let mut is_at_end = false;
        loop {
            while !is_at_end && connection.asked.len() < self.in_flight {
                self.ask_to_read(connection, &file, next, self.read_bytes)?;
                next += u64::from(self.read_bytes);
            }
            if connection.asked.is_empty() {
                return Ok(());
            }
            let (offset, mut results) = connection.receive()?;
            let skipped = if self.dialect == Dialect::V4 {
                24
            } else {
                4 + 84 * results.try_get_u32()? as usize
            };
            results = results.get(skipped..).context("a reply is too short")?;
            let eof = results.try_get_u32()? == 1;
            let data = opaque(&mut results)?;
            ensure!(pattern.matches(offset, data), "a wrong byte in the reply for offset {offset}");
            let len = data.len() as u64;
            let end = offset + data.len() as u64;
            *bytes += len;
            is_at_end = is_at_end || eof;
            if !eof && !end.is_multiple_of(self.read_bytes.into()) {
                self.ask_to_read(
                    connection,
                    &file,
                    end,
                    (end.next_multiple_of(self.read_bytes.into()) - end).try_into()?,
                )?;
            }
        }
    }

    /// Returns the file's handle, encoded.
    fn find(&self, connection: &mut Connection, path: &str) -> Result<Vec<u8>> {
        let (export, name) = path.rsplit_once('/').context("a path has no slash")?;
        let handle = |connection: &mut Connection, skipped: usize| -> Result<Vec<u8>> {
            Ok(encoded(opaque(
                &mut connection.receive()?.1.get(skipped..).context("a reply is too short")?,
            )?))
        };
        if self.dialect == Dialect::V4 {
            let lookups =
                [&export[1..], name].map(|name| [words(&[15]), encoded(name.as_bytes())].concat());
            connection.call(
                [NFS, 4, 1],
                &[words(&[0, 0, 4, 24]), lookups.concat(), words(&[10])].concat(),
                0,
            )?;
            return handle(connection, 40);
        }
        connection.call([MOUNT, 3, 1], &encoded(export.as_bytes()), 0)?;
        let root = handle(connection, 0)?;
        connection.call([NFS, 3, 3], &[root, encoded(name.as_bytes())].concat(), 0)?;
        handle(connection, 0)
    }

    fn ask_to_read(
        &self,
        connection: &mut Connection,
        file: &[u8],
        offset: u64,
        count: u32,
    ) -> Result<()> {
        let (procedure, mut arguments) = match self.dialect {
            Dialect::V4 => {
                ([NFS, 4, 1], [&words(&[0, 0, 2, 22]), file, &words(&[25, 0, 0, 0, 0])].concat())
            }
            Dialect::V3 | Dialect::V3Udp => ([NFS, 3, 6], file.to_vec()),
        };
        arguments.put_u64(offset);
        arguments.put_u32(count);
        connection.call(procedure, &arguments, offset)
    }
}

impl Connection {
    fn call(
        &mut self,
        [program, version, procedure]: [u32; 3],
        arguments: &[u8],
        offset: u64,
    ) -> Result<()> {
        self.xid += 1;
        // As root, with AUTH_SYS.
        let header =
            words(&[self.xid, 0, 2, program, version, procedure, 1, 20, 0, 0, 0, 0, 0, 0, 0]);
        let mark = if self.is_udp {
            Vec::new()
        } else {
            words(&[1 << 31 | u32::try_from(header.len() + arguments.len())?])
        };
        let message = [&mark, &header, arguments].concat();
        self.socket.write_all(&message)?;
        self.asked.insert(self.xid, (message, offset));
        Ok(())
    }

    /// The next reply's offset, and its results after their status.
    fn receive(&mut self) -> Result<(u64, &[u8])> {
        let started = Instant::now();
        let (offset, len) = loop {
            spiral_lab::signals::check()?;
            let len = match self.next_message() {
                Err(error)
                    if self.is_udp
                        && error.kind() == ErrorKind::WouldBlock
                        && started.elapsed() < HANG =>
                {
                    self.asked
                        .values()
                        .try_for_each(|(message, _)| (&self.socket).write_all(message))?;
                    continue;
                }
                len => len?,
            };
            let xid = (&self.buffer[..len]).try_get_u32()?;
            let is_delayed = self.buffer[4..len].starts_with(&words(&[1, 0, 0, 0, 0, DELAY]));
            if let Some((message, _)) =
                self.asked.get(&xid).filter(|_| is_delayed && started.elapsed() < HANG)
            {
                std::thread::sleep(DELAY_PAUSE);
                (&self.socket).write_all(message)?;
            } else if let Some((_, offset)) = self.asked.remove(&xid) {
                break (offset, len);
            }
        };
        self.longest_stall = self.longest_stall.max(started.elapsed());
        let mut results = self.buffer[4..len]
            .strip_prefix(&words(&[1, 0, 0, 0, 0])[..])
            .context("a call was not carried out")?;
        match results.try_get_u32()? {
            0 => Ok((offset, results)),
            status => bail!(Refused(status)),
        }
    }

    fn next_message(&mut self) -> io::Result<usize> {
        if self.is_udp {
            return spiral_sys::uninterrupted(|| self.socket.read(&mut self.buffer));
        }
        let mut mark = [0; 4];
        let mut len = 0;
        while mark[0] < 0x80 {
            self.socket.read_exact(&mut mark)?;
            let end = len + (u32::from_be_bytes(mark) & !(1 << 31)) as usize;
            assert!(end <= self.buffer.len(), "a record of {end} bytes");
            self.socket.read_exact(&mut self.buffer[std::mem::replace(&mut len, end)..end])?;
        }
        Ok(len)
    }
}

fn has_status(error: &anyhow::Error, statuses: &[u32]) -> bool {
    error.downcast_ref().is_some_and(|Refused(status)| statuses.contains(status))
}

fn is_hang_up(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() != ErrorKind::WouldBlock)
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn encoded(bytes: &[u8]) -> Vec<u8> {
    let len = u32::try_from(bytes.len()).expect("a name or a handle");
    [&len.to_be_bytes(), bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat()
}

fn opaque<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = input.try_get_u32()? as usize;
    input.get(..len).context("a reply is too short")
}
