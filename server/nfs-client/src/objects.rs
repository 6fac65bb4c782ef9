//! Pathless objects: sets of them, found by their tags.

use std::io;
use std::time::SystemTime;

use bytes::Bytes;
use spiral_nfs_proto::extension::{
    NOPATHOBJ, OBJPENDING, OBJSET, PUTOBJROOTFH, PUTSRCHATTR, SRCHATTRLIST,
};
use spiral_nfs_proto::search::OBJID;
use spiral_nfs_proto::xdr::Reader;

use crate::attributes::{self, Attributes, MODE};
use crate::compound::{Operations, Results, op};
use crate::{Client, Error, File, Kind, Query, Result, Status, Tags};

const ANONYMOUS: u128 = 0;

/// A set of objects, or the root that holds all sets.
#[derive(Clone)]
pub struct Set {
    client: Client,
    handle: Bytes,
}

/// An object, as of when it was found or made.
#[derive(Clone)]
#[non_exhaustive]
pub struct Object {
    /// Unique on its server, and never used again.
    pub id: u64,
    /// Its size in bytes.
    pub size: u64,
    /// When its bytes last changed.
    pub modified: SystemTime,
    /// Its search attributes, `objname` among them.
    pub tags: Tags,
    client: Client,
    handle: Bytes,
}

impl Client {
    /// The set with this name, wherever it is nested. The empty name is the root's.
    pub async fn set(&self, name: &str) -> Result<Set> {
        let mut operations = Operations::default();
        operations.add(PUTOBJROOTFH);
        if !name.is_empty() {
            operations.add(op::LOOKUP).bytes(name);
        }
        operations.add(op::GETFH);
        Ok(Set { client: self.clone(), handle: self.call(&operations).await?.handle()? })
    }
}

impl Set {
    /// Makes a set in this one. No other on the server may have its name.
    pub async fn create_set(&self, name: &str, mode: u32) -> Result<Self> {
        let mut operations = Operations::on(&self.handle);
        attributes::ask(operations.add_once(op::CREATE).u32(OBJSET).bytes(name), 1 << MODE)
            .bytes(mode.to_be_bytes());
        operations.add(op::GETFH);
        Ok(Self { client: self.client.clone(), handle: self.create(&operations).await?.handle()? })
    }

    /// The names of the sets in it. The root has all that the caller may read, however they nest.
    pub async fn sets(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.search(&Query::EVERYTHING, attributes::OF_ID, Kind::Directory, |set| {
            names.push(set.entry.name.to_string_lossy().into_owned());
            Ok(true)
        })
        .await?;
        Ok(names)
    }

    /// Makes an empty object that no search finds until it is [finished](Object::finish).
    pub async fn begin(&self, tags: &Tags, mode: u32) -> Result<Object> {
        tags.check()?;
        let mut operations = Operations::on(&self.handle);
        let values = [&mode.to_be_bytes(), &tags.encode()[..], &1u32.to_be_bytes()].concat();
        attributes::ask(
            operations.add_once(op::CREATE).u32(NOPATHOBJ).bytes(""),
            1 << MODE | 1 << SRCHATTRLIST | 1 << OBJPENDING,
        )
        .bytes(values);
        // The tags would make the reply too long to be kept.
        attributes::ask(operations.add(op::GETATTR), attributes::OF_ID | attributes::OF_ENTRY);
        let made = Attributes::decode(self.create(&operations).await?.of(op::GETATTR)?)?;
        Ok(self.object_of(Attributes { tags: tags.clone(), ..made }))
    }

    /// Calls `found` for each object that matches, by rising id, for as long as that returns true.
    pub async fn find(
        &self,
        query: &Query,
        mut found: impl FnMut(Object) -> io::Result<bool>,
    ) -> Result<()> {
        self.search(query, attributes::OF_OBJECT, Kind::File, |object| {
            found(self.object_of(object))
        })
        .await
    }

    /// The same with ids alone, which is quicker.
    pub async fn find_ids(
        &self,
        query: &Query,
        mut found: impl FnMut(u64) -> io::Result<bool>,
    ) -> Result<()> {
        self.search(query, attributes::OF_ID, Kind::File, |object| found(object.id)).await
    }

    /// The object with this id, if it is in this set and the caller may read it.
    pub async fn object(&self, id: u64) -> Result<Option<Object>> {
        let mut found = None;
        self.find(&Query::equal(OBJID, id.cast_signed()), |object| {
            Ok(found.replace(object).is_some())
        })
        .await?;
        Ok(found)
    }

    /// Removes the set, if it is empty.
    pub async fn remove(self) -> Result<()> {
        remove(&self.client, &self.handle).await
    }

    /// Returns the results after CREATE's.
    async fn create(&self, operations: &Operations) -> Result<Results> {
        let mut results = self.client.call(operations).await?;
        let created = results.of(op::CREATE)?;
        let _atomic = created.bool()?;
        let _change = created.u128()?;
        let _set = created.list(8, Reader::u32)?;
        Ok(results)
    }

    async fn search(
        &self,
        query: &Query,
        wanted: u128,
        kind: Kind,
        mut found: impl FnMut(Attributes) -> io::Result<bool>,
    ) -> Result<()> {
        let mut operations = Operations::on(&self.handle);
        operations.add(PUTSRCHATTR).raw(&query.encode());
        self.client
            .read_directory(&operations, wanted, |member| {
                Ok(member.entry.kind != kind || found(member)?)
            })
            .await
    }

    fn object_of(&self, Attributes { entry, handle, id, tags }: Attributes) -> Object {
        Object {
            id,
            size: entry.size,
            modified: entry.modified,
            tags,
            client: self.client.clone(),
            handle,
        }
    }
}

impl Object {
    /// Its bytes, to read or write. It need not be closed.
    pub fn file(&self) -> File {
        File::stateless(&self.client, self.handle.clone(), self.size)
    }

    /// Lets searches find it. Commit its bytes first.
    pub async fn finish(&self) -> Result<()> {
        let mut operations = Operations::on(&self.handle);
        attributes::ask(operations.add(op::SETATTR).u128(ANONYMOUS), 1 << OBJPENDING).bytes([0; 4]);
        self.client.call(&operations).await.map(drop)
    }

    /// Changes its tags. If another client changes them meanwhile, `change` is called again on those.
    pub async fn retag(&mut self, change: impl Fn(&mut Tags)) -> Result<()> {
        let retries = &mut self.client.retries();
        loop {
            let mut operations = Operations::on(&self.handle);
            let mut tags = self.tags.clone();
            change(&mut tags);
            tags.check()?;
            attributes::ask(operations.add(op::VERIFY), 1 << SRCHATTRLIST)
                .bytes(self.tags.encode());
            attributes::ask(operations.add_once(op::SETATTR).u128(ANONYMOUS), 1 << SRCHATTRLIST)
                .bytes(tags.encode());
            let is_done = match self.client.call(&operations).await {
                Err(error @ Error::Refused(Status::NOT_SAME)) => {
                    retries.pause(error).await.map(|()| false)
                }
                result => result.map(|_| true),
            }?;
            let mut operations = Operations::on(&self.handle);
            attributes::ask(operations.add(op::GETATTR), 1 << SRCHATTRLIST);
            self.tags =
                Attributes::decode(self.client.call(&operations).await?.of(op::GETATTR)?)?.tags;
            if is_done {
                return Ok(());
            }
        }
    }

    /// Removes it.
    pub async fn remove(self) -> Result<()> {
        remove(&self.client, &self.handle).await
    }
}

async fn remove(client: &Client, handle: &[u8]) -> Result<()> {
    let mut operations = Operations::on(handle);
    operations.add_once(op::REMOVE).bytes("");
    client.call(&operations).await.map(drop)
}
