//! Clients that fetch a video's segments one by one, at the pace at which they would play them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use spiral_lab::Lab;
use spiral_sys::lock;

use crate::client::{Connection, Server, at_once};
use crate::measure::Stored;
use crate::processor::used_during;
use crate::viewers::Watched;

pub struct Players {
    pub count: u32,
    /// Each asks for a segment this often. They begin one by one over the first period.
    pub period: Duration,
    pub measured_periods: u32,
}

pub struct Played {
    pub watched: Watched,
    pub median_segment_ms: f64,
}

impl Players {
    /// Each player begins at another of the segments.
    pub fn watch(&self, lab: &Lab, server: &Server, segments: &[Stored]) -> Result<Played> {
        // The length of each segment that has come, and its time.
        let fetched = &Mutex::new(Vec::new());
        let is_over = &AtomicBool::new(false);
        let play = |number: usize, mut connection: Connection| {
            for segment in
                segments.iter().cycle().skip(number).take_while(|_| !is_over.load(Relaxed))
            {
                let asked = Instant::now();
                let len = segment.get(&mut connection, false)?;
                lock(fetched).push((len, asked.elapsed()));
                std::thread::sleep(self.period.saturating_sub(asked.elapsed()));
            }
            anyhow::Ok(())
        };
        let (connections, _) =
            at_once(&lab.client, self.count as usize, |_| Ok(server.connect()?))?;
        let measured_time = self.period * self.measured_periods;
        let (mut fetched, server_seconds) = std::thread::scope(|scope| {
            let start = |(number, connection)| {
                std::thread::sleep(self.period / self.count);
                scope.spawn(move || play(number, connection))
            };
            let threads: Vec<_> = connections.into_iter().enumerate().map(start).collect();
            let measured = used_during(|| {
                lock(fetched).clear();
                std::thread::sleep(measured_time);
                Ok(std::mem::take(&mut *lock(fetched)))
            });
            is_over.store(true, Relaxed);
            for thread in threads {
                thread.join().ok().context("a player panicked")??;
            }
            measured
        })?;
        fetched.sort_by_key(|(_, time)| *time);
        let (_, median) = fetched.get(fetched.len() / 2).context("no segment came")?;
        let bytes: u64 = fetched.iter().map(|(len, _)| len).sum();
        Ok(Played {
            watched: Watched {
                bytes: bytes as f64,
                seconds: measured_time.as_secs_f64(),
                server_seconds,
            },
            median_segment_ms: median.as_secs_f64() * 1e3,
        })
    }
}
