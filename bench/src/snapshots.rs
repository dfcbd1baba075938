//! `stroop bench snapshots`: how long do snapshots and clones take, and what do many of them cost?

use anyhow::Result;
use block::Lun as _;
use clap::value_parser;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Payload};
use wafl::{Change, Pool};

use crate::report::findings::Target::{AtLeast, AtMost};
use crate::report::findings::{self, Finding};
use crate::rig::local::{self, LUN, Local, SMALL, Skew, VOLUME};
use crate::rig::{Rig, Site};
use crate::{report, values};

/// The LUN's share of the pool. Snapshots come to hold a little more than as much again.
const SHARE: f64 = 0.1;
/// Between one snapshot and the next.
const WRITES: u64 = 8;
const HUGE_LUN: u64 = 16 << 40;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each of the six drives of the two pools
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    drive_size: u64,
    /// How many snapshots one of the pools has
    #[arg(long, default_value_t = 1023, value_parser = value_parser!(u32).range(1..=1023))]
    snapshots: u32,
    /// How many times everything is measured
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u64).range(1..=1000))]
    rounds: u64,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let json = args.json;
    let found = args.rig.clone().run(async move |site| measure(&args, &site).await)?;
    report::print(&found, json, || findings::text(&found))
}

/// In milliseconds.
async fn time(pool: &Pool, change: Change) -> Result<f64> {
    let began = poller::now();
    pool.change(change).await?;
    Ok(1e3 * (poller::now() - began).as_secs_f64())
}

fn snapshot(name: String) -> Change {
    Change::CreateSnapshot { volume: VOLUME.into(), name }
}

async fn measure(args: &Args, site: &Site) -> Result<Vec<Finding>> {
    let pool = async || Local::filled(site, args.drive_size, None, SHARE).await;
    let (plain, held, mut takes) = (pool().await?, pool().await?, Vec::new());
    for number in 0..args.snapshots {
        for local in [&plain, &held] {
            local.overwrite(WRITES * SMALL, Skew::Uniform).await?;
        }
        takes.push(time(&held.pool, snapshot(number.to_string())).await?);
    }
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    for _ in 0..args.rounds {
        let read = async |local: &Local| local.read(2 * local.span).await;
        reads.push(read(&held).await?.per_second / read(&plain).await?.per_second);
        let write = async |local: &Local| local.overwrite(local.span / 2, Skew::Uniform).await;
        writes.push(write(&held).await?.per_second / write(&plain).await?.per_second);
    }
    let count = args.snapshots;
    let mut found = vec![
        Finding::of(format!("Each of {count} snapshots, ms"), takes).aiming(AtMost(50.0)),
        Finding::of(format!("Random read rate with {count}, over none"), reads)
            .aiming(AtLeast(0.95)),
        Finding::of(format!("Random overwrite rate with {count}, over none"), writes)
            .aiming(AtLeast(0.85)),
    ];
    held.close().await?;
    found.extend(huge(&plain.pool, args.rounds).await?);
    plain.close().await.map(|()| found)
}

/// Times snapshots and clones beside a LUN whose tree is deep and wide.
async fn huge(pool: &Pool, rounds: u64) -> Result<[Finding; 3]> {
    let lun = local::create_lun(pool, "huge", HUGE_LUN).await?;
    for at in (0..HUGE_LUN).step_by(1 << 30) {
        lun.write(at, Payload::copy_of(&[1; PAGE_SIZE]), &mut Trace::start()).await?;
    }
    pool.sync().await?;
    let (mut takes, mut clones) = (Vec::new(), [Vec::new(), Vec::new()]);
    for round in 0..rounds {
        takes.push(time(pool, snapshot(round.to_string())).await?);
        for (source, times) in [LUN, "huge"].into_iter().zip(&mut clones) {
            let (snapshot, name) = (round.to_string(), format!("{source}{round}"));
            times.push(
                time(
                    pool,
                    Change::CloneLun {
                        volume: VOLUME.into(),
                        snapshot,
                        source: source.into(),
                        name,
                    },
                )
                .await?,
            );
        }
    }
    let [small, large] = clones;
    let named = [
        ("A snapshot with a thin LUN of 16 TiB, ms", takes),
        ("A clone of the filled LUN, ms", small),
        ("A clone of the thin one, ms", large),
    ];
    Ok(named.map(|(name, times)| Finding::of(name, times).aiming(AtMost(50.0))))
}
