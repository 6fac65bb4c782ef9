//! A volume: spreads each request over the members that hold its bytes.

use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::layout::Layout;
use nbd_proto::transmission::{Command, Errno, Request};

use crate::Backing;
use crate::member::Member;

pub struct Volume {
    pub members: Vec<Arc<Member>>,
    pub layout: Layout,
    pub size: u64,
}

impl Backing for Volume {
    fn size(&self) -> u64 {
        self.size
    }

    async fn execute(&self, request: Request, mut data: Bytes) -> Result<Bytes, Errno> {
        request.validate(self.size)?;
        let mut tickets = Vec::new();
        if request.command == Command::Flush {
            for member in self.members.iter().filter(|member| member.has_unflushed_writes()) {
                tickets.push(member.submit(request, Bytes::new()).await);
            }
        } else {
            for chunk in self.layout.chunks(request.offset, request.len) {
                let part = Request { offset: chunk.offset, len: chunk.len, ..request };
                tickets.push(
                    self.members[chunk.member]
                        .submit(part, data.split_to(part.payload_len()))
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
