//! NFSv3's and MOUNT's procedures, as calls of [`Rpc`].

use nfs3_types::mount::{dirpath, mountres3};
pub use nfs3_types::nfs3::nfsstat3::*;
pub use nfs3_types::nfs3::*;
use nfs3_types::xdr_codec::{Opaque, Pack, Unpack};

use super::rpc::{MOUNT, NFS, Reply, Rpc, packed};
use crate::support::Pattern;

pub type Handle = nfs_fh3;
pub type Outcome<T> = Result<T, nfsstat3>;

pub fn at(directory: &Handle, name: &str) -> diropargs3<'static> {
    diropargs3 { dir: directory.clone(), name: name.as_bytes().to_vec().into() }
}

pub fn mode(mode: u32) -> sattr3 {
    sattr3 { mode: Nfs3Option::Some(mode), ..sattr3::default() }
}

pub fn size(size: u64) -> sattr3 {
    sattr3 { size: Nfs3Option::Some(size), ..sattr3::default() }
}

pub fn outcome<T, E>(result: Nfs3Result<T, E>) -> Outcome<T> {
    match result {
        Nfs3Result::Ok(results) => Ok(results),
        Nfs3Result::Err((status, _)) => Err(status),
    }
}

/// The bytes of a READ's reply and its `eof`, once its count and its padding are checked.
pub fn data(reply: &Reply) -> Outcome<(Vec<u8>, bool)> {
    let read = outcome(reply.decode::<READ3res<'_>>())?;
    assert_eq!(read.count as usize, read.data.len());
    assert!(
        reply.results.ends_with(&[0; 3][..read.data.len().wrapping_neg() % 4]),
        "the padding is not zeros"
    );
    Ok((read.data.into_owned(), read.eof))
}

/// What [`data`] should give for a file of `len` bytes.
pub fn expected(pattern: Pattern, len: u64, offset: u64, count: u32) -> Outcome<(Vec<u8>, bool)> {
    let end = offset.saturating_add(count.into()).min(len);
    Ok((pattern.bytes(offset.min(end)..end), end == len))
}

impl Rpc {
    #[track_caller]
    pub fn nfs<R: Unpack>(&mut self, procedure: u32, arguments: &impl Pack) -> R {
        self.call([NFS, 3, procedure], arguments)
    }

    /// The error is MOUNT's status.
    pub fn mount(&mut self, path: &str) -> Result<Handle, u32> {
        match self.call([MOUNT, 3, 1], &dirpath(Opaque::borrowed(path.as_bytes()))) {
            mountres3::Ok(mounted) => {
                Ok(nfs_fh3 { data: Opaque::owned(mounted.fhandle.0.into_owned()) })
            }
            mountres3::Err(status) => Err(status as u32),
        }
    }

    /// A file of the lab's first volume.
    pub fn find(&mut self, path: &str) -> Handle {
        let root = self.mount("/vol0").unwrap();
        path.split('/').fold(root, |directory, name| self.lookup(&directory, name).unwrap())
    }

    pub fn getattr(&mut self, object: &Handle) -> Outcome<fattr3> {
        outcome::<GETATTR3resok, nfs3_types::xdr_codec::Void>(self.nfs(1, object))
            .map(|got| got.obj_attributes)
    }

    pub fn setattr(&mut self, object: &Handle, new_attributes: sattr3) -> Outcome<fattr3> {
        let set: SETATTR3res = self.nfs(
            2,
            &SETATTR3args { object: object.clone(), new_attributes, guard: Nfs3Option::None },
        );
        outcome(set).map(|set| set.obj_wcc.after.unwrap())
    }

    pub fn lookup(&mut self, directory: &Handle, name: &str) -> Outcome<Handle> {
        outcome(self.nfs::<LOOKUP3res>(3, &at(directory, name))).map(|found| found.object)
    }

    pub fn access(&mut self, object: &Handle) -> u32 {
        self.nfs::<ACCESS3res>(4, &ACCESS3args { object: object.clone(), access: 0x3F })
            .unwrap()
            .access
    }

    /// Sends a READ, and returns its message.
    pub fn ask_to_read(&mut self, file: &Handle, offset: u64, count: u32) -> Vec<u8> {
        let message =
            self.message([NFS, 3, 6], &packed(&READ3args { file: file.clone(), offset, count }));
        self.send(&message);
        message
    }

    pub fn read(&mut self, file: &Handle, offset: u64, count: u32) -> Outcome<(Vec<u8>, bool)> {
        self.ask_to_read(file, offset, count);
        data(&self.receive().unwrap())
    }

    pub fn write(
        &mut self,
        file: &Handle,
        offset: u64,
        bytes: &[u8],
        stable: stable_how,
    ) -> Outcome<writeverf3> {
        let count = bytes.len().try_into().unwrap();
        let written = outcome(self.nfs::<WRITE3res>(
            7,
            &WRITE3args {
                file: file.clone(),
                offset,
                count,
                stable,
                data: Opaque::borrowed(bytes),
            },
        ))?;
        assert_eq!((written.count, written.committed), (count, stable));
        Ok(written.verf)
    }

    pub fn create_as(
        &mut self,
        directory: &Handle,
        name: &str,
        how: createhow3,
    ) -> Outcome<Handle> {
        outcome(self.nfs::<CREATE3res>(8, &CREATE3args { where_: at(directory, name), how }))
            .map(|made| made.obj.unwrap())
    }

    pub fn create(&mut self, directory: &Handle, name: &str) -> Outcome<Handle> {
        self.create_as(directory, name, createhow3::GUARDED(mode(0o644)))
    }

    pub fn mkdir(&mut self, directory: &Handle, name: &str) -> Outcome<Handle> {
        outcome(self.nfs::<MKDIR3res>(
            9,
            &MKDIR3args { where_: at(directory, name), attributes: mode(0o777) },
        ))
        .map(|made| made.obj.unwrap())
    }

    pub fn mknod(&mut self, directory: &Handle, name: &str, what: mknoddata3) -> Outcome<Handle> {
        outcome(self.nfs::<MKNOD3res>(11, &MKNOD3args { where_: at(directory, name), what }))
            .map(|made| made.obj.unwrap())
    }

    pub fn remove(&mut self, directory: &Handle, name: &str) -> Outcome<()> {
        outcome(self.nfs::<REMOVE3res>(12, &at(directory, name))).map(drop)
    }

    pub fn rmdir(&mut self, directory: &Handle, name: &str) -> Outcome<()> {
        outcome(self.nfs::<RMDIR3res>(13, &at(directory, name))).map(drop)
    }

    pub fn rename(&mut self, from: diropargs3<'_>, to: diropargs3<'_>) -> Outcome<()> {
        outcome(self.nfs::<RENAME3res>(14, &RENAME3args { from, to })).map(drop)
    }

    pub fn link(&mut self, file: &Handle, link: diropargs3<'_>) -> Outcome<u32> {
        outcome(self.nfs::<LINK3res>(15, &LINK3args { file: file.clone(), link }))
            .map(|linked| linked.file_attributes.unwrap().nlink)
    }

    pub fn readdir(
        &mut self,
        directory: &Handle,
        cookie: u64,
        count: u32,
    ) -> Outcome<dirlist3<'static>> {
        let arguments = READDIR3args {
            dir: directory.clone(),
            cookie,
            cookieverf: cookieverf3::default(),
            count,
        };
        let reply = self.exchange([NFS, 3, 16], &packed(&arguments));
        outcome(reply.decode::<READDIR3res<'_>>())
            .map(|listed| listed.reply)
            .inspect(|_| assert!(reply.results.len() <= count as usize))
    }

    pub fn readdirplus(&mut self, directory: &Handle) -> Outcome<Vec<entryplus3<'static>>> {
        let arguments = READDIRPLUS3args {
            dir: directory.clone(),
            cookie: 0,
            cookieverf: cookieverf3::default(),
            dircount: 8192,
            maxcount: 32_768,
        };
        outcome(self.nfs::<READDIRPLUS3res<'_>>(17, &arguments))
            .map(|listed| listed.reply.entries.0)
    }

    pub fn commit(&mut self, file: &Handle) -> Outcome<writeverf3> {
        outcome(
            self.nfs::<COMMIT3res>(21, &COMMIT3args { file: file.clone(), offset: 0, count: 0 }),
        )
        .map(|committed| committed.verf)
    }
}
