//! The control socket: two queues of messages in the real format.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::LazyLock;

use crate::percent;
use crate::task::next_tick;

/// More than there are connections, or files.
const MAX_DESCRIPTORS: usize = 4;

/// The sender passes descriptors on without using them, so here they only stand for numbers.
static DESCRIPTORS: LazyLock<[File; MAX_DESCRIPTORS]> =
    LazyLock::new(|| std::array::from_fn(|_| File::open("/dev/null").unwrap()));

/// Both ends have a clone.
#[derive(Clone, Default)]
pub struct Link(pub Rc<RefCell<Queues>>);

#[derive(Default)]
pub struct Queues {
    /// Each has the numbers of the connection and of the file that came with it.
    pub requests: VecDeque<(Vec<u8>, Vec<usize>)>,
    pub replies: VecDeque<Vec<u8>>,
    pub is_closed: bool,
}

/// The descriptor that stands for the connection, or the file, with this number.
pub fn descriptor(number: usize) -> BorrowedFd<'static> {
    DESCRIPTORS[number].as_fd()
}

impl Link {
    fn push(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let number_of = |passed: &BorrowedFd<'_>| {
            DESCRIPTORS.iter().position(|known| known.as_raw_fd() == passed.as_raw_fd()).unwrap()
        };
        let mut queues = self.0.borrow_mut();
        if queues.is_closed {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        queues.requests.push_back((message.into(), descriptors.iter().map(number_of).collect()));
        Ok(())
    }
}

impl spiral_tp_core::Link for Link {
    async fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        while percent(5) {
            next_tick().await;
        }
        self.push(message, descriptors)
    }

    fn try_send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        if percent(5) {
            Err(io::ErrorKind::WouldBlock.into())
        } else {
            self.push(message, descriptors)
        }
    }

    fn post(&self, message: Vec<u8>) {
        drop(self.push(&message, &[]));
    }

    async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(reply) = self.0.borrow_mut().replies.pop_front() {
                buffer[..reply.len()].copy_from_slice(&reply);
                return Ok(reply.len());
            }
            if self.0.borrow().is_closed {
                return Ok(0);
            }
            next_tick().await;
        }
    }

    fn shut_down(&self) {
        self.0.borrow_mut().is_closed = true;
    }
}
