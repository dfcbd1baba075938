//! The simulated side of the I/O boundary: a clock, drives and a network, all from one seed.
//!
//! A [`World`] lasts for a run. A [`Machine`] is one life of the server in it, from a boot to a
//! crash.

mod disk;
mod machine;
mod network;

use std::cell::{Cell, RefCell, RefMut};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use disk::{Backup, Disk, Faults, Shingles};
use fastrand::Rng;
pub use machine::{Crash, Machine};
pub use network::Weather;
use network::{Blocked, Network};
use poller::Drive;
use poller::driver::{Completion, Descriptor, Op, Token};
use poller::net::Listener;

use crate::census::{Event, note, note_if};

/// How long things take.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How far the clock moves each time that it is read, so that long work uses up its slices.
    pub creep: Duration,
    /// The most that an ordinary operation takes.
    pub latency: Duration,
    /// The chance that an operation takes up to 300 times as long.
    pub stragglers: f64,
    /// The chance that a core is kept from running for a while after a turn.
    pub stalls: f64,
}

impl Default for Timing {
    fn default() -> Timing {
        let (creep, latency) = (Duration::from_nanos(200), Duration::from_micros(100));
        Timing { creep, latency, stragglers: 0.0, stalls: 0.0 }
    }
}

/// What the drives have been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    /// A hash of every completion's time and place, and of the start of what was written.
    pub digest: u64,
}

#[derive(Clone)]
pub struct World(Rc<Shared>);

struct Shared {
    timing: Timing,
    clock: Cell<Duration>,
    /// When the workload last got something done.
    progressed: Cell<Duration>,
    state: RefCell<State>,
}

struct State {
    dice: Rng,
    disks: Vec<Disk>,
    network: Network,
    activity: Activity,
    /// Operations in flight, with a heap of their due times and slots.
    requests: Vec<Option<Request>>,
    vacant: Vec<usize>,
    due: BinaryHeap<Reverse<(Duration, usize)>>,
    /// Slots of the socket operations that wait, by link.
    parked: BTreeMap<usize, Vec<usize>>,
    /// For each core of the running machine, what it has yet to collect. Empty between machines.
    completed: Vec<VecDeque<Completion>>,
}

struct Request {
    core: usize,
    token: Token,
    op: Op,
    /// For a flush, the last write that it covers.
    serial: u64,
    /// Set once it has taken effect, which may be well before the core hears of it.
    result: Option<io::Result<usize>>,
}

struct DiskHandle(usize);

impl Descriptor for DiskHandle {
    fn raw(&self) -> i32 {
        self.0 as i32
    }
}

fn disk_of(op: &Op) -> Option<usize> {
    op.drive().map(|fd| fd.raw() as usize)
}

impl World {
    pub fn new(seed: u64, timing: Timing) -> World {
        crate::census::keep_threads_apart();
        let mut dice = Rng::with_seed(seed);
        let state = State {
            network: Network::new(Weather::default(), dice.fork()),
            dice,
            disks: Vec::new(),
            activity: Activity::default(),
            requests: Vec::new(),
            vacant: Vec::new(),
            due: BinaryHeap::new(),
            parked: BTreeMap::new(),
            completed: Vec::new(),
        };
        let (clock, progressed) = Default::default();
        World(Rc::new(Shared { timing, clock, progressed, state: RefCell::new(state) }))
    }

    /// Another world, whose drives start as copies of these.
    pub fn branch(&self) -> World {
        let branch = World::new(self.dice().u64(..), self.0.timing);
        branch.state().disks.clone_from(&self.state().disks);
        branch.pass(self.now());
        branch
    }

    /// Adds a drive full of zeros or of noise, and gives its number.
    pub fn add_disk(&self, blocks: u64, noisy: bool) -> usize {
        let state = &mut *self.state();
        state.disks.push(Disk::new(blocks, noisy, state.dice.fork()));
        state.disks.len() - 1
    }

    pub fn disk(&self, number: usize) -> RefMut<'_, Disk> {
        RefMut::map(self.state(), |state| &mut state.disks[number])
    }

    /// Whether no operation on a drive is in flight.
    pub fn is_idle(&self, disk: usize) -> bool {
        self.state().requests.iter().flatten().all(|request| disk_of(&request.op) != Some(disk))
    }

    pub fn open(&self, number: usize, name: String) -> Drive {
        Drive::new(Arc::new(DiskHandle(number)), name, self.disk(number).blocks())
    }

    /// Listens until the listener is dropped or the machine stops.
    pub fn listen(&self, address: SocketAddr) -> Listener {
        Listener::new(self.state().network.listen(address))
    }

    pub fn set_weather(&self, weather: Weather) {
        self.state().network.weather = weather;
    }

    /// A generator of its own for one user, so that users do not disturb each other's choices.
    pub fn dice(&self) -> Rng {
        self.state().dice.fork()
    }

    pub fn now(&self) -> Duration {
        self.0.clock.get()
    }

    pub fn activity(&self) -> Activity {
        self.state().activity
    }

    /// Says that the workload got something done. A machine that goes long without this fails.
    pub fn progress(&self) {
        self.0.progressed.set(self.now());
    }

    fn state(&self) -> RefMut<'_, State> {
        self.0.state.borrow_mut()
    }

    fn pass(&self, time: Duration) -> Duration {
        self.0.clock.set(self.now() + time);
        self.now()
    }

    fn submit(&self, core: usize, token: Token, op: Op) {
        let state = &mut *self.state();
        if state.completed.is_empty() {
            return;
        }
        match op {
            Op::Read { .. } => state.activity.reads += 1,
            Op::Write { .. } => state.activity.writes += 1,
            Op::Flush { .. } => state.activity.flushes += 1,
            _ => {}
        }
        let disk = disk_of(&op).map(|disk| &state.disks[disk]);
        let (serial, slowness) = disk.map(|d| (d.serial(), d.faults.slowness)).unwrap_or_default();
        note_if(Event::SlowIo, !slowness.is_zero());
        let slot = state.vacant.pop().unwrap_or_else(|| {
            state.requests.push(None);
            state.requests.len() - 1
        });
        let turn = match &op {
            Op::Read { fd, pages, .. } | Op::Write { fd, pages, .. } => {
                state.disks[fd.raw() as usize].queue(self.now(), pages.len())
            }
            _ => self.now(),
        };
        state.requests[slot] = Some(Request { core, token, op, serial, result: None });
        let from = turn + up_to(&mut state.dice, slowness);
        state.schedule(slot, from, &self.0.timing);
    }

    /// Carries out what is due, and says when the next thing is.
    fn catch_up(&self) -> Option<Duration> {
        let (state, now) = (&mut *self.state(), self.now());
        loop {
            while let Some(link) = state.network.next_stirred() {
                for slot in state.parked.remove(&link).unwrap_or_default() {
                    state.schedule(slot, now, &self.0.timing);
                }
            }
            let Reverse((due, slot)) = *state.due.peek()?;
            if due > now {
                return Some(due);
            }
            state.due.pop();
            state.advance(slot, now, &self.0.timing);
        }
    }

    /// Ends all that is in flight. Nothing is taken from the cores until the next boot.
    fn stop(&self, crash: Crash) {
        let state = &mut *self.state();
        for request in state.requests.drain(..).flatten().filter(|r| r.result.is_none()) {
            match &request.op {
                Op::Write { fd, block, pages, .. } => {
                    state.disks[fd.raw() as usize].abandon(*block, pages)
                }
                Op::Discard { fd, blocks, .. } => {
                    drop(state.disks[fd.raw() as usize].discard(blocks.clone()))
                }
                _ => {}
            }
        }
        if crash == Crash::PowerCut {
            state.disks.iter_mut().for_each(Disk::lose_cache);
        }
        state.vacant.clear();
        state.due.clear();
        state.parked.clear();
        state.completed.clear();
        state.network = Network::new(state.network.weather, state.dice.fork());
    }
}

fn up_to(dice: &mut Rng, most: Duration) -> Duration {
    Duration::from_nanos(dice.u64(..=most.as_nanos() as u64))
}

impl State {
    fn schedule(&mut self, slot: usize, from: Duration, timing: &Timing) {
        let factor = if self.dice.f64() < timing.stragglers { 300 } else { 1 };
        self.due.push(Reverse((from + up_to(&mut self.dice, timing.latency * factor), slot)));
    }

    /// Has an operation take effect if it can, and completes it now or later.
    fn advance(&mut self, slot: usize, now: Duration, timing: &Timing) {
        let request = self.requests[slot].as_mut().expect("a slot that is due is in use");
        if request.result.is_none() {
            let result = match disk_of(&request.op).map(|disk| &mut self.disks[disk]) {
                Some(disk) if disk.faults.hung_until > now => {
                    note(Event::HungIo);
                    let until = disk.faults.hung_until;
                    return self.schedule(slot, until, timing);
                }
                Some(disk) => perform(disk, request),
                None => match self.network.attempt(&mut request.op) {
                    Ok(result) => result,
                    Err(Blocked(link)) => return self.parked.entry(link).or_default().push(slot),
                },
            };
            request.result = Some(result);
            if self.dice.u8(..4) == 0 {
                return self.schedule(slot, now, timing);
            }
        }
        let Some(Request { core, token, op, result: Some(result), .. }) =
            self.requests[slot].take()
        else {
            unreachable!("it has taken effect")
        };
        self.vacant.push(slot);
        self.activity.absorb(now, &op);
        self.completed[core].push_back(Completion { token, op, result });
    }
}

fn perform(disk: &mut Disk, request: &mut Request) -> io::Result<usize> {
    match &mut request.op {
        Op::Read { block, pages, .. } => disk.read(*block, pages),
        Op::Write { block, pages, durable, .. } => disk.write(*block, pages, *durable),
        Op::Discard { blocks, .. } => disk.discard(blocks.clone()),
        _ => disk.flush(request.serial),
    }
    .map(|()| 0)
}

impl Activity {
    fn absorb(&mut self, now: Duration, op: &Op) {
        let mut add = |word: u64| {
            self.digest = (self.digest.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        };
        add(now.as_nanos() as u64);
        if let Op::Read { block, .. } | Op::Write { block, .. } = op {
            add(*block);
        }
        if let Op::Write { pages, .. } = op {
            pages[0].as_chunks().0[..8].iter().for_each(|word| add(u64::from_le_bytes(*word)));
        }
    }
}
