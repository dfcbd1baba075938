//! Pools far larger than the machine: sparse files, whose space maps are loaded with ballast.

use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use block::Lun as _;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Payload};
use wafl::{Ballast, Mechanism};

use crate::interrupt;
use crate::report::findings::{Finding, Target::AtMost};
use crate::report::median;
use crate::rig::local::{self, BLOCK, LUN, Local, VOLUME};
use crate::rig::{Folder, Site};

const GIB: u64 = 1 << 30;
const FULLNESS: f64 = 0.8;
const FREES: usize = 16_000;
/// By then the log of frees is at its limit, and folds as many as it takes in.
const WARM_CPS: u64 = 60;

struct Ballasted {
    _folder: Folder,
    paths: Vec<PathBuf>,
    ballast: Ballast,
    loaded: Vec<Range<u64>>,
    freed: HashSet<u64>,
}

impl Ballasted {
    async fn new(site: &Site, pool_bytes: u64, without: Option<Mechanism>) -> Result<Ballasted> {
        let folder = site.folder()?;
        let paths = folder.sparse_drives(6, pool_bytes / 4)?;
        let plan = local::plan(vec![local::open_drives(&paths)?], Vec::new());
        Local::create(plan, None, 0.1).await?.close().await?;
        let mut ballast = Ballast::open(local::engine(without), local::find(&paths).await?).await?;
        let loaded = ballast.load(FULLNESS).await?;
        Ok(Ballasted { _folder: folder, paths, ballast, loaded, freed: HashSet::new() })
    }

    /// Frees scattered blocks in each of some CPs, and gives the space-map blocks written so far.
    async fn scatter(&mut self, cps: u64) -> Result<u64> {
        let mut written = 0;
        for _ in 0..cps {
            interrupt::check()?;
            let any = || fastrand::u64(self.loaded[fastrand::usize(..self.loaded.len())].clone());
            let blocks = std::iter::repeat_with(any).filter(|block| self.freed.insert(*block));
            written = self.ballast.free(blocks.take(FREES).collect()).await?.space_map;
        }
        Ok(written)
    }
}

pub async fn frees(site: &Site) -> Result<Vec<Finding>> {
    let kibibytes = async |without, warm: u64, cps: u64| -> Result<f64> {
        let mut pool = Ballasted::new(site, 1024 * GIB, without).await?;
        let before = pool.scatter(warm).await?;
        Ok(((pool.scatter(cps).await? - before) * BLOCK / 1024) as f64 / cps as f64)
    };
    let logged = kibibytes(None, WARM_CPS, 2 * WARM_CPS).await?;
    let direct = kibibytes(Some(Mechanism::FreeLog), 1, 8).await?;
    let finding = Finding::new("Simulated 1 TiB: space-map KiB written a CP", logged);
    Ok(vec![finding.against("no log of frees", direct).aiming(AtMost(direct / 10.0))])
}

pub async fn starts(site: &Site, rounds: u64) -> Result<Vec<Finding>> {
    let mut pools = Vec::new();
    for gibibytes in [100, 1024, 10_240] {
        let mut pool = Ballasted::new(site, gibibytes * GIB, None).await?;
        pool.scatter(WARM_CPS).await?;
        let Ballasted { _folder: folder, paths, ballast, .. } = pool;
        drop(ballast);
        local::reopen_drives(&paths).await?;
        pools.push((folder, paths, Vec::new()));
    }
    for _ in 0..rounds {
        for (_, paths, samples) in &mut pools {
            samples.push([FirstWrite::time(paths, false)?, FirstWrite::time(paths, true)?]);
        }
    }
    let middle = |pool: usize, scanning: usize, figure: usize| {
        median(pools[pool].2.iter().map(|sample| sample[scanning][figure])).unwrap_or(f64::NAN)
    };
    let mut found = Vec::new();
    for (figure, what) in ["time to first write, ms", "peak memory, MiB"].into_iter().enumerate() {
        for (pool, size) in ["100 GiB", "1 TiB", "10 TiB"].into_iter().enumerate() {
            let finding =
                Finding::new(format!("Simulated {size}: {what}"), middle(pool, 0, figure))
                    .against("no TopAA", middle(pool, 1, figure));
            found.push(Finding {
                target: (pool > 0).then(|| AtMost(1.5 * middle(0, 0, figure))),
                ..finding
            });
        }
    }
    Ok(found)
}

/// Opens a pool and writes one block, in a process of its own so that its memory can be told.
#[derive(Debug, clap::Args)]
pub struct FirstWrite {
    #[arg(long)]
    scanning: bool,
    drives: Vec<PathBuf>,
}

impl FirstWrite {
    /// In milliseconds and MiB.
    fn time(drives: &[PathBuf], scanning: bool) -> Result<[f64; 2]> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["bench", "first-write"]).args(scanning.then_some("--scanning")).args(drives);
        let output = command.output()?;
        ensure!(
            output.status.success(),
            "a start failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    pub fn run(self) -> Result<()> {
        poller::block_on(async move {
            let (began, engine) =
                (Instant::now(), local::engine(self.scanning.then_some(Mechanism::TopAa)));
            let pool = engine.open_pool(local::find(&self.drives).await?, false).await?;
            let lun = pool.lun(VOLUME, LUN).context("this is not a scratch pool")?;
            lun.write(0, Payload::copy_of(&[1; PAGE_SIZE]), &mut Trace::start()).await?;
            let milliseconds = 1e3 * began.elapsed().as_secs_f64();
            // The rest of the AAs are read in the background, and their memory counts too.
            let areas = pool.array().geometry().areas();
            while pool.status().await.allocation.histogram.iter().sum::<u32>() < areas {
                poller::sleep(std::time::Duration::from_millis(1)).await;
            }
            let status = std::fs::read_to_string("/proc/self/status")?;
            let peak = status
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
            let kibibytes: f64 = peak.context("Linux tells no peak memory")?.parse()?;
            println!("{:?}", [milliseconds, kibibytes / 1024.0]);
            Ok(())
        })?
    }
}
