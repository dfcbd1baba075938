//! Keeps readers and a writer apart, while a reader writes only to its own core's counter.

use crossbeam::utils::CachePadded;

use super::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::atomic::{AtomicBool, AtomicU32, fence};

/// The two fences make sure that either a reader sees `closed`, or the writer sees the reader.
pub struct Turnstile {
    closed: AtomicBool,
    readers: Box<[CachePadded<AtomicU32>]>,
}

impl Turnstile {
    pub fn new(lanes: usize) -> Turnstile {
        let readers = (0..lanes).map(|_| CachePadded::default()).collect();
        Turnstile { closed: AtomicBool::new(false), readers }
    }

    pub fn lanes(&self) -> usize {
        self.readers.len()
    }

    /// Fails while it is closed.
    #[inline]
    pub fn try_enter(&self, lane: usize) -> bool {
        self.readers[lane].fetch_add(1, Relaxed);
        fence(SeqCst);
        let closed = self.closed.load(Acquire);
        if closed {
            self.leave(lane);
        }
        !closed
    }

    #[inline]
    pub fn leave(&self, lane: usize) {
        self.readers[lane].fetch_sub(1, Release);
    }

    /// For one writer at a time, which may begin once [`Turnstile::is_empty`].
    #[inline]
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        fence(SeqCst);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.readers.iter().all(|count| count.load(Acquire) == 0)
    }

    #[inline]
    pub fn open(&self) {
        self.closed.store(false, Release);
    }
}
