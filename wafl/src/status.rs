//! What an operator sees of a pool.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::alloc::{AllocationAreas, HISTOGRAM_BINS, Tally};
use crate::format::BLOCK;
use crate::home::Home;
use crate::maintenance::{Advance, ScrubReport};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolStatus {
    /// Without parity, the log and the hidden reserve.
    pub size_bytes: u64,
    /// As of the last CP, metadata included.
    pub used_bytes: u64,
    /// Promised to reserved LUNs, beyond what they hold. Other LUNs cannot have it.
    pub reserved_bytes: u64,
    /// At most this much is in the log and waits for a CP.
    pub dirty_bytes: u64,
    /// What was deleted is still being freed.
    pub freeing: bool,
    pub rebuild: Option<Advance>,
    pub scrub: Option<Advance>,
    /// Seconds since 1970.
    pub scrub_due: u64,
    pub last_scrub: Option<ScrubReport>,
    /// Beyond repair, by the last scrub or by what a scrub or rebuild has met since.
    pub lost_blocks: u64,
    /// This and the next three count from when the pool was opened.
    pub consistency_points: u64,
    pub last_cp_micros: u64,
    /// By CPs, without parity.
    pub written_bytes: u64,
    /// By the cleaner.
    pub moved_bytes: u64,
    pub allocation: Allocation,
    /// Why the pool has stopped writing.
    pub fault: Option<String>,
}
/// How the free space lies, as of the last CP, and what has been written since the pool was opened.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Allocation {
    /// AAs by their free share: under 10%, under 20%, and so on; the last are wholly free.
    pub histogram: [u32; HISTOGRAM_BINS],
    /// The share of the unused space, from 0 to 1, that only cleaning can make writable.
    pub fragmentation: f64,
    /// What hosts have written, in whole blocks. Each of the next five, over this, is one part of
    /// the write amplification.
    pub host_bytes: u64,
    /// Less than `host_bytes` where a block was overwritten before its CP.
    pub data_bytes: u64,
    /// With its own copies and parity.
    pub log_bytes: u64,
    pub parity_bytes: u64,
    pub metadata_bytes: u64,
    pub cleaning_bytes: u64,
    /// For benchmarks.
    #[serde(skip)]
    pub tally: Tally,
}

impl Home {
    pub fn note_allocation(&self, areas: &AllocationAreas) {
        let (groups, tally) = (areas.groups().iter(), areas.tally);
        let unused: u64 = groups.clone().map(|group| group.unused).sum();
        let free: u64 = groups
            .clone()
            .map(|it| u64::from(it.histogram[HISTOGRAM_BINS - 1]) * u64::from(it.size))
            .sum();
        self.figures.borrow_mut().allocation = Allocation {
            histogram: std::array::from_fn(|bin| groups.clone().map(|it| it.histogram[bin]).sum()),
            fragmentation: (unused - free) as f64 / unused.max(1) as f64,
            data_bytes: tally.data * BLOCK,
            parity_bytes: tally.parity * BLOCK,
            metadata_bytes: tally.metadata * BLOCK,
            cleaning_bytes: tally.moved * BLOCK,
            tally,
            ..Allocation::default()
        };
    }

    pub fn count_cp(&self, took: Duration, written: u64, moved: u64) {
        let figures = &mut *self.figures.borrow_mut();
        figures.consistency_points += 1;
        figures.last_cp_micros = took.as_micros() as u64;
        figures.written_bytes += written * BLOCK;
        figures.moved_bytes += moved * BLOCK;
    }

    pub fn status(&self) -> PoolStatus {
        let (space, total) = (self.admission.space(), self.shared.store.array.geometry().areas());
        let [host_bytes, log_bytes] = self.log.blocks_logged().map(|blocks| blocks * BLOCK);
        PoolStatus {
            size_bytes: space.reserve.size * BLOCK,
            used_bytes: space.live * BLOCK,
            dirty_bytes: self.admission.pending() * BLOCK,
            reserved_bytes: space.promised * BLOCK,
            freeing: space.reaping,
            rebuild: self.maintenance.rebuild.get().or_else(|| {
                let next = self.shared.store.array.next_rebuild()?;
                Some(Advance { done: next.areas().start, total })
            }),
            scrub: self
                .maintenance
                .scrub
                .get()
                .or(self.is_scrub_due().then_some(Advance { done: 0, total })),
            scrub_due: self.maintenance.scrub_due.get(),
            last_scrub: self.maintenance.last_scrub.borrow().clone(),
            fault: self.fault().map(|fault| fault.to_string()),
            allocation: Allocation { host_bytes, log_bytes, ..self.figures.borrow().allocation },
            ..*self.figures.borrow()
        }
    }
}
