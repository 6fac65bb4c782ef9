//! The threads on which a protocol runs.

use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

/// A runtime that is not waited for when it is dropped, since a thread may be stuck on a volume whose node is away.
pub struct Threads {
    runtime: Option<Runtime>,
    pub handle: Handle,
}

impl Threads {
    pub fn start() -> io::Result<Self> {
        let runtime = Builder::new_multi_thread()
            .max_blocking_threads(spiral_sys::budget::MAX_RUNTIME_THREADS)
            .enable_all()
            .build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    /// Cancels all tasks, and blocks until each thread has finished the work that it has begun.
    pub fn end(mut self) {
        drop(self.runtime.take());
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
