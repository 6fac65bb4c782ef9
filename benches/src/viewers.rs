//! Clients that download for a fixed time, and check every byte.

use std::net::Shutdown;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::SockRef;
use spiral_lab::Lab;
use spiral_lab::pattern::Pattern;

use crate::client::{Connection, Outcome, Server};
use crate::measure::Stored;
use crate::processor::used_during;

pub struct Viewers {
    pub count: u32,
    /// It limits each to a rate, by the round trip.
    pub receive_buffer: Option<usize>,
    /// They begin one by one over the first half of this.
    pub warm_up: Duration,
    pub measured: Duration,
}

pub struct Watched {
    pub bytes: f64,
    pub seconds: f64,
    pub server_seconds: f64,
}

impl Watched {
    /// The same without the share of its processor that the server uses for no client at all.
    pub fn beyond(&self, idle_share: f64) -> Self {
        Self { server_seconds: self.server_seconds - idle_share * self.seconds, ..*self }
    }

    pub fn megabits_per_second(&self) -> f64 {
        self.bytes * 8e-6 / self.seconds
    }

    pub fn server_ms_per_gigabyte(&self) -> f64 {
        self.server_seconds * 1e12 / self.bytes
    }
}

impl Viewers {
    /// Each asks for the file again when it has all of it.
    pub fn watch(&self, lab: &Lab, server: &Server, file: Stored) -> Result<Watched> {
        let received = &AtomicU64::new(0);
        let is_right = |at, bytes: &[u8]| {
            received.fetch_add(bytes.len() as u64, Relaxed);
            Pattern(file.seed).matches(at, bytes)
        };
        let (connections, _) = crate::client::at_once(&lab.client, self.count as usize, |_| {
            let connection = server.connect()?;
            if let Some(bytes) = self.receive_buffer {
                SockRef::from(connection.stream()).set_recv_buffer_size(bytes)?;
            }
            Ok((connection.stream().try_clone()?, connection))
        })?;
        let (sockets, connections): (Vec<_>, Vec<_>) = connections.into_iter().unzip();
        std::thread::scope(|scope| {
            let start = |mut connection: Connection| {
                std::thread::sleep(self.warm_up / 2 / self.count);
                scope.spawn(move || {
                    while connection.get(&file.path(), false, is_right)?.outcome
                        == Outcome::Complete
                    {}
                    anyhow::Ok(())
                })
            };
            let threads: Vec<_> = connections.into_iter().map(start).collect();
            std::thread::sleep(self.warm_up / 2);
            let measured = used_during(|| {
                let (before, started) = (received.load(Relaxed), Instant::now());
                std::thread::sleep(self.measured);
                Ok((received.load(Relaxed) - before, started.elapsed()))
            });
            for socket in sockets {
                drop(socket.shutdown(Shutdown::Both));
            }
            for thread in threads {
                thread.join().ok().context("a viewer panicked")??;
            }
            let ((bytes, time), server_seconds) = measured?;
            Ok(Watched { bytes: bytes as f64, seconds: time.as_secs_f64(), server_seconds })
        })
    }
}
