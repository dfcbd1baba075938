//! Where things are: a pool's blocks in allocation areas, and those on drives.
//!
//! A *slot* is a drive's place in the pool: the groups in order, then any log drives. A *column* is
//! a block's place in its stripe: data, then row parity, then diagonal parity.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::Medium;

/// The drives that a RAID group may have, parity included.
pub const GROUP_DRIVES: RangeInclusive<usize> = 4..=28;
pub(crate) const LOG_DRIVES: RangeInclusive<usize> = 3..=28;
pub(crate) const MAX_DRIVES: usize = 256;
pub const MAX_GROUPS: usize = MAX_DRIVES / *GROUP_DRIVES.start();
const MAX_AA_STRIPES: u32 = 1 << 16;
const MAX_LOG_BLOCKS: u64 = 1 << 32;
/// The blocks at each end of a drive that hold labels and roots.
pub(crate) const END_BLOCKS: u64 = 64;

/// A physical volume block number: a data block of the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Pvbn(pub u64);

/// An allocation area's number in the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct AaNumber(pub u32);

/// An allocation area: consecutive stripes of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Area {
    pub group: usize,
    pub first: Pvbn,
    pub stripes: u32,
    /// Data columns.
    pub width: u32,
}

impl Area {
    pub fn blocks(&self) -> u32 {
        self.stripes * self.width
    }

    pub fn pvbn(&self, stripe: u32, column: u32) -> Pvbn {
        debug_assert!(stripe < self.stripes && column < self.width);
        Pvbn(self.first.0 + u64::from(column * self.stripes + stripe))
    }
}

/// What a label records of the geometry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub groups: Vec<GroupShape>,
    /// With none, the log is on group 0.
    pub log_drives: usize,
    pub log_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupShape {
    pub drives: usize,
    pub aa_stripes: u32,
    pub areas: u32,
    pub medium: Medium,
}

impl GroupShape {
    /// Where its first area begins on each drive, if so much log comes before.
    pub fn first_block(&self, log_blocks: u64) -> u64 {
        let zone = if self.medium == Medium::Shingled { self.aa_stripes } else { 1 };
        (END_BLOCKS + log_blocks).next_multiple_of(zone.into())
    }
}

#[derive(Clone, Debug)]
struct Group {
    slots: Range<usize>,
    areas: Range<u32>,
    pvbns: Range<u64>,
    aa_stripes: u32,
    first_block: u64,
}

impl Group {
    fn width(&self) -> u32 {
        self.slots.len() as u32 - 2
    }

    fn aa_blocks(&self) -> u64 {
        u64::from(self.aa_stripes * self.width())
    }
}

/// One block of a stripe.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub aa: AaNumber,
    pub stripe: u32,
    pub column: usize,
}

#[derive(Clone, Debug)]
pub struct Geometry {
    shape: Shape,
    groups: Vec<Group>,
}

impl Geometry {
    /// Refuses a shape beyond the limits, so that no later arithmetic can overflow.
    pub(crate) fn new(shape: Shape) -> Option<Geometry> {
        let log_fits = (1..=MAX_LOG_BLOCKS).contains(&shape.log_blocks)
            && (shape.log_drives == 0 || LOG_DRIVES.contains(&shape.log_drives));
        if !log_fits || shape.groups.is_empty() {
            return None;
        }
        let (mut slot, mut area, mut pvbn) = (0, 0u32, 0);
        let mut groups = Vec::new();
        for given @ &GroupShape { drives, aa_stripes, areas, .. } in &shape.groups {
            if !GROUP_DRIVES.contains(&drives)
                || !(1..=MAX_AA_STRIPES).contains(&aa_stripes)
                || areas == 0
                || slot + drives + shape.log_drives > MAX_DRIVES
            {
                return None;
            }
            let has_log = groups.is_empty() && shape.log_drives == 0;
            let blocks = u64::from(areas) * u64::from(aa_stripes) * (drives as u64 - 2);
            let group = Group {
                slots: slot..slot + drives,
                areas: area..area.checked_add(areas)?,
                pvbns: pvbn..pvbn + blocks,
                aa_stripes,
                first_block: given.first_block(if has_log { shape.log_blocks } else { 0 }),
            };
            (slot, area, pvbn) = (group.slots.end, group.areas.end, group.pvbns.end);
            groups.push(group);
        }
        Some(Geometry { shape, groups })
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    pub fn areas(&self) -> u32 {
        self.last().areas.end
    }

    /// Data blocks, without parity.
    pub fn blocks(&self) -> u64 {
        self.last().pvbns.end
    }

    pub fn has_log_drives(&self) -> bool {
        self.shape.log_drives > 0
    }

    pub fn medium(&self, group: usize) -> Medium {
        self.shape.groups[group].medium
    }

    pub fn areas_of(&self, group: usize) -> Range<u32> {
        self.groups[group].areas.clone()
    }

    pub fn area(&self, aa: AaNumber) -> Area {
        let index = self.group_of_area(aa);
        let group = &self.groups[index];
        let first = group.pvbns.start + u64::from(aa.0 - group.areas.start) * group.aa_blocks();
        Area { group: index, first: Pvbn(first), stripes: group.aa_stripes, width: group.width() }
    }

    pub fn area_of(&self, pvbn: Pvbn) -> AaNumber {
        self.place(pvbn).expect("the block is in the pool").aa
    }

    pub(crate) fn shape(&self) -> &Shape {
        &self.shape
    }

    #[inline]
    pub(crate) fn place(&self, pvbn: Pvbn) -> Option<Place> {
        let group = self.groups.iter().find(|group| pvbn.0 < group.pvbns.end)?;
        let offset = pvbn.0 - group.pvbns.start;
        let within = (offset % group.aa_blocks()) as u32;
        Some(Place {
            aa: AaNumber(group.areas.start + (offset / group.aa_blocks()) as u32),
            stripe: within % group.aa_stripes,
            column: (within / group.aa_stripes) as usize,
        })
    }

    /// The slot and the block on its drive. Columns move on by one drive with each area, so that
    /// reads use all drives.
    #[inline]
    pub(crate) fn address(&self, Place { aa, stripe, column }: Place) -> (usize, u64) {
        let group = &self.groups[self.group_of_area(aa)];
        let index = aa.0 - group.areas.start;
        let slot = group.slots.start + (column + index as usize) % group.slots.len();
        let first = group.first_block + u64::from(index) * u64::from(group.aa_stripes);
        (slot, first + u64::from(stripe))
    }

    pub(crate) fn slots(&self) -> usize {
        self.last().slots.end + self.shape.log_drives
    }

    pub(crate) fn log_slots(&self) -> Range<usize> {
        match self.shape.log_drives {
            0 => self.groups[0].slots.clone(),
            _ => self.last().slots.end..self.slots(),
        }
    }

    pub(crate) fn group_slots(&self) -> impl Iterator<Item = Range<usize>> {
        self.groups.iter().map(|group| group.slots.clone())
    }

    /// The sets of slots that can each lose two drives: the groups, and a separate log.
    pub(crate) fn sets(&self) -> impl Iterator<Item = Range<usize>> {
        self.group_slots().chain((self.shape.log_drives > 0).then(|| self.log_slots()))
    }

    /// `None` for a log drive.
    pub(crate) fn group_of_slot(&self, slot: usize) -> Option<usize> {
        self.groups.iter().position(|group| group.slots.contains(&slot))
    }

    pub(crate) fn areas_of_slot(&self, slot: usize) -> Range<u32> {
        self.group_of_slot(slot).map_or(0..0, |group| self.areas_of(group))
    }

    /// The least size of a drive in `slot`.
    pub(crate) fn drive_blocks(&self, slot: usize) -> u64 {
        let used = match self.group_of_slot(slot).map(|group| &self.groups[group]) {
            Some(group) => {
                group.first_block + group.areas.len() as u64 * u64::from(group.aa_stripes)
            }
            None => END_BLOCKS + self.shape.log_blocks,
        };
        used + END_BLOCKS
    }

    fn group_of_area(&self, aa: AaNumber) -> usize {
        self.groups.iter().position(|group| aa.0 < group.areas.end).expect("an area of the pool")
    }

    fn last(&self) -> &Group {
        self.groups.last().expect("a pool has a group")
    }
}

/// Each geometry that an open pool has had, by its number of groups. None is ever dropped, so the
/// newest can be lent without a lock.
pub(crate) struct Geometries {
    all: [OnceLock<Arc<Geometry>>; MAX_GROUPS],
    newest: AtomicUsize,
}

impl Geometries {
    pub fn new(first: Arc<Geometry>) -> Geometries {
        let geometries =
            Geometries { all: [const { OnceLock::new() }; MAX_GROUPS], newest: 0.into() };
        geometries.publish(first);
        geometries
    }

    pub fn publish(&self, geometry: Arc<Geometry>) {
        let index = geometry.groups() - 1;
        assert!(self.all[index].set(geometry).is_ok(), "a pool only grows");
        self.newest.store(index, Ordering::Release);
    }

    #[inline]
    pub fn newest(&self) -> &Geometry {
        self.all[self.newest.load(Ordering::Acquire)].get().expect("it was set first")
    }
}
