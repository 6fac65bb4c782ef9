//! One connection: reads requests and answers them in order.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use spiral_daemon::Shutdown;
use spiral_daemon::logging::RateLimit;
use spiral_daemon::trace;
use spiral_http_core::files::{AWAY, UNREADABLE};
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::secrets::redact;
use spiral_http_core::shared_files;
use spiral_run_dir::traffic::{Outcome, Protocol, Usage};
use spiral_tp::{Connection, Piece, TlsAcceptor};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tracing::{debug, warn};

use crate::access_log::Entry;
use crate::clients::Seat;
use crate::content::Content;
use crate::fronts::{Visitor, refuse, respond};
use crate::link::Link;
use crate::server::Server;

const READ_BYTES: usize = 2048;
/// When the server stops, how long it waits for a request that may be on its way.
const LAST_CALL: Duration = Duration::from_millis(500);
/// When it retires, how long it waits for a connection's first request. No client would repeat that one by itself.
const FIRST_CALL: Duration = Duration::from_secs(10);
const TOO_FAST: Failure =
    (Status::TOO_MANY_REQUESTS, "Your address asks faster than this server allows.");

/// The handshake has as long as a request's head.
pub async fn serve_tls(
    server: &Server,
    acceptor: &TlsAcceptor,
    stream: TcpStream,
    visitor: Visitor,
    seat: &Seat,
    shutdown: &Shutdown,
) {
    let peer = visitor.peer;
    let deadline = Instant::now() + server.config.idle_timeout.0;
    let mut first = [0];
    let peeked = tokio::select! {
        peeked = timeout_at(deadline, stream.peek(&mut first)) => peeked,
        () = first_call(server, shutdown) => return,
    };
    let Ok(Ok(1)) = peeked else { return };
    let connection = server.connection(stream, visitor.is_s3);
    // A method begins with a letter, and no TLS record does.
    if first[0].is_ascii_alphabetic() {
        return refuse_plain(connection).await;
    }
    match timeout_at(deadline, acceptor.accept(connection)).await.map_err(io::Error::from).flatten()
    {
        Ok(connection) => serve(server, connection, visitor, seat, shutdown).await,
        Err(error) => debug!("{peer}: no TLS handshake: {error}"),
    }
}

async fn refuse_plain(mut connection: Connection) {
    let response = Response::from((Status::BAD_REQUEST, "This port is for HTTPS: use https://."));
    let pieces =
        [vec![Piece::Literal(response.head(Some("close")).into())], response.body].concat();
    drop(connection.send(&pieces).await);
    connection.close().await;
}

pub async fn serve(
    server: &Server,
    mut connection: impl Link,
    visitor: Visitor,
    seat: &Seat,
    shutdown: &Shutdown,
) {
    let peer = visitor.peer;
    let client = SocketAddr::new(peer, visitor.peer_port);
    let mut input = Vec::new();
    let mut is_first = true;
    let mut too_late_for_first = pin!(first_call(server, shutdown));
    let mut too_late = pin!(last_call(shutdown));
    while let Some(head) = tokio::select! {
        biased;
        head = read_head(server, &mut connection, &mut input) => head,
        () = &mut too_late_for_first, if is_first => None,
        () = &mut too_late, if !is_first => None,
    } {
        is_first = false;
        let arrived = Instant::now();
        let exports = server.exports();
        let mut received_bytes = 0;
        let (request, mut response, may_be_followed) = match head {
            Ok(request) => {
                let mut content = Content::new(
                    &request,
                    &mut connection,
                    &mut input,
                    server.config.idle_timeout.0,
                );
                let response = match seat.may_ask(&exports.limits, std::time::Instant::now) {
                    true => respond(&exports, visitor, &request, &mut content).await,
                    false => refuse(&exports, visitor, &request, TOO_FAST),
                };
                received_bytes = content.received_bytes;
                let may_be_followed = request.keep_alive && content.is_read();
                (Some(request), response, may_be_followed)
            }
            Err(failure) => (None, failure.into(), false),
        };
        let latency = arrived.elapsed();
        let request = request.as_ref();
        let keep_alive = may_be_followed && !shutdown.is_requested();
        let persistence = match request {
            _ if !keep_alive => Some("close"),
            Some(Request { minor_version: 0, .. }) => Some("keep-alive"),
            _ => None,
        };
        let _sending = seat.start_sending(&exports.limits);
        // A download may take hours, and must not keep old exports in use.
        drop(exports);
        let shown = || redact(request.map_or("", |request| &request.target));
        let home = response.home.clone();
        let account = response.account.take();
        let mut status = response.status;
        let method = request.map_or("", |request| &request.method);
        trace!(client, "{} {:?}: {}", method.escape_debug(), shown(), status.0);
        let (mut head_len, mut result) =
            send(&mut connection, request, response, persistence).await;
        if let Err(error) = &result
            && let Some(asked) = request
            && !is_hang_up(error)
            && connection.retract()
        {
            static LOG: RateLimit = RateLimit::new();
            LOG.run(|| warn!("{peer}: cannot read {:?}: {error}", shown()));
            let failure = if home.is_some_and(|home| home.is_away()) { AWAY } else { UNREADABLE };
            status = failure.0;
            let response = refuse(&server.exports(), visitor, asked, failure);
            (head_len, result) = send(&mut connection, request, response, persistence).await;
        }
        trace!(client, "the response has ended: {result:?}");
        protocol(visitor).count(outcome(status, &result), latency);
        if let Some(log) = &server.access_log {
            let key =
                account.as_ref().map(|account| account.key.as_str()).filter(|key| !key.is_empty());
            log.write(&Entry {
                peer,
                request,
                status,
                head_len,
                sent: connection.sent(),
                key,
                duration: arrived.elapsed(),
            });
        }
        if let Some(account) = account {
            let sent_bytes = connection.sent().bytes.saturating_sub(head_len);
            Usage { account, requests: 1, received_bytes, sent_bytes }.count();
        }
        match result {
            Ok(()) if keep_alive => continue,
            Ok(()) => {}
            Err(error) if is_hang_up(&error) => debug!("{peer}: {error}"),
            Err(error) => warn!("{peer}: {:?} was cut short: {error}", shown()),
        }
        break;
    }
    connection.close().await;
}

/// Returns the length of the head too.
async fn send(
    connection: &mut impl Link,
    request: Option<&Request>,
    response: Response,
    persistence: Option<&str>,
) -> (u64, io::Result<()>) {
    let head = response.head(persistence);
    let head_len = head.len() as u64;
    let mut pieces = vec![Piece::Literal(head.into())];
    if request.is_none_or(|request| request.method != "HEAD") {
        pieces.extend(response.body);
    }
    let result = connection.send_knowing(&pieces, response.metadata.as_ref()).await;
    // A file that took no time to send has had none to be deleted.
    if connection.sent().bytes >= shared_files::MIN_BYTES {
        for piece in pieces {
            if let Piece::File { file, .. } = piece {
                spiral_sys::budget::close(file);
            }
        }
    }
    (head_len, result)
}

fn protocol(visitor: Visitor) -> Protocol {
    match visitor {
        Visitor { is_s3: true, .. } => Protocol::S3,
        Visitor { has_tls: true, .. } => Protocol::Https,
        _ => Protocol::Http,
    }
}

/// A client that goes away, or stops reading, is no failure of the server's.
fn outcome(status: Status, sent: &io::Result<()>) -> Outcome {
    match (status.0, sent) {
        (_, Err(error)) if !is_hang_up(error) && error.kind() != io::ErrorKind::TimedOut => {
            Outcome::Failed
        }
        (500.., _) => Outcome::Failed,
        (400.., _) => Outcome::Refused,
        _ => Outcome::Served,
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe)
}

async fn first_call(server: &Server, shutdown: &Shutdown) {
    shutdown.requested().await;
    tokio::time::sleep(if server.is_retired() { FIRST_CALL } else { LAST_CALL }).await;
}

async fn last_call(shutdown: &Shutdown) {
    shutdown.requested().await;
    tokio::time::sleep(LAST_CALL).await;
}

/// Takes the next request's head off `input`, reading as needed. `None` if the connection is over.
async fn read_head(
    server: &Server,
    connection: &mut impl Link,
    input: &mut Vec<u8>,
) -> Option<Result<Request, Failure>> {
    let limit = usize::try_from(server.config.max_header.0).unwrap_or(usize::MAX);
    // One deadline for the whole head, so that a trickle cannot hold the connection.
    let deadline = Instant::now() + server.config.idle_timeout.0;
    let mut searched: usize = 0;
    loop {
        let head = &input[..input.len().min(limit)];
        // Parsing again only when a blank line arrives keeps the cost linear.
        let fresh = &head[searched.saturating_sub(2)..];
        if searched == 0
            || fresh.windows(2).any(|end| end == b"\n\n")
            || fresh.windows(3).any(|end| end == b"\n\r\n")
        {
            match Request::parse(head) {
                Ok(None) => {}
                Ok(Some((request, len))) => {
                    input.drain(..len);
                    return Some(Ok(request));
                }
                Err(failure) => return Some(Err(failure)),
            }
        }
        searched = head.len();
        if searched == limit {
            let status = if head.trim_ascii_start().contains(&b'\n') {
                Status::HEADERS_TOO_LARGE
            } else {
                Status::URI_TOO_LONG
            };
            return Some(Err((status, "The request's head is over this server's limit.")));
        }
        input.resize(searched + READ_BYTES, 0);
        let read = timeout_at(deadline, connection.read(&mut input[searched..])).await;
        match read {
            Ok(Ok(len @ 1..)) => input.truncate(searched + len),
            Err(_) if !input[..searched].trim_ascii().is_empty() => {
                return Some(Err((Status::REQUEST_TIMEOUT, "The request did not arrive in time.")));
            }
            _ => return None,
        }
    }
}
