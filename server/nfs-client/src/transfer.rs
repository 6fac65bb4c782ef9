//! Whole files, with many requests in flight.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{Data, Error, File, Request, Result, Written};

/// An upload keeps up to this much in memory until it is committed, in case the server loses it.
const UNCOMMITTED_BYTES: usize = 64 << 20;
/// How often in a row the server may lose the same bytes.
const MAX_LOSSES: usize = 16;

impl File {
    /// Copies the file to `out`, and returns how many bytes that was. `progress` is told the number so far.
    pub async fn download(
        &self,
        mut out: impl AsyncWrite + Unpin,
        mut progress: impl FnMut(u64),
    ) -> Result<u64> {
        let step = self.step().await?;
        let mut done = 0;
        let mut next = 0;
        let mut asked = VecDeque::<(u32, Request<Data>)>::new();
        loop {
            // Past the size that it had, one at a time finds the end.
            while asked.is_empty()
                || asked.len() < self.client().options().depth && next < self.size()
            {
                asked.push_back((step, self.read(next, step)));
                next += u64::from(step);
            }
            let (count, request) = asked.pop_front().expect("one was just added");
            let Data { data, eof } = request.await?;
            let got = u32::try_from(data.len())
                .ok()
                .filter(|got| *got > 0 || eof)
                .ok_or(Error::Damaged)?;
            done += u64::from(got);
            if got < count && !eof {
                asked.push_front((count - got, self.read(done, count - got)));
            }
            out.write_all(&data).await?;
            progress(done);
            if eof {
                return Ok(out.flush().await.map(|()| done)?);
            }
        }
    }

    /// Writes all of `input` from the file's start, commits it, and returns how many bytes that was. `progress` is
    /// told the number so far.
    pub async fn upload(
        &self,
        mut input: impl AsyncRead + Unpin,
        mut progress: impl FnMut(u64),
    ) -> Result<u64> {
        let step = self.step().await? as usize;
        let mut offset = 0;
        let mut has_ended = false;
        while !has_ended {
            let mut batch = Vec::new();
            let mut writes = Writes::default();
            let start = offset;
            while !has_ended && batch.len() * step < UNCOMMITTED_BYTES {
                let mut chunk = BytesMut::with_capacity(step);
                while !has_ended && chunk.len() < step {
                    has_ended =
                        (&mut input).take((step - chunk.len()) as u64).read_buf(&mut chunk).await?
                            == 0;
                }
                let at = offset;
                let chunk = chunk.freeze();
                offset += chunk.len() as u64;
                writes.add(self, at, chunk.clone()).await?;
                progress(start + writes.done);
                batch.push((at, chunk));
            }
            self.make_durable(&batch, writes).await?;
            progress(offset);
        }
        Ok(offset)
    }

    async fn make_durable(&self, batch: &[(u64, Bytes)], mut writes: Writes) -> Result<()> {
        for _ in 0..MAX_LOSSES {
            writes.await_all_but(0, self).await?;
            let verifier = self.commit().await?;
            if std::mem::take(&mut writes).verifiers.iter().all(|of_write| *of_write == verifier) {
                return Ok(());
            }
            for (offset, chunk) in batch {
                writes.add(self, *offset, chunk.clone()).await?;
            }
        }
        Err(crate::Status::IO.into())
    }

    async fn step(&self) -> Result<u32> {
        Ok(self.client().session(&mut self.client().retries()).await?.max_io_bytes)
    }
}

#[derive(Default)]
struct Writes {
    in_flight: VecDeque<(u64, Bytes, Request<Written>)>,
    verifiers: Vec<u64>,
    done: u64,
}

impl Writes {
    async fn add(&mut self, file: &File, offset: u64, chunk: Bytes) -> Result<()> {
        self.await_all_but(file.client().options().depth - 1, file).await?;
        if !chunk.is_empty() {
            self.in_flight.push_back((offset, chunk.clone(), file.write(offset, chunk)));
        }
        Ok(())
    }

    async fn await_all_but(&mut self, left: usize, file: &File) -> Result<()> {
        while self.in_flight.len() > left
            && let Some((offset, chunk, request)) = self.in_flight.pop_front()
        {
            let Written { count: count @ 1.., verifier } = request.await? else {
                return Err(Error::Damaged);
            };
            self.verifiers.push(verifier);
            self.done += u64::from(count);
            let offset = offset + u64::from(count);
            let rest = chunk.slice(count as usize..);
            if !rest.is_empty() {
                self.in_flight.push_back((offset, rest.clone(), file.write(offset, rest)));
            }
        }
        Ok(())
    }
}
