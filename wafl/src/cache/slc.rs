//! The Storage Location Cache (*Read paths* §4.1, §4.4): the L1s of LUNs, and the pages of
//! container maps, found by position without walking a tree.
//!
//! Only a pool's home core changes its entries. It keeps two things true. An entry's page is the
//! published tree's, or differs from it only where dirty bits are set. And a block's dirty bit is
//! set before the write to it is visible to anyone.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use indexmap::IndexMap;
use parking_lot::{Mutex, MutexGuard};
use poller::Page;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::{PageKey, Space};

const SHARDS: usize = 64;

/// A LUN and the number of an L1, or a FlexVol and the number of a page of its container map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlcKey(pub Space, pub u64);

impl SlcKey {
    /// Neighbours are in different shards, so a read can lock each of its own.
    fn shard(self) -> usize {
        (self.0.0 as usize * 37 + self.1 as usize) % SHARDS
    }
}

#[derive(Clone)]
pub struct Entry {
    pub page: Page,
    /// Which block `page` is.
    pub key: PageKey,
    /// One bit for each child that has changed since the block was written.
    pub dirty: u128,
    /// The parent's version in the HAC.
    pub version: u64,
}

#[derive(Default)]
struct Shard {
    /// The flag is the CLOCK's: used since the hand last passed.
    entries: IndexMap<SlcKey, (Entry, bool), FxBuildHasher>,
    hand: usize,
}

impl Shard {
    fn get(&mut self, key: SlcKey) -> Option<&mut Entry> {
        let (entry, used) = self.entries.get_mut(&key)?;
        *used = true;
        Some(entry)
    }

    fn evict(&mut self) {
        loop {
            self.hand = (self.hand + 1) % self.entries.len();
            if !std::mem::take(&mut self.entries[self.hand].1) {
                self.entries.swap_remove_index(self.hand);
                return;
            }
        }
    }
}

pub struct StorageLocationCache {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    capacity: usize,
    len: AtomicUsize,
}

/// Consecutive entries, locked together, so that they show one instant.
pub struct Locked<'a> {
    first: SlcKey,
    guards: SmallVec<[(u64, MutexGuard<'a, Shard>); 3]>,
}

impl Locked<'_> {
    pub fn get(&mut self, index: u64) -> Option<&Entry> {
        let (_, shard) = self.guards.iter_mut().find(|(held, _)| *held == index)?;
        shard.get(SlcKey(self.first.0, index)).map(|entry| &*entry)
    }
}

impl StorageLocationCache {
    pub fn new(capacity: usize) -> StorageLocationCache {
        let shards = (0..SHARDS).map(|_| CachePadded::default()).collect();
        StorageLocationCache { shards, capacity, len: AtomicUsize::new(0) }
    }

    /// Locks the entries from `first` to number `last`, always in the order of their shards.
    pub fn lock(&self, first: SlcKey, last: u64) -> Locked<'_> {
        let shard = |index: u64| SlcKey(first.0, index).shard();
        let wrapped = (first.1..=last).filter(|index| shard(*index) < first.shard());
        let order = wrapped.chain((first.1..=last).filter(|index| shard(*index) >= first.shard()));
        Locked {
            first,
            guards: order.map(|index| (index, self.shards[shard(index)].lock())).collect(),
        }
    }

    pub fn with<T>(&self, key: SlcKey, action: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.shards[key.shard()].lock().get(key).map(action)
    }

    /// Adds or replaces an entry.
    pub fn insert(&self, key: SlcKey, entry: Entry) {
        let mut shard = self.shards[key.shard()].lock();
        if let Some(present) = shard.get(key) {
            *present = entry;
            return;
        }
        if self.len() >= self.capacity && !shard.entries.is_empty() {
            shard.evict();
        } else {
            self.len.fetch_add(1, Relaxed);
        }
        shard.entries.insert(key, (entry, true));
    }

    pub fn remove(&self, key: SlcKey) {
        if self.shards[key.shard()].lock().entries.swap_remove(&key).is_some() {
            self.len.fetch_sub(1, Relaxed);
        }
    }

    /// Gives back the memory of a LUN or volume that has gone.
    pub async fn purge(&self, gone: impl Fn(Space) -> bool) {
        let mut slice = poller::Slice::begin();
        for shard in &self.shards {
            slice.pause().await;
            let entries = &mut shard.lock().entries;
            let before = entries.len();
            entries.retain(|key, _| !gone(key.0));
            self.len.fetch_sub(before - entries.len(), Relaxed);
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }
}
