//! Several pools on simulated drives, and a server on them.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use block::Lun as _;
use flexgroup::Lun;
use poller::timers::Trace;
use poller::{Drive, Payload};
use stroop_sim::shelf::END_BLOCKS;
use stroop_sim::world::{Crash, Machine, Timing, World};
use target::api::{self, NewGroup, NewLun, NewMove};
use target::service::Service;

pub const BLOCK: u64 = 4096;

#[derive(Clone)]
pub struct Site {
    pub world: World,
    pub cores: usize,
    pub config: wafl::Config,
    /// Each pool's drives.
    pub pools: Vec<Range<usize>>,
}

/// One life of the server.
pub struct Server {
    pub site: Site,
    pub service: Service,
    /// By number, while they are open.
    pub pools: RefCell<Vec<Option<wafl::Pool>>>,
}

pub fn pool_name(number: usize) -> String {
    format!("p{number}")
}

pub fn name<T: std::str::FromStr<Err = api::Error>>(text: impl AsRef<str>) -> T {
    text.as_ref().parse().unwrap()
}

impl Site {
    /// Pools of six drives, each with about so many blocks to offer.
    pub fn new(seed: u64, timing: Timing, cores: usize, sizes: &[u64]) -> Site {
        crate::campaign::listen();
        let config =
            wafl::Config { cache_bytes: 1 << 20, dirty_bytes: 32 << 20, ..Default::default() };
        let mut site = Site { world: World::new(seed, timing), cores, config, pools: Vec::new() };
        for (number, blocks) in sizes.iter().enumerate() {
            let (aa_stripes, log_blocks) = (32, if *blocks > 10_000 { 2048 } else { 520 });
            let stripes = ((blocks + 3500) / 4).next_multiple_of(aa_stripes);
            for _ in 0..6 {
                site.world.add_disk(stripes + log_blocks + 2 * END_BLOCKS, false);
            }
            site.pools.push(6 * number..6 * number + 6);
            let mut layout = raid::Layout { min_drive_blocks: 0, ..Default::default() };
            (layout.aa_stripes, layout.log_blocks) = (Some(aa_stripes as u32), Some(log_blocks));
            let groups = vec![site.drives(number)];
            let plan = raid::Plan { name: pool_name(number), groups, log: Vec::new(), layout };
            let mut machine = Machine::boot(&site.world, 1);
            let cores = machine.cores();
            machine.block_on(async move {
                wafl::Engine::new(config, cores).create_pool(plan).await.unwrap();
            });
        }
        site
    }

    pub fn calm(sizes: &[u64]) -> Site {
        Site::new(1, Timing::default(), 2, sizes)
    }

    fn drives(&self, pool: usize) -> Vec<Drive> {
        self.pools[pool].clone().map(|disk| self.world.open(disk, format!("d{disk}"))).collect()
    }

    async fn find(&self, pool: usize) -> raid::Found {
        raid::scan(self.drives(pool)).await.pools.pop().expect("its drives have labels")
    }

    pub fn set_gone(&self, pool: usize, gone: bool) {
        self.pools[pool].clone().for_each(|disk| self.world.disk(disk).faults.gone = gone);
    }

    /// No pool is open yet.
    pub fn boot(&self) -> (Machine, Rc<Server>) {
        (0..self.pools.len()).for_each(|pool| self.set_gone(pool, false));
        let mut machine = Machine::boot(&self.world, self.cores);
        let (config, cores) = (self.config, machine.cores());
        let service = machine.block_on(async move { Service::new(config, cores) });
        let pools = RefCell::new(vec![None; self.pools.len()]);
        (machine, Rc::new(Server { site: self.clone(), service, pools }))
    }

    /// Opens every pool, does `work`, and cuts the power.
    pub fn life<T: 'static>(&self, work: impl AsyncFnOnce(&Rc<Server>) -> T + 'static) -> T {
        let (mut machine, server) = self.boot();
        let outcome = machine.block_on(async move {
            for pool in 0..server.site.pools.len() {
                server.open(pool).await;
            }
            work(&server).await
        });
        machine.crash(Crash::PowerCut);
        outcome
    }

    /// Runs the offline checks on a copy of the drives. The pools must be sound.
    pub fn audit(&self) -> Vec<flexgroup::Audit> {
        let copy = Site { world: self.world.branch(), ..self.clone() };
        (0..copy.pools.len()).for_each(|pool| copy.set_gone(pool, false));
        Machine::boot(&copy.world, 1).block_on(async move {
            let mut pools = Vec::new();
            for pool in 0..copy.pools.len() {
                pools.push(copy.find(pool).await);
                let problems = wafl::check(pools[pool].clone()).await.unwrap().problems;
                assert!(problems.is_empty(), "the check of p{pool} finds {problems:#?}");
                copy.world.progress();
            }
            flexgroup::audit(pools).await.unwrap()
        })
    }
}

impl Server {
    pub async fn open(&self, number: usize) {
        let pool =
            self.service.engine().open_pool(self.site.find(number).await, false).await.unwrap();
        self.service.add_pool(pool.clone()).await;
        self.pools.borrow_mut()[number] = Some(pool);
        self.site.world.progress();
    }

    pub async fn close(&self, number: usize) {
        self.pools.borrow_mut()[number] = None;
        self.service.remove_pool(&pool_name(number)).await;
    }

    pub fn pool(&self, number: usize) -> wafl::Pool {
        self.pools.borrow()[number].clone().unwrap()
    }

    pub async fn group(&self, name: &str, pools: Range<usize>, part_blocks: u64) {
        let new = NewGroup { name: name.into(), pools: pools.map(pool_name).collect() };
        self.service.create_group(new, part_blocks * BLOCK).await.unwrap();
    }

    pub async fn create(&self, lun: &str, blocks: u64) -> Lun {
        let new = NewLun {
            name: name(lun),
            size_bytes: blocks * BLOCK,
            block_size: 4096,
            reserved: false,
        };
        self.service.create_lun(new).await.unwrap();
        self.lun(lun)
    }

    pub fn lun(&self, lun: &str) -> Lun {
        self.service.open_lun(&name(lun)).unwrap()
    }

    pub async fn snapshot(&self, snapshot: &str) {
        self.service.create_snapshot(&name(snapshot)).await.unwrap();
    }

    pub async fn sync(&self) {
        let pools = Vec::from_iter(self.pools.borrow().iter().flatten().cloned());
        for outcome in futures_util::future::join_all(pools.iter().map(wafl::Pool::sync)).await {
            outcome.unwrap();
        }
    }

    pub fn is_moving(&self) -> bool {
        self.service.moves().iter().any(|it| it.running)
    }

    /// Waits for it to end.
    pub async fn move_volume(&self, volume: &str, to: usize) -> api::Move {
        self.service
            .move_volume(NewMove { volume: name(volume), pool: pool_name(to) })
            .await
            .unwrap();
        until(|| !self.is_moving()).await;
        self.service.moves().remove(0)
    }

    /// Fills blocks with one byte.
    pub async fn write(&self, lun: &Lun, blocks: Range<u64>, byte: u8) -> block::Result<()> {
        let page = poller::Page::from_prefix(&[byte; BLOCK as usize]);
        let pages = blocks.clone().map(|_| page.clone()).collect();
        let data = Payload::new(pages, 0, ((blocks.end - blocks.start) * BLOCK) as usize);
        self.site.world.progress();
        lun.write(blocks.start * BLOCK, data, &mut { Trace::UNTIMED }).await
    }

    /// The byte that a block is full of.
    pub async fn read(&self, lun: &Lun, block: u64) -> block::Result<u8> {
        self.site.world.progress();
        let data = lun.read(block * BLOCK, BLOCK as usize, &mut { Trace::UNTIMED }).await?.to_vec();
        assert!(data.iter().all(|byte| *byte == data[0]));
        Ok(data[0])
    }

    pub async fn fill(&self, lun: &Lun, byte: u8) {
        let blocks = lun.info().size / BLOCK;
        for first in (0..blocks).step_by(64) {
            self.write(lun, first..blocks.min(first + 64), byte).await.unwrap();
        }
    }
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    let mut pause = Duration::from_micros(200);
    while !condition() {
        poller::sleep(pause).await;
        pause = (pause * 5 / 4).min(Duration::from_millis(100));
    }
}
