//! The pool's allocation areas: which are free, which are being filled, and which to clean next.
//!
//! An AA is filled once, from its first stripe, and is written again only after every block in it
//! has died and a durable root says so. That is all that invariant 4 needs of the allocator.
//!
//! A start reads only the records that the TopAA names. Any other is read when it is first needed,
//! or by the survey that goes on between CPs.

use std::collections::BTreeSet;
use std::time::Duration;

use raid::{AaNumber, Geometry};

use super::group::Group;
use super::{Mechanism, Tally};
use crate::cp::Metafile;
use crate::error::Damaged;
use crate::format::{AreaRecord, FileKind, Record, Superblock, TopAa, Tree, VolumeId};
use crate::store::{Pin, Store};

/// The AAs that one step of the survey takes in.
const SURVEY_STEP: u32 = 64 * AreaRecord::PER_PAGE as u32;

pub struct AllocationAreas {
    /// As the last CP left it. The record of an AA that is not yet known is the same in every CP.
    table: Tree,
    records: Vec<AreaRecord>,
    known: Vec<bool>,
    /// All the AAs below this one are known.
    surveyed: u32,
    groups: Vec<Group>,
    /// Those that some stream is filling.
    open: BTreeSet<AaNumber>,
    /// Those whose records changed in this CP, and since they were last stored.
    touched: BTreeSet<AaNumber>,
    unsaved: BTreeSet<AaNumber>,
    /// In blocks: those that are live, those of AAs that have any such, and those of free AAs that
    /// are not yet known.
    live: u64,
    occupied: u64,
    unknown_room: u64,
    pub without: Option<Mechanism>,
    pub tally: Tally,
}

impl AllocationAreas {
    /// An AA that was being filled at the last stop is not continued: a CP that never finished may
    /// have left identifier blocks there that would pass for current.
    pub async fn load(
        store: &Store,
        superblock: &Superblock,
        without: Option<Mechanism>,
    ) -> Result<AllocationAreas, Damaged> {
        let (geometry, occupied) = (store.array.geometry(), superblock.occupied.get());
        let count = geometry.areas();
        let mut areas = AllocationAreas {
            table: superblock.areas,
            records: vec![AreaRecord::default(); count as usize],
            known: vec![false; count as usize],
            surveyed: 0,
            groups: (0..geometry.groups()).map(|group| Group::new(geometry, group)).collect(),
            open: BTreeSet::new(),
            touched: BTreeSet::new(),
            unsaved: BTreeSet::new(),
            live: superblock.live.get(),
            occupied,
            unknown_room: geometry.blocks().checked_sub(occupied).ok_or(Damaged)?,
            without,
            tally: Tally::default(),
        };
        areas.learn(store, superblock.top.areas().filter(|area| area.0 < count)).await?;
        while without == Some(Mechanism::TopAa) && areas.survey(store).await? {}
        Ok(areas)
    }

    /// Reads the records of those that are not yet known.
    pub async fn learn(
        &mut self,
        store: &Store,
        areas: impl Iterator<Item = AaNumber>,
    ) -> Result<(), Damaged> {
        let mut areas: Vec<AaNumber> = areas.filter(|area| !self.known[area.0 as usize]).collect();
        areas.sort_unstable();
        areas.dedup();
        let place = |area: &AaNumber| AreaRecord::place(area.0.into());
        let runs: Vec<&[AaNumber]> = areas.chunk_by(|a, b| place(a).0 == place(b).0).collect();
        let (table, mut slice) =
            (Metafile::new(VolumeId(0), FileKind::Areas, self.table), poller::Slice::begin());
        for batch in runs.chunks(TopAa::AREAS) {
            let pages = table.read_many(store, batch.iter().map(|run| place(&run[0]).0)).await?;
            for (run, page) in batch.iter().zip(pages) {
                run.iter().for_each(|area| {
                    self.admit(store, *area, AreaRecord::all(&page)[place(area).1])
                });
                slice.pause().await;
            }
        }
        Ok(())
    }

    fn admit(&mut self, store: &Store, area: AaNumber, record: AreaRecord) {
        (self.records[area.0 as usize], self.known[area.0 as usize]) = (record, true);
        let group = &mut self.groups[store.array.geometry().area(area).group];
        group.recount(None, record.live.get());
        if record.live == 0 {
            self.unknown_room -= u64::from(group.size);
        } else {
            store.set_opened(area, record.opened.get());
        }
        self.file(store, area);
    }

    pub fn is_surveyed(&self) -> bool {
        self.surveyed as usize == self.records.len()
    }

    /// Takes in some more AAs, unless all are known.
    pub async fn survey(&mut self, store: &Store) -> Result<bool, Damaged> {
        let next =
            self.surveyed..self.surveyed.saturating_add(SURVEY_STEP).min(self.records.len() as u32);
        self.learn(store, next.clone().map(AaNumber)).await?;
        self.surveyed = next.end;
        Ok(!next.is_empty())
    }

    /// Takes in the groups that have been added to the array. The survey finds their AAs free.
    pub fn grow(&mut self, store: &Store, geometry: &Geometry) {
        for index in self.groups.len()..geometry.groups() {
            let group = Group::new(geometry, index);
            store.add_gates(geometry, index);
            self.unknown_room += u64::from(group.size) * geometry.areas_of(index).len() as u64;
            self.groups.push(group);
        }
        self.records.resize(geometry.areas() as usize, AreaRecord::default());
        self.known.resize(self.records.len(), false);
    }

    pub fn record(&self, area: AaNumber) -> AreaRecord {
        assert!(self.known[area.0 as usize], "the record of {area:?} has not been read");
        self.records[area.0 as usize]
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub fn live(&self) -> u64 {
        self.live
    }

    /// Blocks in free AAs.
    pub fn room(&self) -> u64 {
        self.unknown_room + self.groups.iter().map(Group::room).sum::<u64>()
    }

    /// Blocks in the AAs that this CP has emptied so far.
    pub fn emptied(&self, geometry: &Geometry) -> u64 {
        let empty = |area: &&AaNumber| self.record(**area).live == 0 && !self.open.contains(area);
        self.touched.iter().filter(empty).map(|area| u64::from(geometry.area(*area).blocks())).sum()
    }

    /// Fills in what the next start needs in place of the table (*Free blocks* §3.4).
    pub fn summarise(&self, superblock: &mut Superblock) {
        let each = TopAa::AREAS / self.groups.len();
        superblock.top = TopAa::new(self.groups.iter().flat_map(|group| group.best(each)));
        (superblock.live, superblock.occupied) = (self.live.into(), self.occupied.into());
    }

    /// Takes a free AA of a group that has one, to fill it.
    pub async fn open(&mut self, store: &Store, group: usize, cp: u64) -> AaNumber {
        loop {
            match self.try_open(store, group, cp, |_| true) {
                Some(area) => return area,
                None => poller::sleep(Duration::from_millis(1)).await,
            }
        }
    }

    /// Takes a free AA that `accept` likes and that nothing is still reading, if there is one.
    pub fn try_open(
        &mut self,
        store: &Store,
        group: usize,
        cp: u64,
        accept: impl Fn(AaNumber) -> bool,
    ) -> Option<AaNumber> {
        let area = self.groups[group].take_free(|area| accept(area) && store.try_open(area, cp))?;
        self.open.insert(area);
        *self.edit(area) = AreaRecord { opened: cp.into(), ..AreaRecord::default() };
        Some(area)
    }

    /// Keeps the next CP out of AAs that hold blocks of the log.
    pub async fn withhold(
        &mut self,
        store: &Store,
        areas: &BTreeSet<AaNumber>,
    ) -> Result<(), Damaged> {
        self.learn(store, areas.iter().copied()).await?;
        for &area in areas {
            let group = &mut self.groups[store.array.geometry().area(area).group];
            self.touched.extend(group.take_free(|free| free == area));
        }
        Ok(())
    }

    /// Takes the next stripes of an open AA, and closes it if they are its last.
    pub fn advance(&mut self, area: AaNumber, stripes: u32, last: bool) {
        self.edit(area).filled += stripes;
        if last {
            self.open.remove(&area);
        }
    }

    /// Gives the AA's live blocks after the change.
    pub fn count(&mut self, geometry: &Geometry, area: AaNumber, change: i32) -> u32 {
        let old = self.record(area).live.get();
        let new = old.checked_add_signed(change).expect("an AA's count is right");
        self.edit(area).live = new.into();
        self.live = self.live.checked_add_signed(change.into()).expect("the pool's count is right");
        let group = &mut self.groups[geometry.area(area).group];
        group.recount(Some(old), new);
        let occupied = |live: u32| u64::from(live.min(1) * group.size);
        self.occupied = self.occupied + occupied(new) - occupied(old);
        new
    }

    /// The AAs whose records have changed since the last call.
    pub fn take_unsaved(&mut self) -> BTreeSet<AaNumber> {
        std::mem::take(&mut self.unsaved)
    }

    /// Brings the heaps up to date with this CP's frees, in one batch.
    pub fn rescore(&mut self, geometry: &Geometry) {
        let began = poller::now();
        for &area in &self.touched {
            let live = self.records[area.0 as usize].live.get();
            self.groups[geometry.area(area).group].rescore(area, live);
        }
        self.tally.cache_time += poller::now() - began;
    }

    /// The group with the emptiest AA that could be cleaned.
    fn emptiest_group(&self) -> Option<usize> {
        let share =
            |group: &Group| Some((u64::from(group.emptiest()?.1) << 32) / u64::from(group.size));
        let shares = self.groups.iter().enumerate().filter_map(|(at, it)| Some((share(it)?, at)));
        shares.min().map(|(_, group)| group)
    }

    /// The live and total blocks of that AA.
    pub fn next_victim(&self) -> Option<(u64, u64)> {
        let group = &self.groups[self.emptiest_group()?];
        Some((group.emptiest()?.1.into(), group.size.into()))
    }

    /// Takes the emptiest AA off the heaps, if `accept` likes its live and total blocks. One that
    /// the cleaner cannot empty returns to its heap when next one of its blocks is freed.
    pub fn take_victim(&mut self, mut accept: impl FnMut(u64, u64) -> bool) -> Option<AaNumber> {
        let index = self.emptiest_group()?;
        let group = &mut self.groups[index];
        let random = (self.without == Some(Mechanism::Heap)).then(|| group.any()).flatten();
        let mut choices = random.into_iter().chain(group.emptiest());
        let (area, live) = choices.find(|(_, live)| accept((*live).into(), group.size.into()))?;
        group.rescore(area, 0);
        self.tally.cleaned.add(u64::from(group.size - live), group.size.into());
        Some(area)
    }

    /// When the AA that has been free longest, of those not yet discarded, became so.
    pub fn oldest_undiscarded(&self) -> Option<Duration> {
        self.groups.iter().filter_map(Group::oldest_undiscarded).min()
    }

    /// Gives an AA to discard that has been free since `before`. The pin keeps it from being reused.
    pub fn take_undiscarded(&mut self, store: &Store, before: Duration) -> Option<Pin> {
        let claim = |area| store.claim_free(area);
        let pin = self.groups.iter_mut().find_map(|group| group.take_undiscarded(before, claim))?;
        self.records[pin.area.0 as usize].filled = 0.into();
        self.unsaved.insert(pin.area);
        Some(pin)
    }

    /// Frees what this CP emptied. Its root must be durable, and its trees published.
    pub fn publish(&mut self, store: &Store, table: Tree) {
        let began = poller::now();
        self.table = table;
        for area in std::mem::take(&mut self.touched) {
            self.file(store, area);
        }
        self.tally.cache_time += poller::now() - began;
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
            group.add_free(area, record.filled > 0);
        } else {
            group.add_used(area, record.live.get());
        }
    }

    fn edit(&mut self, area: AaNumber) -> &mut AreaRecord {
        self.touched.insert(area);
        self.unsaved.insert(area);
        &mut self.records[area.0 as usize]
    }
}
