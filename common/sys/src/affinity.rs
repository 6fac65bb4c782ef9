//! Which processors the calling thread may run on.

use std::io;

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// A processor, by the kernel's number for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Processor(usize);

/// A set of processors that a thread may be given.
#[derive(Clone, Copy)]
pub struct Affinity(CpuSet);

impl Processor {
    pub fn current() -> Self {
        Self(sched_getcpu())
    }

    pub fn number(self) -> usize {
        self.0
    }

    /// Moves the calling thread there before it returns, and keeps it there.
    pub fn bind(self) -> io::Result<()> {
        if self.0 >= CpuSet::MAX_CPU {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut only = CpuSet::new();
        only.set(self.0);
        Affinity(only).apply()
    }
}

impl Affinity {
    pub fn current() -> io::Result<Self> {
        Ok(Self(sched_getaffinity(None)?))
    }

    /// That of the main thread, which no daemon binds.
    pub fn of_process() -> io::Result<Self> {
        Ok(Self(sched_getaffinity(Some(rustix::process::getpid()))?))
    }

    /// Whether this process may bind its threads. A system call filter can forbid that.
    pub fn can_be_set() -> bool {
        Self::current().and_then(Self::apply).is_ok()
    }

    pub fn apply(self) -> io::Result<()> {
        Ok(sched_setaffinity(None, &self.0)?)
    }

    pub fn processors(&self) -> impl Iterator<Item = Processor> {
        (0..CpuSet::MAX_CPU).filter(|number| self.0.is_set(*number)).map(Processor)
    }
}
