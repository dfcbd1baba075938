//! `stroop bench soak`: does a nearly full pool stay right, fast and small as it ages?

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use clap::value_parser;
use poller::PAGE_SIZE;
use poller::timers::{Path, Reason};
use serde::Serialize;
use target::api::show_size;

use crate::initiator::Protocol;
use crate::load::{Latency, Load, Pace, Pattern, Until, Workload};
use crate::report::{self, cell};
use crate::rig::{Rig, Site, Stroop, Target};
use crate::values;

const READS: Workload = Workload::reads(Pattern::Random, PAGE_SIZE, 64);
const MIN_ON_PATH_PERCENT: f64 = 99.0;
/// What the server may hold beyond its cache.
const MEMORY_ALLOWANCE: u64 = 256 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each of the six drives
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = values::size)]
    drive_size: u64,
    /// The LUN's size, as a percentage of the pool's
    #[arg(long, value_name = "PERCENT", default_value_t = 75, value_parser = value_parser!(u64).range(1..=100))]
    full: u64,
    /// The server's cache [default: a tenth of the LUN]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    cache: Option<u64>,
    /// How many times over the LUN is overwritten
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=1000))]
    passes: u64,
    /// The size of a write
    #[arg(long, default_value = "4K", value_parser = values::size)]
    size: u64,
    /// How many reads are counted on each path, after as many to warm up
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..))]
    reads: u64,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    site: Site,
    pool_bytes: u64,
    lun_bytes: u64,
    cache_bytes: u64,
    before: Vec<Share>,
    passes: Vec<Pass>,
    after: Vec<Share>,
    longest_write_gap_ms: f64,
    peak_resident_bytes: u64,
    resident_limit_bytes: u64,
}

/// Random reads with one path chosen.
#[derive(Serialize)]
struct Share {
    path: Path,
    on_path_percent: f64,
    hit_percent: f64,
    fall_throughs: BTreeMap<Reason, u64>,
    iops: f64,
}

#[derive(Serialize)]
struct Pass {
    iops: f64,
    latency: Option<Latency>,
    longest_write_gap_ms: f64,
    cps: u64,
}

pub fn run(args: Args) -> Result<()> {
    let json = args.json;
    let report = args.rig.clone().run(async move |site| {
        let start = |cache| {
            Stroop::start(
                &site,
                cache,
                args.drive_size,
                |pool| pool / 100 * args.full,
                Protocol::Nvme,
            )
        };
        // Only a server can say how large a pool these drives make.
        let cache = match args.cache {
            Some(cache) => cache,
            None => start(MEMORY_ALLOWANCE)?.lun_bytes / 10,
        };
        let server = start(cache)?;
        let outcome = soak(&args, site, &server, cache).await;
        outcome.map_err(|error| server.process().explain(error))
    })?;
    report::print(&report, json, || report.text())?;
    let mut shares = report.before.iter().chain(&report.after);
    ensure!(
        shares.all(|share| share.on_path_percent >= MIN_ON_PATH_PERCENT),
        "under {MIN_ON_PATH_PERCENT}% of reads finished on the chosen path"
    );
    ensure!(
        report.peak_resident_bytes < report.resident_limit_bytes,
        "the server used more memory than its cache plus {}",
        show_size(MEMORY_ALLOWANCE)
    );
    Ok(())
}

async fn soak(args: &Args, site: Site, server: &Stroop, cache_bytes: u64) -> Result<Report> {
    let writes = Workload::writes(Pattern::Random, args.size as usize, 64);
    let mut load = Load::open(server.address(), Some(PAGE_SIZE)).await?;
    load.check_size(writes.size)?;
    load.progress = report::progress(0).with_message("filling");
    load.fill().await?;
    let before = shares(server, &load, args.reads).await?;
    let mut passes = Vec::new();
    for pass in 1..=args.passes {
        load.progress.set_message(format!("overwriting, pass {pass} of {}", args.passes));
        let writing = load.run(writes, Pace::Closed, Until::Requests(load.span() / args.size));
        let (tally, interval) = server.observe(writing).await?;
        passes.push(Pass {
            iops: tally.iops(),
            latency: Latency::of(&tally.writes),
            longest_write_gap_ms: tally.longest_write_gap.as_secs_f64() * 1e3,
            cps: interval.cps,
        });
    }
    load.progress.set_message("verifying");
    load.read_back().await?;
    Ok(Report {
        site,
        pool_bytes: server.pool_bytes,
        lun_bytes: server.lun_bytes,
        cache_bytes,
        before,
        after: shares(server, &load, args.reads).await?,
        longest_write_gap_ms: passes
            .iter()
            .map(|pass| pass.longest_write_gap_ms)
            .fold(0.0, f64::max),
        passes,
        peak_resident_bytes: server.process().peak_resident_bytes()?,
        resident_limit_bytes: cache_bytes + MEMORY_ALLOWANCE,
    })
}

async fn shares(server: &Stroop, load: &Load, reads: u64) -> Result<Vec<Share>> {
    load.progress.set_message("waiting for a consistency point");
    server.settle()?;
    let mut shares = Vec::new();
    for path in Path::ALL {
        load.progress.set_message(format!("reading on the {} path", path.name()));
        server.set_read_path(path)?;
        let reading = || load.run(READS, Pace::Closed, Until::Requests(reads));
        reading().await?;
        let (tally, interval) = server.observe(reading()).await?;
        shares.push(Share {
            path,
            on_path_percent: interval.percent(interval.reads.get(&path)),
            hit_percent: interval.hit_percent(),
            fall_throughs: interval.fall_throughs,
            iops: tally.iops(),
        });
    }
    Ok(shares)
}

impl Report {
    fn text(&self) -> String {
        let shares = [("before", &self.before), ("after", &self.after)].into_iter();
        let shares = shares.flat_map(|(when, shares)| {
            shares.iter().map(move |share| {
                vec![
                    when.to_owned(),
                    share.path.name().to_owned(),
                    format!("{:.2}%", share.on_path_percent),
                    format!("{:.1}%", share.hit_percent),
                    format!("{:.0}", share.iops),
                ]
            })
        });
        let passes = (1..).zip(&self.passes).map(|(number, pass): (u32, _)| {
            vec![
                number.to_string(),
                format!("{:.0}", pass.iops),
                cell(pass.latency.map(|latency| latency.p50_us), 0),
                cell(pass.latency.map(|latency| latency.p999_us), 0),
                format!("{:.1}", pass.longest_write_gap_ms),
                pass.cps.to_string(),
            ]
        });
        format!(
            "A LUN of {} in a pool of {}, with a cache of {}.\n\n{}\n{}\n\
             Every read, and the whole LUN after the last pass, verified.\n\
             Longest gap between completed writes: {:.1} ms\n\
             Peak resident memory: {} (limit {})\n",
            show_size(self.lun_bytes),
            show_size(self.pool_bytes),
            show_size(self.cache_bytes),
            report::table(
                1,
                &["PASS", "IOPS", "P50 µs", "P99.9 µs", "LONGEST GAP ms", "CPs"],
                passes
            ),
            report::table(2, &["WHEN", "PATH", "ON THAT PATH", "HITS", "IOPS"], shares),
            self.longest_write_gap_ms,
            show_size(self.peak_resident_bytes),
            show_size(self.resident_limit_bytes),
        )
    }
}
