//! Which drive is where in the pool, and which of them cannot be relied on.
//!
//! This is the ledger that keeps faults within two parities. A seat is *out* from its first fault,
//! or the start of a replacement, until the pool says that a sound drive there is whole. Then other
//! seats may fail, so a rebuild or scrub that did only part of its work loses data.

use std::collections::BTreeSet;
use std::ops::Range;

use raid::{DriveState, State, Status};
use uuid::Uuid;

use crate::census::{Event, note};
use crate::world::World;

/// Seats that can lose two of their number: a RAID group, or the log's own drives.
#[derive(Clone, Debug)]
pub struct Set {
    pub slots: Range<usize>,
    /// The blocks of each drive that are in stripes.
    pub stripes: Range<u64>,
}

#[derive(Clone, Debug)]
pub struct Seat {
    /// The last that was seen working there.
    pub disk: usize,
    member: Uuid,
    /// It was online when last seen, and no replacement has begun.
    whole: bool,
    /// A scrub has begun since its last fault.
    pub scrubbing: bool,
}

#[derive(Clone, Debug)]
pub struct Roster {
    pub sets: Vec<Set>,
    /// How many of those are RAID groups. They come first.
    pub groups: usize,
    /// The drives and stripes of a group that may or may not have been added.
    pub joining: Option<(Vec<usize>, Range<u64>)>,
    /// By slot.
    pub seats: Vec<Seat>,
    /// How many seats of a set may be out.
    pub tolerance: usize,
    /// No drive will ever be made to lie, so one that holds a wrong block was given it by the pool.
    pub honest: bool,
    /// The drives that the server can see. A drive's position gives its name.
    pub plugged: Vec<usize>,
    /// Drives that are out of the machine for this life.
    pub absent: BTreeSet<usize>,
    /// Drives that the pool has let go of, and that still bear its labels.
    pub loose: BTreeSet<usize>,
    /// Whether the last scrub that was asked for is sure to run, even across a crash.
    pub scrub_is_durable: bool,
    /// Members without which a write was acknowledged.
    stale: BTreeSet<Uuid>,
}

impl Seat {
    fn new(disk: usize) -> Seat {
        Seat { disk, member: Uuid::nil(), whole: true, scrubbing: false }
    }
}

pub fn name(position: usize) -> String {
    format!("/dev/nvme{position}n1")
}

impl Roster {
    /// Each slot holds the drive of the same number.
    pub fn new(sets: Vec<Set>, groups: usize) -> Roster {
        let slots = 0..sets.last().map_or(0, |set| set.slots.end);
        let (seats, plugged) = (slots.clone().map(Seat::new).collect(), slots.collect());
        let (absent, loose, stale) = Default::default();
        Roster {
            sets,
            groups,
            joining: None,
            seats,
            tolerance: 2,
            honest: false,
            plugged,
            absent,
            loose,
            scrub_is_durable: false,
            stale,
        }
    }

    pub fn set_of(&self, slot: usize) -> &Set {
        self.sets.iter().find(|set| set.slots.contains(&slot)).expect("a slot of the pool")
    }

    pub fn is_out(&self, world: &World, slot: usize) -> bool {
        !self.seats[slot].whole || world.disk(self.seats[slot].disk).suspect
    }

    pub fn out(&self, world: &World, set: &Set) -> Vec<usize> {
        set.slots.clone().filter(|slot| self.is_out(world, *slot)).collect()
    }

    /// Whether hosts must notice nothing if this seat is lost.
    pub fn can_spare(&self, world: &World, slot: usize) -> bool {
        self.is_out(world, slot) || self.out(world, self.set_of(slot)).len() < self.tolerance
    }

    pub fn disk_named(&self, path: &str) -> usize {
        let position = (0..self.plugged.len()).find(|position| name(*position) == path);
        self.plugged[position.unwrap_or_else(|| panic!("no drive is called {path}"))]
    }

    /// Plugs a drive in unless it is, and gives its name.
    pub fn plug(&mut self, disk: usize) -> String {
        self.loose.remove(&disk);
        name(self.plugged.iter().position(|other| *other == disk).unwrap_or_else(|| {
            self.plugged.push(disk);
            self.plugged.len() - 1
        }))
    }

    pub fn take_out(&mut self, disk: usize) {
        self.plugged.retain(|other| *other != disk);
        self.absent.insert(disk);
    }

    pub fn bring_back(&mut self) {
        self.plugged.extend(std::mem::take(&mut self.absent));
    }

    /// Counts a seat as out until the pool is next seen to have it online.
    pub fn unsettle(&mut self, slot: usize) {
        (self.seats[slot].whole, self.seats[slot].scrubbing) = (false, false);
    }

    /// A scrub that begins now will mend all that drives without present faults have done.
    pub fn begin_scrub(&mut self, world: &World) {
        self.scrub_is_durable = false;
        for seat in &mut self.seats {
            seat.scrubbing = seat.whole && world.disk(seat.disk).faults.are_over(world.now());
        }
    }

    pub fn end_scrub(&mut self, world: &World) {
        for seat in &mut self.seats {
            if std::mem::take(&mut seat.scrubbing)
                && self.scrub_is_durable
                && seat.whole
                && std::mem::take(&mut world.disk(seat.disk).suspect)
            {
                note(Event::Absolved);
            }
        }
    }

    /// A write has been acknowledged in this life, and so without the drives that are absent.
    pub fn note_write(&mut self) {
        let missed = self.seats.iter().filter(|seat| self.absent.contains(&seat.disk));
        self.stale.extend(missed.map(|seat| seat.member));
    }

    fn add_group(&mut self, disks: Vec<usize>, stripes: Range<u64>) {
        let (first, count) = (self.sets[self.groups - 1].slots.end, disks.len());
        for Set { slots, .. } in &mut self.sets[self.groups..] {
            *slots = slots.start + count..slots.end + count;
        }
        self.sets.insert(self.groups, Set { slots: first..first + count, stripes });
        self.seats.splice(first..first, disks.into_iter().map(Seat::new));
        self.groups += 1;
        note(Event::GroupAdded);
    }

    /// Learns from the pool's status, and checks it. No replacement may be under way.
    pub fn observe(&mut self, world: &World, status: &Status) {
        // What a faulted pool last wrote to its labels may yet take effect.
        if status.state == State::Faulted {
            return;
        }
        match self.joining.take() {
            Some((disks, stripes)) if status.drives.len() > self.seats.len() => {
                self.add_group(disks, stripes)
            }
            Some(_) => note(Event::GroupAbandoned),
            None => {}
        }
        assert_eq!(status.drives.len(), self.seats.len(), "a group came or went");
        for (slot, drive) in status.drives.iter().enumerate() {
            assert!(
                !self.honest || drive.checksum_errors == 0,
                "a sound drive is wrong: {drive:?}"
            );
            if matches!(drive.state, DriveState::Online | DriveState::Rebuilding) {
                let stale = self.stale.contains(&drive.uuid);
                assert!(!stale, "{} missed writes, and yet is trusted", drive.path);
                let disk = self.disk_named(&drive.path);
                self.seats[slot].scrubbing &= self.seats[slot].member == drive.uuid;
                (self.seats[slot].disk, self.seats[slot].member) = (disk, drive.uuid);
            } else {
                assert!(self.is_out(world, slot), "a sound drive was failed: {drive:?}");
            }
            self.seats[slot].whole = drive.state == DriveState::Online;
        }
        let spares = status.spares.iter().filter(|spare| spare.present);
        let spares = spares.map(|spare| self.disk_named(&spare.path));
        let used: BTreeSet<_> = self.seats.iter().map(|seat| seat.disk).chain(spares).collect();
        self.loose = self.plugged.iter().copied().filter(|disk| !used.contains(disk)).collect();
    }
}
