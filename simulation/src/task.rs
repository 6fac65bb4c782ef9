//! The models' tasks. Nothing wakes them: each is polled once in a tick.

use std::ops::Range;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

pub type Task<'a, T = ()> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Returns the future's output, if it has ended.
pub fn poll<F: Future + Unpin>(future: &mut F) -> Option<F::Output> {
    match Pin::new(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// Polls each task, and returns the outputs of those that have ended.
pub fn poll_all<T>(tasks: &mut Vec<Task<'_, T>>) -> Vec<T> {
    let mut outputs = Vec::new();
    tasks.retain_mut(|task| poll(task).map(|output| outputs.push(output)).is_none());
    outputs
}

/// Runs a future to its end within this tick. It must wait for nothing but ticks.
pub fn finish<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Some(output) = poll(&mut future) {
            return output;
        }
    }
}

pub async fn next_tick() {
    let mut has_waited = false;
    let wait = |_: &mut Context<'_>| match std::mem::replace(&mut has_waited, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    };
    std::future::poll_fn(wait).await;
}

pub async fn pause(ticks: Range<u32>) {
    for _ in 0..fastrand::u32(ticks) {
        next_tick().await;
    }
}

/// The time that a thread or a disk takes for a step: mostly none, and now and then enough for much else to happen.
pub async fn jitter() {
    match fastrand::u32(..100) {
        0..78 => {}
        78..97 => next_tick().await,
        _ => pause(2..16).await,
    }
}
