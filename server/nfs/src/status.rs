//! The outcomes of NFS operations. Versions 3 and 4 give the same numbers to the ones they share.

use std::io;

use rustix::io::Errno;
use spiral_host::logging::RateLimit;
use tracing::warn;

use crate::xdr::Garbage;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Perm = 1,
    NoEnt = 2,
    Io = 5,
    Access = 13,
    Exist = 17,
    XDev = 18,
    NotDir = 20,
    IsDir = 21,
    Inval = 22,
    FBig = 27,
    NoSpc = 28,
    RoFs = 30,
    MLink = 31,
    NameTooLong = 63,
    NotEmpty = 66,
    DQuot = 69,
    Stale = 70,
    BadHandle = 10_001,
    /// Version 3 only.
    NotSync = 10_002,
    BadCookie = 10_003,
    NotSupp = 10_004,
    TooSmall = 10_005,
    BadType = 10_007,
    /// Version 3 calls it `JUKEBOX`.
    Delay = 10_008,
    // The rest are version 4's.
    Same = 10_009,
    Denied = 10_010,
    Expired = 10_011,
    Locked = 10_012,
    Grace = 10_013,
    ShareDenied = 10_015,
    ClidInUse = 10_017,
    Resource = 10_018,
    NoFileHandle = 10_020,
    MinorVersMismatch = 10_021,
    StaleClientId = 10_022,
    StaleStateId = 10_023,
    OldStateId = 10_024,
    BadStateId = 10_025,
    BadSeqId = 10_026,
    NotSame = 10_027,
    Symlink = 10_029,
    RestoreFh = 10_030,
    AttrNotSupp = 10_032,
    NoGrace = 10_033,
    ReclaimBad = 10_034,
    ReclaimConflict = 10_035,
    BadXdr = 10_036,
    LocksHeld = 10_037,
    OpenMode = 10_038,
    BadOwner = 10_039,
    BadChar = 10_040,
    BadName = 10_041,
    OpIllegal = 10_044,
    CbPathDown = 10_048,
    BadSession = 10_052,
    BadSlot = 10_053,
    CompleteAlready = 10_054,
    SeqMisordered = 10_063,
    SequencePos = 10_064,
    ReqTooBig = 10_065,
    RepTooBig = 10_066,
    RepTooBigToCache = 10_067,
    RetryUncachedRep = 10_068,
    TooManyOps = 10_070,
    OpNotInSession = 10_071,
    ClientIdBusy = 10_074,
    SeqFalseRetry = 10_076,
    EncrAlgUnsupp = 10_079,
    NotOnlyOp = 10_081,
    WrongType = 10_083,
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
