//! What can go wrong.

use std::{fmt, io};

use spiral_nfs_proto::names::status;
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
    pub(crate) const NOENT: Self = Self(status::NOENT);
    pub(crate) const IO: Self = Self(status::IO);
    pub(crate) const ISDIR: Self = Self(status::ISDIR);
    pub(crate) const NOTSUPP: Self = Self(status::NOTSUPP);
    pub(crate) const DELAY: Self = Self(status::DELAY);
    pub(crate) const EXPIRED: Self = Self(status::EXPIRED);
    pub(crate) const GRACE: Self = Self(status::GRACE);
    pub(crate) const STALE_CLIENTID: Self = Self(status::STALE_CLIENTID);
    pub(crate) const STALE_STATEID: Self = Self(status::STALE_STATEID);
    pub(crate) const BAD_STATEID: Self = Self(status::BAD_STATEID);
    pub(crate) const NOT_SAME: Self = Self(status::NOT_SAME);
    pub(crate) const BADXDR: Self = Self(status::BADXDR);
    pub(crate) const OP_ILLEGAL: Self = Self(status::OP_ILLEGAL);
    pub(crate) const CB_PATH_DOWN: Self = Self(status::CB_PATH_DOWN);
    pub(crate) const BADSESSION: Self = Self(status::BADSESSION);
    pub(crate) const BADSLOT: Self = Self(status::BADSLOT);
    pub(crate) const COMPLETE_ALREADY: Self = Self(status::COMPLETE_ALREADY);
    pub(crate) const SEQ_MISORDERED: Self = Self(status::SEQ_MISORDERED);
    pub(crate) const RETRY_UNCACHED_REP: Self = Self(status::RETRY_UNCACHED_REP);
    pub(crate) const DEADSESSION: Self = Self(status::DEADSESSION);

    pub(crate) fn check(number: u32) -> Result<(), Error> {
        if number == status::OK { Ok(()) } else { Err(Self(number).into()) }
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
            status::PERM => "not permitted; it takes the owner, or a privileged port and so root",
            status::NOENT => "no such file or directory",
            status::IO => "the server's disk failed",
            status::ACCESS => "permission denied",
            status::EXIST => "it exists already",
            status::NOTDIR => "not a directory",
            status::ISDIR => "it is a directory",
            status::INVAL => "the server finds an argument invalid",
            status::FBIG => "the file is too large",
            status::NOSPC => "no space is left on the server",
            status::ROFS => "it is read-only for this client",
            status::NAMETOOLONG => "a name is too long",
            status::NOTEMPTY => "it is not empty",
            status::DQUOT => "the quota is used up",
            status::STALE => "it has been removed meanwhile",
            status::NOTSUPP | status::OP_ILLEGAL => "the server does not offer this",
            status::DELAY | status::GRACE => "the server keeps asking to wait",
            status::LOCKED | status::SHARE_DENIED => {
                "another client has it open, and denies this access"
            }
            status::MINOR_VERS_MISMATCH => "the server does not speak NFSv4.1",
            status::SYMLINK => "it is a symbolic link, or lies behind one",
            status::BADCHAR | status::BADNAME => "the server does not allow this name",
            status::WRONG_TYPE => "it is not a regular file",
            number => return write!(out, "the server answers with NFS status {number}"),
        })
    }
}
