//! NFSv3 (RFC 1813). Running a request may block.

mod acl;
mod attributes;
mod pseudo;
mod request;

use std::os::unix::fs::MetadataExt;

use spiral_nfs_proto::names::status::OK;

use self::attributes::WriteAttributes;
pub use self::request::{Procedure, Request};
use crate::fs::{Caller, Changed, Changes, Fs, Kind, MAX_NAME_BYTES, Node, Object, Reading, Tree};
use crate::lanes::Lane;
use crate::limits::{MAX_LINKS, MAX_LISTING_BYTES};
use crate::status::{Outcome, Status};
use crate::transport::Transport;
use crate::xdr::{WriteResults, Writer};

/// What a request comes to.
pub enum Results {
    Whole(Writer),
    /// Its bytes are taken in the way that suits the transport.
    Read(Box<Read>),
}

pub struct Read {
    reading: Reading,
    fsid: u64,
}

impl Read {
    /// Returns the results, or `None` if a node has sent the reply.
    pub async fn conclude(
        self: Box<Self>,
        transport: &Transport<'_>,
        lane: &Lane,
        xid: u32,
    ) -> Option<Writer> {
        let results = match transport {
            Transport::Tcp(connection, _) => {
                connection.snapshot(&self.reading).await.map(|snapshot| {
                    let mut results = self.head(snapshot.size());
                    results.snapshot(snapshot);
                    results
                })
            }
            Transport::Udp(port, ends) => {
                let head = self.head(self.reading.len as usize);
                if port.send_from_node(ends.local, ends.client, xid, head, &self.reading).await {
                    return None;
                }
                let copy = move || {
                    let bytes = self.reading.copy()?;
                    let mut results = self.head(bytes.len());
                    results.bytes(bytes);
                    Ok(results)
                };
                lane.threads.run(copy).await
            }
        };
        Some(results.unwrap_or_else(|status| failure(lane.excuse(status), 1)))
    }

    /// The results up to the opaque, if that has `got` bytes.
    fn head(&self, got: usize) -> Writer {
        let mut out = Writer::default();
        out.u32(OK)
            .bool(true)
            .fattr3(self.fsid, &self.reading.metadata)
            .count(got)
            .bool(self.reading.is_at_end(got));
        out
    }
}

impl Request {
    /// How large its results can get, if that is more than a few hundred bytes.
    pub fn bulk_bytes(&self, max_io_bytes: u32) -> u32 {
        match self.procedure {
            Procedure::Read { count, .. } => count.min(max_io_bytes),
            Procedure::ReadDir { count, .. } => count.min(max_io_bytes).min(MAX_LISTING_BYTES),
            Procedure::Acl(_) => acl::MAX_RESULT_BYTES,
            _ => 0,
        }
    }

    pub fn failure(&self, status: Status) -> Writer {
        failure(status, self.procedure.attributes_in_failure())
    }

    /// Does what [`Self::run`] would, if this is a READ of a file that is still open. It never blocks.
    pub fn resume_reading(&self, fs: &Fs, caller: &Caller, max_io_bytes: u32) -> Option<Box<Read>> {
        let Procedure::Read { offset, .. } = self.procedure else { return None };
        let object = fs.resume_reading(caller, &self.handle)?;
        let reading = object.read(offset, self.bulk_bytes(max_io_bytes)).ok()?;
        Some(Box::new(Read { reading, fsid: object.export().id }))
    }

    /// `max_io_bytes` is the most that the transport reads or writes at once.
    pub fn run(&self, fs: &Fs, caller: &Caller, max_io_bytes: u32) -> Outcome<Results> {
        let tree = Tree { fs, caller };
        let node = tree.resolve(&self.handle)?;
        let Node::Object(object) = &node else {
            return self.run_on_pseudo(tree, &node, max_io_bytes).map(Results::Whole);
        };
        // This version has no opens. Its clients learn in this way that a name leads to another file now.
        if object.is_removed() {
            return Err(Status::Stale);
        }
        let mut out = Writer::default();
        let fsid = object.export().id;
        out.u32(OK);
        match &self.procedure {
            Procedure::GetAttr => out.fattr3(fsid, &object.metadata),
            Procedure::SetAttr(changes, guard) => {
                let changed = object.set(changes, |before| {
                    let holds = guard.is_none_or(|ctime| {
                        ctime == attributes::time(before.ctime(), before.ctime_nsec())
                    });
                    if holds { Ok(()) } else { Err(Status::NotSync) }
                });
                out.wcc_data(fsid, &changed?)
            }
            Procedure::Lookup(name) => match tree.lookup(&node, name) {
                Ok(found) => out.bytes(found.handle()).node_attr(&found).post_op_attr(object),
                // With the directory's attributes, the client can remember that the name is not there.
                Err(status) => {
                    out = failure(object.export().excuse(status), 0);
                    out.post_op_attr(object)
                }
            },
            Procedure::Access(wanted) => out.post_op_attr(object).u32(object.access(*wanted)?),
            Procedure::ReadLink => out.post_op_attr(object).bytes(object.read_link()?),
            Procedure::Read { offset, .. } => {
                let reading = object.read(*offset, self.bulk_bytes(max_io_bytes))?;
                return Ok(Results::Read(Box::new(Read { reading, fsid })));
            }
            Procedure::Write { offset, stability, data } => {
                let (changed, verifier) = object.write(*offset, data, *stability)?;
                out.wcc_data(fsid, &changed).count(data.len()).u32(*stability as u32).u64(verifier)
            }
            Procedure::Create(name, how, changes) => {
                let mut created = match object.create(name, *how, changes) {
                    Err(Status::IsDir) => return Err(Status::Exist),
                    created => created?,
                };
                if created.object.kind() != Kind::Regular {
                    return Err(Status::Exist);
                }
                if let (false, size @ Some(_)) = (created.is_new, changes.size) {
                    created.object.metadata = created
                        .object
                        .set(&Changes { size, ..Changes::default() }, |_| Ok(()))?
                        .after;
                }
                made(&mut out, &created.object, &created.directory)
            }
            Procedure::Make(name, new, changes) => {
                let (new, changed) =
                    object.make(name, new.as_ref().ok_or(Status::BadType)?, changes)?;
                made(&mut out, &new, &changed)
            }
            Procedure::Remove { name, directory } => {
                out.wcc_data(fsid, &object.remove(name, *directory)?)
            }
            Procedure::Rename { name, to, new_name } => {
                let [from, to] = object.rename(name, tree.resolve(to)?.object()?, new_name)?;
                out.wcc_data(fsid, &from).wcc_data(fsid, &to)
            }
            Procedure::Link { directory, name } => {
                let changed = tree.resolve(directory)?.object()?.link(name, object)?;
                out.bool(true).fattr3(fsid, &object.stat()?).wcc_data(fsid, &changed)
            }
            Procedure::ReadDir { cookie, plus, .. } => {
                list(&mut out, tree, &node, *cookie, self.bulk_bytes(max_io_bytes) as usize, *plus)?
            }
            Procedure::FsStat => {
                let usage = object.usage()?;
                let bytes = [usage.f_blocks, usage.f_bfree, usage.f_bavail]
                    .map(|blocks| blocks.saturating_mul(usage.f_frsize));
                let numbers =
                    bytes.into_iter().chain([usage.f_files, usage.f_ffree, usage.f_favail]);
                numbers.fold(out.post_op_attr(object), Writer::u64).u32(0)
            }
            Procedure::FsInfo | Procedure::PathConf => {
                describe_file_system(out.post_op_attr(object), &self.procedure, max_io_bytes)
            }
            Procedure::Acl(procedure) => procedure.run(object, &mut out)?,
            Procedure::Commit => {
                let verifier = object.commit()?;
                out.bool(false).bool(true).fattr3(fsid, &object.stat()?).u64(verifier)
            }
        };
        Ok(Results::Whole(out))
    }
}

fn failure(status: Status, absent_attributes: usize) -> Writer {
    let mut out = Writer::default();
    (0..absent_attributes).fold(out.u32(status as u32), |out, _| out.bool(false));
    out
}

fn made<'a>(out: &'a mut Writer, new: &Object, directory: &Changed) -> &'a mut Writer {
    out.bool(true).bytes(new.handle()).post_op_attr(new).wcc_data(new.export().id, directory)
}

/// The results of `FSINFO` or `PATHCONF`, after the attributes.
fn describe_file_system<'a>(
    out: &'a mut Writer,
    procedure: &Procedure,
    max_io_bytes: u32,
) -> &'a mut Writer {
    /// Hard links, symbolic links, one `PATHCONF` for all files, and times that can be set.
    const PROPERTIES: u32 = 0x1B;
    if matches!(procedure, Procedure::FsInfo) {
        // The greatest and the preferred size, and a good multiple, for reading and for writing.
        let sizes = [[max_io_bytes, max_io_bytes, 4096]; 2].into_iter().flatten();
        sizes.fold(&mut *out, Writer::u32).u32(max_io_bytes.min(MAX_LISTING_BYTES));
        return out.u64(i64::MAX.cast_unsigned()).u32(0).u32(1).u32(PROPERTIES);
    }
    let refuses_long_names = true;
    let only_root_gives_away = true;
    let ignores_case = false;
    let keeps_case = true;
    out.u32(MAX_LINKS).count(MAX_NAME_BYTES);
    out.bool(refuses_long_names).bool(only_root_gives_away).bool(ignores_case).bool(keeps_case)
}

/// Adds the directory's attributes, and entries while `out` stays within `max_bytes`.
fn list<'a>(
    out: &'a mut Writer,
    tree: Tree<'_>,
    directory: &Node,
    cookie: u64,
    max_bytes: usize,
    plus: Option<u32>,
) -> Outcome<&'a mut Writer> {
    /// The end of the list, and `eof`.
    const TAIL_BYTES: usize = 8;
    // Cookies never go bad, so their verifier is always zero.
    let empty = out.node_attr(directory).u64(0).size();
    let mut name_bytes = 0;
    let at_end = tree.list(directory, cookie, |entry| {
        let mut item = Writer::default();
        item.bool(true).u64(entry.file_id).bytes(entry.name).u64(entry.cookie);
        name_bytes += item.size();
        match plus.map(|_| entry.node()) {
            Some(Ok(node)) => item.node_attr(&node).bool(true).bytes(node.handle()),
            Some(Err(_)) => item.bool(false).bool(false),
            None => &mut item,
        };
        let fits = out.size() + item.size() + TAIL_BYTES <= max_bytes
            && plus.is_none_or(|limit| name_bytes <= limit as usize || out.size() == empty);
        Ok(fits.then(|| out.append(item)).is_some())
    })?;
    if !at_end && out.size() == empty {
        Err(Status::TooSmall)
    } else {
        Ok(out.bool(false).bool(at_end))
    }
}
