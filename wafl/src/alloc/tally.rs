//! What the allocator has done, and the means to measure what each of its parts is worth.

use std::time::Duration;

/// A part of the allocator. Only benchmarks go without one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mechanism {
    /// Without it, the cleaner takes AAs at random.
    Heap,
    /// Without it, FlexVols do.
    Hbps,
    /// Without it, groups are chosen by their space alone.
    Throttle,
    /// Without it, each free changes the bitmap and the container map at once.
    FreeLog,
    /// Without it, a start reads the whole table of AAs.
    TopAa,
}

/// Sums over the AAs that were chosen, in blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Chosen {
    pub free: u64,
    pub size: u64,
}

impl Chosen {
    pub fn add(&mut self, free: u64, size: u64) {
        (self.free, self.size) = (self.free + free, self.size + size);
    }
}

/// Since the pool was opened. Counts are in blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub data: u64,
    /// Indirect blocks, metafiles, identifiers and padding.
    pub metadata: u64,
    /// The part of that which is the bitmap, the table of AAs and the pool's log of frees.
    pub space_map: u64,
    pub moved: u64,
    pub parity: u64,
    /// The pool's AAs, before they were cleaned.
    pub cleaned: Chosen,
    /// FlexVols' AAs.
    pub picked: Chosen,
    /// The VVBN spaces that those were in.
    pub picked_from: Chosen,
    /// Spent on the heaps and on HBPS.
    pub cache_time: Duration,
}
