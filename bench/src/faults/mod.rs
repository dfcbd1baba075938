//! `stroop bench faults`: what do a crash, two lost drives and their rebuild cost the hosts?
//!
//! Each round takes one pool through all of these, so its ratios compare neighbouring seconds.

mod scratch;

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use futures_util::future::{Either, select};
use poller::PAGE_SIZE;
use serde::Serialize;
use target::api::{PoolState, show_size};

use crate::load::{Load, Pace, Pattern, Until, Workload};
use crate::report::{self, Spread};
use crate::rig::{Rig, Site};
use crate::{interrupt, values};
use scratch::Scratch;

const READS: Workload = Workload::reads(Pattern::Random, PAGE_SIZE, 64);
const WRITES: Workload = Workload::writes(Pattern::Random, PAGE_SIZE, 64);
/// A rebuild may end at any time, so reads are counted in steps of this length.
const STEP: Duration = Duration::from_millis(250);
const LOOK: Duration = Duration::from_millis(5);
const MIB: u64 = 1 << 20;

const MAX_RESTART_SECONDS: f64 = 2.0;
const MIN_DEGRADED_PERCENT: f64 = 30.0;
const MIN_REBUILDING_PERCENT: f64 = 70.0;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each of the six drives; the LUN is twice that
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    drive_size: u64,
    /// The server's cache
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = values::size)]
    cache: u64,
    /// How long each rate is measured for
    #[arg(long, default_value = "3", value_parser = values::seconds)]
    seconds: Duration,
    /// How many times everything is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=1000))]
    rounds: u64,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    site: Site,
    drive_bytes: u64,
    lun_bytes: u64,
    cache_bytes: u64,
    rounds: Vec<Round>,
    restart_seconds: Spread,
    degraded_percent_of_healthy: Spread,
    rebuilding_percent_of_degraded: Spread,
}

#[derive(Serialize)]
struct Round {
    healthy_iops: f64,
    degraded_iops: f64,
    rebuilding_iops: f64,
    /// Onto both new drives together, under those reads.
    rebuild_mib_per_second: f64,
    /// Waiting for a consistency point when the server was killed.
    logged_bytes: u64,
    /// From the SIGKILL until a host has read a block.
    restart_seconds: f64,
}

pub fn run(args: Args) -> Result<()> {
    let json = args.json;
    let report = args.rig.clone().run(async move |site| measure(&args, site).await)?;
    report::print(&report, json, || report.text())?;
    ensure!(
        report.restart_seconds.median <= MAX_RESTART_SECONDS
            && report.degraded_percent_of_healthy.median >= MIN_DEGRADED_PERCENT
            && report.rebuilding_percent_of_degraded.median >= MIN_REBUILDING_PERCENT,
        "a median misses its target"
    );
    Ok(())
}

async fn measure(args: &Args, site: Site) -> Result<Report> {
    let drive_bytes = args.drive_size.next_multiple_of(MIB);
    let progress = report::progress(args.rounds).with_message("filling");
    let mut server = Scratch::start(&site, args.cache, drive_bytes, 2 * drive_bytes)?;
    Load::open(&server.address()?, None).await?.fill().await?;
    let mut rounds = Vec::new();
    for round in 0..args.rounds as usize {
        progress.set_message(format!("round {} of {}", round + 1, args.rounds));
        server.settle()?;
        let healthy_iops = reads(&warmed(&server, args).await?, args.seconds).await?;

        // Parity rotates, so every drive is a data drive for most AAs.
        let lost = [round % 6, (round + 1 + round / 2 % 3) % 6];
        server = server.restart(&lost)?;
        let load = warmed(&server, args).await?;
        let degraded_iops = reads(&load, args.seconds).await?;
        lost.iter().try_for_each(|drive| server.replace(*drive))?;
        let rebuilt = rebuild(&server, &load, args.seconds).await;
        let (rebuilding_iops, rebuild_mib_per_second) =
            rebuilt.map_err(|error| server.process.explain(error))?;

        let writing = pin!(load.run(WRITES, Pace::Closed, Until::Requests(u64::MAX)));
        let logged_bytes = match select(writing, pin!(full_log(&server, args.seconds))).await {
            Either::Left((ended, _)) => ended.map(|_| 0)?,
            Either::Right((logged, _)) => logged?,
        };
        let killed = Instant::now();
        server = server.restart(&[])?;
        let load = Load::open(&server.address()?, None).await?;
        load.run(READS, Pace::Closed, Until::Requests(1)).await?;
        rounds.push(Round {
            restart_seconds: killed.elapsed().as_secs_f64(),
            healthy_iops,
            degraded_iops,
            rebuilding_iops,
            rebuild_mib_per_second,
            logged_bytes,
        });
        progress.inc(1);
    }
    let spread = |figure: fn(&Round) -> f64| {
        Spread::of(rounds.iter().map(figure)).context("no read was served")
    };
    Ok(Report {
        site,
        drive_bytes,
        lun_bytes: 2 * drive_bytes,
        cache_bytes: args.cache,
        restart_seconds: spread(|it| it.restart_seconds)?,
        degraded_percent_of_healthy: spread(|it| 100.0 * it.degraded_iops / it.healthy_iops)?,
        rebuilding_percent_of_degraded: spread(|it| 100.0 * it.rebuilding_iops / it.degraded_iops)?,
        rounds,
    })
}

/// A connection whose reads have brought the indirect blocks into the cache.
async fn warmed(server: &Scratch, args: &Args) -> Result<Load> {
    let load = Load::open(&server.address()?, None).await?;
    reads(&load, args.seconds / 3).await?;
    Ok(load)
}

async fn reads(load: &Load, time: Duration) -> Result<f64> {
    let tally = load.run(READS, Pace::Closed, Until::Elapsed(time)).await?;
    ensure!(tally.zero_reads == 0, "{} reads found no data", tally.zero_reads);
    Ok(tally.iops())
}

/// Gives the rates of reads and of the rebuild while both ran, and then waits for its end.
async fn rebuild(server: &Scratch, load: &Load, time: Duration) -> Result<(f64, f64)> {
    let (began, before) = (Instant::now(), server.written_bytes()?);
    let (mut rates, mut speed) = (Vec::new(), 0.0);
    while began.elapsed() < time {
        let rate = reads(load, STEP).await?;
        if server.pool()?.rebuild.is_none() {
            break;
        }
        rates.push(rate);
        speed = ((server.written_bytes()? - before) as f64 / MIB as f64)
            / began.elapsed().as_secs_f64();
    }
    ensure!(
        !rates.is_empty(),
        "the rebuild was over too soon to measure: use a larger --drive-size"
    );
    while server.pool()?.rebuild.is_some() {
        interrupt::check()?;
        poller::sleep(STEP).await;
    }
    server.expect(PoolState::Online)?;
    Ok((rates.iter().sum::<f64>() / rates.len() as f64, speed))
}

/// Under writes, learns for `time` how full the log gets, and returns when it is about that full
/// again. The mark sinks slowly, so that a freak peak cannot hold it up.
async fn full_log(server: &Scratch, time: Duration) -> Result<u64> {
    let (began, mut mark) = (Instant::now(), 0);
    loop {
        poller::sleep(LOOK).await;
        let dirty = server.dirty_bytes()?;
        if began.elapsed() < time {
            mark = mark.max(dirty - dirty / 20);
        } else if dirty >= mark {
            return Ok(dirty);
        } else {
            mark -= mark / 2000;
        }
    }
}

impl Report {
    fn text(&self) -> String {
        let rounds = (1..).zip(&self.rounds).map(|(number, round): (u32, _)| {
            vec![
                number.to_string(),
                format!("{:.0}", round.healthy_iops),
                format!("{:.0}", round.degraded_iops),
                format!("{:.0}", round.rebuilding_iops),
                format!("{:.0}", round.rebuild_mib_per_second),
                show_size(round.logged_bytes),
                format!("{:.2}", round.restart_seconds),
            ]
        });
        let row = |name: &str, spread: Spread, decimals: usize, target: String| {
            vec![name.into(), format!("{:.decimals$}", spread.median), spread.plus_minus(), target]
        };
        let figures = [
            row(
                "Seconds to serve again after SIGKILL",
                self.restart_seconds,
                2,
                format!("≤ {MAX_RESTART_SECONDS}"),
            ),
            row(
                "Two drives gone, % of healthy",
                self.degraded_percent_of_healthy,
                0,
                format!("≥ {MIN_DEGRADED_PERCENT}"),
            ),
            row(
                "Rebuilding, % of two drives gone",
                self.rebuilding_percent_of_degraded,
                0,
                format!("≥ {MIN_REBUILDING_PERCENT}"),
            ),
        ];
        let headings =
            ["ROUND", "HEALTHY", "DEGRADED", "REBUILDING", "REBUILD MiB/s", "LOGGED", "RESTART s"];
        format!(
            "Random 4 KiB reads a second, from a LUN of {} on 4+2 drives of {}, with a cache of {}.\n\n{}\n{}",
            show_size(self.lun_bytes),
            show_size(self.drive_bytes),
            show_size(self.cache_bytes),
            report::table(1, &headings, rounds),
            report::table(1, &["", "MEDIAN", "SPREAD", "TARGET"], figures),
        )
    }
}
