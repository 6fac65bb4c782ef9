//! The RFCs' names for the numbers of NFSv3 and of the programs beside it.

/// RFC 1813, 3.3.
pub mod procedure {
    pub const NULL: u32 = 0;
    pub const GETATTR: u32 = 1;
    pub const SETATTR: u32 = 2;
    pub const LOOKUP: u32 = 3;
    pub const ACCESS: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const READ: u32 = 6;
    pub const WRITE: u32 = 7;
    pub const CREATE: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const SYMLINK: u32 = 10;
    pub const MKNOD: u32 = 11;
    pub const REMOVE: u32 = 12;
    pub const RMDIR: u32 = 13;
    pub const RENAME: u32 = 14;
    pub const LINK: u32 = 15;
    pub const READDIR: u32 = 16;
    pub const READDIRPLUS: u32 = 17;
    pub const FSSTAT: u32 = 18;
    pub const FSINFO: u32 = 19;
    pub const PATHCONF: u32 = 20;
    pub const COMMIT: u32 = 21;
}

/// How a time is set (RFC 1813, 2.5).
pub mod time_how {
    pub const DONT_CHANGE: u32 = 0;
    pub const SET_TO_SERVER_TIME: u32 = 1;
    pub const SET_TO_CLIENT_TIME: u32 = 2;
}

/// MOUNT's procedures (RFC 1813, 5.2).
pub mod mount {
    pub const NULL: u32 = 0;
    pub const MNT: u32 = 1;
    pub const DUMP: u32 = 2;
    pub const UMNT: u32 = 3;
    pub const UMNTALL: u32 = 4;
    pub const EXPORT: u32 = 5;
}

/// The portmapper's procedures (RFC 1833, 2.2 and 3.2). `GETPORT` is version 2's name for `GETADDR`.
pub mod portmap {
    pub const NULL: u32 = 0;
    pub const SET: u32 = 1;
    pub const UNSET: u32 = 2;
    pub const GETPORT: u32 = 3;
    pub const GETADDR: u32 = 3;
    pub const DUMP: u32 = 4;
    pub const GETVERSADDR: u32 = 9;
}

/// The procedures of NFSACL, version 3. No RFC has them; they are as Solaris and Linux speak them.
pub mod acl {
    pub const GETACL: u32 = 1;
    pub const SETACL: u32 = 2;
}

/// The lock manager, version 4 (RFC 1813, appendix II, and X/Open's XNFS, chapter 14).
pub mod nlm {
    pub const VERSION: u32 = 4;

    pub const TEST: u32 = 1;
    pub const LOCK: u32 = 2;
    pub const CANCEL: u32 = 3;
    pub const UNLOCK: u32 = 4;
    pub const GRANTED: u32 = 5;
    /// Each of the five has a one-way form, whose number is this much higher.
    pub const MSG: u32 = 5;
    /// That is answered with a one-way call, whose number is this much higher.
    pub const RES: u32 = 10;

    /// `nlm4_stats`.
    pub mod status {
        pub const GRANTED: u32 = 0;
        pub const DENIED: u32 = 1;
        pub const DENIED_NOLOCKS: u32 = 2;
        pub const BLOCKED: u32 = 3;
        pub const DENIED_GRACE_PERIOD: u32 = 4;
        pub const STALE_FH: u32 = 7;
        pub const FBIG: u32 = 8;
        pub const FAILED: u32 = 9;
    }
}

/// The status monitor (XNFS, chapter 11).
pub mod nsm {
    pub const VERSION: u32 = 1;

    pub const STAT: u32 = 1;
    pub const NOTIFY: u32 = 6;
}
