//! A volume: spreads each request over the members that hold its bytes.

use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::layout::Layout;
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_offsets::VolumeOffset;

use crate::Backing;
use crate::gather::{Gatherer, Taken};
use crate::member::Member;
use crate::queue::Ticket;

pub struct Volume {
    pub members: Vec<Arc<Member>>,
    pub layout: Layout,
    pub size: u64,
}

/// One member's part of a request, on its way.
enum Part<'a> {
    Sent(Ticket),
    Gathered(&'a Gatherer, u64),
}

impl Backing for Volume {
    fn size(&self) -> u64 {
        self.size
    }

    async fn execute(&self, request: Request, mut data: Bytes) -> Result<Bytes, Errno> {
        request.validate(self.size)?;
        let mut tickets = Vec::new();
        if request.command == Command::Flush {
            for member in self
                .members
                .iter()
                .filter(|member| member.gatherer.get().is_some() || member.has_unflushed_writes())
            {
                tickets.push(Part::begin(member, request, Bytes::new()).await);
            }
        } else {
            for chunk in self.layout.chunks(VolumeOffset(request.offset), request.len) {
                let part = Request { offset: chunk.offset, len: chunk.len, ..request };
                tickets.push(
                    Part::begin(
                        &self.members[chunk.member],
                        part,
                        data.split_to(part.payload_len()),
                    )
                    .await,
                );
            }
        }
        // Even after an error every part is awaited, so that none lands after a later write.
        let mut results = Vec::new();
        for ticket in tickets {
            results.push(async { ticket?.wait().await }.await);
        }
        let mut parts = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }
}

impl<'a> Part<'a> {
    async fn begin(member: &'a Member, request: Request, mut data: Bytes) -> Result<Self, Errno> {
        if let Some(gatherer) = member.gatherer.get() {
            match gatherer.take(request, data).await? {
                Taken::Until(batch) => return Ok(Self::Gathered(gatherer, batch)),
                Taken::Not(returned) => data = returned,
            }
        }
        member.submit(request, data).await.map(Self::Sent)
    }

    async fn wait(self) -> Result<Bytes, Errno> {
        match self {
            Self::Sent(ticket) => ticket.wait().await,
            Self::Gathered(gatherer, batch) => gatherer.wait(batch).await.map(|()| Bytes::new()),
        }
    }
}
