//! A pool's simulated drives, and starting a server on them.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use poller::timers::Path;
use poller::{CoreHandle, Drive};
use raid::{DriveState, Found, Layout, Plan};
use wafl::{Config, Engine, Pool};

use crate::workload::{Model, Session};
use crate::world::{Machine, World};

/// The blocks at each end of a drive that hold labels and roots.
const END_BLOCKS: u64 = 64;
/// About what a tiny pool hides as its reserve: some allocation areas, and some blocks more.
const RESERVE_AREAS: u64 = 10;
const RESERVE_BLOCKS: u64 = 2048;

#[derive(Clone, Debug)]
pub struct Hardware {
    /// The drives in each RAID group.
    pub groups: Vec<usize>,
    pub log_drives: usize,
    /// About how many blocks the pool offers.
    pub data_blocks: u64,
    pub aa_stripes: u32,
    pub log_blocks: u64,
    /// Whether new drives hold noise, not zeros.
    pub noisy: bool,
    pub cores: usize,
    pub cache_bytes: u64,
    pub dirty_bytes: u64,
    pub read_path: Path,
}

/// Drives that can lose two of their number: a RAID group, or the log's own drives.
#[derive(Clone, Debug)]
pub struct Set {
    pub disks: Range<usize>,
    /// The blocks of each that are in stripes.
    pub stripes: Range<u64>,
}

#[derive(Clone)]
pub struct Shelf {
    pub world: World,
    pub hardware: Hardware,
    pub sets: Vec<Set>,
    /// Drives that the next start will not find.
    pub absent: BTreeSet<usize>,

    /// Drives without which a write was acknowledged.
    pub stale: BTreeSet<usize>,
    /// The drives in the order in which the last start found them, which gives their names.
    order: Vec<usize>,
}

fn name(position: usize) -> String {
    format!("/dev/nvme{position}n1")
}

impl Shelf {
    /// Adds drives to `world`, and makes an empty pool of them.
    pub fn create(world: &World, hardware: Hardware) -> (Shelf, Model) {
        let Hardware { groups, log_drives, aa_stripes, log_blocks, .. } = &hardware;
        let width = groups.iter().map(|drives| *drives as u64 - 2).sum::<u64>();
        let widest = groups.iter().max().map_or(0, |drives| *drives as u64 - 2);
        let reserve = RESERVE_AREAS * u64::from(*aa_stripes) * widest + RESERVE_BLOCKS;
        let stripes =
            ((hardware.data_blocks + reserve) / width).next_multiple_of((*aa_stripes).into());
        let groups = groups.iter().enumerate().map(|(index, &drives)| {
            let first = END_BLOCKS + if index == 0 && *log_drives == 0 { *log_blocks } else { 0 };
            (drives, first..first + stripes)
        });
        let log = (*log_drives > 0).then_some((*log_drives, END_BLOCKS + log_blocks));
        let (mut sets, mut order) = (Vec::new(), Vec::new());
        for (drives, stripes) in groups.chain(log.map(|(drives, end)| (drives, end..end))) {
            let first = order.len();
            order.extend(
                (0..drives).map(|_| world.add_disk(stripes.end + END_BLOCKS, hardware.noisy)),
            );
            sets.push(Set { disks: first..order.len(), stripes });
        }
        let (absent, stale) = Default::default();
        let shelf = Shelf { world: world.clone(), hardware, sets, absent, stale, order };
        let model = shelf.format();
        (shelf, model)
    }

    fn format(&self) -> Model {
        let Hardware { aa_stripes, log_blocks, .. } = self.hardware;
        let open =
            |set: &Set| set.disks.clone().map(|disk| self.world.open(disk, name(disk))).collect();
        let mut groups: Vec<Vec<Drive>> = self.sets.iter().map(open).collect();
        let log = groups.split_off(self.hardware.groups.len()).pop().unwrap_or_default();
        let layout = Layout {
            aa_stripes: Some(aa_stripes),
            log_blocks: Some(log_blocks),
            min_drive_blocks: 0,
        };
        let plan = Plan { name: "tank".into(), groups, log, layout };
        let mut machine = self.boot();
        let (config, cores) = (self.config(), machine.cores());
        machine.block_on(async move {
            let pool = Engine::new(config, cores).create_pool(plan).await.expect("a new pool");
            Model::new(pool.status().await.size_bytes)
        })
    }

    pub fn boot(&self) -> Machine {
        Machine::boot(&self.world, self.hardware.cores)
    }

    pub fn disks(&self) -> Range<usize> {
        0..self.sets.last().map_or(0, |set| set.disks.end)
    }

    pub fn suspects(&self) -> BTreeSet<usize> {
        self.disks().filter(|disk| self.world.disk(*disk).suspect).collect()
    }

    /// Opens the pool, on drives in a new order and under new names. It gives None only where the
    /// faults are beyond repair.
    pub fn open(
        &mut self,
        cores: Vec<CoreHandle>,
        model: Rc<RefCell<Model>>,
    ) -> impl Future<Output = Option<Rc<Session>>> + use<> {
        self.order = self.disks().filter(|disk| !self.absent.contains(disk)).collect();
        self.world.dice().shuffle(&mut self.order);
        let shelf = self.clone();
        async move {
            let engine = Engine::new(shelf.config(), cores);
            let pool = match shelf.open_pool(&engine).await {
                Ok(pool) => pool,
                Err(error) => {
                    assert!(model.borrow().excuses.any(), "the pool does not open: {error}");
                    return None;
                }
            };
            let trusted: Vec<_> = shelf.online(&pool).intersection(&shelf.stale).copied().collect();
            assert!(trusted.is_empty(), "drives {trusted:?} missed writes, and yet are online");
            shelf.world.progress();
            Some(Rc::new(Session::new(shelf.world, engine, pool, model)))
        }
    }

    /// The drives that an open pool takes to be current.
    pub fn online(&self, pool: &Pool) -> BTreeSet<usize> {
        let drives = pool.array().status().drives;
        self.disks().filter(|disk| drives[*disk].state == DriveState::Online).collect()
    }

    /// Runs the offline check on a copy of the drives, less the damage that was injected.
    pub fn audit(&self) {
        let world = self.world.branch();
        let sound = self.disks().filter(|d| !self.absent.contains(d) && !world.disk(*d).suspect);
        let drives = sound.map(|disk| {
            world.disk(disk).undo_rot();
            world.open(disk, name(disk))
        });
        let drives = drives.collect();
        let audit = Machine::boot(&world, 1).block_on(async move {
            wafl::check(find(drives).await?).await.map_err(|e| e.to_string())
        });
        let problems = audit.unwrap_or_else(|error| panic!("the check fails: {error}")).problems;
        assert!(problems.is_empty(), "the check finds {problems:#?}");
        assert_eq!(world.activity().writes, 0, "the check wrote to a drive");
    }

    fn config(&self) -> Config {
        let Hardware { cache_bytes, dirty_bytes, read_path, .. } = self.hardware;
        Config { cache_bytes, dirty_bytes, read_path }
    }

    /// Uses force only when asked to, and only if half of a group may be out.
    async fn open_pool(&self, engine: &Engine) -> Result<Pool, String> {
        let drives =
            self.order.iter().enumerate().map(|(at, disk)| self.world.open(*disk, name(at)));
        let found = find(drives.collect()).await?;
        let half_of_a_group = |out: &BTreeSet<usize>| {
            let mut groups = self.sets[..self.hardware.groups.len()].iter();
            groups.any(|set| 2 * out.range(set.disks.clone()).count() >= set.disks.len())
        };
        match engine.open_pool(found.clone(), false).await {
            Err(wafl::Error::Raid(raid::Error::NoMajority { .. }))
                if half_of_a_group(&(&self.absent | &self.suspects())) =>
            {
                engine.open_pool(found, true).await
            }
            Ok(_) if half_of_a_group(&self.absent) => panic!("half of a group opened by itself"),
            result => result,
        }
        .map_err(|error| error.to_string())
    }
}

async fn find(drives: Vec<Drive>) -> Result<Found, String> {
    let mut pools = raid::scan(drives).await.pools;
    assert!(pools.len() <= 1, "the drives of one pool were taken for several");
    pools.pop().ok_or_else(|| "no drive has a label".into())
}
