//! What can go wrong.

use std::{fmt, io};

use spiral_nfs_proto::xdr::Garbage;

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no address of a file.
    #[error("{0:?} is not a URL such as nfs://HOST/PATH")]
    Url(String),
    /// The server cannot be reached.
    #[error("cannot connect to {0}: {1}")]
    Connect(String, io::Error),
    /// The server refused the request.
    #[error("{0}")]
    Refused(Status),
    /// The server would not take the call at all.
    #[error("the server does not take this call; does it speak NFSv4.1 with AUTH_SYS?")]
    NotTaken,
    /// The server's answer cannot be decoded, or makes no sense.
    #[error("the server's answer is damaged")]
    Damaged,
    /// The server made no progress for [`Options::patience`](crate::Options::patience).
    #[error("the server has not answered in time")]
    TimedOut,
    /// An object's tags are past a limit.
    #[error(transparent)]
    Tags(#[from] crate::Invalid),
    /// The caller's reader or writer failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// An `nfsstat4`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    pub(crate) const NOENT: Self = Self(2);
    pub(crate) const IO: Self = Self(5);
    pub(crate) const ISDIR: Self = Self(21);
    pub(crate) const NOTSUPP: Self = Self(10_004);
    pub(crate) const DELAY: Self = Self(10_008);
    pub(crate) const EXPIRED: Self = Self(10_011);
    pub(crate) const GRACE: Self = Self(10_013);
    pub(crate) const STALE_CLIENTID: Self = Self(10_022);
    pub(crate) const STALE_STATEID: Self = Self(10_023);
    pub(crate) const BAD_STATEID: Self = Self(10_025);
    pub(crate) const NOT_SAME: Self = Self(10_027);
    pub(crate) const BADXDR: Self = Self(10_036);
    pub(crate) const OP_ILLEGAL: Self = Self(10_044);
    pub(crate) const CB_PATH_DOWN: Self = Self(10_048);
    pub(crate) const BADSESSION: Self = Self(10_052);
    pub(crate) const BADSLOT: Self = Self(10_053);
    pub(crate) const COMPLETE_ALREADY: Self = Self(10_054);
    pub(crate) const SEQ_MISORDERED: Self = Self(10_063);
    pub(crate) const RETRY_UNCACHED_REP: Self = Self(10_068);
    pub(crate) const DEADSESSION: Self = Self(10_078);

    pub(crate) fn check(number: u32) -> Result<(), Error> {
        if number == 0 { Ok(()) } else { Err(Self(number).into()) }
    }
}

impl Error {
    /// The server's status, if it refused.
    pub fn status(&self) -> Option<Status> {
        if let Self::Refused(status) = self { Some(*status) } else { None }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Refused(status)
    }
}

impl From<Garbage> for Error {
    fn from(_: Garbage) -> Self {
        Self::Damaged
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self.0 {
            1 => "not permitted; it takes the owner, or a privileged port and so root",
            2 => "no such file or directory",
            5 => "the server's disk failed",
            13 => "permission denied",
            17 => "it exists already",
            20 => "not a directory",
            21 => "it is a directory",
            22 => "the server finds an argument invalid",
            27 => "the file is too large",
            28 => "no space is left on the server",
            30 => "it is read-only for this client",
            63 => "a name is too long",
            66 => "it is not empty",
            69 => "the quota is used up",
            70 => "it has been removed meanwhile",
            10_004 | 10_044 => "the server does not offer this",
            10_008 | 10_013 => "the server keeps asking to wait",
            10_012 | 10_015 => "another client has it open, and denies this access",
            10_021 => "the server does not speak NFSv4.1",
            10_029 => "it is a symbolic link, or lies behind one",
            10_040 | 10_041 => "the server does not allow this name",
            10_083 => "it is not a regular file",
            number => return write!(out, "the server answers with NFS status {number}"),
        })
    }
}
