//! Faults of drives, and keeping them within what two parities can mend, or not.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::census::{self, Event, note};
use crate::roster::Set;
use crate::scenario::{Mix, pick, skewed};
use crate::shelf::Shelf;
use crate::world::{Backup, Faults};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// Only crashes, and slow drives.
    Calm,
    /// Two drives of each set suffer every kind of fault, and once those are mended, two others.
    /// Hosts must notice nothing.
    Victims,
    /// All drives rot, but no stripe in more than two places, a victim included. Nor must they here.
    Rot,
    /// Any number of drives vanish for a while. The pool may stop, and is whole when they return.
    Outage,
    /// Stripes rot beyond repair. Anything may fail, but no read may give wrong bytes.
    Ruin,
}

impl Hazard {
    pub const USUAL: [Hazard; 12] = {
        use Hazard::*;
        [Calm, Calm, Calm, Victims, Victims, Victims, Victims, Victims, Rot, Outage, Outage, Ruin]
    };
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Vanish,
    Hang,
    ReadErrors,
    WriteErrors,
    FlushErrors,
    LostWrites,
    MisdirectedWrites,
    Rot,
    /// The faults stop, and leave their damage.
    Recover,
}

const FAULTS: [(Fault, u32); 9] = [
    (Fault::Vanish, 1),
    (Fault::Hang, 2),
    (Fault::ReadErrors, 4),
    (Fault::WriteErrors, 2),
    (Fault::FlushErrors, 2),
    (Fault::LostWrites, 4),
    (Fault::MisdirectedWrites, 4),
    (Fault::Rot, 6),
    (Fault::Recover, 6),
];

pub struct Saboteur {
    hazard: Hazard,
    faults: Mix<Fault>,
    backups: BTreeMap<usize, Backup>,
    /// Lives that are still to pass before the first fault.
    truce: u32,
    /// A life without faults, in which a scrub can mend what earlier ones did.
    holiday: bool,
    /// The chance of a fault after each turn of a core.
    rate: f64,
    /// When the drives that have vanished come back. That happens at most once in a life.
    homecoming: Homecoming,
    dice: Rng,
}

#[derive(Clone, Copy)]
enum Homecoming {
    Possible,
    At(Duration),
    Never,
}

/// Rots two blocks in each of many stripes of a pool that is whole, for a scrub to find.
pub fn riddle(shelf: &Shelf, dice: &mut Rng) {
    let roster = &mut *shelf.roster();
    roster.honest = false;
    for Set { slots, stripes } in &roster.sets {
        for stripe in stripes.clone().step_by(5).take(100) {
            for slot in dice.choose_multiple(slots.clone(), 2) {
                shelf.world.disk(roster.seats[slot].disk).rot(stripe);
            }
        }
    }
}

impl Saboteur {
    pub fn new(hazard: Hazard, shelf: &Shelf, lives: u32) -> Saboteur {
        let mut dice = shelf.world.dice();
        shelf.roster().tolerance = if hazard == Hazard::Rot { dice.usize(..2) } else { 2 };
        shelf.roster().honest = hazard == Hazard::Calm;
        Saboteur {
            hazard,
            faults: Mix::swarm(&mut dice, &FAULTS),
            backups: BTreeMap::new(),
            truce: skewed(&mut dice, lives.into()) as u32,
            holiday: false,
            rate: pick(&mut dice, &[0.0005, 0.003, 0.02]),
            homecoming: Homecoming::Never,
            dice,
        }
    }

    fn is_quiet(&self) -> bool {
        self.truce > 0 || self.holiday || self.hazard == Hazard::Calm
    }

    /// Takes drives out, puts them back, or swaps in old copies, while the server is down.
    pub fn between_lives(&mut self, shelf: &Shelf) {
        self.truce = self.truce.saturating_sub(1);
        self.holiday = self.dice.u8(..3) == 0;
        self.homecoming = pick(&mut self.dice, &[Homecoming::Possible, Homecoming::Never]);
        self.tidy(shelf);
        if !matches!(self.hazard, Hazard::Victims | Hazard::Rot) {
            return;
        }
        let (world, roster) = (&shelf.world, &mut *shelf.roster());
        for slot in 0..roster.seats.len() {
            let victim = roster.seats[slot].disk;
            let may = !self.is_quiet() && roster.can_spare(world, slot);
            let odds = if roster.is_out(world, slot) { 10 } else { 30 };
            match (self.dice.u8(..odds), self.backups.get(&victim)) {
                (2..5, _) => drop(self.backups.insert(victim, world.disk(victim).backup())),
                (0, Some(backup)) if may => {
                    tracing::debug!(victim, "a drive is put back from an old copy");
                    note(Event::PutBack);
                    world.disk(victim).restore(backup);
                    (world.disk(victim).suspect, roster.seats[slot].scrubbing) = (true, false);
                }
                (1, _) if may => {
                    tracing::debug!(victim, "a drive is taken out");
                    note(Event::TakenOut);
                    roster.take_out(victim);
                    (world.disk(victim).suspect, roster.seats[slot].scrubbing) = (true, false);
                }
                _ => {}
            }
        }
    }

    /// Ends the faults for good.
    pub fn relent(&mut self, shelf: &Shelf) {
        self.holiday = true;
        self.tidy(shelf);
    }

    /// Brings back the drives that are out, and throws away some that the pool has let go of.
    /// After an outage, nothing may be missing then.
    fn tidy(&mut self, shelf: &Shelf) {
        shelf.model.borrow_mut().excuses.offline = false;
        let roster = &mut *shelf.roster();
        roster.bring_back();
        for disk in roster.loose.clone().into_iter().filter(|_| self.dice.bool()) {
            roster.loose.remove(&disk);
            roster.plugged.retain(|other| *other != disk);
            self.backups.remove(&disk);
            shelf.world.disk(disk).scrap();
        }
        if self.hazard == Hazard::Outage {
            // A drive that only vanished has lost nothing, unless the pool has failed it.
            for slot in 0..roster.seats.len() {
                if std::mem::take(&mut shelf.world.disk(roster.seats[slot].disk).suspect) {
                    roster.unsettle(slot);
                }
            }
        }
        for &disk in &roster.plugged {
            let mut disk = shelf.world.disk(disk);
            disk.flush_failed = false;
            disk.faults.gone &= self.hazard != Hazard::Outage && self.dice.bool();
            if self.holiday {
                disk.faults = Faults::default();
            }
        }
    }

    /// Now and then injects a fault into the running server.
    pub fn prowl(&mut self, shelf: &Shelf) {
        if matches!(self.homecoming, Homecoming::At(time) if time <= shelf.world.now()) {
            tracing::debug!("the drives are back");
            note(Event::Returned);
            self.homecoming = Homecoming::Never;
            shelf.roster().plugged.iter().for_each(|it| shelf.world.disk(*it).faults.gone = false);
        }
        // Replay is over in a moment, and must not take drives that are away for the log's end.
        let aimed = self.hazard == Hazard::Outage && census::doing().replay;
        if self.dice.f64() >= if aimed { 0.05 } else { self.rate } {
            return;
        }
        let (world, any) = (&shelf.world, self.dice.usize(..shelf.roster().seats.len()));
        match self.hazard {
            _ if self.is_quiet() || self.dice.u8(..8) == 0 => {
                let slowness = Duration::from_millis(pick(&mut self.dice, &[0, 0, 0, 0, 0, 3, 50]));
                world.disk(shelf.roster().seats[any].disk).faults.slowness = slowness;
            }
            Hazard::Rot if self.dice.u8(..4) > 0 => {
                let count = 2 - shelf.roster().tolerance;
                self.rot_stripes(shelf, count);
            }
            Hazard::Ruin => {
                shelf.model.borrow_mut().excuses.damaged = true;
                self.rot_stripes(shelf, 4);
            }
            Hazard::Outage if self.dice.u8(..4) == 0 => self.unplug(shelf, any),
            Hazard::Outage => {}
            _ => {
                let roster = &mut *shelf.roster();
                let out = self.dice.choice(roster.out(world, roster.set_of(any)));
                let spared = roster.can_spare(world, any) && self.dice.bool();
                if let Some(slot) = if spared { Some(any) } else { out } {
                    roster.seats[slot].scrubbing = false;
                    self.afflict(shelf, roster.seats[slot].disk);
                }
            }
        }
    }

    /// Has a drive vanish, or several of its set at once, as when a cable is pulled.
    fn unplug(&mut self, shelf: &Shelf, any: usize) {
        let (world, model) = (&shelf.world, &mut *shelf.model.borrow_mut());
        let set = model.roster.set_of(any).clone();
        let count = pick(&mut self.dice, &[1, 1, 2, 3, set.slots.len()]);
        for slot in self.dice.choose_multiple(set.slots.clone(), count) {
            let seat = &mut model.roster.seats[slot];
            tracing::debug!(slot, seat.disk, "a drive vanishes");
            note(Event::Vanished);
            let mut disk = world.disk(seat.disk);
            (disk.faults.gone, disk.suspect, seat.scrubbing) = (true, true, false);
        }
        model.excuses.offline |= model.roster.out(world, &set).len() > 2;
        if let Homecoming::Possible = self.homecoming {
            let away = Duration::from_micros(skewed(&mut self.dice, 1_000_000));
            self.homecoming = Homecoming::At(world.now() + away);
        }
    }

    fn afflict(&mut self, shelf: &Shelf, victim: usize) {
        let (fault, dice) = (self.faults.pick(&mut self.dice), &mut self.dice);
        let (chance, now) = (pick(dice, &[0.01, 0.1, 0.5, 1.0]), shelf.world.now());
        tracing::debug!(victim, ?fault, chance, "a drive is afflicted");
        let mut disk = shelf.world.disk(victim);
        disk.suspect = true;
        match fault {
            Fault::Vanish => {
                note(Event::Vanished);
                disk.faults.gone = true;
            }
            // One hang at a time, or a drive could stay just short of its timeout for ever.
            Fault::Hang if now < disk.faults.hung_until + Duration::from_secs(60) => {}
            Fault::Hang => {
                disk.faults.hung_until = now + Duration::from_secs(pick(dice, &[1, 15, 25, 90]));
            }
            Fault::ReadErrors => disk.faults.read_errors = chance,
            Fault::WriteErrors => disk.faults.write_errors = chance,
            Fault::FlushErrors => disk.faults.flush_errors = chance,
            Fault::LostWrites => disk.faults.lost_writes = chance,
            Fault::MisdirectedWrites => disk.faults.misdirected_writes = chance,
            Fault::Rot => {
                for _ in 0..skewed(dice, 256) {
                    let block = dice.u64(..disk.blocks());
                    disk.rot(block);
                }
            }
            Fault::Recover => {
                disk.faults = Faults { hung_until: disk.faults.hung_until, ..Faults::default() };
            }
        }
    }

    /// Rots some stripes of a group. A stripe's bad seats are always the same `count`, so that
    /// damage cannot add up beyond that.
    fn rot_stripes(&mut self, shelf: &Shelf, count: usize) {
        let roster = shelf.roster();
        let Set { slots, stripes } = &roster.sets[self.dice.usize(..roster.groups)];
        for _ in 0..skewed(&mut self.dice, 32) {
            // A pool fills from the front, and most are nearly empty.
            let span = if self.dice.bool() { stripes.end - stripes.start } else { 200 };
            let stripe = stripes.start + self.dice.u64(..span);
            for slot in Rng::with_seed(stripe).choose_multiple(slots.clone(), count) {
                shelf.world.disk(roster.seats[slot].disk).rot(stripe);
            }
        }
    }
}
