//! Turns a panic into a seed's verdict, also one in a task of attach, which Tokio would catch and drop.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::Verdict;

thread_local! {
    static FIRST_PANIC: RefCell<Option<String>> = RefCell::default();
}

/// Runs `work`, and fails if anything on this thread has panicked meanwhile.
pub fn catch<T>(work: impl FnOnce() -> Verdict<T>) -> Verdict<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let message = panic.payload_as_str().unwrap_or_default();
            FIRST_PANIC.with_borrow_mut(|first| _ = first.get_or_insert_with(|| message.into()));
            usual(panic);
        }));
    });
    FIRST_PANIC.take();
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    match (FIRST_PANIC.take(), outcome) {
        (None, Ok(verdict)) => verdict,
        (message, _) => Err(format!("a panic: {}", message.unwrap_or_default())),
    }
}
