//! A client's connection, plain or over TLS.

use std::fs::Metadata;
use std::io;

use spiral_tp::{Connection, Piece, Sent, TlsConnection};

/// The methods that both kinds have. A trait keeps TLS's buffers out of a plain connection's task.
pub trait Link: Send {
    fn read(&mut self, buffer: &mut [u8]) -> impl Future<Output = io::Result<usize>> + Send;
    fn send_knowing(
        &mut self,
        pieces: &[Piece],
        metadata: Option<&Metadata>,
    ) -> impl Future<Output = io::Result<()>> + Send;
    fn sent(&self) -> Sent;
    fn retract(&mut self) -> bool;
    fn close(self) -> impl Future<Output = ()> + Send;
}

macro_rules! link {
    ($kind:ty) => {
        impl Link for $kind {
            fn read(&mut self, buffer: &mut [u8]) -> impl Future<Output = io::Result<usize>> {
                self.read(buffer)
            }

            fn send_knowing(
                &mut self,
                pieces: &[Piece],
                metadata: Option<&Metadata>,
            ) -> impl Future<Output = io::Result<()>> {
                self.send_knowing(pieces, metadata)
            }

            fn sent(&self) -> Sent {
                self.sent()
            }

            fn retract(&mut self) -> bool {
                self.retract()
            }

            fn close(self) -> impl Future<Output = ()> {
                self.close()
            }
        }
    };
}

link!(Connection);
link!(TlsConnection);
