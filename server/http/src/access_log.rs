//! The access log: the combined format, then the bytes sent third-party, why any others were not, S3's key and the duration.
//!
//! A thread of its own writes it. If that falls behind, lines are dropped and counted, and no request waits.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, SystemTime};

use spiral_http_core::request::Request;
use spiral_http_core::response::Status;
use spiral_http_core::secrets::redact;
use spiral_tp::{Reason, Sent};
use tracing::warn;

const MAX_QUEUED_LINES: usize = 16_384;
/// Each quoted field is cut to this.
const MAX_FIELD_BYTES: usize = 2048;

pub struct Entry<'a> {
    pub peer: IpAddr,
    /// `None` if it could not be parsed.
    pub request: Option<&'a Request>,
    pub status: Status,
    pub head_len: u64,
    pub sent: Sent,
    /// The id of the S3 key that has signed the request.
    pub key: Option<&'a str>,
    /// From the end of the request's head to that of the response.
    pub duration: Duration,
}

enum Message {
    Line(String),
    Reopen,
    /// The sender is dropped once all earlier lines are written.
    Finish(SyncSender<()>),
}

pub struct AccessLog {
    queue: SyncSender<Message>,
    dropped: AtomicU64,
}

impl AccessLog {
    /// Appends to `path`. `-` is standard output.
    pub fn open(path: &Path) -> io::Result<Self> {
        let out = open(path)?;
        let path = path.to_owned();
        let (queue, queued) = mpsc::sync_channel(MAX_QUEUED_LINES);
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || write_lines(&queued, out, &path))?;
        Ok(Self { queue, dropped: AtomicU64::new(0) })
    }

    pub fn write(&self, entry: &Entry<'_>) {
        if self.queue.try_send(Message::Line(line(entry))).is_err() {
            let dropped = self.dropped.fetch_add(1, Ordering::Relaxed) + 1;
            if dropped.is_power_of_two() {
                warn!("the access log cannot keep up; {dropped} lines are lost so far");
            }
        }
    }

    pub fn reopen(&self) {
        if self.queue.try_send(Message::Reopen).is_err() {
            warn!("the access log is too far behind to be opened anew");
        }
    }

    /// Waits a moment for the queued lines to be written.
    pub fn finish(&self) {
        let (done, written) = mpsc::sync_channel(0);
        drop(self.queue.try_send(Message::Finish(done)));
        let _: Result<(), _> = written.recv_timeout(Duration::from_secs(2));
    }
}

type Output = BufWriter<Box<dyn Write + Send>>;

fn open(path: &Path) -> io::Result<Output> {
    Ok(BufWriter::new(match path.to_str() {
        Some("-") => Box::new(io::stdout()),
        _ => Box::new(File::options().append(true).create(true).open(path)?),
    }))
}

fn write_lines(queued: &Receiver<Message>, mut out: Output, path: &Path) {
    let mut failing = false;
    while let Ok(first) = queued.recv() {
        let result =
            std::iter::once(first).chain(queued.try_iter()).try_for_each(|message| match message {
                Message::Line(line) => out.write_all(line.as_bytes()),
                Message::Reopen => {
                    open(path).and_then(|new| std::mem::replace(&mut out, new).flush())
                }
                Message::Finish(_done) => out.flush(),
            });
        let result = result.and_then(|()| out.flush());
        if let (false, Err(error)) = (std::mem::replace(&mut failing, result.is_err()), result) {
            warn!("cannot write the access log: {error}");
        }
    }
}

fn line(&Entry { peer, request, status, head_len, sent, key, duration }: &Entry<'_>) -> String {
    let quoted = |text: Option<&String>| {
        let bytes =
            text.map_or(&b"-"[..], |text| &text.as_bytes()[..text.len().min(MAX_FIELD_BYTES)]);
        format!("\"{}\"", bytes.escape_ascii())
    };
    // An HTTP date has fixed columns: `Sun, 06 Nov 1994 08:49:37 GMT`.
    let date = httpdate::fmt_http_date(SystemTime::now());
    let day = &date[5..7];
    let month = &date[8..11];
    let year = &date[12..16];
    let time = &date[17..25];
    let first_line = request.map(|request| {
        format!("{} {} HTTP/1.{}", request.method, redact(&request.target), request.minor_version)
    });
    format!(
        "{peer} - - [{day}/{month}/{year}:{time} +0000] {} {} {} {} {} {} {} {} {:.3}\n",
        quoted(first_line.as_ref()),
        status.0,
        sent.bytes.saturating_sub(head_len),
        quoted(request.and_then(|request| request.fields.referer.as_deref()).map(redact).as_ref()),
        quoted(request.and_then(|request| request.fields.user_agent.as_ref())),
        sent.third_party,
        sent.ordinary.map_or("-", Reason::name),
        quoted(key.map(str::to_owned).as_ref()),
        duration.as_secs_f64(),
    )
}
