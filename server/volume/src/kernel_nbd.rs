//! A block device from the kernel's nbd driver, which is served over a socket pair.
//!
//! When the socket closes, the driver keeps the requests under way for ever, unless it is told to disconnect. A
//! killed attach cannot do that, so it leaves a watcher: a process that waits for the end of a pipe from it.
//!
//! In a container the watcher dies with attach. There the requests have a timeout, which is the only other thing that ends
//! them, and the driver disconnects the device at its last close.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::{Command, Reply, Request, export_flag};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use crate::Backing;
use crate::nbd_netlink::Driver;

/// The subcommand under which this program must call [`watch`].
pub const WATCH_COMMAND: &str = "watch-nbd";
/// The inode number of the host's PID namespace, as in Linux's `proc_ns.h`.
const PROC_PID_INIT_INO: u64 = 0xEFFF_FFFC;
/// What the driver's timeout adds to `node_timeout`, so that a living attach gives up first.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(30);

pub struct KernelNbd {
    driver: Driver,
    index: u32,
    watcher: Option<Child>,
}

/// Whether the driver is loaded, or could be.
pub fn is_available() -> bool {
    let dry_run = || std::process::Command::new("modprobe").args(["-nq", "nbd"]).output();
    Driver::open().is_ok() || dry_run().is_ok_and(|output| output.status.success())
}

/// The driver, after a try at loading it.
pub fn find_driver() -> Option<Driver> {
    Driver::open().ok().or_else(|| {
        std::process::Command::new("modprobe").args(["-q", "nbd"]).output().ok()?;
        Driver::open().ok()
    })
}

/// Returns once the device is ready for I/O. Requests run on `runtime`.
pub fn start(
    driver: Driver,
    backing: Arc<impl Backing>,
    read_only: bool,
    node_timeout: Duration,
    runtime: Handle,
) -> io::Result<(PathBuf, KernelNbd)> {
    let (ours, kernels) = UnixStream::pair()?;
    let flags = export_flag::BASIC | if read_only { export_flag::READ_ONLY } else { 0 };
    let size = backing.size();
    ours.set_nonblocking(true)?;
    runtime.spawn(async move { serve(tokio::net::UnixStream::from_std(ours)?, backing).await });
    let timeout = is_in_container().then(|| node_timeout.saturating_add(TIMEOUT_MARGIN));
    let index = driver.connect(&kernels, size, flags, timeout)?;
    let mut device = KernelNbd { index, driver, watcher: None };
    let mut watcher = std::process::Command::new("/proc/self/exe");
    watcher.arg0("spiral").args([WATCH_COMMAND, &device.index.to_string()]);
    // In a group of its own, it gets neither Ctrl-C nor Ctrl-Z.
    watcher.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
    let watcher = device.watcher.insert(watcher.spawn()?);
    // Until the watcher has the device open, a kill of both would leave that connected.
    if let Some(mut output) = watcher.stdout.take() {
        output.read_exact(&mut [0]).map_err(|_| io::Error::other("its watcher has ended"))?;
    }
    Ok((path_of(device.index), device))
}

/// Prints an empty line when it is ready, and disconnects the device when standard input ends.
pub fn watch(index: u32) -> io::Result<()> {
    let driver = Driver::open()?;
    // While the device is open, its index goes to nobody else. Opening it may wait for attach.
    std::thread::spawn(move || {
        if let Err(error) = hold_open(index) {
            let path = path_of(index);
            drop(writeln!(
                io::stderr(),
                "{} may stay connected after a kill: {error}",
                path.display()
            ));
        }
        io::stdout().write_all(b"\n")
    });
    io::copy(&mut io::stdin(), &mut io::sink())?;
    driver.disconnect(index)
}

/// Keeps the device open until this process ends, and has its last close disconnect it.
fn hold_open(index: u32) -> io::Result<()> {
    std::mem::forget(File::open(path_of(index))?);
    Driver::open()?.disconnect_on_close(index)
}

/// Disconnects the device of an attach that is gone, if it is one of this driver's. Its watcher may be gone too.
pub fn release(device_number: u64) -> io::Result<()> {
    let major = rustix::fs::major(device_number);
    let minor = rustix::fs::minor(device_number);
    let link = std::fs::read_link(format!("/sys/dev/block/{major}:{minor}")).unwrap_or_default();
    let index = link.file_name().and_then(|name| name.to_str()?.strip_prefix("nbd")?.parse().ok());
    index.map_or(Ok(()), |index| Driver::open()?.disconnect(index))
}

impl KernelNbd {
    pub fn resize(&self, size: u64) -> io::Result<()> {
        self.driver.resize(self.index, size)
    }
}

impl Drop for KernelNbd {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        let is_done = self
            .watcher
            .as_mut()
            .is_some_and(|watcher| watcher.wait().is_ok_and(|end| end.success()));
        if !is_done {
            drop(self.driver.disconnect(self.index));
        }
    }
}

fn is_in_container() -> bool {
    let namespace = std::fs::metadata("/proc/self/ns/pid");
    namespace.is_ok_and(|namespace| namespace.ino() != PROC_PID_INIT_INO)
}

fn path_of(index: u32) -> PathBuf {
    format!("/dev/nbd{index}").into()
}

/// The driver's own queue depth bounds the requests in flight.
async fn serve(stream: tokio::net::UnixStream, backing: Arc<impl Backing>) -> io::Result<()> {
    let (reader, writer) = stream.into_split();
    let mut reader = BufReader::new(reader);
    let writer = Arc::new(Mutex::new(writer));
    loop {
        let mut header = [0; Request::LEN];
        reader.read_exact(&mut header).await?;
        let request = Request::decode(&header)?;
        if request.command == Command::Disconnect {
            return Ok(());
        }
        let mut data = vec![0; request.payload_len()];
        reader.read_exact(&mut data).await?;
        let backing = backing.clone();
        let writer = writer.clone();
        tokio::spawn(async move {
            let result = backing.execute(request, data.into()).await;
            let reply = Reply {
                cookie: request.cookie,
                result: result.as_ref().map(drop).map_err(|errno| *errno),
            };
            let mut writer = writer.lock().await;
            writer.write_all(&reply.encode()).await?;
            writer.write_all(&result.unwrap_or_default()).await
        });
    }
}
