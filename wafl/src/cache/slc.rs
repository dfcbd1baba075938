//! The Storage Location Cache (*Read paths* §4.1, §4.4): the L1s of LUNs, and the pages of
//! container maps, found by position without walking a tree.
//!
//! Only a pool's home core changes its entries. It keeps two things true. An entry's page is the
//! published tree's, or differs from it only where dirty bits are set. And a block's dirty bit is
//! set before the write to it is visible to anyone.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use poller::{Page, ReadMostly, Reading, Volley};
use smallvec::SmallVec;

use super::table::Table;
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

    fn in_table(self) -> PageKey {
        PageKey::new(self.0, self.1, 0)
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

struct Shard {
    /// The flag is the CLOCK's: used since the hand last passed.
    entries: Table<(Entry, AtomicBool)>,
    hand: usize,
}

impl Shard {
    fn get(&self, key: SlcKey) -> Option<&Entry> {
        let (entry, used) = self.entries.get(key.in_table())?;
        // The hand moves only in a full SLC. Until then, a read writes nothing here.
        if !used.load(Relaxed) {
            used.store(true, Relaxed);
        }
        Some(entry)
    }

    fn get_mut(&mut self, key: SlcKey) -> Option<&mut Entry> {
        let (entry, used) = self.entries.get_mut(key.in_table())?;
        *used.get_mut() = true;
        Some(entry)
    }

    fn evict(&mut self) {
        loop {
            if let Some(&mut (key, (_, ref mut used))) = self.entries.step(&mut self.hand)
                && !std::mem::take(used.get_mut())
            {
                self.entries.remove(key);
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
        let shard = |_| ReadMostly::new(Shard { entries: Table::new(), hand: 0 }, cores);
        let shards = (0..SHARDS).map(shard).collect();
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

    pub fn aim_at(&self, key: SlcKey, volley: &mut Volley) {
        self.shards[key.shard()].read().entries.aim_at(key.in_table(), volley);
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
        if self.len() >= self.capacity && shard.entries.len() > 0 {
            shard.evict();
        } else {
            self.len.fetch_add(1, Relaxed);
        }
        shard.entries.insert(key.in_table(), (entry, true.into()));
    }

    pub fn remove(&self, key: SlcKey) {
        if self.shards[key.shard()].write().entries.remove(key.in_table()).is_some() {
            self.len.fetch_sub(1, Relaxed);
        }
    }

    /// Gives back the memory of a LUN or volume that has gone.
    pub async fn purge(&self, gone: impl Fn(Space) -> bool) {
        let mut slice = poller::Slice::begin();
        for shard in &self.shards {
            slice.pause().await;
            let entries = &mut shard.write().entries;
            for key in Vec::from_iter(entries.keys().filter(|key| gone(key.space()))) {
                entries.remove(key);
                self.len.fetch_sub(1, Relaxed);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_slc_keeps_what_is_read_and_its_size() {
        let (slc, space) = (StorageLocationCache::new(1000, 1), Space(0x1_0002));
        let key = SlcKey(space, 0).in_table();
        assert_eq!(key.space(), space);
        let mut misses = 0;
        for index in 0..20_000 {
            let entry = Entry { page: Page::zeroed(), key, dirty: 0, version: 0 };
            slc.insert(SlcKey(space, 100 + index), entry.clone());
            if slc.with(SlcKey(space, index % 100), |_| ()).is_none() {
                slc.insert(SlcKey(space, index % 100), entry);
                misses += u32::from(index >= 10_000);
            }
        }
        assert!(misses < 20, "{misses}");
        assert_eq!(slc.shards.iter().map(|it| it.read().entries.len()).sum::<usize>(), 1000);
    }
}
