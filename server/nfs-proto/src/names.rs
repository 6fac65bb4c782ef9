//! The RFCs' names for the numbers that NFS versions 3 and 4 share, without their prefixes.

/// RPC programs (RFC 5531, appendix C).
pub mod program {
    pub const PORTMAP: u32 = 100_000;
    pub const NFS: u32 = 100_003;
    pub const MOUNT: u32 = 100_005;
    pub const NLM: u32 = 100_021;
    pub const NSM: u32 = 100_024;
    pub const NFSACL: u32 = 100_227;
}

/// `nfsstat3` (RFC 1813, 2.6) and `nfsstat4` (RFC 8881, 15.1). Version 3 calls `DELAY` `JUKEBOX`.
pub mod status {
    pub const OK: u32 = 0;
    pub const PERM: u32 = 1;
    pub const NOENT: u32 = 2;
    pub const IO: u32 = 5;
    pub const NXIO: u32 = 6;
    pub const ACCESS: u32 = 13;
    pub const EXIST: u32 = 17;
    pub const XDEV: u32 = 18;
    pub const NOTDIR: u32 = 20;
    pub const ISDIR: u32 = 21;
    pub const INVAL: u32 = 22;
    pub const FBIG: u32 = 27;
    pub const NOSPC: u32 = 28;
    pub const ROFS: u32 = 30;
    pub const MLINK: u32 = 31;
    pub const NAMETOOLONG: u32 = 63;
    pub const NOTEMPTY: u32 = 66;
    pub const DQUOT: u32 = 69;
    pub const STALE: u32 = 70;
    pub const BADHANDLE: u32 = 10_001;
    pub const NOT_SYNC: u32 = 10_002;
    pub const BAD_COOKIE: u32 = 10_003;
    pub const NOTSUPP: u32 = 10_004;
    pub const TOOSMALL: u32 = 10_005;
    pub const SERVERFAULT: u32 = 10_006;
    pub const BADTYPE: u32 = 10_007;
    pub const DELAY: u32 = 10_008;
    pub const SAME: u32 = 10_009;
    pub const DENIED: u32 = 10_010;
    pub const EXPIRED: u32 = 10_011;
    pub const LOCKED: u32 = 10_012;
    pub const GRACE: u32 = 10_013;
    pub const SHARE_DENIED: u32 = 10_015;
    pub const CLID_INUSE: u32 = 10_017;
    pub const RESOURCE: u32 = 10_018;
    pub const NOFILEHANDLE: u32 = 10_020;
    pub const MINOR_VERS_MISMATCH: u32 = 10_021;
    pub const STALE_CLIENTID: u32 = 10_022;
    pub const STALE_STATEID: u32 = 10_023;
    pub const OLD_STATEID: u32 = 10_024;
    pub const BAD_STATEID: u32 = 10_025;
    pub const BAD_SEQID: u32 = 10_026;
    pub const NOT_SAME: u32 = 10_027;
    pub const SYMLINK: u32 = 10_029;
    pub const RESTOREFH: u32 = 10_030;
    pub const ATTRNOTSUPP: u32 = 10_032;
    pub const NO_GRACE: u32 = 10_033;
    pub const RECLAIM_BAD: u32 = 10_034;
    pub const RECLAIM_CONFLICT: u32 = 10_035;
    pub const BADXDR: u32 = 10_036;
    pub const LOCKS_HELD: u32 = 10_037;
    pub const OPENMODE: u32 = 10_038;
    pub const BADOWNER: u32 = 10_039;
    pub const BADCHAR: u32 = 10_040;
    pub const BADNAME: u32 = 10_041;
    pub const OP_ILLEGAL: u32 = 10_044;
    pub const CB_PATH_DOWN: u32 = 10_048;
    pub const BADSESSION: u32 = 10_052;
    pub const BADSLOT: u32 = 10_053;
    pub const COMPLETE_ALREADY: u32 = 10_054;
    pub const SEQ_MISORDERED: u32 = 10_063;
    pub const SEQUENCE_POS: u32 = 10_064;
    pub const REQ_TOO_BIG: u32 = 10_065;
    pub const REP_TOO_BIG: u32 = 10_066;
    pub const REP_TOO_BIG_TO_CACHE: u32 = 10_067;
    pub const RETRY_UNCACHED_REP: u32 = 10_068;
    pub const TOO_MANY_OPS: u32 = 10_070;
    pub const OP_NOT_IN_SESSION: u32 = 10_071;
    pub const CLIENTID_BUSY: u32 = 10_074;
    pub const SEQ_FALSE_RETRY: u32 = 10_076;
    pub const DEADSESSION: u32 = 10_078;
    pub const ENCR_ALG_UNSUPP: u32 = 10_079;
    pub const NOT_ONLY_OP: u32 = 10_081;
    pub const WRONG_TYPE: u32 = 10_083;
    pub const UNION_NOTSUPP: u32 = 10_090;
    pub const NOXATTR: u32 = 10_095;
    pub const XATTR2BIG: u32 = 10_096;
}

/// `ftype3` (RFC 1813, 2.5) and `nfs_ftype4` (RFC 8881, 5.8.1.2).
pub mod file_type {
    pub const REG: u32 = 1;
    pub const DIR: u32 = 2;
    pub const BLK: u32 = 3;
    pub const CHR: u32 = 4;
    pub const LNK: u32 = 5;
    pub const SOCK: u32 = 6;
    pub const FIFO: u32 = 7;
}

/// `createmode3` (RFC 1813, 3.3.8) and `createmode4` (RFC 8881, 18.16.1).
pub mod create_mode {
    pub const UNCHECKED: u32 = 0;
    pub const GUARDED: u32 = 1;
    pub const EXCLUSIVE: u32 = 2;
    pub const EXCLUSIVE4_1: u32 = 3;
}
