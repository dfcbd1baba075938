//! The hidden reserve, and the sums that make sure that a CP can place what was acknowledged.
//!
//! All figures are in blocks. The reserve keeps garbage in the pool for the cleaner to win back.
//! Separately, a write is admitted only while wholly free AAs can take both generations of dirty
//! blocks, the metadata of two CPs, and one cleaning.

use raid::{AaNumber, Geometry};

/// The most that one write adds to a CP: 1 MiB that is not aligned, and three paths of the tree.
const LARGEST_WRITE: u64 = 300;

#[derive(Clone, Copy, Debug, Default)]
pub struct Reserve {
    /// What users may fill, metadata included.
    pub size: u64,
    total: u64,
    pub largest_area: u64,
    widest: u64,
    /// What the cleaner keeps free on top, so that each stream may fill an AA in every group.
    pub spread: u64,
}

impl Reserve {
    pub fn new(geometry: &Geometry) -> Reserve {
        let areas = || {
            (0..geometry.groups())
                .map(|group| geometry.area(AaNumber(geometry.areas_of(group).start)))
        };
        let largest_area = areas().map(|area| area.blocks().into()).max().unwrap_or(0);
        let widest = areas().map(|area| area.width.into()).max().unwrap_or(0);
        let total = geometry.blocks();
        let each_open = 3 * areas().map(|area| u64::from(area.blocks())).sum::<u64>();
        // Only the simulator's pools are small enough for the second term to count.
        let hidden = (total * 19 / 200).max(each_open + 7 * largest_area + 6 * LARGEST_WRITE);
        let spread = (each_open - 3 * largest_area).min(total / 100);
        Reserve { size: total.saturating_sub(hidden), total, largest_area, widest, spread }
    }

    /// How far unmaps and administration may go past `size` when snapshots hold what they free.
    pub fn slack(&self) -> u64 {
        self.total / 200
    }

    /// The most that one generation should hold, so that the reserve covers two.
    pub fn generation(&self) -> u64 {
        (self.total / 96).max(LARGEST_WRITE)
    }

    /// The room that `blocks` of LUNs take, with their identifiers and new container-map pages.
    pub fn placed(blocks: u64) -> u64 {
        blocks + blocks / 20
    }

    /// The most that a CP writes besides: every metafile, and the padding of short tetrises. One that
    /// is written out early may be so for changes of count, for folds and for moves, and a little
    /// of it for new VVBNs.
    pub fn overhead(&self, metafile_blocks: u64, volumes: u64, spill_at: u64) -> u64 {
        let again =
            if metafile_blocks > spill_at { 2 * metafile_blocks + spill_at / 16 } else { 0 };
        Reserve::placed(metafile_blocks + again) + 15 * volumes + 51 + 6 * self.widest
    }

    /// The room that writes must leave.
    pub fn floor(&self, overhead: u64) -> u64 {
        2 * overhead + 4 * self.largest_area
    }

    /// The room that an unmap must leave when the cleaner can win nothing: one last CP's.
    pub fn last_resort(&self, overhead: u64) -> u64 {
        overhead + 2 * self.largest_area
    }

    /// The room that moving `blocks` out of one AA takes.
    pub fn moved(&self, blocks: u64) -> u64 {
        blocks + blocks / 100 + 2
    }

    /// The room that `blocks` take from the free AAs, which are taken whole.
    pub fn whole_areas(&self, blocks: u64) -> u64 {
        blocks.next_multiple_of(self.largest_area)
    }

    /// The room that the cleaner aims for, so that two generations of `generation` never wait.
    pub fn target(&self, overhead: u64, generation: u64) -> u64 {
        self.floor(overhead) + 2 * Reserve::placed(generation.max(LARGEST_WRITE))
    }
}
