//! A value for each core, on cache lines of its own.

use std::sync::OnceLock;

use crossbeam::utils::CachePadded;

use crate::core_index;

/// Cores beyond this many share values.
const SLOTS: usize = 64;

/// It takes no memory until it is used.
#[derive(Default)]
pub struct PerCore<T>(OnceLock<Box<[CachePadded<T>]>>);

impl<T: Default> PerCore<T> {
    #[inline]
    pub fn mine(&self) -> &T {
        &self.slots()[core_index() % SLOTS]
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.slots().iter().map(|slot| &**slot)
    }

    #[inline]
    fn slots(&self) -> &[CachePadded<T>] {
        self.0.get_or_init(|| (0..SLOTS).map(|_| CachePadded::default()).collect())
    }
}
