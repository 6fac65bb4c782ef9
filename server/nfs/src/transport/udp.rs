//! RPC over UDP. Each call runs in a task of its own.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use spiral_daemon::Shutdown;
use spiral_nfs_proto::rpc::{self, Message};
use tokio::sync::Semaphore;
use tracing::debug;

use super::call::{Ends, Programs, Transport};
use super::datagram_socket::DatagramSocket;
use super::memory::Shares;
use super::port::Port;

/// Past this many, calls wait in the socket's buffer.
const MAX_CALLS: usize = 1024;

pub async fn serve(
    server: Arc<impl Programs>,
    socket: DatagramSocket,
    is_portmapper: bool,
    shutdown: Shutdown,
) {
    let port = Arc::new(Port {
        socket,
        client: server.client().cloned(),
        threshold: server.config().udp_threshold.0,
        resends: Mutex::default(),
        memory: server.memory().clone(),
        shares: Shares::default(),
    });
    let calls = Arc::new(Semaphore::new(MAX_CALLS));
    let mut buffer = vec![0; 1 << 16];
    loop {
        let held = (calls.clone().acquire_owned().await, shutdown.clone());
        let received = tokio::select! {
            biased;
            () = shutdown.requested() => return,
            received = port.socket.receive(&mut buffer) => received,
        };
        let (len, way) = match received {
            Ok(received) => received,
            Err(error) => {
                debug!("cannot receive a datagram: {error}");
                continue;
            }
        };
        let server = server.clone();
        let port = port.clone();
        let message = Message::decode(Bytes::copy_from_slice(&buffer[..len]));
        tokio::spawn(async move {
            let ends = Ends::new(way.client, way.local, is_portmapper);
            // Even a refusal could be aimed at somebody by forging the address.
            if !server.knows(ends.client.ip()).await {
                return;
            }
            let (xid, results) = match message {
                Message::Call(call) => {
                    (call.xid, server.answer(ends, &mut Transport::Udp(&port, ends), call).await)
                }
                Message::Refused(xid, why) => (xid, Err(why)),
                Message::Reply(..) | Message::Noise => return,
            };
            if let Some(results) = results.transpose()
                && let Err(error) =
                    port.socket.send(&rpc::reply(xid, results).into_bytes(), way).await
            {
                debug!("{}: {error}", ends.client);
            }
            drop(held);
        });
    }
}
