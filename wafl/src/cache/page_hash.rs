//! The page hash (*Read paths* §3.1): clean blocks in memory, found from any core.
//!
//! Eviction is by FIFO queues, after S3-FIFO, so a hit changes nothing but its page's counter. New
//! data is on probation until it is read again. Readahead and indirect blocks have queues of their
//! own, so that a scan can flush neither the hot set nor the trees. Once it is full, a block that a
//! host has read or written gets in only the second time: hosts cache too, so most are never asked
//! for again.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use poller::{Page, ReadMostly, Volley};

use super::Space;
use super::table::Table;
use crate::format::BlockPointer;

const MOST_TOUCHES: u8 = 3;

/// Names a block's contents for ever: a number is allocated at most once in a CP, and CP numbers
/// never repeat. So an entry can be useless, but never wrong, and moving a block does not affect it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageKey(u64, u64);

impl PageKey {
    pub(super) fn new(space: Space, number: u64, birth: u64) -> PageKey {
        let space = u64::from(space.0);
        PageKey(number | (space & 0xffff) << 48, birth | (space >> 16) << 48)
    }

    pub fn of_volume(volume: Space, pointer: &BlockPointer) -> PageKey {
        PageKey::new(volume, pointer.vvbn().0, pointer.birth())
    }

    pub fn of_metafile(pool: Space, pointer: &BlockPointer) -> PageKey {
        PageKey::new(pool, pointer.pvbn().0, pointer.birth())
    }

    pub(super) fn space(self) -> Space {
        Space((self.0 >> 48 | self.1 >> 48 << 16) as u32)
    }

    pub fn birth(self) -> u64 {
        self.1 << 16 >> 16
    }

    /// Spreads the keys of one shard over `count` places.
    pub(super) fn place_among(self, count: usize) -> usize {
        ((u64::from((self.mixed() >> 24) as u32) * count as u64) >> 32) as usize
    }

    fn mixed(self) -> u64 {
        (self.0 ^ self.1.rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Readahead,
    Data,
    /// Data that has been read more than once.
    Hot,
    Indirect,
}

pub struct Hit {
    pub page: Page,
    /// This is the first use of a block that readahead fetched.
    pub read_ahead: bool,
}

struct Entry {
    page: Page,
    /// Tells this entry's place in a queue from that of an earlier one with its key.
    serial: u32,
    class: Class,
}

impl Entry {
    fn touches(&self) -> u8 {
        self.page.touches().load(Relaxed)
    }

    /// Two cores that do so at once lose a touch, which is harmless.
    fn set_touches(&self, touches: u8) {
        self.page.touches().store(touches, Relaxed);
    }
}

struct Shard {
    entries: Table<Entry>,
    /// By class. Entries that were removed stay here until they are met.
    queues: [VecDeque<(PageKey, u32)>; 4],
    counts: [usize; 4],
    /// Fingerprints of what left probation or was turned away. A block that comes back so soon is hot.
    ghosts: Vec<AtomicU16>,
    serial: u32,
}

pub struct PageHash {
    shards: Box<[ReadMostly<Shard>]>,
}

impl PageHash {
    pub fn new(capacity: usize, cores: usize) -> PageHash {
        let shards = (capacity / 1024).clamp(1, 256).next_power_of_two();
        let shard = || Shard {
            entries: Table::new(),
            queues: Default::default(),
            counts: [0; 4],
            ghosts: (0..=capacity / shards).map(|_| AtomicU16::new(0)).collect(),
            serial: 0,
        };
        PageHash { shards: (0..shards).map(|_| ReadMostly::new(shard(), cores)).collect() }
    }

    fn shard(&self, key: PageKey) -> &ReadMostly<Shard> {
        &self.shards[(key.mixed() >> 56) as usize & (self.shards.len() - 1)]
    }

    /// For bringing a key's place into the processor's cache.
    pub fn aim_at_place(&self, key: PageKey, volley: &mut Volley) {
        self.shard(key).read().entries.aim_at(key, volley);
    }

    /// The same for what a read goes on to, whether it hits or misses.
    pub fn aim_at_outcome(&self, key: PageKey, volley: &mut Volley) {
        let shard = self.shard(key).read();
        match shard.entries.get(key) {
            Some(entry) => entry.page.aim_at(volley),
            None => volley.add(shard.ghost(key).0),
        }
    }

    pub fn get(&self, key: PageKey) -> Option<Hit> {
        let shard = self.shard(key).read();
        let entry = shard.entries.get(key)?;
        let touches = entry.touches();
        entry.set_touches(MOST_TOUCHES.min(touches + 1));
        Some(Hit {
            page: entry.page.clone(),
            read_ahead: entry.class == Class::Readahead && touches == 0,
        })
    }

    pub fn remove(&self, key: PageKey) -> Option<Page> {
        let mut shard = self.shard(key).write();
        let entry = shard.entries.remove(key)?;
        shard.counts[entry.class as usize] -= 1;
        shard.compact(entry.class);
        Some(entry.page)
    }

    /// Whether a block that was just missed is worth a place. If not, the miss is remembered.
    pub(super) fn admits(&self, key: PageKey, capacity: usize) -> bool {
        let shard = self.shard(key).read();
        let (ghost, fingerprint) = shard.ghost(key);
        shard.entries.len() < capacity / self.shards.len()
            || ghost.swap(fingerprint, Relaxed) == fingerprint
    }

    /// Adds a page, and evicts towards `capacity` pages in all.
    pub(super) fn insert(&self, key: PageKey, page: Page, mut class: Class, capacity: usize) {
        let capacity = (capacity / self.shards.len()).max(1);
        let shard = &mut *self.shard(key).write();
        shard.entries.prefetch(key);
        poller::prefetch(shard.ghost(key).0);
        if class == Class::Readahead && shard.entries.len() >= capacity - capacity / 8 {
            shard.drop_behind();
        }
        while shard.entries.len() >= capacity {
            shard.evict(capacity);
        }
        let (ghost, fingerprint) = shard.ghost(key);
        if class == Class::Data && ghost.load(Relaxed) == fingerprint {
            class = Class::Hot;
        }
        shard.serial = shard.serial.wrapping_add(1);
        let entry = Entry { page, serial: shard.serial, class };
        entry.set_touches(0);
        if shard.entries.insert(key, entry) {
            shard.queues[class as usize].push_back((key, shard.serial));
            shard.counts[class as usize] += 1;
        }
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.read().entries.len()).sum()
    }
}

impl Shard {
    fn ghost(&self, key: PageKey) -> (&AtomicU16, u16) {
        (&self.ghosts[key.place_among(self.ghosts.len())], (key.mixed() >> 8) as u16 | 1)
    }

    /// The queue that has more than its share.
    fn victim(&self, capacity: usize) -> Class {
        let shares = [(Class::Readahead, 8), (Class::Indirect, 4), (Class::Data, 10)];
        let over = shares
            .into_iter()
            .find(|(class, share)| self.counts[*class as usize] > capacity / share);
        let any = [Class::Hot, Class::Data, Class::Readahead, Class::Indirect];
        over.map(|(class, _)| class)
            .or_else(|| any.into_iter().find(|class| self.counts[*class as usize] > 0))
            .expect("a full shard has an entry")
    }

    /// Drops what a scan has passed, whose pages are then reused while the processor still has them.
    fn drop_behind(&mut self) {
        let queue = &mut self.queues[Class::Readahead as usize];
        for _ in 0..2 {
            let Some(&(key, serial)) = queue.front() else { return };
            if self.entries.get(key).is_some_and(|it| (it.serial, it.touches()) == (serial, 1)) {
                self.entries.remove(key);
                queue.pop_front();
                self.counts[Class::Readahead as usize] -= 1;
            }
        }
    }

    /// Evicts or requeues one entry.
    fn evict(&mut self, capacity: usize) {
        let class = self.victim(capacity);
        let (key, serial) = self.queues[class as usize].pop_front().expect("every entry is queued");
        if let Some((next, _)) = self.queues[class as usize].front() {
            self.entries.prefetch(*next);
        }
        let Some(entry) = self.entries.get_mut(key).filter(|entry| entry.serial == serial) else {
            return;
        };
        self.counts[class as usize] -= 1;
        let touches = entry.touches();
        if touches > u8::from(class == Class::Readahead) {
            entry.set_touches(touches - 1);
            entry.class = if class == Class::Indirect { class } else { Class::Hot };
            self.counts[entry.class as usize] += 1;
            self.queues[entry.class as usize].push_back((key, serial));
            return;
        }
        self.entries.remove(key);
        if class == Class::Data {
            let (ghost, fingerprint) = self.ghost(key);
            ghost.store(fingerprint, Relaxed);
        }
    }

    /// Keeps a queue from growing with removed entries while nothing needs evicting.
    fn compact(&mut self, class: Class) {
        let Shard { entries, queues, counts, .. } = self;
        let queue = &mut queues[class as usize];
        if queue.len() > 2 * counts[class as usize] + 64 {
            queue.retain(|(key, serial)| {
                entries.get(*key).is_some_and(|entry| entry.serial == *serial)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u64) -> PageKey {
        PageKey::new(Space(1), number, 7)
    }

    #[test]
    fn scans_flush_neither_the_hot_set_nor_indirect_blocks_and_the_size_holds() {
        let hash = PageHash::new(4000, 1);
        for number in 0..2500 {
            let class = if number < 500 { Class::Indirect } else { Class::Data };
            hash.insert(key(number), Page::recycled(), class, 4000);
        }
        assert!((500..2500).all(|number| hash.get(key(number)).is_some()));
        for number in 10_000..60_000 {
            hash.insert(key(number), Page::recycled(), Class::Readahead, 4000);
            assert!(hash.get(key(number)).unwrap().read_ahead);
            hash.insert(key(number + 100_000), Page::recycled(), Class::Data, 4000);
        }
        assert!((0..2500).all(|number| hash.get(key(number)).is_some()));
        assert!(hash.len() <= 4000);
    }

    #[test]
    fn a_full_cache_admits_a_block_at_its_second_miss() {
        let hash = PageHash::new(100, 1);
        for number in 0..100 {
            assert!(hash.admits(key(number), 100));
            hash.insert(key(number), Page::recycled(), Class::Data, 100);
        }
        assert_eq!([hash.admits(key(500), 100), hash.admits(key(500), 100)], [false, true]);
    }

    #[test]
    fn a_reused_number_never_hits_the_old_page() {
        let hash = PageHash::new(100, 1);
        hash.insert(PageKey::new(Space(1), 5, 7), Page::recycled(), Class::Data, 100);
        for (space, birth) in [(1, 8), (2, 7), (0x1_0001, 7)] {
            assert!(hash.get(PageKey::new(Space(space), 5, birth)).is_none());
        }
    }
}
