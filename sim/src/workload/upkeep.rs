//! The technician, who replaces drives, keeps spares and scrubs while hosts work.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use poller::Drive;
use raid::{DriveState, DriveStatus, Status};
use wafl::PoolStatus;

use super::Session;
use crate::census::{Event, note_if};
use crate::scenario::{Mix, Scenario};
use crate::shelf::END_BLOCKS;

const MOST_SPARES: usize = 2;
const MOST_GROUPS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Replace,
    /// Two drives of one set, straight after each other.
    ReplaceTwo,
    AddGroup,
    AddSpare,
    RemoveSpare,
    Scrub,
    /// What the server does by itself every few seconds.
    Vet,
    /// Only reads the status, and so learns what has been mended.
    Look,
}

impl Job {
    pub const USUAL: [(Job, u32); 8] = [
        (Job::Look, 4),
        (Job::Replace, 4),
        (Job::ReplaceTwo, 3),
        (Job::AddGroup, 1),
        (Job::AddSpare, 3),
        (Job::RemoveSpare, 1),
        (Job::Scrub, 3),
        (Job::Vet, 1),
    ];
}

pub struct Technician {
    pub session: Rc<Session>,
    pub scenario: Rc<Scenario>,
    pub dice: Rng,
}

impl Technician {
    pub async fn run(mut self, jobs: &Mix<Job>) {
        let Technician { session, scenario, dice } = &mut self;
        loop {
            session.reach(session.operations() + dice.u64(1..=scenario.life_span)).await;
            if session.stopping.get() {
                return;
            }
            session.perform(jobs.pick(dice), dice).await;
        }
    }
}

fn works(drive: &DriveStatus) -> bool {
    matches!(drive.state, DriveState::Online | DriveState::Rebuilding)
}

impl Session {
    pub async fn perform(&self, job: Job, dice: &mut Rng) {
        let _alone = self.upkeep.lock().await;
        tracing::debug!(?job);
        let (drives, status) = self.look().await;
        let set = dice.choice(&self.model.borrow().roster.sets).expect("a pool has a set").clone();
        match job {
            Job::Replace | Job::ReplaceTwo => {
                let (mut slots, mut out): (Vec<_>, _) = (
                    set.slots.clone().collect(),
                    self.model.borrow().roster.out(&self.world, &set),
                );
                dice.shuffle(&mut slots);
                dice.shuffle(&mut out);
                slots.retain(|slot| !out.contains(slot));
                let count = if matches!(job, Job::Replace) { 1 } else { 2 };
                for slot in out.into_iter().chain(slots).take(count) {
                    self.replace(slot, dice).await;
                }
            }
            Job::AddGroup if status.fault.is_none() => self.add_group(dice).await,
            Job::AddSpare if drives.spares.len() < MOST_SPARES => {
                self.expect("adding a spare", self.pool.add_spare(self.fetch(None, dice)).await);
            }
            Job::RemoveSpare if !drives.spares.is_empty() => {
                let path = drives.spares[0].path.clone();
                self.expect("removing a spare", self.pool.remove_spare(path).await);
            }
            Job::Vet => drop(self.expect("vetting", self.pool.vet_drives().await)),
            Job::Scrub if status.scrub.is_none() => {
                self.model.borrow_mut().roster.begin_scrub(&self.world);
                let begun = self.expect("a scrub", self.pool.scrub().await);
                self.model.borrow_mut().roster.scrub_is_durable = begun;
            }
            _ => {}
        }
    }

    /// Waits until no rebuild or scrub is left to do, and gives the status then.
    pub async fn await_upkeep(&self) -> PoolStatus {
        let (mut pause, mut before) = (Duration::from_millis(1), None);
        loop {
            let alone = self.upkeep.lock().await;
            let (_, status) = self.look().await;
            let done = [status.rebuild, status.scrub].map(|advance| advance.map(|it| it.done));
            if done == [None, None] || status.fault.is_some() {
                self.look().await;
                return status;
            }
            drop(alone);
            if before.replace(done) != Some(done) {
                self.world.progress();
            }
            poller::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(1));
        }
    }

    /// Scrubs, and then replaces every drive that is still out. No more faults may come.
    pub async fn mend(&self, dice: &mut Rng) {
        self.await_upkeep().await;
        self.perform(Job::Scrub, dice).await;
        let report = self.await_upkeep().await.last_scrub.expect("a scrub has ended");
        assert!(report.lost == 0 && report.damage.is_empty(), "a scrub finds {report:?}");
        let slots = 0..self.model.borrow().roster.seats.len();
        let out = |slot: &usize| self.model.borrow().roster.is_out(&self.world, *slot);
        while slots.clone().any(|slot| out(&slot)) {
            for slot in slots.clone().filter(out) {
                self.replace(slot, dice).await;
            }
            // A spare that is due to take over does so meanwhile.
            poller::sleep(Duration::from_secs(1)).await;
            self.await_upkeep().await;
        }
    }

    async fn look(&self) -> (Status, PoolStatus) {
        let status = self.pool.status().await;
        let drives = self.pool.array().status();
        let roster = &mut self.model.borrow_mut().roster;
        roster.observe(&self.world, &drives);
        if status.scrub.is_none() && status.fault.is_none() {
            roster.end_scrub(&self.world);
        }
        (drives, status)
    }

    async fn add_group(&self, dice: &mut Rng) {
        let groups = {
            let roster = &self.model.borrow().roster;
            roster.joining.is_none().then_some(roster.groups)
        };
        if groups.is_none_or(|groups| groups == MOST_GROUPS) {
            return;
        }
        let drives: Vec<Drive> = (0..dice.usize(4..=6)).map(|_| self.fetch(None, dice)).collect();
        let end = drives.iter().map(Drive::blocks).min().expect("a group has drives") - END_BLOCKS;
        {
            let roster = &mut self.model.borrow_mut().roster;
            let disks = drives.iter().map(|drive| roster.disk_named(drive.name())).collect();
            roster.joining = Some((disks, self.hardware.first_stripe(END_BLOCKS)..end));
        }
        let before = self.pool.status().await.size_bytes;
        let added = self.pool.add_group_as(drives, self.hardware.layout()).await;
        let (_, status) = self.look().await;
        assert!(!self.expect("adding a group", added) || status.size_bytes > before);
    }

    async fn replace(&self, slot: usize, dice: &mut Rng) {
        let (status, _) = self.look().await;
        let old = &status.drives[slot];
        // A missing drive's path may have passed to another, which a spare could leave as the only
        // one of that name.
        let namesakes = status.drives.iter().filter(|drive| drive.path == old.path).count();
        if status.fault.is_some()
            || namesakes > 1 && !status.spares.is_empty()
            || !self.model.borrow().roster.can_spare(&self.world, slot)
        {
            return;
        }
        let new = self.fetch(Some(slot).filter(|_| !works(old) && namesakes == 1), dice);
        tracing::debug!(slot, old.path, new = new.name(), "a drive is replaced");
        self.model.borrow_mut().roster.unsettle(slot);
        let disk = self.model.borrow().roster.disk_named(new.name());
        match self.pool.replace(old.path.clone(), new).await {
            // A drive that goes back into its own seat may be afflicted again at once.
            Err(wafl::Error::Raid(raid::Error::Io { .. })) if self.world.disk(disk).suspect => {}
            result => drop(note_if(Event::Replacement, self.expect("a replacement", result))),
        }
        self.look().await;
    }

    /// A new drive, or one that has been in the pool and still holds what it did then. That may be
    /// the one that `failed` in a slot.
    fn fetch(&self, failed: Option<usize>, dice: &mut Rng) -> Drive {
        let (world, roster) = (&self.world, &mut self.model.borrow_mut().roster);
        let size = |disk: usize| world.disk(disk).blocks();
        let largest = roster.seats.iter().map(|seat| size(seat.disk)).max().unwrap_or(0);
        let own = failed.map(|slot| roster.seats[slot].disk);
        let used = roster.loose.iter().copied().filter(|disk| size(*disk) >= largest).chain(own);
        let used: Vec<_> =
            used.filter(|disk| !roster.absent.contains(disk) && world.is_idle(*disk)).collect();
        let disk = match dice.choice(used).filter(|_| dice.u8(..4) > 0) {
            Some(disk) => disk,
            None => world.add_disk(largest + dice.u64(..2), dice.bool()),
        };
        world.disk(disk).overhaul();
        world.open(disk, roster.plug(disk))
    }

    /// Says whether it worked.
    fn expect(&self, what: &str, result: Result<(), wafl::Error>) -> bool {
        self.world.progress();
        let model = self.model.borrow();
        match &result {
            // A spare came first.
            Ok(()) | Err(wafl::Error::Raid(raid::Error::NoSuchDrive(_))) => {}
            Err(error) => assert!(model.excuses.any(), "{what} failed without cause: {error}"),
        }
        result.is_ok()
    }
}
