//! A COMPOUND's operations after SEQUENCE, and their results.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use bytes::Bytes;
pub use spiral_nfs_proto::v4::op;
use spiral_nfs_proto::xdr::{Reader, Writer};

use crate::{Error, Result, Status};

#[derive(Clone, Default)]
pub struct Operations {
    pub count: u32,
    pub body: Writer,
    /// Whether the server must keep the reply, since running them twice would do harm.
    pub once: bool,
}

/// What is left of a COMPOUND's results.
pub struct Results(pub Reader);

impl Operations {
    pub fn on(handle: &[u8]) -> Self {
        let mut operations = Self::default();
        operations.add(op::PUTFH).bytes(handle);
        operations
    }

    /// Returns where to write its arguments.
    pub fn add(&mut self, number: u32) -> &mut Writer {
        self.count += 1;
        self.body.u32(number)
    }

    pub fn add_once(&mut self, number: u32) -> &mut Writer {
        self.once = true;
        self.add(number)
    }

    pub fn add_step(&mut self, step: Component<'_>) {
        match step {
            Component::ParentDir => self.add(op::LOOKUPP),
            name => self.add(op::LOOKUP).bytes(name.as_os_str().as_bytes()),
        };
    }

    /// Returns the whole COMPOUND, with its tag and minor version.
    pub fn into_arguments(self) -> Writer {
        let mut out = Writer::default();
        let tag = "";
        let minor = 1;
        out.bytes(tag).u32(minor).u32(self.count).append(self.body);
        out
    }
}

impl Results {
    /// Returns the COMPOUND's status too.
    pub fn begin(mut reply: Reader) -> Result<(Result<()>, Self)> {
        let status = reply.u32()?;
        let _tag = reply.text()?;
        let _count = reply.u32()?;
        Ok((Status::check(status), Self(reply)))
    }

    /// Passes operations that have no results, and returns the results of the next, which must be this one.
    pub fn of(&mut self, number: u32) -> Result<&mut Reader> {
        while (self.0.u32()?, Status::check(self.0.u32()?)?).0 != number {}
        Ok(&mut self.0)
    }

    pub fn handle(&mut self) -> Result<Bytes> {
        handle(self.of(op::GETFH)?)
    }
}

/// A copy, so that it does not keep its reply in memory.
pub fn handle(input: &mut Reader) -> Result<Bytes> {
    Ok(Bytes::copy_from_slice(&input.bytes(128)?))
}

pub fn steps(path: &Path) -> Vec<Component<'_>> {
    path.components()
        .filter(|step| matches!(step, Component::Normal(_) | Component::ParentDir))
        .collect()
}

/// A file's directory and name.
pub fn split(path: &Path) -> Result<(&Path, &[u8])> {
    path.parent().zip(path.file_name().map(OsStrExt::as_bytes)).ok_or(Error::Refused(Status::ISDIR))
}
