//! `spiral admin`: the read-only HTTP port. It is a process of its own, so that it needs no privilege, and
//! still answers when the redirector does not.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use spiral_host::daemon::{self, StopSignals};
use spiral_host::{Config, HostArgs};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::info;

use crate::{Error, Status, health, metrics, page};

const MAX_CONNECTIONS: usize = 64;
/// Browsers send the cookies of everything else on localhost too.
const MAX_HEAD_BYTES: u64 = 32 << 10;
/// For a whole exchange. A frozen redirector takes five seconds of it.
const TIMEOUT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";

/// A status line, a content type and a body.
type Response = (&'static str, &'static str, String);

struct Port {
    host: HostArgs,
    at_start: Config,
    is_loopback: bool,
}

/// Serves until SIGINT or SIGTERM.
pub fn run(host: HostArgs, listen: Option<SocketAddr>) -> Result<(), Error> {
    let at_start = host.load()?;
    let address = listen.unwrap_or(at_start.admin.listen);
    daemon::start();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        let listener = daemon::listen(address).map_err(|error| Error::Listen(address, error))?;
        info!("listening on http://{}", listener.local_addr()?);
        daemon::notify_ready();
        tokio::spawn(
            Arc::new(Port { host, at_start, is_loopback: address.ip().is_loopback() })
                .accept(listener),
        );
        stop.next().await;
        Ok(())
    })
}

impl Port {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        loop {
            match listener
                .accept()
                .await
                .map(|(stream, _)| (stream, slots.clone().try_acquire_owned()))
            {
                Ok((stream, Ok(slot))) => {
                    let port = self.clone();
                    tokio::spawn(async move {
                        drop((timeout(TIMEOUT, port.serve(stream)).await, slot))
                    });
                }
                Ok(_) => {}
                Err(error) => daemon::pause_after(error).await,
            }
        }
    }

    async fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        let (mut head, mut reader) = (Vec::new(), (&mut stream).take(MAX_HEAD_BYTES));
        loop {
            let searched = head.len().saturating_sub(2);
            if reader.read_buf(&mut head).await? == 0
                || [&b"\n\r\n"[..], b"\n\n"]
                    .iter()
                    .any(|end| head[searched..].windows(end.len()).any(|part| part == *end))
            {
                break;
            }
        }
        let (status, content_type, body) = self.respond(&head).await;
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
             Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\
             Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'\r\n\r\n{}",
            body.len(),
            if head.starts_with(b"HEAD ") { "" } else { &body }
        );
        stream.write_all(response.as_bytes()).await?;
        // Closing over unread input would reset the connection, and lose the response.
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(MAX_HEAD_BYTES), &mut tokio::io::sink()).await.map(drop)
    }

    async fn respond(&self, head: &[u8]) -> Response {
        let refuse = |status, why: &str| (status, TEXT, format!("{why}\n"));
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut fields);
        if !request.parse(head).is_ok_and(|parsed| parsed.is_complete()) {
            return refuse(
                "400 Bad Request",
                "The request is not HTTP, or its head is over 32 KiB.",
            );
        }
        if !matches!(request.method, Some("GET" | "HEAD")) {
            return refuse("405 Method Not Allowed", "This port is read-only.");
        }
        // Otherwise any web page could read this port, by pointing a name of its own at the loopback address.
        let mut hosts =
            request.headers.iter().filter(|field| field.name.eq_ignore_ascii_case("host"));
        if self.is_loopback
            && hosts.any(|host| !names_this_host(&String::from_utf8_lossy(host.value)))
        {
            return refuse(
                "403 Forbidden",
                "On a loopback address, this port answers only as localhost or by that address.",
            );
        }
        let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
        if !["/", "/metrics", "/health", "/status"].contains(&path) {
            return refuse("404 Not Found", "This port has /, /metrics, /health and /status.");
        }
        // Read anew, so that a volume that was added counts.
        let loaded = self.host.load();
        let config = loaded.as_ref().unwrap_or(&self.at_start);
        let status = crate::fetch_status(config).await;
        let problems = health::problems(config, &status);
        match (path, status) {
            ("/", status) => (
                "200 OK",
                "text/html; charset=utf-8",
                page::render(config, status.as_ref().ok(), &problems),
            ),
            ("/metrics", status) => (
                "200 OK",
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::render(status.as_ref().ok(), problems.is_empty()),
            ),
            ("/status", Ok(status)) => ("200 OK", "application/json", status.to_json() + "\n"),
            _ if problems.is_empty() => ("200 OK", TEXT, "ok\n".into()),
            _ => refuse("503 Service Unavailable", &problems.join("\n")),
        }
    }
}

fn names_this_host(field: &str) -> bool {
    let name = match field.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => field.split(':').next(),
    };
    name.is_some_and(|name| {
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}
