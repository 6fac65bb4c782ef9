//! The RFCs' names for the numbers of NFSv4, without their prefixes. Sections are those of RFC 8881, unless another is named.

/// Section 16. The callback program has the same two (19).
pub mod procedure {
    pub const NULL: u32 = 0;
    pub const COMPOUND: u32 = 1;
}

/// Operations (16.2.1).
pub mod op {
    pub const ACCESS: u32 = 3;
    pub const CLOSE: u32 = 4;
    pub const COMMIT: u32 = 5;
    pub const CREATE: u32 = 6;
    pub const DELEGPURGE: u32 = 7;
    pub const DELEGRETURN: u32 = 8;
    pub const GETATTR: u32 = 9;
    pub const GETFH: u32 = 10;
    pub const LINK: u32 = 11;
    pub const LOCK: u32 = 12;
    pub const LOCKT: u32 = 13;
    pub const LOCKU: u32 = 14;
    pub const LOOKUP: u32 = 15;
    pub const LOOKUPP: u32 = 16;
    pub const NVERIFY: u32 = 17;
    pub const OPEN: u32 = 18;
    pub const OPENATTR: u32 = 19;
    pub const OPEN_CONFIRM: u32 = 20;
    pub const OPEN_DOWNGRADE: u32 = 21;
    pub const PUTFH: u32 = 22;
    pub const PUTPUBFH: u32 = 23;
    pub const PUTROOTFH: u32 = 24;
    pub const READ: u32 = 25;
    pub const READDIR: u32 = 26;
    pub const READLINK: u32 = 27;
    pub const REMOVE: u32 = 28;
    pub const RENAME: u32 = 29;
    pub const RENEW: u32 = 30;
    pub const RESTOREFH: u32 = 31;
    pub const SAVEFH: u32 = 32;
    pub const SECINFO: u32 = 33;
    pub const SETATTR: u32 = 34;
    pub const SETCLIENTID: u32 = 35;
    pub const SETCLIENTID_CONFIRM: u32 = 36;
    pub const VERIFY: u32 = 37;
    pub const WRITE: u32 = 38;
    pub const RELEASE_LOCKOWNER: u32 = 39;
    pub const BACKCHANNEL_CTL: u32 = 40;
    pub const BIND_CONN_TO_SESSION: u32 = 41;
    pub const EXCHANGE_ID: u32 = 42;
    pub const CREATE_SESSION: u32 = 43;
    pub const DESTROY_SESSION: u32 = 44;
    pub const FREE_STATEID: u32 = 45;
    pub const GET_DIR_DELEGATION: u32 = 46;
    pub const GETDEVICEINFO: u32 = 47;
    pub const GETDEVICELIST: u32 = 48;
    pub const LAYOUTCOMMIT: u32 = 49;
    pub const LAYOUTGET: u32 = 50;
    pub const LAYOUTRETURN: u32 = 51;
    pub const SECINFO_NO_NAME: u32 = 52;
    pub const SEQUENCE: u32 = 53;
    pub const SET_SSV: u32 = 54;
    pub const TEST_STATEID: u32 = 55;
    pub const WANT_DELEGATION: u32 = 56;
    pub const DESTROY_CLIENTID: u32 = 57;
    pub const RECLAIM_COMPLETE: u32 = 58;
    // Version 4.2 (RFC 7862, 13).
    pub const ALLOCATE: u32 = 59;
    pub const COPY: u32 = 60;
    pub const DEALLOCATE: u32 = 62;
    pub const SEEK: u32 = 69;
    pub const CLONE: u32 = 71;
    // Extended attributes (RFC 8276, 8.6).
    pub const GETXATTR: u32 = 72;
    pub const SETXATTR: u32 = 73;
    pub const LISTXATTRS: u32 = 74;
    pub const REMOVEXATTR: u32 = 75;
    pub const ILLEGAL: u32 = 10_044;
}

/// Operations of a callback (19.2.1).
pub mod cb_op {
    pub const SEQUENCE: u32 = 11;
    pub const NOTIFY_LOCK: u32 = 13;
}

/// Attributes (5.6 and 5.7).
pub mod attr {
    pub const SUPPORTED_ATTRS: u32 = 0;
    pub const TYPE: u32 = 1;
    pub const FH_EXPIRE_TYPE: u32 = 2;
    pub const CHANGE: u32 = 3;
    pub const SIZE: u32 = 4;
    pub const LINK_SUPPORT: u32 = 5;
    pub const SYMLINK_SUPPORT: u32 = 6;
    pub const NAMED_ATTR: u32 = 7;
    pub const FSID: u32 = 8;
    pub const UNIQUE_HANDLES: u32 = 9;
    pub const LEASE_TIME: u32 = 10;
    pub const RDATTR_ERROR: u32 = 11;
    pub const ACLSUPPORT: u32 = 13;
    pub const CANSETTIME: u32 = 15;
    pub const CASE_INSENSITIVE: u32 = 16;
    pub const CASE_PRESERVING: u32 = 17;
    pub const CHOWN_RESTRICTED: u32 = 18;
    pub const FILEHANDLE: u32 = 19;
    pub const FILEID: u32 = 20;
    pub const FILES_AVAIL: u32 = 21;
    pub const FILES_FREE: u32 = 22;
    pub const FILES_TOTAL: u32 = 23;
    pub const FS_LOCATIONS: u32 = 24;
    pub const HOMOGENEOUS: u32 = 26;
    pub const MAXFILESIZE: u32 = 27;
    pub const MAXLINK: u32 = 28;
    pub const MAXNAME: u32 = 29;
    pub const MAXREAD: u32 = 30;
    pub const MAXWRITE: u32 = 31;
    pub const MODE: u32 = 33;
    pub const NO_TRUNC: u32 = 34;
    pub const NUMLINKS: u32 = 35;
    pub const OWNER: u32 = 36;
    pub const OWNER_GROUP: u32 = 37;
    pub const RAWDEV: u32 = 41;
    pub const SPACE_AVAIL: u32 = 42;
    pub const SPACE_FREE: u32 = 43;
    pub const SPACE_TOTAL: u32 = 44;
    pub const SPACE_USED: u32 = 45;
    pub const TIME_ACCESS: u32 = 47;
    pub const TIME_ACCESS_SET: u32 = 48;
    pub const TIME_DELTA: u32 = 51;
    pub const TIME_METADATA: u32 = 52;
    pub const TIME_MODIFY: u32 = 53;
    pub const TIME_MODIFY_SET: u32 = 54;
    pub const MOUNTED_ON_FILEID: u32 = 55;
    pub const FS_LOCATIONS_INFO: u32 = 67;
    pub const SUPPATTR_EXCLCREAT: u32 = 75;
    /// RFC 8275, 5.
    pub const MODE_UMASK: u32 = 81;
    /// RFC 8276, 8.2.1.
    pub const XATTR_SUPPORT: u32 = 82;
}

/// `data_content4` (RFC 7862, 15.11.1).
pub mod content {
    pub const DATA: u32 = 0;
    pub const HOLE: u32 = 1;
}

/// `setxattr_option4` (RFC 8276, 8.4.2.1).
pub mod setxattr {
    pub const EITHER: u32 = 0;
    pub const CREATE: u32 = 1;
    pub const REPLACE: u32 = 2;
}

/// `open_claim_type4` (18.16.1).
pub mod claim {
    pub const NULL: u32 = 0;
    pub const PREVIOUS: u32 = 1;
    pub const DELEGATE_CUR: u32 = 2;
    pub const DELEGATE_PREV: u32 = 3;
    pub const FH: u32 = 4;
    pub const DELEG_CUR_FH: u32 = 5;
    pub const DELEG_PREV_FH: u32 = 6;
}

/// Which delegation an OPEN's access asks for (18.16.1).
pub mod want {
    pub const NO_PREFERENCE: u32 = 0;
    pub const NO_DELEG: u32 = 0x400;
    pub const CANCEL: u32 = 0x500;
}

/// `open_delegation_type4` (18.16.2).
pub mod delegation {
    pub const NONE: u32 = 0;
    pub const NONE_EXT: u32 = 3;
}

/// `why_no_delegation4` (18.16.2).
pub mod why_no_delegation {
    pub const NOT_WANTED: u32 = 0;
    pub const CONTENTION: u32 = 1;
    pub const RESOURCE: u32 = 2;
    pub const NOT_SUPP_FTYPE: u32 = 3;
    pub const CANCELLED: u32 = 7;
}

/// `nfs_lock_type4` (18.10.1).
pub mod lock_type {
    pub const READ: u32 = 1;
    pub const WRITE: u32 = 2;
    pub const READW: u32 = 3;
    pub const WRITEW: u32 = 4;
}

/// `channel_dir_from_client4` (18.34.1). The server answers with `FORE`, `BACK` or `BOTH`.
pub mod direction {
    pub const FORE: u32 = 1;
    pub const BACK: u32 = 2;
    pub const BOTH: u32 = 3;
    pub const FORE_OR_BOTH: u32 = 3;
    pub const BACK_OR_BOTH: u32 = 7;
}

/// `state_protect_how4` (18.35.1).
pub mod protection {
    pub const NONE: u32 = 0;
    pub const MACH_CRED: u32 = 1;
    pub const SSV: u32 = 2;
}
