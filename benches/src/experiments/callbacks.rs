//! The experiments of Sadineni, Bolisetti and Ellanti's "Asynchronous I/O Using Callbacks in NFS".

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use spiral_lab::Lab;
use spiral_lab::pattern::Pattern;
use spiral_nfs_client::{Client, File, Options, Url};
use spiral_tp::Policy;

use super::{Args, gigabit};
use crate::MIB;
use crate::measure::{Stored, evict, let_settle, store};
use crate::report::{Figure, Table};

const SIZES: [(&str, u64); 4] =
    [("512 B", 512), ("1 KiB", 1024), ("1 MiB", MIB), ("2 MiB", 2 * MIB)];
/// Reads lie this far apart and go backwards, so that nothing reads ahead for the next.
const STRIDE: u64 = 20 * MIB;
const PLACES: u64 = 32;
/// A run is the median of this many.
const TRIES: usize = 7;

/// How the reads of one try are made.
#[derive(Clone, Copy, PartialEq)]
enum Manner {
    InTurn,
    Pipelined,
    Asynchronous,
}

struct Reader<'a> {
    lab: &'a Lab,
    stored: &'a [Stored],
    /// Through an ordinary client, and an asynchronous one.
    files: [File; 2],
    place: Cell<u64>,
}

impl Args {
    pub(super) fn async_read(&self) -> Result<Vec<Table>> {
        let mut one = Table::new(
            "async-read",
            "One cold read on 1 Gbit/s links, ms",
            &[
                "Added to each disk read, and size",
                "READ",
                "ASYNC_READ: acknowledged",
                "ASYNC_READ: complete",
            ],
        );
        let mut two = Table::new(
            "async-read-two",
            "Two cold reads on 1 Gbit/s links, until both are complete, ms",
            &[
                "Added to each disk read, and size",
                "READs in turn",
                "READs pipelined",
                "ASYNC_READs",
            ],
        );
        let adjust = |options: &mut spiral_lab::Options| {
            (options.rate, options.read_delay) = (gigabit(), Some(Duration::ZERO))
        };
        self.with_lab(adjust, |peers| {
            let lab = peers.lab;
            let stored = store(peers.lab, 1, PLACES * STRIDE, Policy::Auto)?;
            let_settle();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let url: Url = format!("nfs://{}{}", lab.server.addr, stored[0].path()).parse()?;
            let open = async |asynchronous| {
                Client::connect(&url, Options::default().asynchronous(asynchronous))
                    .await?
                    .open(url.path())
                    .await
            };
            let files = lab.client.enter(|| {
                runtime.block_on(async { anyhow::Ok([open(false).await?, open(true).await?]) })
            })??;
            let reader = Reader { lab, stored: &stored, files, place: Cell::new(0) };
            for (delay, (name, len)) in
                [10, 0].into_iter().flat_map(|delay| SIZES.map(|size| (delay, size)))
            {
                lab.faulty_disk()
                    .context("the lab has no slow disk")?
                    .set_delay(Duration::from_millis(delay));
                use Manner::{Asynchronous, InTurn, Pipelined};
                let cases = [
                    (InTurn, 1),
                    (Asynchronous, 1),
                    (InTurn, 2),
                    (Pipelined, 2),
                    (Asynchronous, 2),
                ];
                let runs = self.alternate(&cases, |&(manner, reads)| {
                    runtime.block_on(reader.run(manner, reads, len))
                })?;
                let figure = |(case, which): (usize, usize)| {
                    Figure::of(&runs[case], 2, |times| times[which])
                };
                one.row(format!("{delay} ms, {name}"), [(0, 1), (1, 0), (1, 1)].map(figure));
                two.row(format!("{delay} ms, {name}"), [(2, 1), (3, 1), (4, 1)].map(figure));
            }
            Ok(())
        })?;
        Ok(vec![one, two])
    }
}

impl Reader<'_> {
    /// The milliseconds to the last acknowledgement, and to the last byte.
    async fn run(&self, manner: Manner, reads: usize, len: u64) -> Result<[f64; 2]> {
        evict(self.lab, self.stored)?;
        self.lab.faulty_disk().context("the lab has no slow disk")?.drop_cache()?;
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..TRIES {
            let taken = self.try_once(manner, reads, len).await?;
            times.iter_mut().zip(taken).for_each(|(times, time)| times.push(time));
        }
        Ok(times.map(|mut times| times.select_nth_unstable(TRIES / 2).1.as_secs_f64() * 1e3))
    }

    /// One request carries at most 1 MiB, so a read of 2 MiB is two at once.
    async fn try_once(&self, manner: Manner, reads: usize, len: u64) -> Result<[Duration; 2]> {
        let file = &self.files[usize::from(manner == Manner::Asynchronous)];
        let started = Instant::now();
        let count = len.min(MIB).try_into()?;
        let mut requests = Vec::new();
        for _ in 0..reads {
            self.place.update(|place| (place + PLACES - 1) % PLACES);
            let start = self.place.get() * STRIDE;
            let earlier = requests.len();
            requests.extend(
                (start..start + len)
                    .step_by(1 << 20)
                    .map(|offset| (offset, file.read(offset, count))),
            );
            for (_, request) in
                requests[earlier..].iter_mut().filter(|_| manner != Manner::Pipelined)
            {
                ensure!(
                    request.acknowledged().await == (manner == Manner::Asynchronous),
                    "the client fell back"
                );
            }
        }
        let acknowledged = started.elapsed();
        let mut results = Vec::new();
        for (offset, request) in requests {
            results.push((offset, request.await?.data));
        }
        let complete = started.elapsed();
        let is_right = |(offset, data): &(u64, bytes::Bytes)| {
            data.len() == count as usize && Pattern(1).matches(*offset, data)
        };
        ensure!(results.iter().all(is_right), "a wrong byte");
        Ok([acknowledged, complete])
    }
}
