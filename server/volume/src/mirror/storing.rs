//! Loads and stores a member's mirror record on its node.

use bytes::Bytes;
use nbd_proto::mirroring::{RECORD_ROOM_BYTES, get_record};
use nbd_proto::transmission::{Command, Errno, Request};

use super::record::Record;
use crate::member::Member;

/// Why a node gives no record.
#[derive(Debug, thiserror::Error)]
pub enum Unloaded {
    #[error("its node's release has no mirrors; upgrade it")]
    OldNode,
    #[error("its mirror record cannot be read: {0}")]
    Unreadable(Errno),
    #[error("{0}")]
    Damaged(String),
}

pub async fn load_record(member: &Member) -> Result<Option<Record>, Unloaded> {
    let load = Request::new(Command::LoadRecord, 0, RECORD_ROOM_BYTES);
    let room = member.call(load, Bytes::new()).await.map_err(|errno| match errno {
        Errno::INVAL => Unloaded::OldNode,
        errno => Unloaded::Unreadable(errno),
    })?;
    match get_record(&room).map_err(|error| Unloaded::Damaged(error.to_string()))? {
        [] => Ok(None),
        bytes => Record::decode(bytes).map(Some).map_err(Unloaded::Damaged),
    }
}

/// With `None`, the node forgets its record.
pub async fn store_record(member: &Member, record: Option<&Record>) -> Result<(), Errno> {
    let bytes = record.map(Record::encode).unwrap_or_default();
    let len = bytes.len().try_into().map_err(|_| Errno::INVAL)?;
    member.call(Request::new(Command::StoreRecord, 0, len), bytes.into()).await.map(drop)
}
