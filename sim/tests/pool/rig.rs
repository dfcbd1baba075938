//! A small pool on simulated drives.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;
use poller::timers::Path;
use stroop_sim::shelf::{Hardware, Shelf};
use stroop_sim::workload::{Place, Session, Shape, Target};
use stroop_sim::world::{Crash, Machine, Timing, World};

pub const BLOCK: u64 = 4096;
pub const DEPTH: u64 = 32;

/// A pool of six drives with one LUN.
pub struct Rig {
    pub shelf: Shelf,
}

pub fn place() -> Place {
    Place { volume: "volume".into(), snapshot: None, name: "lun".into() }
}

pub fn block(number: u64) -> Range<u64> {
    number * BLOCK..(number + 1) * BLOCK
}

/// Writes from the front until the LUN ends or the pool refuses, and gives the bytes written.
pub async fn fill(lun: &Target<'_>) -> u64 {
    let mut at = 0;
    while at < lun.shape.size && lun.write(at..lun.shape.size.min(at + 32 * BLOCK)).await {
        at += 32 * BLOCK;
    }
    at.min(lun.shape.size)
}

/// Does `command` to `count` random blocks, several at a time.
pub async fn at_random(
    session: &Session,
    lun: &Target<'_>,
    count: u64,
    command: impl AsyncFn(u64),
) {
    let queue = async |mut dice: fastrand::Rng| {
        for _ in 0..count.div_ceil(DEPTH) {
            command(dice.u64(..lun.shape.size / BLOCK)).await;
        }
    };
    join_all((0..DEPTH).map(|_| queue(session.world.dice()))).await;
}

pub async fn overwrite(session: &Session, lun: &Target<'_>, count: u64) {
    at_random(session, lun, count, async |at| assert!(lun.write(block(at)).await)).await;
}

impl Rig {
    /// The LUN's size is `share` of the pool's, and ten times the cache's.
    pub fn new(data_blocks: u64, share: f64) -> Rig {
        Rig::with(data_blocks, share, |_| {})
    }

    pub fn with(data_blocks: u64, share: f64, adjust: impl FnOnce(&mut Hardware)) -> Rig {
        let mut hardware = Hardware {
            medium: raid::Medium::Ssd,
            groups: vec![6],
            log_drives: 0,
            data_blocks,
            aa_stripes: 64,
            log_blocks: 2048,
            noisy: true,
            cores: 2,
            cache_bytes: 1 << 20,
            dirty_bytes: 4 << 20,
            read_path: Path::TopSpin,
        };
        adjust(&mut hardware);
        let mut shelf = Shelf::create(&World::new(1, Timing::default()), hardware);
        let blocks = (shelf.model.borrow().pool_blocks as f64 * share) as u64;
        shelf.hardware.cache_bytes = blocks * BLOCK / 10;
        let mut rig = Rig { shelf };
        let (mut machine, session) = rig.boot();
        machine.block_on(async move {
            session.create_lun(place(), Shape::dense(blocks, 4096), false).await
        });
        rig
    }

    pub fn boot(&mut self) -> (Machine, Rc<Session>) {
        let mut machine = self.shelf.boot();
        let session = machine.block_on(self.shelf.open(machine.cores()));
        (machine, session.unwrap())
    }

    /// Starts the server, reads the whole LUN back, does `work`, and cuts the power.
    pub fn life(&mut self, work: impl AsyncFnOnce(&Session, &Target<'_>) + 'static) {
        let (mut machine, session) = self.boot();
        machine.block_on(async move {
            session.verify(true).await;
            work(&session, &Target::new(&session, place()).unwrap()).await;
        });
        machine.crash(Crash::PowerCut);
        self.shelf.model.borrow_mut().crash();
    }
}
