//! Runs the core's futures on threads that may block.

/// Runs a future of the core to its end, on this thread.
///
/// Tokio makes a task yield once it has used up its time slice. Inside a task's poll nobody could resume this one, so
/// it is given no such limit.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    pollster::block_on(tokio::task::coop::unconstrained(future))
}
