//! A lock whose readers write to no cache line that another core's readers touch.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};

use crossbeam::utils::Backoff;
use parking_lot::{Mutex, MutexGuard};

use crate::core_index;
use crate::lock_free::Turnstile;

/// A writer pays one load for each core. Never hold a guard across an await, nor two of one lock.
// `crossbeam`'s `ShardedLock` has eight lanes for any number of cores, and a writer locks them all.
#[repr(align(128))]
pub struct ReadMostly<T> {
    turnstile: Turnstile,
    writer: Mutex<()>,
    value: UnsafeCell<T>,
}

// SAFETY: it hands out either shared references or one exclusive one, as `RwLock` does.
unsafe impl<T: Send + Sync> Sync for ReadMostly<T> {}

pub struct Reading<'a, T> {
    lock: &'a ReadMostly<T>,
    lane: usize,
}

pub struct Writing<'a, T> {
    lock: &'a ReadMostly<T>,
    _alone: MutexGuard<'a, ()>,
}

impl<T> ReadMostly<T> {
    /// It is correct with any number of cores, and fastest with up to `cores`.
    pub fn new(value: T, cores: usize) -> ReadMostly<T> {
        ReadMostly {
            turnstile: Turnstile::new(cores),
            writer: Mutex::new(()),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub fn read(&self) -> Reading<'_, T> {
        let lane = core_index().min(self.turnstile.lanes() - 1);
        if !self.turnstile.try_enter(lane) {
            self.enter_between_writers(lane);
        }
        Reading { lock: self, lane }
    }

    #[cold]
    fn enter_between_writers(&self, lane: usize) {
        let _no_writer = self.writer.lock();
        assert!(self.turnstile.try_enter(lane));
    }

    #[inline]
    pub fn write(&self) -> Writing<'_, T> {
        let (alone, backoff) = (self.writer.lock(), Backoff::new());
        self.turnstile.close();
        while !self.turnstile.is_empty() {
            backoff.snooze();
        }
        Writing { lock: self, _alone: alone }
    }
}

impl<T> Deref for Reading<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: no writer begins while this reader is inside the turnstile.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Drop for Reading<'_, T> {
    fn drop(&mut self) {
        self.lock.turnstile.leave(self.lane);
    }
}

impl<T> Deref for Writing<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the turnstile is closed and empty, and the mutex keeps other writers out.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Writing<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Writing<'_, T> {
    fn drop(&mut self) {
        self.lock.turnstile.open();
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    #[test]
    fn no_change_is_lost_or_seen_half_done() {
        let lock = ReadMostly::new([0u64; 32], 2);
        let work = || {
            for _ in 0..50_000 {
                lock.write().iter_mut().for_each(|word| *word = black_box(*word + 1));
                let seen = lock.read();
                assert!(seen.iter().all(|word| black_box(*word) == seen[0]));
            }
        };
        std::thread::scope(|scope| drop([(); 3].map(|()| scope.spawn(work))));
        assert_eq!(*lock.read(), [150_000; 32]);
    }
}
