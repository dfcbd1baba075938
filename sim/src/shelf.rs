//! A pool's simulated drives, and starting a server on them.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use poller::timers::Path;
use poller::{CoreHandle, Drive};
use raid::{DriveState, Found, Layout, Medium, Plan};
use wafl::{Audit, Config, Engine, Pool};

use crate::census::{Event, note};
use crate::roster::{Roster, Set, name};
use crate::workload::{Model, Session};
use crate::world::{Machine, World};

/// The blocks at each end of a drive that hold labels and roots.
pub const END_BLOCKS: u64 = 64;
/// About what a tiny pool hides as its reserve: ten allocation areas or so, and these blocks.
const RESERVE_BLOCKS: u64 = 2048;

#[derive(Clone, Debug)]
pub struct Hardware {
    /// The drives in each RAID group.
    pub groups: Vec<usize>,
    pub log_drives: usize,
    /// About how many blocks the pool offers.
    pub data_blocks: u64,
    pub medium: Medium,
    pub aa_stripes: u32,
    pub log_blocks: u64,
    /// Whether new drives hold noise, not zeros.
    pub noisy: bool,
    pub cores: usize,
    pub cache_bytes: u64,
    pub dirty_bytes: u64,
    pub read_path: Path,
}

impl Hardware {
    /// The block at which stripes begin, if the drive is free from `block` on.
    pub fn first_stripe(&self, block: u64) -> u64 {
        block.next_multiple_of(if self.medium == Medium::Shingled {
            self.aa_stripes.into()
        } else {
            1
        })
    }

    pub fn layout(&self) -> Layout {
        let (aa_stripes, log_blocks) = (Some(self.aa_stripes), Some(self.log_blocks));
        Layout { medium: self.medium, aa_stripes, log_blocks, min_drive_blocks: 0 }
    }

    pub fn config(&self) -> Config {
        let &Hardware { cache_bytes, dirty_bytes, read_path, .. } = self;
        Config { cache_bytes, dirty_bytes, read_path, without: None }
    }
}

#[derive(Clone)]
pub struct Shelf {
    pub world: World,
    pub hardware: Hardware,
    pub model: Rc<RefCell<Model>>,
}

impl Shelf {
    /// Adds drives to `world`, and makes an empty pool of them.
    pub fn create(world: &World, hardware: Hardware) -> Shelf {
        let Hardware { groups, log_drives, aa_stripes, log_blocks, .. } = &hardware;
        let width = groups.iter().map(|drives| *drives as u64 - 2).sum::<u64>();
        let widest = groups.iter().max().map_or(0, |drives| *drives as u64 - 2);
        let reserve = (3 * width + 7 * widest) * u64::from(*aa_stripes) + RESERVE_BLOCKS;
        let stripes =
            ((hardware.data_blocks + reserve) / width).next_multiple_of((*aa_stripes).into());
        let groups = groups.iter().enumerate().map(|(index, &drives)| {
            let first = END_BLOCKS + if index == 0 && *log_drives == 0 { *log_blocks } else { 0 };
            let first = hardware.first_stripe(first);
            (drives, first..first + stripes)
        });
        let log = (*log_drives > 0).then_some((*log_drives, END_BLOCKS + log_blocks));
        let mut sets = Vec::<Set>::new();
        for (drives, stripes) in groups.chain(log.map(|(drives, end)| (drives, end..end))) {
            let first = sets.last().map_or(0, |set| set.slots.end);
            for _ in 0..drives {
                world.add_disk(stripes.end + END_BLOCKS, hardware.noisy);
            }
            sets.push(Set { slots: first..first + drives, stripes });
        }
        let model =
            Model::new(format(world, &hardware, &sets), Roster::new(sets, hardware.groups.len()));
        Shelf { world: world.clone(), hardware, model: Rc::new(RefCell::new(model)) }
    }

    /// A copy of the drives and of the model, which goes its own way.
    pub fn branch(&self) -> Shelf {
        let model = Rc::new(RefCell::clone(&self.model));
        Shelf { world: self.world.branch(), hardware: self.hardware.clone(), model }
    }

    pub fn boot(&self) -> Machine {
        Machine::boot(&self.world, self.hardware.cores)
    }

    pub fn roster(&self) -> RefMut<'_, Roster> {
        RefMut::map(self.model.borrow_mut(), |model| &mut model.roster)
    }

    /// The drives that are plugged in.
    pub fn drives(&self) -> Vec<Drive> {
        let open = |(at, disk): (usize, &usize)| self.world.open(*disk, name(at));
        self.roster().plugged.iter().enumerate().map(open).collect()
    }

    /// Opens the pool, on drives in a new order and under new names. It gives None only where the
    /// faults are beyond repair.
    pub fn open(
        &self,
        cores: Vec<CoreHandle>,
    ) -> impl Future<Output = Option<Rc<Session>>> + use<> {
        self.world.dice().shuffle(&mut self.roster().plugged);
        let shelf = self.clone();
        async move {
            let engine = Engine::new(shelf.hardware.config(), cores);
            let pool = match shelf.open_pool(&engine).await {
                Ok(pool) => pool,
                Err(error) => {
                    assert!(shelf.model.borrow().excuses.any(), "the pool does not open: {error}");
                    return None;
                }
            };
            shelf.roster().observe(&shelf.world, &pool.array().status());
            shelf.world.progress();
            Some(Rc::new(Session::new(shelf, engine, pool)))
        }
    }

    /// Runs the offline check on a copy of the drives, with whatever damage they have.
    pub fn audit(&self) -> Audit {
        let copy = self.branch();
        let drives = copy.drives();
        for &disk in &copy.roster().plugged {
            copy.world.disk(disk).faults = Default::default();
        }
        let audit = Machine::boot(&copy.world, 1).block_on(async move {
            wafl::check(find(drives).await?).await.map_err(|e| e.to_string())
        });
        let audit = audit.unwrap_or_else(|error| panic!("the check fails: {error}"));
        assert!(audit.problems.is_empty(), "the check finds {:#?}", audit.problems);
        assert_eq!(copy.world.activity().writes, 0, "the check wrote to a drive");
        note(Event::Audit);
        audit
    }

    /// Uses force only when asked to, and only if half of a group may be out.
    async fn open_pool(&self, engine: &Engine) -> Result<Pool, String> {
        let found = find(self.drives()).await?;
        let half_of_a_group = |is_gone: &dyn Fn(&Roster, usize) -> bool| {
            let roster = self.roster();
            roster.sets[..roster.groups].iter().any(|Set { slots, .. }| {
                2 * slots.clone().filter(|slot| is_gone(&roster, *slot)).count() >= slots.len()
            })
        };
        match engine.open_pool(found.clone(), false).await {
            Err(wafl::Error::Raid(raid::Error::NoMajority { .. }))
                if half_of_a_group(&|roster, slot| roster.is_out(&self.world, slot)) =>
            {
                note(Event::ForcedOpen);
                engine.open_pool(found, true).await
            }
            Ok(pool) => {
                let drives = pool.array().status().drives;
                let alone = half_of_a_group(&|_, slot| drives[slot].state == DriveState::Missing);
                assert!(!alone, "half of a group opened by itself");
                Ok(pool)
            }
            failure => failure,
        }
        .map_err(|error| error.to_string())
    }
}

/// Makes the pool, and gives its size.
fn format(world: &World, hardware: &Hardware, sets: &[Set]) -> u64 {
    let open = |set: &Set| set.slots.clone().map(|disk| world.open(disk, name(disk))).collect();
    let mut groups: Vec<Vec<Drive>> = sets.iter().map(open).collect();
    let log = groups.split_off(hardware.groups.len()).pop().unwrap_or_default();
    let plan = Plan { name: "tank".into(), groups, log, layout: hardware.layout() };
    let mut machine = Machine::boot(world, hardware.cores);
    let (config, cores) = (hardware.config(), machine.cores());
    machine.block_on(async move {
        let pool = Engine::new(config, cores).create_pool(plan).await.expect("a new pool");
        pool.status().await.size_bytes
    })
}

async fn find(drives: Vec<Drive>) -> Result<Found, String> {
    let mut pools = raid::scan(drives).await.pools;
    assert!(pools.len() <= 1, "the drives of one pool were taken for several");
    pools.pop().ok_or_else(|| "no drive has a label".into())
}
