//! The pool's allocation areas: which are free, which are being filled, and which to clean next.
//!
//! An AA is filled once, from its first stripe, and is written again only after every block in it
//! has died and a durable root says so. That is all that invariant 4 needs of the allocator.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use raid::{AaNumber, Geometry};

use super::heap::AreaHeap;
use crate::error::Fault;
use crate::format::AreaRecord;
use crate::store::Store;

struct Group {
    first: u32,
    count: u32,
    /// Blocks in each AA.
    size: u32,
    free: VecDeque<AaNumber>,
    /// The AAs that earlier CPs finished with, by the blocks that cleaning would win.
    heap: AreaHeap,
}

pub struct AllocationAreas {
    records: Vec<AreaRecord>,
    groups: Vec<Group>,
    /// Those that some stream is filling.
    open: BTreeSet<AaNumber>,
    /// Those whose records changed in this CP, and since they were last stored.
    touched: BTreeSet<AaNumber>,
    unsaved: BTreeSet<AaNumber>,
    live: u64,
}

impl AllocationAreas {
    /// An AA that was being filled at the last stop is not continued: a CP that never finished may
    /// have left identifier blocks there that would pass for current.
    pub fn new(store: &Store, records: Vec<AreaRecord>) -> AllocationAreas {
        let geometry = store.array.geometry();
        let mut areas = AllocationAreas {
            live: records.iter().map(|record| u64::from(record.live.get())).sum(),
            records,
            groups: (0..geometry.groups()).map(|group| Group::new(geometry, group)).collect(),
            open: BTreeSet::new(),
            touched: BTreeSet::new(),
            unsaved: BTreeSet::new(),
        };
        for area in (0..geometry.areas()).map(AaNumber) {
            store.set_opened(area, areas.record(area).opened.get());
            areas.file(store, area);
        }
        areas
    }

    pub fn record(&self, area: AaNumber) -> AreaRecord {
        self.records[area.0 as usize]
    }

    pub fn live(&self) -> u64 {
        self.live
    }

    /// Blocks in free AAs.
    pub fn room(&self) -> u64 {
        self.groups.iter().map(|group| group.free.len() as u64 * u64::from(group.size)).sum()
    }

    /// Blocks in the AAs that this CP has emptied so far.
    pub fn emptied(&self, geometry: &Geometry) -> u64 {
        let empty = |area: &&AaNumber| self.record(**area).live == 0 && !self.open.contains(area);
        self.touched.iter().filter(empty).map(|area| u64::from(geometry.area(*area).blocks())).sum()
    }

    /// Takes a free AA to fill, from the group that has the largest share of them.
    pub async fn open(&mut self, store: &Store, cp: u64) -> Result<AaNumber, Fault> {
        let share = |group: &&mut Group| ((group.free.len() as u64) << 32) / u64::from(group.count);
        let group = self.groups.iter_mut().max_by_key(share).expect("a pool has a group");
        let area = loop {
            if group.free.is_empty() {
                return Err(Fault::Space);
            }
            match group.free.iter().position(|area| store.try_open(*area, cp)) {
                Some(at) => break group.free.remove(at).expect("it was just found"),
                None => poller::sleep(Duration::from_millis(1)).await,
            }
        };
        self.open.insert(area);
        *self.edit(area) = AreaRecord { opened: cp.into(), ..AreaRecord::default() };
        Ok(area)
    }

    /// Takes the next stripes of an open AA, and closes it if they are its last.
    pub fn advance(&mut self, area: AaNumber, stripes: u32, last: bool) {
        self.edit(area).filled += stripes;
        if last {
            self.open.remove(&area);
        }
    }

    pub fn count(&mut self, area: AaNumber, change: i32) {
        let record = self.edit(area);
        record.live =
            record.live.get().checked_add_signed(change).expect("an AA's count is right").into();
        self.live = self.live.checked_add_signed(change.into()).expect("the pool's count is right");
    }

    /// The AAs whose records have changed since the last call.
    pub fn take_unsaved(&mut self) -> BTreeSet<AaNumber> {
        std::mem::take(&mut self.unsaved)
    }

    /// Brings the heaps up to date with this CP's frees, in one batch.
    pub fn rescore(&mut self, geometry: &Geometry) {
        for &area in &self.touched {
            let (group, live) =
                (&mut self.groups[geometry.area(area).group], self.records[area.0 as usize].live);
            if live == 0 {
                group.heap.remove(area.0 - group.first);
            } else if group.heap.contains(area.0 - group.first) {
                group.heap.set(area.0 - group.first, group.size - live.get());
            }
        }
    }

    /// Takes the emptiest AA off the heaps, if `accept` likes its live and total blocks. One that
    /// the cleaner cannot empty returns to its heap when next one of its blocks is freed.
    pub fn take_victim(&mut self, accept: impl FnOnce(u64, u64) -> bool) -> Option<AaNumber> {
        let candidates =
            self.groups.iter_mut().filter_map(|group| Some((group.heap.best()?, group)));
        let ((score, area), group) = candidates
            .max_by_key(|((score, _), group)| (u64::from(*score) << 32) / u64::from(group.size))?;
        accept((group.size - score).into(), group.size.into()).then(|| {
            group.heap.remove(area);
            AaNumber(group.first + area)
        })
    }

    /// Frees what this CP emptied. Its root must be durable, and its trees published.
    pub fn publish(&mut self, store: &Store) {
        for area in std::mem::take(&mut self.touched) {
            self.file(store, area);
        }
    }

    fn file(&mut self, store: &Store, area: AaNumber) {
        let record = self.record(area);
        store.set_filled(area, record.filled.get());
        if self.open.contains(&area) {
            return;
        }
        let group = &mut self.groups[store.array.geometry().area(area).group];
        if record.live == 0 {
            store.mark_free(area);
            group.heap.remove(area.0 - group.first);
            group.free.push_back(area);
        } else {
            group.heap.set(area.0 - group.first, group.size - record.live.get());
        }
    }

    fn edit(&mut self, area: AaNumber) -> &mut AreaRecord {
        self.touched.insert(area);
        self.unsaved.insert(area);
        &mut self.records[area.0 as usize]
    }
}

impl Group {
    fn new(geometry: &Geometry, group: usize) -> Group {
        let areas = geometry.areas_of(group);
        Group {
            first: areas.start,
            count: areas.len() as u32,
            size: geometry.area(AaNumber(areas.start)).blocks(),
            free: VecDeque::with_capacity(areas.len()),
            heap: AreaHeap::new(areas.len()),
        }
    }
}
