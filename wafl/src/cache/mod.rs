//! The structures that every core shares, so that reads can bypass WAFL.
//!
//! The page hash and the SLC together hold at most the configured size. The SLC may take up to half.

mod hac;
mod page_hash;
mod slc;
mod table;

use std::sync::atomic::{AtomicU32, Ordering};

use serde::{Deserialize, Serialize};

pub use hac::{LunAttributes, VolumeAttributes};
pub use page_hash::{Class, PageHash, PageKey};
pub use slc::{Entry, SlcKey, StorageLocationCache};

/// A page, its header, and its share of the tables that track it.
const PAGE_COST: u64 = crate::format::BLOCK + 200;

/// Names a pool's or FlexVol's block numbers, or a LUN. It is never reused within a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Space(pub u32);

pub struct Cache {
    pub pages: PageHash,
    pub slc: StorageLocationCache,
    capacity: usize,
    last_space: AtomicU32,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CacheStatus {
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// The part of `used_bytes` that the SLC holds.
    pub slc_bytes: u64,
}

impl Cache {
    pub fn new(bytes: u64, cores: usize) -> Cache {
        let capacity = (bytes / PAGE_COST) as usize;
        Cache {
            pages: PageHash::new(capacity, cores),
            slc: StorageLocationCache::new(capacity / 2, cores),
            capacity,
            last_space: 0.into(),
        }
    }

    pub fn new_space(&self) -> Space {
        Space(self.last_space.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// In pages.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn insert(&self, key: PageKey, page: poller::Page, class: Class) {
        self.pages.insert(key, page, class, self.room_for_pages());
    }

    /// As [`Cache::insert`], but data may be turned away.
    pub fn offer(&self, key: PageKey, page: &poller::Page, class: Class) {
        if class != Class::Data || self.pages.admits(key, self.room_for_pages()) {
            self.insert(key, page.clone(), class);
        }
    }

    fn room_for_pages(&self) -> usize {
        self.capacity.saturating_sub(self.slc.len())
    }

    pub fn status(&self) -> CacheStatus {
        let bytes = |pages: usize| pages as u64 * PAGE_COST;
        CacheStatus {
            size_bytes: bytes(self.capacity),
            used_bytes: bytes(self.pages.len() + self.slc.len()),
            slc_bytes: bytes(self.slc.len()),
        }
    }
}
