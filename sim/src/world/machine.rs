//! Logical cores, stepped in seeded random order on one thread.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use poller::driver::{Completion, Doorbell, Op, Token};
use poller::{Core, CoreHandle, Driver};

use super::{World, up_to};

/// Several drives may time out one after another, at 20 s each.
const PATIENCE: Duration = Duration::from_secs(300);
/// Tasks that spin move the clock too slowly for [`PATIENCE`] to catch them.
const PATIENCE_TURNS: u64 = 3_000_000;
const TURN: Duration = Duration::from_micros(1);
const WALL_CLOCK_ORIGIN: Duration = Duration::from_secs(1_700_000_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The drives lose their caches.
    PowerCut,
    /// Only the process dies. What it left in the drives' caches is still not durable.
    Kill,
}

/// One life of the server. Dropping it kills the process.
pub struct Machine {
    world: World,
    cores: Vec<Core>,
    stalled_until: Vec<Duration>,
    crash: Crash,
    dice: Rng,
}

struct Port {
    world: World,
    core: usize,
    dice: Rng,
}

impl Driver for Port {
    fn submit(&mut self, token: Token, op: Op) {
        self.world.submit(self.core, token, op);
    }

    fn poll(&mut self, _: Duration, complete: &mut dyn FnMut(Completion)) {
        let next = || self.world.state().completed[self.core].pop_front();
        std::iter::from_fn(next).for_each(complete);
    }

    fn doorbell(&self) -> Doorbell {
        // These cores never sleep: the machine looks at each mailbox before each turn.
        Box::new(|| {})
    }

    fn now(&self) -> Duration {
        self.world.pass(self.world.0.timing.creep)
    }

    fn wall_clock(&self) -> Duration {
        WALL_CLOCK_ORIGIN + self.now()
    }

    fn random(&mut self) -> u64 {
        self.dice.u64(..)
    }
}

impl Machine {
    pub fn boot(world: &World, cores: usize) -> Machine {
        assert!(world.state().completed.is_empty(), "a world runs one machine at a time");
        world.state().completed.resize_with(cores, Default::default);
        world.progress();
        crate::census::forget_doings();
        let port = |core| Box::new(Port { world: world.clone(), core, dice: world.dice() });
        Machine {
            world: world.clone(),
            cores: (0..cores).map(|core| Core::new(core, port(core))).collect(),
            stalled_until: vec![Duration::ZERO; cores],
            crash: Crash::Kill,
            dice: world.dice(),
        }
    }

    pub fn cores(&self) -> Vec<CoreHandle> {
        self.cores.iter().map(Core::handle).collect()
    }

    pub fn spawn(&self, core: usize, task: impl Future<Output = ()> + 'static) {
        self.cores[core].enter(|| poller::spawn(task));
    }

    /// Runs `task` on the first core, and all other tasks, until it ends.
    pub fn block_on<T: 'static>(&mut self, task: impl Future<Output = T> + 'static) -> T {
        self.race(task, || false).expect("only the task's end stops the run")
    }

    /// As [`Machine::block_on`], but gives up between two turns once `stop` says so.
    pub fn race<T: 'static>(
        &mut self,
        task: impl Future<Output = T> + 'static,
        mut stop: impl FnMut() -> bool,
    ) -> Option<T> {
        let slot = Rc::new(Cell::new(None));
        let filled = slot.clone();
        self.spawn(0, async move { filled.set(Some(task.await)) });
        let mut result = None;
        self.run_until(|| {
            result = slot.take();
            result.is_some() || stop()
        });
        result
    }

    /// Takes turns until `done`. Panics if the workload stops making progress.
    pub fn run_until(&mut self, mut done: impl FnMut() -> bool) {
        self.world.progress();
        let (mut since, mut turns) = (self.world.now(), 0);
        while !done() {
            assert!(self.step(), "deadlock: every task waits, and no I/O or timer is pending");
            let progressed = self.world.0.progressed.get();
            turns = if std::mem::replace(&mut since, progressed) == since { turns + 1 } else { 0 };
            let waited = self.world.now() - since;
            assert!(
                waited < PATIENCE && turns < PATIENCE_TURNS,
                "no progress in {waited:?} of simulated time and {turns} turns"
            );
        }
    }

    pub fn crash(mut self, crash: Crash) {
        self.crash = crash;
    }

    /// Gives one core a turn, or moves the clock to the next event. False if there is none.
    fn step(&mut self) -> bool {
        let (now, mut next) = (self.world.pass(TURN), self.world.catch_up());
        let first = self.dice.usize(..self.cores.len());
        for index in (first..self.cores.len()).chain(0..first) {
            let core = &self.cores[index];
            let ready = core.is_ready() || !self.world.state().completed[index].is_empty();
            let Some(due) = ready.then_some(now).or_else(|| core.next_deadline()) else { continue };
            let due = due.max(self.stalled_until[index]);
            if due > now {
                next = Some(next.map_or(due, |next| next.min(due)));
                continue;
            }
            core.turn(Duration::ZERO);
            let timing = &self.world.0.timing;
            if self.dice.f64() < timing.stalls {
                self.stalled_until[index] = now + up_to(&mut self.dice, timing.latency * 50);
            }
            return true;
        }
        next.map(|next| self.world.pass(next - now)).is_some()
    }
}

impl Drop for Machine {
    /// Stops the world before the cores go, so that no destructor can reach a drive.
    fn drop(&mut self) {
        self.world.stop(self.crash);
    }
}
