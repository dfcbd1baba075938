//! A pool inside the benchmark's own process, on its core. With no network or protocol in the way,
//! what the pool does is all that is measured.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use block::Lun as _;
use futures_util::future::try_join_all;
use poller::timers::Trace;
use poller::{Drive, PAGE_SIZE, Payload};
use raid::{Found, Layout, Plan};
use wafl::{Change, Config, Engine, Lun, Mechanism, Pool, Tally};

use super::{Folder, Site};
use crate::interrupt;

pub const VOLUME: &str = "volume";
pub const LUN: &str = "lun";
pub const BLOCK: u64 = PAGE_SIZE as u64;
/// The size of random requests, and of those that fill.
pub const SMALL: u64 = 8 << 10;
const LARGE: u64 = 64 << 10;
const DEPTH: usize = 64;
const CACHE: u64 = 64 << 20;

pub struct Local {
    pub pool: Pool,
    pub lun: Lun,
    /// How much of the LUN requests go to.
    pub span: u64,
    files: Option<(Folder, Vec<PathBuf>)>,
}

/// How a batch of requests went.
#[derive(Clone, Copy)]
pub struct Pace {
    pub per_second: f64,
    /// The longest time in which none completed.
    pub longest_gap: Duration,
}

/// Where random writes go.
#[derive(Clone, Copy, PartialEq)]
pub enum Skew {
    Uniform,
    /// Nine in ten go to a tenth of the LUN.
    Hot,
}

pub fn engine(without: Option<Mechanism>) -> Engine {
    Engine::new(
        Config { cache_bytes: CACHE, without, ..Config::default() },
        vec![poller::current()],
    )
}

pub fn plan(groups: Vec<Vec<Drive>>, log: Vec<Drive>) -> Plan {
    Plan { name: "bench".into(), groups, log, layout: Layout::default() }
}

pub fn open_drives(paths: &[PathBuf]) -> Result<Vec<Drive>> {
    paths.iter().map(|path| Ok(Drive::open(path)?)).collect()
}

/// A closed pool lets go of its drives once its last tasks have ended.
pub async fn reopen_drives(paths: &[PathBuf]) -> Result<Vec<Drive>> {
    for _ in (0..1000).take_while(|_| open_drives(paths).is_err()) {
        poller::sleep(Duration::from_millis(1)).await;
    }
    open_drives(paths)
}

pub async fn find(paths: &[PathBuf]) -> Result<Found> {
    raid::scan(reopen_drives(paths).await?).await.pools.pop().context("the drives hold no pool")
}

pub async fn create_lun(pool: &Pool, name: &str, size: u64) -> Result<Lun> {
    let (volume, block_size) = (VOLUME.into(), PAGE_SIZE as u32);
    pool.change(Change::CreateLun { volume, name: name.into(), size, block_size, reserved: false })
        .await?;
    pool.lun(VOLUME, name).context("the new LUN is missing")
}

impl Local {
    /// An empty LUN whose size is `share` of the pool's data stripes.
    pub async fn create(plan: Plan, without: Option<Mechanism>, share: f64) -> Result<Local> {
        let pool = engine(without).create_pool(plan).await?;
        let bytes = (pool.array().geometry().blocks() * BLOCK) as f64 * share;
        Local::with_lun(pool, (bytes as u64).next_multiple_of(LARGE)).await
    }

    pub async fn with_lun(pool: Pool, span: u64) -> Result<Local> {
        Ok(Local { lun: create_lun(&pool, LUN, span).await?, pool, span, files: None })
    }

    /// The same on six new files, and written once from end to end.
    pub async fn filled(
        site: &Site,
        drive_bytes: u64,
        without: Option<Mechanism>,
        share: f64,
    ) -> Result<Local> {
        let folder = site.folder()?;
        let paths = folder.drives(6, drive_bytes)?;
        let drives = open_drives(&paths)?;
        let local = Local::create(plan(vec![drives], Vec::new()), without, share).await?;
        local.fill().await?;
        Ok(Local { files: Some((folder, paths)), ..local })
    }

    /// A new pool in place of this one.
    pub async fn renew(mut self) -> Result<Local> {
        let (files, span) = (self.files.take().context("the pool has no files")?, self.span);
        self.close().await?;
        let drives = reopen_drives(&files.1).await?;
        raid::wipe(&drives).await?;
        let pool = engine(None).create_pool(plan(vec![drives], Vec::new())).await?;
        let local =
            Local { lun: create_lun(&pool, LUN, span).await?, pool, span, files: Some(files) };
        local.fill().await.map(|_| local)
    }

    pub async fn fill(&self) -> Result<Pace> {
        self.write(self.span / LARGE, LARGE, |number| number * LARGE).await
    }

    pub async fn overwrite(&self, bytes: u64, skew: Skew) -> Result<Pace> {
        let place = |_| match skew == Skew::Hot && fastrand::u8(..10) > 0 {
            true => random_place(self.span / 10),
            false => random_place(self.span),
        };
        self.write(bytes / SMALL, SMALL, place).await
    }

    pub async fn read(&self, bytes: u64) -> Result<Pace> {
        let read = async |_| {
            let (at, mut trace) = (random_place(self.span), Trace::start());
            self.lun.read(at, SMALL as usize, &mut trace).await.map(drop)
        };
        paced(bytes / SMALL, read, async { Ok(()) }).await
    }

    /// The time includes the CP that takes the last of them.
    async fn write(&self, count: u64, size: u64, place: impl Fn(u64) -> u64) -> Result<Pace> {
        let bytes = Vec::from_iter((0..size).map(|_| fastrand::u8(..)));
        // Each has pages of its own, as a host's has. A CP adopts a page only once.
        let write = async |number| {
            self.lun.write(place(number), Payload::copy_of(&bytes), &mut Trace::start()).await
        };
        paced(count, write, async { Ok(self.pool.sync().await?) }).await
    }

    pub async fn tally(&self) -> Tally {
        self.pool.status().await.allocation.tally
    }

    /// The share of the data stripes that is live, metadata included.
    pub async fn fullness(&self) -> f64 {
        let total = self.pool.array().geometry().blocks() * BLOCK;
        self.pool.status().await.used_bytes as f64 / total as f64
    }

    pub async fn close(self) -> Result<()> {
        Ok(self.pool.close().await?)
    }
}

fn random_place(span: u64) -> u64 {
    fastrand::u64(..span / SMALL) * SMALL
}

async fn paced(
    count: u64,
    request: impl AsyncFn(u64) -> block::Result<()>,
    finish: impl Future<Output = Result<()>>,
) -> Result<Pace> {
    let began = poller::now();
    let (next, last, longest_gap) = (Cell::new(0), Cell::new(began), Cell::new(Duration::ZERO));
    let queue = async |_| -> Result<()> {
        while next.get() < count {
            interrupt::check()?;
            request(next.replace(next.get() + 1)).await?;
            let now = poller::now();
            longest_gap.set(longest_gap.get().max(now - last.replace(now)));
        }
        Ok(())
    };
    try_join_all((0..DEPTH).map(queue)).await?;
    finish.await?;
    let per_second = count as f64 / (poller::now() - began).as_secs_f64();
    Ok(Pace { per_second, longest_gap: longest_gap.get() })
}
