//! Consistency points (*WAFL* §3.5): the one task that changes what is on the drives.

mod ballast;
mod changes;
mod chores;
mod cleaner;
mod consistency_point;
mod flexvol;
mod free_log;
mod guarantee;
mod lending;
mod lun_tree;
mod metadata;
mod metafile;
mod publish;
mod reap;
mod references;
mod schedule;
mod space_map;

use poller::Slice;

pub use ballast::Ballast;
pub use changes::{MAX_LUN_BYTES, Task};
pub use consistency_point::ConsistencyPoint;
pub use flexvol::FlexVol;
pub use free_log::Delayed;
pub use metadata::Metadata;
pub use metafile::Metafile;
pub use schedule::{Progress, Schedule};
pub use space_map::{BITS_PER_PAGE, bit_of};

/// A radix sort that yields, since sorting a CP's frees in one go would hold the core for too long.
async fn sort<T: Copy>(items: &mut Vec<T>, key: impl Fn(&T) -> u64, slice: &mut Slice) {
    const BITS: u32 = 11;
    const STEP: usize = 4096;
    let mut rest = items.iter().map(&key).max().unwrap_or(0);
    let (mut sorted, mut shift) = (items.clone(), 0);
    while rest > 0 {
        let digit = |item: &T| (key(item) >> shift) as usize % (1 << BITS);
        let mut places = vec![0; 1 << BITS];
        for batch in items.chunks(STEP) {
            batch.iter().for_each(|item| places[digit(item)] += 1);
            slice.pause().await;
        }
        places.iter_mut().fold(0, |before, place| before + std::mem::replace(place, before));
        for batch in items.chunks(STEP) {
            for item in batch {
                sorted[places[digit(item)]] = *item;
                places[digit(item)] += 1;
            }
            slice.pause().await;
        }
        std::mem::swap(items, &mut sorted);
        (rest, shift) = (rest >> BITS, shift + BITS);
    }
}
