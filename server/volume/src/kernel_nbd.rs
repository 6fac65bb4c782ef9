//! A block device from the kernel's nbd driver, which is served over a socket pair.

use std::fs::File;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nbd_proto::transmission::{Command, Reply, Request, export_flag};
use spiral_sys::block::NbdDevice;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use crate::Backing;

pub struct KernelNbd {
    device: Arc<NbdDevice>,
    driver: Option<JoinHandle<io::Result<()>>>,
}

/// Whether the kernel has the driver, after a try at loading it.
pub fn is_available() -> bool {
    let present = || Path::new("/sys/block/nbd0").exists();
    present()
        || std::process::Command::new("modprobe").args(["-q", "nbd"]).output().is_ok() && present()
}

/// Returns once the device is ready for I/O. Requests run on `runtime`.
pub fn start(
    backing: Arc<impl Backing>,
    read_only: bool,
    runtime: Handle,
) -> io::Result<(PathBuf, KernelNbd)> {
    let (ours, kernels) = UnixStream::pair()?;
    let flags = export_flag::BASIC | if read_only { export_flag::READ_ONLY } else { 0 };
    let (name, device) = claim_device(&kernels, backing.size(), flags)?;
    ours.set_nonblocking(true)?;
    runtime.spawn(async move { serve(tokio::net::UnixStream::from_std(ours)?, backing).await });

    let device = Arc::new(device);
    let driver = std::thread::Builder::new().name("nbd".into()).spawn({
        let device = device.clone();
        move || device.run()
    })?;
    let is_started = || {
        is_in_use(&name)
            && std::fs::read(format!("/sys/block/{name}/size")).is_ok_and(|size| size != b"0\n")
    };
    while !is_started() {
        if driver.is_finished() {
            return Err(driver
                .join()
                .ok()
                .and_then(Result::err)
                .unwrap_or_else(|| io::Error::other("the driver stopped")));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok((Path::new("/dev").join(name), KernelNbd { device, driver: Some(driver) }))
}

impl Drop for KernelNbd {
    fn drop(&mut self) {
        if self.device.disconnect().is_ok() {
            drop(self.driver.take().map(JoinHandle::join));
        }
    }
}

fn claim_device(socket: &UnixStream, size: u64, flags: u16) -> io::Result<(String, NbdDevice)> {
    let names = (0u32..)
        .map(|number| format!("nbd{number}"))
        .take_while(|name| Path::new("/sys/block").join(name).exists());
    for name in names.filter(|name| !is_in_use(name)) {
        let device =
            NbdDevice(File::options().read(true).write(true).open(Path::new("/dev").join(&name))?);
        match device.configure(socket, size, flags) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            result => return result.map(|()| (name, device)),
        }
    }
    Err(io::Error::other(
        "there is no free /dev/nbd device; load the module with a larger nbds_max",
    ))
}

fn is_in_use(name: &str) -> bool {
    Path::new("/sys/block").join(name).join("pid").exists()
}

/// The driver's own queue depth bounds the requests in flight.
async fn serve(stream: tokio::net::UnixStream, backing: Arc<impl Backing>) -> io::Result<()> {
    let (reader, writer) = stream.into_split();
    let (mut reader, writer) = (BufReader::new(reader), Arc::new(Mutex::new(writer)));
    loop {
        let mut header = [0; Request::LEN];
        reader.read_exact(&mut header).await?;
        let request = Request::decode(&header)?;
        if request.command == Command::Disconnect {
            return Ok(());
        }
        let mut data = vec![0; request.payload_len()];
        reader.read_exact(&mut data).await?;
        let (backing, writer) = (backing.clone(), writer.clone());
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
