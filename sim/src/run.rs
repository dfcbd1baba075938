//! One seed's run: lives that end in crashes, and then a reckoning.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bench::initiator::Protocol;
use fastrand::Rng;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::hazard::{Hazard, Saboteur, choose};
use crate::scenario::{Scenario, pick, skewed};
use crate::shelf::Shelf;
use crate::workload::{Adapter, Admin, Host, Model, Session};
use crate::world::{Crash, Machine, World};

/// What runs did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub seeds: u64,
    pub power_cuts: u64,
    pub kills: u64,
    /// Crashes of either kind that came while the pool was being opened.
    pub crashes_in_open: u64,
    /// Crashes after which a copy of the pool was read without two drives of each set.
    pub double_losses: u64,
    pub audits: u64,
    pub operations: u64,
    /// Operations that a full pool refused.
    pub refusals: u64,
    /// Equal for two runs only if every I/O came at the same moment.
    pub digest: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Totals) {
        self.seeds += other.seeds;
        self.power_cuts += other.power_cuts;
        self.kills += other.kills;
        self.crashes_in_open += other.crashes_in_open;
        self.double_losses += other.double_losses;
        self.audits += other.audits;
        self.operations += other.operations;
        self.refusals += other.refusals;
        self.digest ^= other.digest;
    }
}

/// Runs one seed, and panics if a promise is broken.
pub fn run(seed: u64) -> Totals {
    let scenario = Rc::new(Scenario::new(seed));
    tracing::info!("{scenario:#?}");
    let world = World::new(seed, scenario.timing);
    let (shelf, model) = Shelf::create(&world, scenario.hardware.clone());
    let mut run = Run {
        saboteur: Saboteur::new(scenario.hazard, &shelf, scenario.lives),
        model: Rc::new(RefCell::new(model)),
        totals: Totals { seeds: 1, ..Totals::default() },
        dice: world.dice(),
        scenario,
        shelf,
    };
    for life in 0..run.scenario.lives {
        tracing::info!(life, now = ?world.now(), "boot");
        run.live();
        run.inspect_wreck();
    }
    tracing::info!("reckoning");
    run.reckon();
    let Model { operations, refusals, .. } = *run.model.borrow();
    Totals { operations, refusals, digest: world.activity().digest, ..run.totals }
}

struct Run {
    scenario: Rc<Scenario>,
    shelf: Shelf,
    saboteur: Saboteur,
    model: Rc<RefCell<Model>>,
    totals: Totals,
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
        let (now, disks) = (shelf.world.activity(), shelf.disks().len() as u64);
        let (writes, flushes) = match dice.u8(..4) {
            0 => (0, 0),
            1 => (dice.u64(..3 * disks), 1),
            _ => (dice.u64(..14 * disks), 0),
        };
        let turns = skewed(dice, 40) - 1;
        let (flushes, counted_from) = (now.flushes + flushes, now.writes);
        Fuse { world: shelf.world.clone(), flushes, counted_from, writes, turns }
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
    fn live(&mut self) {
        self.saboteur.between_lives(&mut self.shelf, &mut self.model.borrow_mut().excuses);
        let acknowledged = self.model.borrow().acknowledged;
        let mut machine = self.shelf.boot();
        let opening = self.shelf.open(machine.cores(), self.model.clone());
        let mut fuse = (self.dice.u8(..4) == 0).then(|| Fuse::light(&self.shelf, &mut self.dice));
        match self.race(&mut machine, opening, || fuse.as_mut().is_some_and(Fuse::is_spent)) {
            Some(Some(session)) => self.serve(&mut machine, session),
            Some(None) => {}
            None => self.totals.crashes_in_open += 1,
        }
        let crash = if self.dice.u8(..8) == 0 { Crash::Kill } else { Crash::PowerCut };
        tracing::info!(now = ?self.shelf.world.now(), "{crash:?}");
        *match crash {
            Crash::PowerCut => &mut self.totals.power_cuts,
            Crash::Kill => &mut self.totals.kills,
        } += 1;
        machine.crash(crash);
        self.model.borrow_mut().crash();
        if self.model.borrow().acknowledged > acknowledged {
            self.shelf.stale.extend(&self.shelf.absent);
        }
    }

    /// Runs `task` among faults, unless `stop` comes first.
    fn race<T: 'static>(
        &mut self,
        machine: &mut Machine,
        task: impl Future<Output = T> + 'static,
        mut stop: impl FnMut() -> bool,
    ) -> Option<T> {
        machine.race(task, || {
            self.saboteur.prowl(&self.shelf, &mut self.model.borrow_mut().excuses);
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
        let workers = self.start_workers(machine, &session);
        let (goal, waiting) = (self.dice.u64(1..=self.scenario.life_span), session.clone());
        self.race(machine, async move { waiting.reach(waiting.operations() + goal).await }, || {
            false
        });

        let ending =
            pick(&mut self.dice, &[Ending::Busy, Ending::Sync, Ending::Idle, Ending::Close]);
        tracing::debug!(?ending);
        if matches!(ending, Ending::Idle | Ending::Close) {
            session.stop();
            self.race(machine, join_all(workers), || false);
        }
        let rest = Duration::from_secs(pick(&mut self.dice, &[0, 12]));
        let (mut fuse, shelf) = (Fuse::light(&self.shelf, &mut self.dice), self.shelf.clone());
        let last_act = async move {
            match ending {
                Ending::Busy => session.reach(session.operations() + 50).await,
                Ending::Sync => session.sync().await,
                Ending::Idle => poller::sleep(rest).await,
                Ending::Close => close(&shelf, &session).await,
            }
        };
        self.race(machine, last_act, || fuse.is_spent());
    }

    /// Starts the hosts and the administrator on random cores. Each reports when it has ended.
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
                match worker {
                    0 => Admin { session, scenario, dice }.run().await,
                    _ => Host { session, scenario, adapter, dice }.run().await,
                }
                let _ = report.send(());
            });
            ended
        };
        (0..=self.scenario.hosts).map(start).collect()
    }

    /// Looks at copies of what a crash left, which the run itself goes on without knowing.
    fn inspect_wreck(&mut self) {
        if self.dice.u8(..10) == 0 {
            self.audit();
        }
        if self.saboteur.is_quiet() && self.dice.u8(..4) == 0 {
            let mut shelf = self.shelf.clone();
            shelf.world = shelf.world.branch();
            shelf.absent = choose(&shelf.sets, 2, &mut self.dice);
            tracing::info!(?shelf.absent, "a copy of the pool is opened without some drives");
            let mut machine = shelf.boot();
            let opening = shelf.open(machine.cores(), Rc::new(RefCell::clone(&self.model)));
            let everything = self.dice.u8(..4) == 0;
            machine.block_on(async move {
                opening.await.expect("nothing excuses it").verify(everything).await;
            });
            self.totals.double_losses += 1;
        }
    }

    /// With the faults over, everything reads back, and deleting it all gives the space back.
    fn reckon(&mut self) {
        self.saboteur.relent(&mut self.shelf, &mut self.model.borrow_mut().excuses);
        for clearing in [false, true] {
            let (mut machine, shelf) = (self.shelf.boot(), self.shelf.clone());
            let opening = self.shelf.open(machine.cores(), self.model.clone());
            machine.block_on(async move {
                let Some(session) = opening.await else { return };
                if !clearing {
                    session.verify(true).await;
                } else if !session.model.borrow().excuses.any() {
                    session.clear().await;
                    session.await_space().await;
                }
                close(&shelf, &session).await;
            });
            machine.crash(Crash::PowerCut);
            self.audit();
        }
    }

    fn audit(&mut self) {
        let mut shelf = self.shelf.clone();
        match self.scenario.hazard {
            // A CP may have met the rot, and stopped or moved it.
            _ if self.model.borrow().excuses.damaged => return,
            // Drives that only vanished hold no damage, and the pool may need them.
            Hazard::Outage => {
                shelf.world = shelf.world.branch();
                for mut disk in shelf.disks().map(|disk| shelf.world.disk(disk)) {
                    (disk.faults.gone, disk.suspect) = (false, false);
                }
            }
            _ => {}
        }
        shelf.audit();
        self.totals.audits += 1;
    }
}

/// Closes the pool. By then, every drive that failed a flush must be out (invariant 5).
async fn close(shelf: &Shelf, session: &Session) {
    let unflushed: Vec<_> =
        shelf.disks().filter(|disk| shelf.world.disk(*disk).flush_failed).collect();
    session.fabric.shutdown().await;
    if let Err(error) = session.pool.close().await {
        assert!(session.model.borrow().excuses.any(), "the pool does not close: {error}");
    }
    let online = shelf.online(&session.pool);
    assert!(!unflushed.iter().any(|disk| online.contains(disk)), "a failed flush was forgiven");
}
