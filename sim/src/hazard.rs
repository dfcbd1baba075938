//! Faults of drives, and keeping them within what two parities can mend, or not.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use crate::scenario::{Mix, pick, skewed};
use crate::shelf::{Set, Shelf};
use crate::workload::Excuses;
use crate::world::{Backup, Faults};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// Only crashes, and slow drives.
    Calm,
    /// Two drives of each set suffer every kind of fault. Hosts must notice nothing.
    Victims,
    /// All drives rot, but no stripe in more than two places, a victim included. Nor must they here.
    Rot,
    /// Any number of drives vanish for a while. The pool may stop, and is whole when they return.
    Outage,
    /// Stripes rot beyond repair. Anything may fail, but no read may give wrong bytes.
    Ruin,
}

impl Hazard {
    pub const USUAL: [Hazard; 10] = {
        use Hazard::*;
        [Calm, Calm, Calm, Victims, Victims, Victims, Victims, Rot, Outage, Ruin]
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
    victims: BTreeSet<usize>,
    faults: Mix<Fault>,
    backups: BTreeMap<usize, Backup>,
    /// Lives that are still to pass before the first fault, since a failed drive stays failed.
    truce: u32,
    /// The chance of a fault after each turn of a core.
    rate: f64,
    dice: Rng,
}

/// That many drives of each set.
pub fn choose(sets: &[Set], count: usize, dice: &mut Rng) -> BTreeSet<usize> {
    sets.iter().flat_map(|set| dice.choose_multiple(set.disks.clone(), count)).collect()
}

impl Saboteur {
    pub fn new(hazard: Hazard, shelf: &Shelf, lives: u32) -> Saboteur {
        let mut dice = shelf.world.dice();
        let count = match hazard {
            Hazard::Victims => 2,
            Hazard::Rot => dice.usize(..2),
            _ => 0,
        };
        Saboteur {
            hazard,
            victims: choose(&shelf.sets, count, &mut dice),
            faults: Mix::swarm(&mut dice, &FAULTS),
            backups: BTreeMap::new(),
            truce: dice.u32(..lives),
            rate: pick(&mut dice, &[0.0005, 0.003, 0.02]),
            dice,
        }
    }

    /// Whether no drive has had a fault yet, so that any two of each set may still be lost.
    pub fn is_quiet(&self) -> bool {
        self.truce > 0 || self.hazard == Hazard::Calm
    }

    /// Takes drives out, puts them back, or swaps in old copies, while the server is down.
    pub fn between_lives(&mut self, shelf: &mut Shelf, excuses: &mut Excuses) {
        self.truce = self.truce.saturating_sub(1);
        self.relent(shelf, excuses);
        for victim in self.victims.clone() {
            let mut disk = shelf.world.disk(victim);
            match (self.dice.u8(..10), self.backups.get(&victim)) {
                (0..3, _) => drop(self.backups.insert(victim, disk.backup())),
                (3, Some(backup)) if self.truce == 0 => {
                    tracing::debug!(victim, "a drive is put back from an old copy");
                    disk.restore(backup);
                    disk.suspect = true;
                }
                (4, _) if self.truce == 0 => {
                    tracing::debug!(victim, "a drive is taken out");
                    shelf.absent.insert(victim);
                    disk.suspect = true;
                }
                _ => {}
            }
        }
    }

    /// Brings back the drives that are out. After an outage, nothing may be missing then.
    pub fn relent(&mut self, shelf: &mut Shelf, excuses: &mut Excuses) {
        shelf.absent.clear();
        for disk in shelf.disks() {
            let mut disk = shelf.world.disk(disk);
            disk.flush_failed = false;
            disk.faults.gone &= self.hazard != Hazard::Outage && self.dice.bool();
        }
        excuses.offline = false;
    }

    /// Now and then injects a fault into the running server.
    pub fn prowl(&mut self, shelf: &Shelf, excuses: &mut Excuses) {
        if self.dice.f64() >= self.rate {
            return;
        }
        let any = self.dice.usize(shelf.disks());
        match self.hazard {
            _ if self.is_quiet() || self.dice.u8(..8) == 0 => {
                let slowness = Duration::from_millis(pick(&mut self.dice, &[0, 0, 0, 0, 0, 3, 50]));
                shelf.world.disk(any).faults.slowness = slowness;
            }
            Hazard::Rot if self.dice.u8(..4) > 0 => self.rot_stripes(shelf, 2),
            Hazard::Ruin => {
                excuses.damaged = true;
                self.rot_stripes(shelf, 4);
            }
            Hazard::Outage => {
                tracing::debug!(any, "a drive vanishes");
                shelf.world.disk(any).faults.gone = true;
                shelf.world.disk(any).suspect = true;
                let beyond = |set: &Set| shelf.suspects().range(set.disks.clone()).count() > 2;
                excuses.offline = shelf.sets.iter().any(beyond);
            }
            _ => {
                if let Some(victim) = self.dice.choice(self.victims.iter().copied()) {
                    self.afflict(shelf, victim);
                }
            }
        }
    }

    fn afflict(&mut self, shelf: &Shelf, victim: usize) {
        let (fault, dice) = (self.faults.pick(&mut self.dice), &mut self.dice);
        let (chance, now) = (pick(dice, &[0.01, 0.1, 0.5, 1.0]), shelf.world.now());
        tracing::debug!(victim, ?fault, chance, "a drive is afflicted");
        let mut disk = shelf.world.disk(victim);
        disk.suspect = true;
        match fault {
            Fault::Vanish => disk.faults.gone = true,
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

    /// Rots some stripes of a group. A stripe's bad drives are always the same `most`, with the
    /// victims among them, so that damage cannot add up beyond that.
    fn rot_stripes(&mut self, shelf: &Shelf, most: usize) {
        let Set { disks, stripes } = &shelf.sets[self.dice.usize(..shelf.hardware.groups.len())];
        let count = most - self.victims.range(disks.clone()).count();
        for _ in 0..skewed(&mut self.dice, 32) {
            let stripe = self.dice.u64(stripes.clone());
            for disk in Rng::with_seed(stripe).choose_multiple(disks.clone(), count) {
                shelf.world.disk(disk).rot(stripe);
            }
        }
    }
}
