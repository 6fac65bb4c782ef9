//! `spiral admin`: the read-only HTTP port. It is a process of its own, so that it needs no privilege, and
//! still answers when the redirector does not.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use spiral_config::{Config, HostArgs};
use spiral_daemon::StopSignals;
use spiral_sys::lock;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::info;

use crate::history::{self, History};
use crate::{Error, Overview, ask_redirector, metrics, page, printable};

const MAX_CONNECTIONS: usize = 64;
/// Browsers send the cookies of everything else on localhost too.
const MAX_HEAD_BYTES: usize = 32 << 10;
/// How long a whole exchange may take. A frozen redirector takes five seconds of it.
const TIMEOUT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";

/// A status, a content type and a body.
type Response = (StatusCode, &'static str, String);

struct Port {
    host: HostArgs,
    at_start: Config,
    is_loopback: bool,
    history: Mutex<History>,
}

/// Serves until SIGINT or SIGTERM.
pub fn run(host: HostArgs, listen: Option<SocketAddr>) -> Result<(), Error> {
    let at_start = host.load()?;
    let address = listen.unwrap_or(at_start.admin.listen);
    spiral_daemon::start();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        let listener =
            spiral_daemon::listen(address).map_err(|error| Error::Listen(address, error))?;
        info!("listening on http://{}", listener.local_addr()?);
        spiral_daemon::notify_ready();
        let is_loopback = address.ip().is_loopback();
        let port = Arc::new(Port { host, at_start, is_loopback, history: Mutex::default() });
        tokio::spawn(port.clone().keep_history());
        tokio::spawn(port.accept(listener));
        stop.next().await;
        Ok(())
    })
}

impl Port {
    async fn keep_history(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(history::INTERVAL);
        loop {
            ticks.tick().await;
            let status = timeout(history::INTERVAL / 2, ask_redirector(&self.at_start)).await;
            let nodes = status.ok().and_then(Result::ok).unwrap_or_default().nodes;
            lock(&self.history).add(&nodes);
        }
    }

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
                Err(error) => spiral_daemon::pause_after(error).await,
            }
        }
    }

    async fn serve(&self, stream: TcpStream) -> hyper::Result<()> {
        let service = service_fn(|request| async move {
            let (status, content_type, body) = self.respond(&request).await;
            hyper::Response::builder()
                .status(status)
                .header(header::CONTENT_TYPE, content_type)
                .header(header::ALLOW, "GET, HEAD")
                .header(header::CACHE_CONTROL, "no-store")
                .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
                .header(header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY)
                .body(body)
        });
        http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .title_case_headers(true)
            .max_buf_size(4 * MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service)
            .await
    }

    async fn respond(&self, request: &Request<Incoming>) -> Response {
        let refuse = |status, why: &str| (status, TEXT, format!("{why}\n"));
        let fields = request.headers();
        let field_bytes = fields.iter().map(|(name, value)| name.as_str().len() + value.len());
        if field_bytes.sum::<usize>() > MAX_HEAD_BYTES {
            return refuse(StatusCode::BAD_REQUEST, "The request's head is over 32 KiB.");
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return refuse(StatusCode::METHOD_NOT_ALLOWED, "This port is read-only.");
        }
        // Otherwise any web page could read this port, by pointing a name of its own at the loopback address.
        let mut hosts = fields.get_all(header::HOST).iter();
        if self.is_loopback && !hosts.all(|host| host.to_str().is_ok_and(names_this_host)) {
            return refuse(
                StatusCode::FORBIDDEN,
                "On a loopback address, this port answers only as localhost or by that address.",
            );
        }
        let path = request.uri().path();
        if !["/", "/metrics", "/health", "/status"].contains(&path) {
            return refuse(
                StatusCode::NOT_FOUND,
                "This port has /, /metrics, /health and /status.",
            );
        }
        // Read anew, so that a volume that was added counts.
        let loaded = self.host.load();
        let config = loaded.as_ref().unwrap_or(&self.at_start);
        let mut overview = Overview::of(config).await;
        if let Err(mistake) = &loaded {
            let warning = format!("no daemon could start again: {mistake}");
            overview.status.warnings.push(printable(&warning));
        }
        let status = &overview.status;
        let warnings: String =
            status.warnings.iter().map(|warning| format!("warning: {warning}\n")).collect();
        match path {
            "/" => (
                StatusCode::OK,
                "text/html; charset=utf-8",
                page::render(&overview, &lock(&self.history)),
            ),
            "/metrics" => (
                StatusCode::OK,
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::render(&overview),
            ),
            "/status" if overview.redirector_error.is_none() => {
                (StatusCode::OK, "application/json", status.to_json() + "\n")
            }
            "/health" if status.problems.is_empty() => {
                (StatusCode::OK, TEXT, format!("ok\n{warnings}"))
            }
            _ => (
                StatusCode::SERVICE_UNAVAILABLE,
                TEXT,
                format!("{}\n{warnings}", status.problems.join("\n")),
            ),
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
