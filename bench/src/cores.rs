//! `stroop bench cores`: how do cached reads grow with cores? No network is in the way, so a client
//! needs no CPU, and whatever the cores share shows in full.

use std::time::Duration;

use anyhow::{Result, ensure};
use block::Lun as _;
use clap::value_parser;
use futures_util::future::try_join_all;
use poller::timers::{Outcome, Path, Trace};
use poller::{CoreHandle, PAGE_SIZE, Runtime};
use wafl::{Config, Engine};

use crate::report::findings::{self, Finding};
use crate::rig::local::{self, BLOCK, Local};
use crate::rig::{Rig, Site};
use crate::{interrupt, report, values};

const DEPTH: usize = 64;
/// Reads between two looks at the clock.
const BURST: u32 = 64;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of the LUN, all of which is cached
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = values::size)]
    working_set: u64,
    /// How long each measurement lasts
    #[arg(long, default_value = "0.5", value_parser = values::seconds)]
    seconds: Duration,
    /// How many times everything is measured
    #[arg(long, default_value_t = 11, value_parser = value_parser!(u64).range(1..=1000))]
    rounds: u64,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (json, runtime) = (args.json, Runtime::start(&poller::allowed_cpus())?);
    let cores = runtime.cores().to_vec();
    let found = args.rig.clone().run(async move |site| measure(&args, &site, &cores).await)?;
    report::print(&found, json, || findings::text(&found))
}

async fn measure(args: &Args, site: &Site, cores: &[CoreHandle]) -> Result<Vec<Finding>> {
    let (bytes, folder) = (args.working_set.next_multiple_of(1 << 20), site.folder()?);
    let drives = local::open_drives(&folder.drives(6, bytes / 2 + (256 << 20))?)?;
    let config = Config { cache_bytes: 2 * bytes + (64 << 20), ..Config::default() };
    let engine = Engine::new(config, cores.to_vec());
    let pool = engine.create_pool(local::plan(vec![drives], Vec::new())).await?;
    let local = Local::with_lun(pool, bytes).await?;
    local.fill().await?;
    for offset in (0..bytes).step_by(PAGE_SIZE) {
        local.lun.read(offset, PAGE_SIZE, &mut Trace::start()).await?;
    }
    let lun = flexgroup::Lun::from(local.lun.clone());
    let rate = async |count: usize| -> Result<f64> {
        let start = |core: &CoreHandle| {
            let (lun, time) = (lun.clone(), args.seconds);
            core.call(move || read(lun, count as u64, time))
        };
        Ok(try_join_all(cores[..count].iter().map(start)).await?.iter().sum())
    };
    let counts =
        Vec::from_iter((2..=cores.len()).filter(|n| n.is_power_of_two() || *n == cores.len()));
    let (mut alone, mut gains) = (Vec::new(), vec![Vec::new(); counts.len()]);
    for _ in 0..args.rounds {
        interrupt::check()?;
        let one = rate(1).await?;
        alone.push(one);
        for (count, gains) in counts.iter().zip(&mut gains) {
            gains.push(rate(*count).await? / one);
        }
    }
    local.close().await?;
    let gains = counts.iter().zip(gains);
    let gains = gains.map(|(count, it)| Finding::of(format!("{count} cores, over one"), it));
    Ok([Finding::of("Cached 4 KiB reads a second, on one core", alone)]
        .into_iter()
        .chain(gains)
        .collect())
}

/// This core's rate. Of every `cores` blocks in a row, one is its own.
async fn read(lun: flexgroup::Lun, cores: u64, time: Duration) -> Result<f64> {
    let hits =
        || poller::timers::report(|_| true).reads[Path::TopSpin as usize][Outcome::Memory as usize];
    let (before, began, places) = (hits(), poller::now(), lun.info().size / BLOCK / cores);
    let queue = move |lun: flexgroup::Lun| async move {
        let mut reads = 0;
        while poller::now() - began < time {
            for _ in 0..BURST {
                let block = fastrand::u64(..places) * cores + poller::core_index() as u64;
                let mut trace = Trace::start();
                lun.read(block * BLOCK, PAGE_SIZE, &mut trace).await?;
                trace.finish();
            }
            reads += u64::from(BURST);
        }
        block::Result::Ok(reads)
    };
    let start = |_| {
        let lun = lun.clone();
        poller::current().call(move || queue(lun))
    };
    let reads: u64 = try_join_all((0..DEPTH).map(start)).await?.iter().sum();
    let (elapsed, hits) = (poller::now() - began, hits() - before);
    ensure!(hits >= reads - reads / 100, "only {hits} of {reads} reads were TopSpin's hits");
    Ok(reads as f64 / elapsed.as_secs_f64())
}
