//! Copies and clones between two files, with no byte sent to the client.

use std::fs::File;

use rustix::fs::OFlags;

use super::Object;
use crate::status::Outcome;

/// One call copies no more, so that it ends before its client gives up. The client asks again for the rest.
const MAX_COPY_BYTES: usize = 64 << 20;

/// A range of one file, and where it goes in another.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub from: u64,
    pub to: u64,
    /// 0 stands for all up to the source's end.
    pub len: u64,
}

impl Object {
    /// Copies the start of a span durably, and returns its length and the write verifier. Where the file system can, the two
    /// files then share those blocks.
    pub fn copy_from(
        &self,
        source: &Self,
        Span { mut from, mut to, len }: Span,
    ) -> Outcome<(u64, u64)> {
        let most = usize::try_from(len)
            .ok()
            .filter(|len| *len > 0)
            .map_or(MAX_COPY_BYTES, |len| len.min(MAX_COPY_BYTES));
        let verifier = self.verifier();
        let copy = |source: &File, file: &File| {
            Ok(rustix::fs::copy_file_range(source, Some(&mut from), file, Some(&mut to), most)?)
        };
        Ok((self.fill_from(source, copy)? as u64, verifier))
    }

    /// Has the two files share a span's blocks, or fails if the file system cannot.
    pub fn clone_from_file(&self, source: &Self, Span { from, to, len }: Span) -> Outcome<()> {
        self.fill_from(source, |source, file| {
            Ok(spiral_sys::file::clone_range(source, from, file, to, len)?)
        })
    }

    fn fill_from<T>(
        &self,
        source: &Self,
        fill: impl FnOnce(&File, &File) -> Outcome<T>,
    ) -> Outcome<T> {
        source.check_open(true, false, true)?;
        let source = source.reopen(OFlags::RDONLY)?;
        let file = self.open_for_writing()?;
        let (filled, _) = self.change(|_| self.as_caller(|| fill(&source, &file)))?;
        self.watch(file.sync_all()).map(|()| filled)
    }
}
