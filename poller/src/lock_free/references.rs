//! A count of references, ordered as `Arc`'s is.

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::{AtomicU32, fence};

#[derive(Default)]
#[repr(transparent)]
pub struct References(AtomicU32);

impl References {
    /// For something that nothing refers to yet.
    #[inline]
    pub fn begin(&self) {
        self.0.store(1, Relaxed);
    }

    #[inline]
    pub fn gain(&self) {
        assert!(self.0.fetch_add(1, Relaxed) < u32::MAX / 2, "a reference count overflowed");
    }

    /// Says whether that was the last. If so, every other holder's use has ended.
    #[inline]
    pub fn lose(&self) -> bool {
        let last = self.0.fetch_sub(1, Release) == 1;
        if last {
            fence(Acquire);
        }
        last
    }

    /// If so, every other holder's use has ended.
    #[inline]
    pub fn is_sole(&self) -> bool {
        self.0.load(Acquire) == 1
    }
}
