//! What all the pools of a server share: cores, the cache, write memory, and the choice of read path.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

use poller::CoreHandle;
use poller::timers::Path;
use raid::{Array, Found, Plan};
use zerocopy::IntoBytes;

use crate::alloc::{Mechanism, Reserve};
use crate::cache::{Cache, CacheStatus};
use crate::error::Error;
use crate::format::{BLOCK, ContainerEntry, Superblock};
use crate::home;
use crate::nvlog::SMALLEST_LOG;
use crate::pool::Pool;
use crate::read::{Components, Readahead, Warmer};

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub cache_bytes: u64,
    /// For writes that wait for a CP, in all pools together. CPs use about half as much again.
    pub dirty_bytes: u64,
    pub read_path: Path,
    /// Only for benchmarks.
    pub without: Option<Mechanism>,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            cache_bytes: 1 << 30,
            dirty_bytes: 80 << 20,
            read_path: Path::TopSpin,
            without: None,
        }
    }
}

#[derive(Clone)]
pub struct Engine(Arc<Inner>);

struct Inner {
    readahead: Readahead,
    warmer: Warmer,
    cache: Arc<Cache>,
    cores: Vec<CoreHandle>,
    components: Vec<Components>,
    read_path: AtomicUsize,
    dirty_blocks: u64,
    without: Option<Mechanism>,
    pools: AtomicI64,
    next_home: AtomicUsize,
}

impl Engine {
    pub fn new(config: Config, cores: Vec<CoreHandle>) -> Engine {
        assert!(!cores.is_empty());
        let cache = Arc::new(Cache::new(config.cache_bytes, cores.len()));
        Engine(Arc::new(Inner {
            readahead: Readahead::new(cores.len(), cache.capacity()),
            warmer: Warmer::default(),
            components: cores.iter().map(Components::start).collect(),
            cache,
            cores,
            read_path: AtomicUsize::new(config.read_path as usize),
            dirty_blocks: config.dirty_bytes / BLOCK,
            without: config.without,
            pools: AtomicI64::new(0),
            next_home: AtomicUsize::new(0),
        }))
    }

    pub fn read_path(&self) -> Path {
        Path::ALL[self.0.read_path.load(Relaxed)]
    }

    /// Reads in flight finish on the path that they began on.
    pub fn set_read_path(&self, path: Path) {
        self.0.read_path.store(path as usize, Relaxed);
    }

    pub fn cache_status(&self) -> CacheStatus {
        self.0.cache.status()
    }

    pub async fn create_pool(&self, plan: Plan) -> Result<Pool, Error> {
        self.start(|engine| async move {
            let (array, root) = Array::create(plan, Superblock::default().as_bytes()).await?;
            let geometry = array.geometry();
            let fits = Reserve::new(geometry).size > 0 && geometry.blocks() <= ContainerEntry::MAX_PVBN;
            if !fits || array.log_blocks() < SMALLEST_LOG {
                return Err(Error::Invalid(format!(
                    "a pool needs room beyond its reserve, at most 64 PiB, and {SMALLEST_LOG} blocks of log on each drive"
                )));
            }
            home::open(engine, array, root).await.map(Pool)
        })
        .await
    }

    /// Replays the log first. `force` opens a group of which only half the drives are present.
    pub async fn open_pool(&self, found: Found, force: bool) -> Result<Pool, Error> {
        self.start(move |engine| async move {
            let (array, root) = Array::open(found, force).await?;
            home::open(engine, array, root).await.map(Pool)
        })
        .await
    }

    /// Pools take the cores in turn for their homes.
    async fn start<F>(&self, open: impl FnOnce(Engine) -> F + Send + 'static) -> Result<Pool, Error>
    where
        F: Future<Output = Result<Pool, Error>> + 'static,
    {
        let (engine, turn) = (self.clone(), self.0.next_home.fetch_add(1, Relaxed));
        self.0.cores[turn % self.0.cores.len()].call(move || Box::pin(open(engine))).await
    }

    pub(crate) fn cache(&self) -> &Arc<Cache> {
        &self.0.cache
    }

    pub(crate) fn without(&self) -> Option<Mechanism> {
        self.0.without
    }

    pub(crate) fn cores(&self) -> &[CoreHandle] {
        &self.0.cores
    }

    pub(crate) fn readahead(&self) -> &Readahead {
        &self.0.readahead
    }

    pub(crate) fn warmer(&self) -> &Warmer {
        &self.0.warmer
    }

    pub(crate) fn components(&self, core: usize) -> &Components {
        &self.0.components[core % self.0.components.len()]
    }

    pub(crate) fn count_pool(&self, change: i64) {
        self.0.pools.fetch_add(change, Relaxed);
    }

    /// Each pool's part of the write memory, in blocks.
    pub(crate) fn memory_share(&self) -> u64 {
        (self.0.dirty_blocks / self.0.pools.load(Relaxed).max(1) as u64).max(2)
    }
}
