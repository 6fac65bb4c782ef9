//! How memory and processor time grow with the number of downloads, and with the size of one.

use std::fs::File;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, Role};
use spiral_tp::Policy;
use spiral_volume::FileSystem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Barrier;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Args;
use crate::MIB;
use crate::client::{Connection, HANG, request};
use crate::measure::{Stored, store, store_many};
use crate::processor::{memory_kib, seconds_used};
use crate::report::{Figure, Table};

const CROWD_FILE_BYTES: u64 = MIB;
const GIB: u64 = 1024 * MIB;

impl Args {
    pub(super) fn crowd(&self) -> Result<Table> {
        let columns = [
            "Downloads",
            "Redirector's memory, KiB",
            "Its processor time, ms",
            "That of serve, ms",
            "Time, ms",
            "Third-party, %",
        ];
        let mut table = Table::new("crowd", "The cost of each of many downloads at once", &columns);
        spiral_sys::process::raise_descriptor_limit();
        self.with_lab(
            |options| options.nodes = 4,
            |peers| {
                let lab = peers.lab;
                let counts = [1000, 10_000];
                let files = store_many(lab, 1..101, CROWD_FILE_BYTES)?;
                let results = self.alternate(&counts, |&count| {
                    let [redirector, serve] = restart(lab, [Role::Redirector, Role::Serve])?;
                    let idle_kib = memory_kib(redirector, "VmRSS")?;
                    let started = Instant::now();
                    lab.client
                        .enter(|| download_together(lab.http_addresses()[0], &files, count))??;
                    let milliseconds = [
                        seconds_used(redirector)?,
                        seconds_used(serve)?,
                        started.elapsed().as_secs_f64(),
                    ]
                    .map(|seconds| seconds * 1e3);
                    let granted = lab.status()?["third_party_bytes"]
                        .as_f64()
                        .context("the status has no count")?;
                    let totals = [memory_kib(redirector, "VmHWM")? - idle_kib]
                        .into_iter()
                        .chain(milliseconds)
                        .chain([100.0 * granted / CROWD_FILE_BYTES as f64]);
                    Ok(totals.map(|total| total / count as f64).collect::<Vec<_>>())
                })?;
                for (count, runs) in counts.iter().zip(results) {
                    table.row(
                        count,
                        (0..)
                            .zip([1, 2, 2, 2, 0])
                            .map(|(which, decimals)| Figure::of(&runs, decimals, |run| run[which])),
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    /// The large file is the small one again and again, in shared blocks, so that it fits any machine.
    pub(super) fn huge_file(&self) -> Result<Table> {
        let columns = ["File", "Redirector, MiB", "serve, MiB", "Agent, MiB", "Gbit/s"];
        let mut table = Table::new("huge-file", "Peak memory during one download", &columns);
        self.with_lab(
            |options| (options.file_system, options.disk_size) = (FileSystem::Xfs, Size(4 * GIB)),
            |peers| {
                let lab = peers.lab;
                let sizes = [1, 50];
                let source = store(lab, 1, GIB, Policy::Auto)?[0].open(lab)?;
                for size in sizes {
                    let file = File::create(lab.volumes[0].join(format!("{size}GiB")))?;
                    for _ in 0..size {
                        let copied = rustix::fs::copy_file_range(
                            &source,
                            Some(&mut 0),
                            &file,
                            None,
                            GIB.try_into()?,
                        )?;
                        ensure!(copied as u64 == GIB, "XFS did not share the blocks");
                    }
                }
                let results = self.alternate(&sizes, |size| {
                    let pids = restart(lab, [Role::Agent(0), Role::Redirector, Role::Serve])?;
                    // Attach has to reconnect before the node takes pins.
                    File::create(lab.volumes[0].join("written"))?.sync_all()?;
                    let mut connection =
                        lab.client.enter(|| Connection::open(lab.http_addresses()[0]))??;
                    let started = Instant::now();
                    let bytes = connection
                        .get(&format!("/vol0/{size}GiB"), true, |at, bytes| {
                            let (head, tail) = bytes.split_at(
                                bytes.len().min((GIB - at % GIB).try_into().unwrap_or(usize::MAX)),
                            );
                            Pattern(1).matches(at % GIB, head) && Pattern(1).matches(0, tail)
                        })?
                        .whole()?;
                    let rate = bytes as f64 * 8e-9 / started.elapsed().as_secs_f64();
                    ensure!(
                        lab.status()?["third_party_bytes"] == bytes,
                        "some bytes went the ordinary way"
                    );
                    let [agent, redirector, serve] =
                        pids.map(|pid| memory_kib(pid, "VmHWM").map(|kib| kib / 1024.0));
                    Ok([redirector?, serve?, agent?, rate])
                })?;
                for (size, runs) in sizes.iter().zip(results) {
                    table.row(
                        format!("{size} GiB"),
                        [0, 1, 2, 3].map(|which| Figure::of(&runs, 1, |run| run[which])),
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}

/// Returns the new processes, whose peaks and times begin at nothing.
fn restart<const N: usize>(lab: &Lab, roles: [Role; N]) -> Result<[u32; N]> {
    let mut pids = [0; N];
    roles.iter().for_each(|role| lab.stop(*role));
    for (role, pid) in roles.into_iter().zip(&mut pids) {
        *pid = lab.resume(role).and_then(|()| lab.pid(role).context("a daemon died"))?;
    }
    Ok(pids)
}

/// No download reads past its response's head until all have theirs.
fn download_together(server: SocketAddr, files: &[Stored], count: usize) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let all_begun = Arc::new(Barrier::new(count));
        let mut downloads = JoinSet::new();
        for &file in files.iter().cycle().take(count) {
            let stream = TcpStream::connect(server).await?;
            let all_begun = all_begun.clone();
            downloads.spawn(download(stream, file, all_begun));
        }
        while let Some(result) = downloads.join_next().await {
            result??;
        }
        Ok(())
    })
}

async fn download(mut stream: TcpStream, file: Stored, all_begun: Arc<Barrier>) -> Result<()> {
    thread_local!(static BUFFER: std::cell::RefCell<Vec<u8>> = vec![0; crate::client::READ_BYTES].into());
    stream.write_all(request(&file.path(), true).as_bytes()).await?;
    let mut start = Vec::with_capacity(1024);
    let body_at = loop {
        ensure!(timeout(HANG, stream.read_buf(&mut start)).await?? > 0, "no response");
        if let Some(at) = start.windows(4).position(|end| end == b"\r\n\r\n") {
            break at + 4;
        }
    };
    let pattern = Pattern(file.seed);
    let mut at = (start.len() - body_at) as u64;
    ensure!(
        start.starts_with(b"HTTP/1.1 200") && pattern.matches(0, &start[body_at..]),
        "{}",
        String::from_utf8_lossy(&start)
    );
    all_begun.wait().await;
    while at < CROWD_FILE_BYTES {
        spiral_lab::signals::check()?;
        timeout(HANG, stream.readable()).await.context("a download hangs")??;
        at += BUFFER.with_borrow_mut(|buffer| match stream.try_read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            len => {
                let got = &buffer[..len?];
                ensure!(
                    !got.is_empty() && pattern.matches(at, got),
                    "an early end or a wrong byte at offset {at}"
                );
                Ok(got.len() as u64)
            }
        })?;
    }
    Ok(())
}
