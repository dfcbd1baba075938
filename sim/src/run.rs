//! One seed's run: lives that end in crashes, and then a reckoning.

use std::rc::Rc;
use std::time::Duration;

use bench::initiator::Protocol;
use fastrand::Rng;
use futures_util::future::join_all;
use raid::DriveState;
use tokio::sync::oneshot;
use tracing_subscriber::filter::LevelFilter;

use crate::census::{self, Census, Event, note, note_if};
use crate::hazard::{Hazard, Saboteur, riddle};
use crate::scenario::{Scenario, pick, skewed};
use crate::shelf::Shelf;
use crate::workload::{Adapter, Admin, Host, Session, Technician};
use crate::world::{Crash, Machine, World};

/// Runs one seed, and panics if a promise is broken. It prints the messages up to `log`.
pub fn run(seed: u64, log: LevelFilter) -> Census {
    Census::take(log, || {
        let scenario = Rc::new(Scenario::new(seed));
        tracing::info!("{scenario:#?}");
        note(Event::Seed);
        note_if(Event::LogDrives, scenario.hardware.log_drives > 0);
        let world = World::new(seed, scenario.timing);
        let shelf = Shelf::create(&world, scenario.hardware.clone());
        let saboteur = Saboteur::new(scenario.hazard, &shelf, scenario.lives);
        let mut run = Run { saboteur, untorn: true, dice: world.dice(), scenario, shelf };
        for life in 0..run.scenario.lives {
            tracing::info!(life, now = ?world.now(), "boot");
            let crash = run.live();
            run.inspect_wreck(crash);
        }
        tracing::info!("reckoning");
        run.reckon();
        world.activity().digest
    })
}

struct Run {
    scenario: Rc<Scenario>,
    shelf: Shelf,
    saboteur: Saboteur,
    /// Whether there has been no power cut yet.
    untorn: bool,
    dice: Rng,
}

/// What is going on when the fuse of a crash is lit.
#[derive(Clone, Copy, Debug)]
enum Ending {
    Busy,
    /// A CP has just been asked for.
    Sync,
    /// Hosts have finished, and the server may have been left alone for a while.
    Idle,
    Close,
    /// The cleaner has begun.
    Cleaning,
    /// The technician has begun a job. The crash may wait for a rebuild or scrub to end.
    Upkeep,
}

/// Sets a crash off some turns after some writes or flushes, so that it often falls between the
/// steps of a commit.
struct Fuse {
    world: World,
    flushes: u64,
    /// The writes that there had been when the flushes were reached.
    counted_from: u64,
    writes: u64,
    turns: u64,
}

impl Fuse {
    fn light(shelf: &Shelf, dice: &mut Rng) -> Fuse {
        let (now, disks) = (shelf.world.activity(), shelf.roster().seats.len() as u64);
        let (writes, flushes) = match dice.u8(..4) {
            0 => (0, 0),
            1 => (dice.u64(..3 * disks), 1),
            _ => (dice.u64(..14 * disks), 0),
        };
        let turns = skewed(dice, 40) - 1;
        let (flushes, counted_from) = (now.flushes + flushes, now.writes);
        Fuse { world: shelf.world.clone(), flushes, counted_from, writes, turns }
    }

    /// As [`Fuse::is_spent`], but it burns only while `burning`.
    fn is_spent_during(&mut self, burning: bool) -> bool {
        if !burning {
            (self.flushes, self.counted_from) = (0, self.world.activity().writes);
        }
        burning && self.is_spent()
    }

    fn is_spent(&mut self) -> bool {
        let now = self.world.activity();
        if now.flushes < self.flushes {
            self.counted_from = now.writes;
            return false;
        }
        now.writes >= self.counted_from + self.writes
            && self.turns.checked_sub(1).map(|left| self.turns = left).is_none()
    }
}

impl Run {
    fn live(&mut self) -> Crash {
        self.saboteur.between_lives(&self.shelf);
        let mut machine = self.shelf.boot();
        let opening = self.shelf.open(machine.cores());
        let (mut fuse, fated) = (Fuse::light(&self.shelf, &mut self.dice), self.dice.u8(..8));
        let opened = self.race(&mut machine, opening, || match fated {
            0 => fuse.is_spent(),
            1 => fuse.is_spent_during(census::doing().replay),
            _ => false,
        });
        note_if(Event::CrashInOpen, opened.is_none());
        if let Some(Some(session)) = opened {
            let array = session.pool.array().clone();
            self.serve(&mut machine, session);
            note_if(Event::PoolStopped, array.is_faulted());
            let drives = array.status().drives;
            let new = drives.iter().filter(|drive| drive.state == DriveState::Rebuilding);
            let groups: Vec<_> = new.map(|drive| drive.group).collect();
            note_if(Event::CrashInRebuild, !groups.is_empty());
            note_if(Event::CrashInDoubleRebuild, groups.windows(2).any(|two| two[0] == two[1]));
        }
        let doing = census::doing();
        note_if(Event::CrashInReplay, doing.replay);
        note_if(Event::CrashInCp, doing.cp);
        note_if(Event::CrashInCleaning, doing.cleaning);
        note_if(Event::CrashInScrub, doing.scrub);
        let crash = if self.dice.u8(..8) == 0 { Crash::Kill } else { Crash::PowerCut };
        tracing::info!(now = ?self.shelf.world.now(), "{crash:?}");
        note(if crash == Crash::Kill { Event::Kill } else { Event::PowerCut });
        machine.crash(crash);
        self.shelf.model.borrow_mut().crash();
        crash
    }

    /// Runs `task` among faults, unless `stop` comes first.
    fn race<T: 'static>(
        &mut self,
        machine: &mut Machine,
        task: impl Future<Output = T> + 'static,
        mut stop: impl FnMut() -> bool,
    ) -> Option<T> {
        machine.race(task, || {
            self.saboteur.prowl(&self.shelf);
            stop()
        })
    }

    /// Runs the workload until it is time for the crash.
    fn serve(&mut self, machine: &mut Machine, session: Rc<Session>) {
        // Sometimes the doubts of the last crash are left for hosts and the next crash to meet.
        if let Some(everything) =
            pick(&mut self.dice, &[None, Some(true), Some(false), Some(false)])
        {
            let session = session.clone();
            self.race(machine, async move { session.verify(everything).await }, || false);
        }
        if !session.unflushed().is_empty() {
            let session = session.clone();
            self.race(machine, async move { session.sync().await }, || false);
        }
        let workers = self.start_workers(machine, &session);
        let (goal, waiting) = (self.dice.u64(1..=self.scenario.life_span), session.clone());
        self.race(machine, async move { waiting.reach(waiting.operations() + goal).await }, || {
            false
        });

        use Ending::*;
        let ending = pick(&mut self.dice, &[Busy, Sync, Idle, Close, Cleaning, Upkeep, Upkeep]);
        tracing::debug!(?ending);
        if matches!(ending, Idle | Close) {
            session.stop();
            self.race(machine, join_all(workers), || false);
        }
        let rest = Duration::from_secs(pick(&mut self.dice, &[0, 12]));
        let (mut fuse, mut dice) = (Fuse::light(&self.shelf, &mut self.dice), self.dice.fork());
        let job = self.scenario.jobs.as_ref().map(|jobs| jobs.pick(&mut dice));
        let patient = matches!(ending, Upkeep) && job.is_some() && dice.bool();
        let last_act = async move {
            match (ending, job) {
                (Sync, _) => session.sync().await,
                (Idle, _) => poller::sleep(rest).await,
                (Close, _) => close(&session).await,
                (Upkeep, Some(job)) => {
                    session.perform(job, &mut dice).await;
                    session.reach(session.operations() + 20).await;
                    session.stop();
                    session.await_upkeep().await;
                }
                _ => session.reach(session.operations() + 50).await,
            }
        };
        self.race(machine, last_act, || match ending {
            Cleaning => fuse.is_spent_during(census::doing().cleaning),
            _ => !patient && fuse.is_spent(),
        });
    }

    /// Starts hosts, administrator and technician on random cores. Each reports when it has ended.
    fn start_workers(
        &mut self,
        machine: &Machine,
        session: &Rc<Session>,
    ) -> Vec<oneshot::Receiver<()>> {
        let cores = self.scenario.hardware.cores;
        let mut adapters = vec![vec![None]; cores];
        if let Some(weather) = self.scenario.network {
            self.shelf.world.set_weather(weather);
            session.fabric.cuts.set(weather.cut_within.is_some());
            session.fabric.listen(&self.shelf.world, machine);
            for (identity, choices) in (1..).zip(&mut adapters) {
                for protocol in [Protocol::Nvme, Protocol::Iscsi] {
                    let adapter = Rc::new(Adapter::new(protocol, identity, self.dice.bool()));
                    choices.extend([Some(adapter.clone()), Some(adapter)]);
                }
            }
        }
        let start = |worker: usize| {
            let core = self.dice.usize(..cores);
            let adapter = self.dice.choice(&adapters[core]).cloned().flatten();
            let (session, scenario) = (session.clone(), self.scenario.clone());
            let ((report, ended), dice) = (oneshot::channel(), self.dice.fork());
            machine.spawn(core, async move {
                match (worker, scenario.jobs.clone()) {
                    (0, _) => Admin { session, scenario, dice }.run().await,
                    (1, Some(jobs)) => Technician { session, scenario, dice }.run(&jobs).await,
                    (1, None) => {}
                    _ => Host { session, scenario, adapter, dice }.run().await,
                }
                let _ = report.send(());
            });
            ended
        };
        (0..2 + self.scenario.hosts).map(start).collect()
    }

    /// Looks at copies of what a crash left, which the run itself goes on without knowing.
    fn inspect_wreck(&mut self, crash: Crash) {
        // A CP may have met the rot, and stopped or moved it.
        if self.shelf.model.borrow().excuses.damaged {
            return;
        }
        // Only a power cut can tear a label or a root.
        self.untorn &= crash == Crash::Kill;
        if self.untorn || self.dice.u8(..16) == 0 {
            let audit = self.shelf.audit();
            let sound = self.untorn && self.scenario.hazard == Hazard::Calm;
            assert!(!sound || audit.repairable == 0, "after a kill, the check finds {audit:?}");
        }
        if self.scenario.hazard != Hazard::Outage && self.dice.u8(..6) == 0 {
            self.lose_two();
        }
    }

    /// Reads a copy of the pool without two drives of each set, among them those that are out.
    fn lose_two(&mut self) {
        let shelf = self.shelf.branch();
        let (world, mut roster) = (&shelf.world, shelf.roster());
        for set in roster.sets.clone() {
            let mut slots: Vec<_> = set.slots.collect();
            self.dice.shuffle(&mut slots);
            slots.sort_by_key(|slot| !roster.is_out(world, *slot));
            for (rank, slot) in slots.into_iter().enumerate() {
                let disk = roster.seats[slot].disk;
                world.disk(disk).undo_rot();
                if rank < 2 {
                    roster.unsettle(slot);
                    roster.take_out(disk);
                }
            }
        }
        tracing::info!(?roster.absent, "a copy of the pool is opened without some drives");
        drop(roster);
        let mut machine = shelf.boot();
        let (opening, everything) = (shelf.open(machine.cores()), self.dice.u8(..4) == 0);
        machine.block_on(async move {
            opening.await.expect("nothing excuses it").verify(everything).await;
        });
        note(Event::DoubleLoss);
    }

    /// With the faults over, everything reads back, the pool can be made whole, and deleting
    /// everything gives the space back.
    fn reckon(&mut self) {
        self.saboteur.relent(&self.shelf);
        let mut dice = self.dice.fork();
        if self.shelf.model.borrow().excuses.damaged {
            return self.quiet_life(async |session| session.verify(true).await);
        }
        let (mending, shelf) = (self.scenario.jobs.is_some(), self.shelf.clone());
        self.quiet_life(async move |session| {
            if mending {
                session.mend(&mut dice).await;
                if dice.u8(..4) == 0 {
                    riddle(&shelf, &mut dice);
                    session.mend(&mut dice).await;
                }
            }
            session.verify(true).await;
        });
        let audit = self.shelf.audit();
        let whole = audit.repairable == 0 && audit.absent_drives.is_empty();
        assert!(whole || !mending, "after a scrub and a rebuild, the check finds {audit:?}");
        self.quiet_life(async |session| {
            session.clear().await;
            session.await_space().await;
        });
        self.shelf.audit();
    }

    fn quiet_life(&self, work: impl AsyncFnOnce(&Session) + 'static) {
        let mut machine = self.shelf.boot();
        let opening = self.shelf.open(machine.cores());
        machine.block_on(async move {
            if let Some(session) = opening.await {
                work(&session).await;
                close(&session).await;
            }
        });
        machine.crash(Crash::PowerCut);
    }
}

async fn close(session: &Session) {
    session.fabric.shutdown().await;
    let unflushed = session.unflushed();
    if let Err(error) = session.pool.close().await {
        assert!(session.model.borrow().excuses.any(), "the pool does not close: {error}");
    }
    session.assert_out(&unflushed);
}
