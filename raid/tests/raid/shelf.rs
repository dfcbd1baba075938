//! Drives in memory that complete operations in any order, fail on demand and lose power.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use poller::driver::{Completion, Descriptor, Doorbell, Op, Token};
use poller::{Core, Drive, Driver, Page};

pub const BLOCKS: u64 = 256;

#[derive(Clone, Default)]
pub struct Disk {
    pub stable: BTreeMap<u64, Page>,
    cache: BTreeMap<u64, Page>,
    /// Blocks that fail to read until they are written.
    pub unreadable: BTreeSet<u64>,
    pub fails_writes: bool,
    /// The next flush fails and loses the cache. Later ones succeed.
    pub fails_a_flush: bool,
    /// It holds operations back for as long as this is set.
    pub hangs: bool,
    pub writes: u64,
    pub reads: u64,
}

impl Disk {
    pub fn block(&self, block: u64) -> Page {
        self.cache.get(&block).or(self.stable.get(&block)).cloned().unwrap_or_else(Page::zeroed)
    }

    pub fn put(&mut self, block: u64, page: Page) {
        self.cache.remove(&block);
        self.stable.insert(block, page);
    }

    pub fn rot(&mut self, block: u64) {
        let mut page = self.block(block);
        page.make_mut()[50] ^= 1;
        self.put(block, page);
    }

    fn execute(&mut self, op: &mut Op) -> io::Result<usize> {
        let failure = || Err(io::Error::other("a medium error"));
        match op {
            Op::Read { block, pages, .. } => {
                self.reads += 1;
                if self.unreadable.range(*block..*block + pages.len() as u64).next().is_some() {
                    return failure();
                }
                (*block..)
                    .zip(pages.iter_mut())
                    .for_each(|(block, page)| *page = self.block(block));
            }
            Op::Write { .. } if self.fails_writes => return failure(),
            Op::Write { block, pages, durable, .. } => {
                self.writes += 1;
                for (block, page) in (*block..).zip(pages.iter()) {
                    self.unreadable.remove(&block);
                    if *durable {
                        self.put(block, page.clone());
                    } else {
                        self.cache.insert(block, page.clone());
                    }
                }
            }
            _ if std::mem::take(&mut self.fails_a_flush) => {
                self.cache.clear();
                return failure();
            }
            _ => self.stable.append(&mut self.cache),
        }
        Ok(0)
    }
}

struct World {
    disks: Vec<Disk>,
    queue: Vec<(Token, Op)>,
    rng: fastrand::Rng,
    now: Duration,
    /// Writes and flushes until the power goes.
    fuse: Option<u32>,
}

fn disk_of(op: &Op) -> usize {
    match op {
        Op::Read { fd, .. } | Op::Write { fd, .. } | Op::Flush { fd } => fd.raw() as usize,
        _ => unreachable!("an array uses no sockets"),
    }
}

impl World {
    fn runnable(&self) -> Vec<usize> {
        (0..self.queue.len()).filter(|at| !self.disks[disk_of(&self.queue[*at].1)].hangs).collect()
    }

    /// Each block that was cached or on its way is kept, lost or torn.
    fn cut_power(&mut self) {
        for (_, op) in std::mem::take(&mut self.queue) {
            let disk = &mut self.disks[disk_of(&op)];
            if let Op::Write { block, pages, .. } = op {
                disk.cache.extend((block..).zip(pages));
            }
        }
        for disk in &mut self.disks {
            for (block, mut page) in std::mem::take(&mut disk.cache) {
                match self.rng.u8(..3) {
                    0 => continue,
                    1 => page.make_mut()[32..].fill(0xee),
                    _ => {}
                }
                disk.stable.insert(block, page);
            }
        }
    }
}

struct Number(usize);

impl Descriptor for Number {
    fn raw(&self) -> i32 {
        self.0 as i32
    }
}

#[derive(Clone)]
pub struct Shelf(Rc<RefCell<World>>);

impl Shelf {
    pub fn new(seed: u64) -> Shelf {
        let (disks, rng) = (vec![Disk::default(); 64], fastrand::Rng::with_seed(seed));
        let world = World { disks, queue: Vec::new(), rng, now: Duration::ZERO, fuse: None };
        Shelf(Rc::new(RefCell::new(world)))
    }

    pub fn disk(&self, number: usize) -> RefMut<'_, Disk> {
        RefMut::map(self.0.borrow_mut(), |world| &mut world.disks[number])
    }

    /// The disk's path is its number.
    pub fn drive(&self, number: usize) -> Drive {
        self.sized(number, BLOCKS)
    }

    pub fn sized(&self, number: usize, blocks: u64) -> Drive {
        Drive::new(Arc::new(Number(number)), number.to_string(), blocks)
    }

    pub fn drives(&self, numbers: impl IntoIterator<Item = usize>) -> Vec<Drive> {
        numbers.into_iter().map(|number| self.drive(number)).collect()
    }

    pub fn writes(&self) -> u64 {
        self.0.borrow().disks.iter().map(|disk| disk.writes).sum()
    }

    pub fn reads(&self) -> u64 {
        self.0.borrow().disks.iter().map(|disk| disk.reads).sum()
    }

    pub fn cut_power(&self) {
        self.0.borrow_mut().cut_power();
    }

    /// Runs `test` on a new core, until it and all that it started are done.
    pub fn run<T: 'static>(&self, test: impl AsyncFnOnce(Shelf) -> T + 'static) -> T {
        self.run_until(None, test).expect("the test finishes")
    }

    /// As `run`, but the power goes after `fuse` writes and flushes.
    pub fn run_until<T: 'static>(
        &self,
        fuse: Option<u32>,
        test: impl AsyncFnOnce(Shelf) -> T + 'static,
    ) -> Option<T> {
        self.0.borrow_mut().fuse = fuse;
        let core = Core::new(0, Box::new(self.clone()));
        let result = Rc::new(RefCell::new(None));
        let (shelf, slot) = (self.clone(), result.clone());
        core.enter(|| poller::spawn(async move { drop(slot.replace(Some(test(shelf).await))) }));
        while self.0.borrow().fuse != Some(0) {
            core.turn(Duration::ZERO);
            if !core.is_ready() && self.0.borrow().runnable().is_empty() {
                let Some(deadline) = core.next_deadline() else { break };
                self.0.borrow_mut().now = deadline;
            }
        }
        drop(core);
        if self.0.borrow().fuse == Some(0) {
            self.cut_power();
        }
        self.0.borrow_mut().queue.clear();
        result.take()
    }
}

impl Driver for Shelf {
    fn submit(&mut self, token: Token, op: Op) {
        self.0.borrow_mut().queue.push((token, op));
    }

    fn poll(&mut self, _: Duration, complete: &mut dyn FnMut(Completion)) {
        let world = &mut *self.0.borrow_mut();
        let Some(index) = world.rng.choice(world.runnable()) else { return };
        let (token, mut op) = world.queue.swap_remove(index);
        if !matches!(op, Op::Read { .. }) {
            world.fuse = world.fuse.map(|left| left - 1);
        }
        let result = world.disks[disk_of(&op)].execute(&mut op);
        complete(Completion { token, op, result });
    }

    fn doorbell(&self) -> Doorbell {
        Box::new(|| {})
    }

    fn now(&self) -> Duration {
        self.0.borrow().now
    }

    fn wall_clock(&self) -> Duration {
        self.now()
    }

    fn random(&mut self) -> u64 {
        self.0.borrow_mut().rng.u64(..)
    }
}
