//! A block device for kernels without nbd: a loop device on a FUSE file.
//!
//! The FUSE file system is one file, and is mounted nowhere, so nothing is left behind however the
//! process ends. It has no cache: when the kernel's write-back ends, the backing has the bytes.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
    Session, SessionACL, WriteFlags,
};
use nbd_proto::transmission::{self, Command, Request, command_flag};
use rustix::fs::{AtFlags, FallocateFlags, StatxFlags, statx};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_string, fsmount,
    fsopen,
};
use tokio::runtime::Handle;

use crate::Backing;
use crate::exit_order::ClosedLast;

const FUSE_DEVICE: &str = "/dev/fuse";
/// All that must exist for this driver.
pub const DEVICES: [&str; 2] = [FUSE_DEVICE, "/dev/loop-control"];

const MAX_WRITE_BYTES: u32 = 1 << 20;
const MAX_IN_FLIGHT: u16 = 32;
const MAX_ZERO_BYTES: u32 = 1 << 30;

/// It keeps the device alive.
pub struct LoopDevice {
    pub device: File,
    _closed_last: ClosedLast,
    /// The FUSE file, opened with `O_PATH`.
    backing: OwnedFd,
}

impl LoopDevice {
    /// Has the device take the backing's size.
    pub fn resize(&self) -> io::Result<()> {
        // The kernel would otherwise go by the size that it has cached.
        statx(
            &self.backing,
            "",
            AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC,
            StatxFlags::SIZE,
        )?;
        spiral_sys::block::resize_loop(&self.device)
    }
}

/// Also returns the device's path. Requests run on `runtime`.
pub fn start(
    backing: Arc<impl Backing>,
    read_only: bool,
    runtime: Handle,
) -> io::Result<(PathBuf, LoopDevice)> {
    let channel = File::options().read(true).write(true).open(FUSE_DEVICE)?;
    let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let fd = channel.as_raw_fd().to_string();
    let user = rustix::process::geteuid();
    let group = rustix::process::getegid();
    let user = user.as_raw().to_string();
    let group = group.as_raw().to_string();
    for (key, value) in
        [("fd", &*fd), ("rootmode", "100000"), ("user_id", &user), ("group_id", &group)]
    {
        fsconfig_set_string(&context, key, value)?;
    }
    fsconfig_create(&context)?;
    let mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let session = Session::from_fd(
        OneFile { backing, runtime },
        channel.into(),
        SessionACL::All,
        fuser::Config::default(),
    )?;
    // It ends when the loop device lets go of the file.
    std::thread::Builder::new().name("fuse".into()).spawn(move || session.run())?;
    let file = File::options()
        .read(true)
        .write(!read_only)
        .open(format!("/proc/self/fd/{}", mount.as_raw_fd()))?;
    let (path, device) = spiral_sys::block::open_loop(&file, read_only)?;
    let closed_last = ClosedLast::new(&device)?;
    Ok((path, LoopDevice { device, _closed_last: closed_last, backing: mount }))
}

struct OneFile<B> {
    backing: Arc<B>,
    runtime: Handle,
}

impl<B: Backing> OneFile<B> {
    /// Carries out `requests` one after another, and passes on the last result or the first error.
    fn run(
        &self,
        requests: impl IntoIterator<Item = Request, IntoIter: Send + 'static>,
        data: Bytes,
        done: impl FnOnce(Result<Bytes, Errno>) + Send + 'static,
    ) {
        let backing = self.backing.clone();
        let mut requests = requests.into_iter();
        self.runtime.spawn(async move {
            let mut result = Ok(Bytes::new());
            while let (Some(request), Ok(_)) = (requests.next(), &result) {
                result = backing.execute(request, data.clone()).await;
                // An older node does not know the flag.
                if request.flags & command_flag::FAST_ZERO != 0
                    && result == Err(transmission::Errno::INVAL)
                {
                    result = backing.execute(Request { flags: 0, ..request }, data.clone()).await;
                }
            }
            done(result.map_err(|errno| match errno {
                transmission::Errno::NOSPC => Errno::ENOSPC,
                transmission::Errno::NOTSUP => Errno::EOPNOTSUPP,
                _ => Errno::EIO,
            }));
        });
    }
}

impl<B: Backing> Filesystem for OneFile<B> {
    fn init(&mut self, _: &fuser::Request, config: &mut KernelConfig) -> io::Result<()> {
        // A kernel that refuses one of these is only slower.
        let _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(MAX_IN_FLIGHT);
        Ok(())
    }

    fn getattr(&self, _: &fuser::Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let size = self.backing.size();
        let time = UNIX_EPOCH;
        let attributes = FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(u32::MAX.into()), &attributes);
    }

    fn open(&self, _: &fuser::Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(
            FileHandle(0),
            FopenFlags::FOPEN_DIRECT_IO
                | FopenFlags::FOPEN_NOFLUSH
                | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES,
        );
    }

    fn flush(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        reply.ok();
    }

    fn read(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run([Request::new(Command::Read, offset, len)], Bytes::new(), |result| match result {
            Ok(data) => reply.data(&data),
            Err(errno) => reply.error(errno),
        });
    }

    fn write(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let Ok(len) = u32::try_from(data.len()) else { return reply.error(Errno::EINVAL) };
        self.run(
            [Request::new(Command::Write, offset, len)],
            Bytes::copy_from_slice(data),
            move |result| match result {
                Ok(_) => reply.written(len),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn fsync(&self, _: &fuser::Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run([Request::new(Command::Flush, 0, 0)], Bytes::new(), |result| {
            finish(reply, result)
        });
    }

    /// The loop driver punches a hole both to discard and to zero, so a hole must read as zeros. If that is
    /// declined, the kernel gives up a discard, and writes zeros that it needs.
    fn fallocate(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = match FallocateFlags::from_bits_retain(mode.cast_unsigned())
            - FallocateFlags::KEEP_SIZE
        {
            FallocateFlags::PUNCH_HOLE => command_flag::FAST_ZERO,
            FallocateFlags::ZERO_RANGE => command_flag::NO_HOLE,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let requests = (0..len).step_by(MAX_ZERO_BYTES as usize).map(move |done| {
            let len = u32::try_from(len - done).unwrap_or(u32::MAX).min(MAX_ZERO_BYTES);
            Request { flags, ..Request::new(Command::WriteZeroes, offset + done, len) }
        });
        self.run(requests, Bytes::new(), |result| finish(reply, result));
    }
}

fn finish(reply: ReplyEmpty, result: Result<Bytes, Errno>) {
    match result {
        Ok(_) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}
