//! The outcomes of NFS operations. Versions 3 and 4 give the same numbers to the ones they share.

use std::io;

use rustix::io::Errno;
use spiral_daemon::logging::RateLimit;
use spiral_nfs_proto::names::status;
use spiral_nfs_proto::xdr::Garbage;
use tracing::warn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Status {
    Perm = status::PERM,
    NoEnt = status::NOENT,
    Io = status::IO,
    NxIo = status::NXIO,
    Access = status::ACCESS,
    Exist = status::EXIST,
    XDev = status::XDEV,
    NotDir = status::NOTDIR,
    IsDir = status::ISDIR,
    Inval = status::INVAL,
    FBig = status::FBIG,
    NoSpc = status::NOSPC,
    RoFs = status::ROFS,
    MLink = status::MLINK,
    NameTooLong = status::NAMETOOLONG,
    NotEmpty = status::NOTEMPTY,
    DQuot = status::DQUOT,
    Stale = status::STALE,
    BadHandle = status::BADHANDLE,
    /// Version 3 only.
    NotSync = status::NOT_SYNC,
    BadCookie = status::BAD_COOKIE,
    NotSupp = status::NOTSUPP,
    TooSmall = status::TOOSMALL,
    BadType = status::BADTYPE,
    /// Version 3 calls it `JUKEBOX`.
    Delay = status::DELAY,
    // The rest are version 4's.
    Same = status::SAME,
    Denied = status::DENIED,
    Expired = status::EXPIRED,
    Locked = status::LOCKED,
    Grace = status::GRACE,
    ShareDenied = status::SHARE_DENIED,
    ClidInUse = status::CLID_INUSE,
    Resource = status::RESOURCE,
    NoFileHandle = status::NOFILEHANDLE,
    MinorVersMismatch = status::MINOR_VERS_MISMATCH,
    StaleClientId = status::STALE_CLIENTID,
    StaleStateId = status::STALE_STATEID,
    OldStateId = status::OLD_STATEID,
    BadStateId = status::BAD_STATEID,
    BadSeqId = status::BAD_SEQID,
    NotSame = status::NOT_SAME,
    Symlink = status::SYMLINK,
    RestoreFh = status::RESTOREFH,
    AttrNotSupp = status::ATTRNOTSUPP,
    NoGrace = status::NO_GRACE,
    ReclaimBad = status::RECLAIM_BAD,
    ReclaimConflict = status::RECLAIM_CONFLICT,
    BadXdr = status::BADXDR,
    LocksHeld = status::LOCKS_HELD,
    OpenMode = status::OPENMODE,
    BadOwner = status::BADOWNER,
    BadChar = status::BADCHAR,
    BadName = status::BADNAME,
    OpIllegal = status::OP_ILLEGAL,
    CbPathDown = status::CB_PATH_DOWN,
    BadSession = status::BADSESSION,
    BadSlot = status::BADSLOT,
    CompleteAlready = status::COMPLETE_ALREADY,
    SeqMisordered = status::SEQ_MISORDERED,
    SequencePos = status::SEQUENCE_POS,
    ReqTooBig = status::REQ_TOO_BIG,
    RepTooBig = status::REP_TOO_BIG,
    RepTooBigToCache = status::REP_TOO_BIG_TO_CACHE,
    RetryUncachedRep = status::RETRY_UNCACHED_REP,
    TooManyOps = status::TOO_MANY_OPS,
    OpNotInSession = status::OP_NOT_IN_SESSION,
    ClientIdBusy = status::CLIENTID_BUSY,
    SeqFalseRetry = status::SEQ_FALSE_RETRY,
    EncrAlgUnsupp = status::ENCR_ALG_UNSUPP,
    NotOnlyOp = status::NOT_ONLY_OP,
    WrongType = status::WRONG_TYPE,
    UnionNotSupp = status::UNION_NOTSUPP,
    NoXattr = status::NOXATTR,
    Xattr2Big = status::XATTR2BIG,
}

pub type Outcome<T> = Result<T, Status>;

impl From<Garbage> for Status {
    fn from(_: Garbage) -> Self {
        Self::BadXdr
    }
}

impl From<Errno> for Status {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::PERM => Self::Perm,
            Errno::NOENT => Self::NoEnt,
            Errno::ACCESS | Errno::TXTBSY | Errno::BUSY => Self::Access,
            Errno::EXIST => Self::Exist,
            Errno::XDEV => Self::XDev,
            Errno::NOTDIR => Self::NotDir,
            Errno::ISDIR => Self::IsDir,
            Errno::INVAL => Self::Inval,
            Errno::FBIG => Self::FBig,
            Errno::NOSPC => Self::NoSpc,
            Errno::ROFS => Self::RoFs,
            Errno::MLINK => Self::MLink,
            Errno::NAMETOOLONG => Self::NameTooLong,
            Errno::NOTEMPTY => Self::NotEmpty,
            Errno::DQUOT => Self::DQuot,
            Errno::STALE => Self::Stale,
            Errno::OPNOTSUPP => Self::NotSupp,
            Errno::AGAIN | Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::INTR => Self::Delay,
            _ => {
                static LOG: RateLimit = RateLimit::new();
                LOG.run(|| warn!("an NFS operation failed: {errno}"));
                Self::Io
            }
        }
    }
}

impl From<io::Error> for Status {
    fn from(error: io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::IO).into()
    }
}
