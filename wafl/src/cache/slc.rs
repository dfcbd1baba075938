//! The Storage Location Cache (*Read paths* §4.1, §4.4): the L1s of LUNs, and the pages of
//! container maps, found by position without walking a tree.
//!
//! Only a pool's home core changes its entries. It keeps two things true. An entry's page is the
//! published tree's, or differs from it only where dirty bits are set. And a block's dirty bit is
//! set before the write to it is visible to anyone.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use indexmap::IndexMap;
use poller::{Page, ReadMostly, Reading};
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
    entries: IndexMap<SlcKey, (Entry, AtomicBool), FxBuildHasher>,
    hand: usize,
}

impl Shard {
    fn get(&self, key: SlcKey) -> Option<&Entry> {
        let (entry, used) = self.entries.get(&key)?;
        // The hand moves only in a full SLC. Until then, a read writes nothing here.
        if !used.load(Relaxed) {
            used.store(true, Relaxed);
        }
        Some(entry)
    }

    fn get_mut(&mut self, key: SlcKey) -> Option<&mut Entry> {
        let (entry, used) = self.entries.get_mut(&key)?;
        *used.get_mut() = true;
        Some(entry)
    }

    fn evict(&mut self) {
        loop {
            self.hand = (self.hand + 1) % self.entries.len();
            if !std::mem::take(self.entries[self.hand].1.get_mut()) {
                self.entries.swap_remove_index(self.hand);
                return;
            }
        }
    }
}

pub struct StorageLocationCache {
    shards: Box<[ReadMostly<Shard>]>,
    capacity: usize,
    len: AtomicUsize,
}

/// Consecutive entries, locked together, so that they show one instant.
pub struct Locked<'a> {
    first: SlcKey,
    guards: SmallVec<[(u64, Reading<'a, Shard>); 3]>,
}

impl Locked<'_> {
    pub fn get(&self, index: u64) -> Option<&Entry> {
        let (_, shard) = self.guards.iter().find(|(held, _)| *held == index)?;
        shard.get(SlcKey(self.first.0, index))
    }
}

impl StorageLocationCache {
    pub fn new(capacity: usize, cores: usize) -> StorageLocationCache {
        let shards = (0..SHARDS).map(|_| ReadMostly::new(Shard::default(), cores)).collect();
        StorageLocationCache { shards, capacity, len: AtomicUsize::new(0) }
    }

    /// Locks the entries from `first` to number `last`, always in the order of their shards.
    pub fn lock(&self, first: SlcKey, last: u64) -> Locked<'_> {
        let shard = |index: u64| SlcKey(first.0, index).shard();
        let wrapped = (first.1..=last).filter(|index| shard(*index) < first.shard());
        let order = wrapped.chain((first.1..=last).filter(|index| shard(*index) >= first.shard()));
        Locked {
            first,
            guards: order.map(|index| (index, self.shards[shard(index)].read())).collect(),
        }
    }

    pub fn with<T>(&self, key: SlcKey, action: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.shards[key.shard()].read().get(key).map(action)
    }

    pub fn mark_dirty(&self, key: SlcKey, bits: u128) {
        if let Some(entry) = self.shards[key.shard()].write().get_mut(key) {
            entry.dirty |= bits;
        }
    }

    /// Adds or replaces an entry.
    pub fn insert(&self, key: SlcKey, entry: Entry) {
        let mut shard = self.shards[key.shard()].write();
        if let Some(present) = shard.get_mut(key) {
            *present = entry;
            return;
        }
        if self.len() >= self.capacity && !shard.entries.is_empty() {
            shard.evict();
        } else {
            self.len.fetch_add(1, Relaxed);
        }
        shard.entries.insert(key, (entry, true.into()));
    }

    pub fn remove(&self, key: SlcKey) {
        if self.shards[key.shard()].write().entries.swap_remove(&key).is_some() {
            self.len.fetch_sub(1, Relaxed);
        }
    }

    /// Gives back the memory of a LUN or volume that has gone.
    pub async fn purge(&self, gone: impl Fn(Space) -> bool) {
        let mut slice = poller::Slice::begin();
        for shard in &self.shards {
            slice.pause().await;
            let entries = &mut shard.write().entries;
            let before = entries.len();
            entries.retain(|key, _| !gone(key.0));
            self.len.fetch_sub(before - entries.len(), Relaxed);
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }
}
