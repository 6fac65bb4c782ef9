//! A range of a file that the redirector keeps pinned until it has a place in a stream.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use nbd_proto::control::{Reply, Request, Run, Span};
use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;

use crate::session::Answer;
use crate::{Charge, Counting, Descriptors, Link, Session};

/// Which request asks for a hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It is for one read of a client's, and the redirector counts what it leaves to the ordinary way.
    Read,
    /// It is for a window, of which any part may be sent, or none.
    Window,
    /// It is for a window that will be sealed as TLS records.
    Records,
}

/// Dropping it releases the pins that were not placed.
pub struct Hold<L: Link> {
    pub session: Arc<Session<L>>,
    pub id: u64,
    pub span: Span,
    pub asked: Instant,
    /// Whether it was asked for before its bytes were.
    pub is_ahead: bool,
    kind: Kind,
    answer: Answer,
    /// Whether a request has ended it at the redirector.
    is_spent: AtomicBool,
    _charge: Charge,
}

impl<L: Link> Hold<L> {
    /// Asks for bytes that are needed now.
    pub async fn ask(
        session: &Arc<Session<L>>,
        kind: Kind,
        span: Span,
        with: Descriptors<'_>,
        now: Instant,
    ) -> Self {
        let id = session.new_id();
        let answer = session.ask_to_pin(id, &kind.request(span), with).await;
        Self::new(session, id, kind, span, answer, now)
    }

    /// Asks for bytes that may be needed soon. That never waits, and so returns `None` if the session is busy.
    pub fn ask_ahead(
        session: &Arc<Session<L>>,
        kind: Kind,
        span: Span,
        with: Descriptors<'_>,
        now: Instant,
    ) -> Option<Self> {
        let id = session.new_id();
        let answer = session.try_ask_to_pin(id, &kind.request(span), with)?;
        let mut hold = Self::new(session, id, kind, span, answer, now);
        hold.is_ahead = true;
        Some(hold)
    }

    /// Waits for the runs, which cover a start of the span.
    pub async fn runs(&self) -> Result<&[Run], Reason> {
        match self.answer.wait().await {
            Some(Reply::Granted { runs }) if total_len(runs) <= self.span.len.into() => Ok(runs),
            _ if self.session.has_ended() => Err(Reason::NoRedirector),
            _ => Err(Reason::Busy),
        }
    }

    /// What was asked for.
    pub fn range(&self) -> Range<FileOffset> {
        self.span.offset..self.span.offset + u64::from(self.span.len)
    }

    /// Who counts its ordinary runs.
    pub fn counting(&self) -> Counting {
        match self.kind {
            Kind::Read => Counting::Done,
            Kind::Window => Counting::Promptly,
            Kind::Records => Counting::under(self.session.version),
        }
    }

    /// The redirector has answered a request that ends the hold.
    pub fn note_spent(&self) {
        self.is_spent.store(true, Relaxed);
    }

    fn new(
        session: &Arc<Session<L>>,
        id: u64,
        kind: Kind,
        span: Span,
        answer: Answer,
        asked: Instant,
    ) -> Self {
        let is_spent = AtomicBool::new(false);
        let _charge = session.budget.charge(span.len.into());
        Self {
            session: session.clone(),
            id,
            span,
            asked,
            is_ahead: false,
            kind,
            answer,
            is_spent,
            _charge,
        }
    }
}

impl<L: Link> Drop for Hold<L> {
    fn drop(&mut self) {
        let may_have_pins = match self.answer.get() {
            None => true,
            Some(Some(Reply::Granted { runs })) => has_placeholders(runs),
            Some(_) => false,
        };
        if may_have_pins && !*self.is_spent.get_mut() {
            self.session.post(&Request::Drop { hold: self.id });
        }
    }
}

impl Kind {
    fn request(self, span: Span) -> Request {
        match self {
            Self::Read => Request::Hold(span),
            Self::Window => Request::Ahead(span),
            Self::Records => Request::HoldRecords(span),
        }
    }
}

pub fn total_len(runs: &[Run]) -> u64 {
    runs.iter().map(|run| u64::from(run.len)).sum()
}

pub fn has_placeholders(runs: &[Run]) -> bool {
    runs.iter().any(|run| run.ordinary.is_none())
}

/// What is left of the run that has the byte at `skip`.
pub fn run_from(runs: &[Run], mut skip: u64) -> Option<Run> {
    for run in runs {
        match u32::try_from(skip) {
            Ok(skip) if skip < run.len => return Some(Run { len: run.len - skip, ..*run }),
            _ => skip -= u64::from(run.len),
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_found_by_any_of_its_bytes() {
        let hole = Some(Reason::NoBlocks);
        let runs = [None, hole, None].map(|ordinary| Run { len: 10, ordinary });
        let found =
            [0, 9, 10, 25, 30].map(|skip| run_from(&runs, skip).map(|run| (run.len, run.ordinary)));
        assert_eq!(
            found,
            [Some((10, None)), Some((1, None)), Some((10, hole)), Some((5, None)), None]
        );
    }
}
