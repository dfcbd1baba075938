//! Decides whether a write may go on now, later or not at all.
//!
//! While a CP runs, the next generation may fill only as fast as that CP advances. So when writes
//! outrun the drives they are slowed a little at each tetris, rather than stopped for a whole CP.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use poller::timers::Stage;
use rustc_hash::FxHashMap;

use super::WriteMessage;
use crate::alloc::Reserve;
use crate::format::{BLOCK, VolumeId};
use crate::home::Home;

/// The share of a generation that may fill before the running CP has done anything.
const HEAD_START: f64 = 0.25;
/// A CP starts when a generation, or its half of the log, is this full.
const CP_AT: f64 = 0.9;
/// After this many CPs in a row that won no room for a waiting write, the pool counts as full.
const FUTILE_CPS: u32 = 12;
/// The blocks by which a volume may pass its quota. Without them, overwrites just below it would
/// each need a CP, and hold up every other volume.
const QUOTA_GRACE: u64 = 1024;

/// The pool's space as of the last CP, in blocks.
#[derive(Clone, Copy, Default)]
pub struct Space {
    pub reserve: Reserve,
    pub live: u64,
    /// To reserved LUNs, beyond what they hold.
    pub promised: u64,
    /// In free AAs.
    pub room: u64,
    pub overhead: u64,
    /// Deleted blocks are still being freed.
    pub reaping: bool,
}

/// The most that a change may add to the pool, and to the log.
pub struct Demand {
    pub blocks: u64,
    pub logged: usize,
    pub kind: Use,
    pub volume: VolumeId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Write,
    /// A write to a LUN whose space is promised.
    Reserved,
    /// An unmap that a snapshot may keep from freeing anything.
    SharedUnmap,
    Unmap,
}

pub enum Verdict {
    Go,
    Wait(Stage),
    Full,
}

#[derive(Default)]
pub struct Admission {
    /// First come, first served.
    pub waiting: RefCell<VecDeque<Box<WriteMessage>>>,
    space: Cell<Space>,
    /// The blocks that the two generations will take, at most.
    open: Cell<u64>,
    frozen: Cell<u64>,
    /// The same for each volume.
    by_volume: RefCell<[FxHashMap<VolumeId, u64>; 2]>,
    /// The running CP lets no write in.
    pub fenced: Cell<bool>,
    starved: Cell<Option<Starved>>,
}

/// How the cleaner has fared while a write waits for room.
#[derive(Clone, Copy)]
struct Starved {
    most_room: u64,
    least_live: u64,
    futile_cps: u32,
}

impl Starved {
    fn new(space: &Space) -> Starved {
        Starved { most_room: space.room, least_live: space.live, futile_cps: 0 }
    }

    /// Cleaning alone makes the metadata grow and shrink by turns, which is no progress. So after a
    /// CP that took nothing from hosts, only a new best counts.
    fn after(self, space: &Space, took_changes: bool) -> Starved {
        let won = space.room > self.most_room || space.live < self.least_live || space.reaping;
        Starved {
            most_room: if won { space.room } else { self.most_room },
            least_live: if took_changes { space.live } else { space.live.min(self.least_live) },
            futile_cps: if won { 0 } else { self.futile_cps + 1 },
        }
    }
}

impl Admission {
    pub fn space(&self) -> Space {
        self.space.get()
    }

    pub fn pending(&self) -> u64 {
        self.open.get() + self.frozen.get()
    }

    pub fn charge(&self, volume: VolumeId, blocks: u64) {
        *self.by_volume.borrow_mut()[0].entry(volume).or_default() += blocks;
        self.open.set(self.open.get() + blocks);
    }

    /// Says how much is frozen.
    pub fn freeze(&self) -> u64 {
        self.frozen.set(self.open.take());
        self.by_volume.borrow_mut().swap(0, 1);
        self.frozen.get()
    }

    pub fn published(&self, space: Space) {
        let took_changes = self.frozen.take() > 0;
        self.space.set(space);
        self.by_volume.borrow_mut()[1].clear();
        self.fenced.set(false);
        self.starved.set(self.starved.get().map(|it| it.after(&space, took_changes)));
    }
}

impl Home {
    /// How full the open generation is, by memory or by log, from 0 to 1.
    fn fill(&self) -> f64 {
        (self.admission.open.get() as f64 / self.generation_limit() as f64).max(self.log.fill())
    }

    pub(super) fn start_cp_if_full(&self) {
        if self.fill() >= CP_AT {
            self.schedule.want();
        }
    }

    fn after_cp(&self) -> Verdict {
        self.schedule.want();
        Verdict::Wait(Stage::Cp)
    }

    /// `None` if the volume's quota does not stand in the way.
    fn judge_quota(&self, demand: &Demand) -> Option<Verdict> {
        let volume = &self.volumes.borrow()[&demand.volume];
        let info = volume.info.as_ref().filter(|_| demand.kind == Use::Write)?;
        let (quota, used) = (info.quota? / BLOCK, info.used_bytes / BLOCK);
        let generations = self.admission.by_volume.borrow();
        let pending: u64 = generations.iter().filter_map(|each| each.get(&demand.volume)).sum();
        if used >= quota && pending == 0 && !volume.reaping {
            return Some(Verdict::Full);
        }
        (used >= quota || used + pending + demand.blocks > quota + QUOTA_GRACE)
            .then(|| self.after_cp())
    }

    pub(super) fn judge(&self, demand: &Demand) -> Verdict {
        if self.admission.fenced.get() {
            return Verdict::Wait(Stage::Cp);
        }
        if let Some(verdict) = self.judge_quota(demand) {
            return verdict;
        }
        let admission = &self.admission;
        let (space, open) = (admission.space(), admission.open.get());
        let (reserve, pending) = (&space.reserve, admission.pending() + demand.blocks);

        let limit = match demand.kind {
            Use::Write => reserve.size.saturating_sub(space.promised),
            Use::SharedUnmap => (reserve.size + reserve.slack()).saturating_sub(space.promised),
            Use::Reserved | Use::Unmap => u64::MAX,
        };
        if space.live + pending > limit {
            // What is pending may be overwrites, which only a CP can tell.
            return if admission.pending() > 0 || space.reaping {
                self.after_cp()
            } else {
                Verdict::Full
            };
        }
        if Reserve::placed(pending) + reserve.floor(space.overhead) > space.room {
            let starved = admission.starved.get().unwrap_or(Starved::new(&space));
            admission.starved.set(Some(starved));
            if starved.futile_cps < FUTILE_CPS {
                return self.after_cp();
            }
            if matches!(demand.kind, Use::Write | Use::Reserved)
                || Reserve::placed(pending) + reserve.last_resort(space.overhead) > space.room
            {
                return if admission.pending() > 0 { self.after_cp() } else { Verdict::Full };
            }
        } else {
            admission.starved.set(None);
        }
        if open > 0 && open + demand.blocks > self.generation_limit() {
            return self.after_cp();
        }
        if !self.log.has_room(demand.logged) {
            // Records that are not yet in a commit are counted at their worst.
            return if self.log.is_gathering() {
                Verdict::Wait(Stage::Log)
            } else {
                self.after_cp()
            };
        }
        match self.progress.share() {
            Some(done) if self.fill() > HEAD_START + (1.0 - HEAD_START) * done => {
                Verdict::Wait(Stage::Throttle)
            }
            _ => Verdict::Go,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cleaner_that_only_churns_is_given_up_on_until_hosts_free_something() {
        let space = |live, room| Space { live, room, ..Space::default() };
        let mut starved = Starved::new(&space(1000, 64));
        for _ in 0..FUTILE_CPS / 2 {
            starved = starved.after(&space(1001, 32), false).after(&space(1000, 64), false);
        }
        assert_eq!(starved.futile_cps, FUTILE_CPS);
        let written = starved.after(&space(1050, 32), true);
        assert_eq!(written.after(&space(1040, 32), true).futile_cps, 0);
    }
}
