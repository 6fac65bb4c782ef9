//! One connection to one redirector. Holds and grants are good only while it lasts.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::control::{self, MAX_IN_FLIGHT, MAX_IN_FLIGHT_WIDE, Reply, Request, Span};
use nbd_proto::reason::Reason;
use spiral_sys::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce};

use crate::Counts;
use crate::budget::Budget;

/// A redirector that has not answered for this long, though it is pinged, counts as dead.
pub const SILENCE: Duration = Duration::from_secs(5);

/// A connected control socket. A send that fails with `BrokenPipe` ends the session.
pub trait Link {
    /// Sends a message, once there is room for it.
    async fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()>;
    /// Sends a message now. It may fail for want of room.
    fn try_send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()>;
    /// Sends a message now or, if there is no room, later.
    fn post(&self, message: Vec<u8>);
    /// Returns the next message's length, or 0 at the end. It fails after [`SILENCE`].
    async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize>;
    /// Wakes whoever waits for the link, and tells a stalled redirector to cancel the session's requests.
    fn shut_down(&self);
}

/// What an application asks for as its session opens.
#[derive(Clone, Copy, Default)]
pub struct Greeting<'a> {
    /// The ports that it listens on.
    pub ports: &'a [u16],
    /// Whether the redirector is to close a request's descriptors before it replies.
    pub closes_first: bool,
    /// Whether any of its connections may be lent.
    pub lends: bool,
}

/// What goes with a request that pins. This crate only passes the descriptors on.
#[derive(Clone, Copy)]
pub struct Descriptors<'a> {
    pub socket: BorrowedFd<'a>,
    pub file: BorrowedFd<'a>,
    /// The number of the device that the file lies on.
    pub device: u64,
}

/// It is set to the reply, or to `None` if none will come.
pub(crate) type Answer = Arc<SetOnce<Option<Reply>>>;

pub struct Session<L> {
    link: L,
    pub version: u16,
    /// The length from which the redirector wants a range to go third-party.
    pub threshold: u64,
    is_zero_copy: AtomicBool,
    /// It is `None` if this application or its redirector never lends.
    loan_threshold: Option<AtomicU64>,
    pub budget: Arc<Budget>,
    next_id: AtomicU64,
    /// The requests that await their replies, by id. It is `None` once the session has ended.
    pending: Mutex<Option<HashMap<u64, Pending>>>,
    /// Each request that pins takes one of these, and one of its volume's.
    slots: Arc<Semaphore>,
    /// They are kept by device, so that the requests which wait for one volume leave room for the others'.
    volume_slots: Mutex<HashMap<u64, Arc<Semaphore>>>,
    ended: SetOnce<()>,
}

struct Pending {
    answer: Answer,
    _slots: Option<[OwnedSemaphorePermit; 2]>,
}

/// Takes back a request whose sending failed or was cancelled.
struct Unsent<'a, L>(&'a Session<L>, u64);

impl<L: Link> Session<L> {
    /// Agrees on the newest version that both sides speak.
    pub async fn open(link: L, greeting: Greeting<'_>) -> io::Result<Self> {
        let mut version = control::VERSION;
        let threshold = loop {
            match exchange(&link, Request::Hello { version }, &mut [0; 256]).await? {
                Reply::Hello { threshold, .. } => break threshold,
                Reply::Refused(_) if version > 1 => version -= 1,
                _ => return Err(io::Error::other("the redirector did not answer the greeting")),
            }
        };
        let mut slots =
            if version >= control::WIDE_VERSION { MAX_IN_FLIGHT_WIDE } else { MAX_IN_FLIGHT };
        // Every request with a descriptor then counts as in flight, and at its limit the redirector reads no ping.
        if greeting.closes_first {
            slots -= slots / 4;
        }
        let mut session = Self {
            link,
            version,
            threshold,
            is_zero_copy: AtomicBool::new(false),
            loan_threshold: None,
            budget: Arc::default(),
            next_id: AtomicU64::new(1),
            pending: Mutex::new(Some(HashMap::new())),
            slots: Arc::new(Semaphore::new(slots)),
            volume_slots: Mutex::default(),
            ended: SetOnce::new(),
        };
        for &port in greeting.ports {
            session.exchange(Request::Register { port }).await?;
        }
        if greeting.closes_first {
            session.exchange(Request::CloseFirst).await?;
        }
        if greeting.lends
            && version >= control::LOAN_VERSION
            && let Reply::LoanAdvice { threshold } = session.exchange(Request::LoanAdvice).await?
        {
            session.loan_threshold = Some(threshold.into());
        }
        Ok(session)
    }

    /// Sends one request and returns its reply. It is for use before [`Self::listen`].
    pub async fn exchange(&self, request: Request) -> io::Result<Reply> {
        match exchange(&self.link, request, &mut vec![0; control::MAX_REPLY_BYTES]).await? {
            Reply::Refused(why) => Err(io::Error::other(why)),
            reply => Ok(reply),
        }
    }

    /// Hands out replies until the redirector dies or falls silent. It then ends the session, and returns the cause.
    pub async fn listen(&self) -> io::Error {
        let mut buffer = vec![0; control::MAX_REPLY_BYTES];
        loop {
            match next_reply(&self.link, &mut buffer).await {
                Ok((_, Reply::Advice { is_zero_copy, budget_bytes })) => {
                    self.budget.set_limit(budget_bytes);
                    self.is_zero_copy.store(is_zero_copy, Relaxed)
                }
                Ok((_, Reply::LoanAdvice { threshold })) => {
                    if let Some(known) = &self.loan_threshold {
                        known.store(threshold, Relaxed);
                    }
                }
                Ok((id, reply)) => {
                    if let Some(pending) = self.take_pending(id) {
                        drop(pending.answer.set(Some(reply)));
                    }
                }
                Err(error) => {
                    self.end();
                    return error;
                }
            }
        }
    }

    /// Reports the counts, and pings. It must be called several times within [`SILENCE`].
    pub fn keep_alive(&self, counts: &Counts) {
        self.report(counts);
        let gives_advice = self.version >= control::ADVICE_VERSION;
        self.post(if gives_advice { &Request::Advice } else { &Request::Ping });
        if self.loan_threshold.is_some() {
            self.post(&Request::LoanAdvice);
        }
    }

    /// The length from which a range is worth offering for a loan, as of the latest [ping](Self::keep_alive).
    pub(crate) fn loan_threshold(&self) -> u64 {
        self.loan_threshold.as_ref().map_or(u64::MAX, |threshold| threshold.load(Relaxed))
    }

    /// Whether the capture leaves zero-copy placeholders uncopied, as of the latest [ping](Self::keep_alive).
    pub fn is_zero_copy(&self) -> bool {
        self.is_zero_copy.load(Relaxed)
    }

    /// Tells the redirector of what has gone the ordinary way since the last report.
    pub fn report(&self, counts: &Counts) {
        counts.take().for_each(|request| self.post(&request));
    }

    /// Whether a range of `len` bytes is to be asked for, with requests that came with `version`. Without a
    /// `threshold`, the redirector's counts.
    pub fn admit(&self, len: u64, threshold: Option<u64>, version: u16) -> Result<(), Reason> {
        if self.has_ended() {
            Err(Reason::NoRedirector)
        } else if len < threshold.unwrap_or(self.threshold) {
            Err(Reason::BelowThreshold)
        } else if self.version < version {
            Err(Reason::Outdated)
        } else {
            Ok(())
        }
    }

    /// Returns the reply to a request that pins, or `None` if there is none.
    pub async fn call_to_pin(&self, request: &Request, with: Descriptors<'_>) -> Option<Reply> {
        self.ask_to_pin(self.new_id(), request, with).await.wait().await.clone()
    }

    /// Has the nodes read a span, unless the session is busy or their memory is spoken for. That never waits.
    pub fn prefetch(&self, span: Span, with: Descriptors<'_>) {
        if self.version >= control::PREFETCH_VERSION && self.budget.is_spare(span.len.into()) {
            self.try_ask_to_pin(self.new_id(), &Request::Prefetch(span), with);
        }
    }

    pub fn end(&self) {
        let _already_ended: Result<(), _> = self.ended.set(());
        let pending = lock(&self.pending).take();
        drop(pending);
        self.slots.close();
        self.link.shut_down();
    }

    pub fn has_ended(&self) -> bool {
        self.ended.initialized()
    }

    pub async fn until_ended(&self) {
        self.ended.wait().await;
    }

    pub fn link(&self) -> &L {
        &self.link
    }

    pub(crate) fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    /// Returns the reply to a request that pins nothing, or `None` if there is none.
    pub(crate) async fn call(&self, request: &Request, with: &[BorrowedFd<'_>]) -> Option<Reply> {
        self.ask(self.new_id(), request, with, None).await.wait().await.clone()
    }

    /// Waits for the request's turn, and sends it.
    pub(crate) async fn ask_to_pin(
        &self,
        id: u64,
        request: &Request,
        with: Descriptors<'_>,
    ) -> Answer {
        let of_volume = self.slots_of(with.device).acquire_owned().await.ok();
        let of_session = self.slots.clone().acquire_owned().await.ok();
        let slots = of_volume.zip(of_session).map(Into::into);
        self.ask(id, request, &[with.socket, with.file], slots).await
    }

    /// Sends the request only if it need not wait.
    pub(crate) fn try_ask_to_pin(
        &self,
        id: u64,
        request: &Request,
        with: Descriptors<'_>,
    ) -> Option<Answer> {
        let of_volume = self.slots_of(with.device).try_acquire_owned().ok()?;
        let of_session = self.slots.clone().try_acquire_owned().ok()?;
        let (answer, unsent) = self.expect_reply(id, Some([of_volume, of_session]));
        let unsent = unsent?;
        let sent = self.link.try_send(&request.encode(id), &[with.socket, with.file]);
        unsent.conclude(sent).then_some(answer)
    }

    /// Sends a request whose reply does not matter.
    pub(crate) fn post(&self, request: &Request) {
        if !self.has_ended() {
            self.link.post(request.encode(self.new_id()));
        }
    }

    async fn ask(
        &self,
        id: u64,
        request: &Request,
        with: &[BorrowedFd<'_>],
        slots: Option<[OwnedSemaphorePermit; 2]>,
    ) -> Answer {
        let (answer, unsent) = self.expect_reply(id, slots);
        if let Some(unsent) = unsent {
            unsent.conclude(self.link.send(&request.encode(id), with).await);
        }
        answer
    }

    /// The second value is `None` if the session has ended.
    fn expect_reply(
        &self,
        id: u64,
        slots: Option<[OwnedSemaphorePermit; 2]>,
    ) -> (Answer, Option<Unsent<'_, L>>) {
        let answer = Answer::default();
        let pending = Pending { answer: answer.clone(), _slots: slots };
        let is_open = lock(&self.pending).as_mut().map(|all| all.insert(id, pending)).is_some();
        (answer, is_open.then(|| Unsent(self, id)))
    }

    fn slots_of(&self, device: u64) -> Arc<Semaphore> {
        let new = || Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        lock(&self.volume_slots).entry(device).or_insert_with(new).clone()
    }
}

impl<L> Session<L> {
    fn take_pending(&self, id: u64) -> Option<Pending> {
        lock(&self.pending).as_mut()?.remove(&id)
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        // This fails if the reply has come.
        drop(self.answer.set(None));
    }
}

impl<L: Link> Unsent<'_, L> {
    /// Returns whether the request was sent.
    fn conclude(self, sent: io::Result<()>) -> bool {
        match &sent {
            Ok(()) => std::mem::forget(self),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.0.end(),
            Err(_) => {}
        }
        sent.is_ok()
    }
}

impl<L> Drop for Unsent<'_, L> {
    fn drop(&mut self) {
        self.0.take_pending(self.1);
    }
}

async fn exchange(link: &impl Link, request: Request, buffer: &mut [u8]) -> io::Result<Reply> {
    link.send(&request.encode(0), &[]).await?;
    Ok(next_reply(link, buffer).await?.1)
}

async fn next_reply(link: &impl Link, buffer: &mut [u8]) -> io::Result<(u64, Reply)> {
    match link.receive(buffer).await? {
        0 => Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the redirector closed the connection",
        )),
        len => Ok(Reply::decode(&buffer[..len])?),
    }
}
