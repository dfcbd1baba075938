//! `stroop bench crowd`: what do a host's reads lose to others' writes, and to many other hosts?

use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use futures_util::future::try_join;
use poller::PAGE_SIZE;

use crate::initiator::{Options, Protocol};
use crate::load::{self, Latency, Load, Pace, Pattern, Until, Workload};
use crate::report::findings::Target::{AtLeast, AtMost};
use crate::report::findings::{self, Finding};
use crate::rig::{Rig, Site, Stroop, Target};
use crate::{report, values};

const READS: Workload = Workload::reads(Pattern::Random, PAGE_SIZE, 64);
const WRITES: Workload = Workload::writes(Pattern::Random, PAGE_SIZE, 64);
const HOSTS: usize = 256;
/// As many NVMe hosts, with two connections each, would be past the server's limit.
const PROTOCOL: Protocol = Protocol::Iscsi;
/// What each of them has in flight.
const DEPTH: usize = 4;
/// The reads whose latency is measured come at this share of their peak rate.
const READ_SHARE: f64 = 0.1;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of the one LUN, and of all the others together; the cache is a tenth of it
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    working_set: u64,
    /// How long each measurement lasts
    #[arg(long, default_value = "2", value_parser = values::seconds)]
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

pub fn run(args: Args) -> Result<()> {
    let json = args.json;
    let found = args.rig.clone().run(async move |site| measure(&args, &site).await)?;
    report::print(&found, json, || findings::text(&found))
}

async fn measure(args: &Args, site: &Site) -> Result<Vec<Finding>> {
    let (each, time) = (
        args.working_set.div_ceil(HOSTS as u64).next_multiple_of(1 << 20),
        Until::Elapsed(args.seconds),
    );
    let bytes = each * HOSTS as u64;
    let server = Stroop::start(site, bytes / 10, bytes + (256 << 20), |_| bytes, PROTOCOL)?;
    let (one, mut connections) = (Load::open(server.address(), None).await?, Vec::new());
    one.fill().await?;
    let mut addresses = Vec::new();
    for number in 0..HOSTS {
        let address = server.add_lun(&number.to_string(), each)?;
        Load::open(&address, None).await?.fill().await?;
        addresses.push(address);
    }
    for address in &addresses {
        connections.extend(load::connect(address, &Options::default(), 1).await?);
    }
    let (many, mut rates, mut peak) = (Load::new(connections, None, None)?, Vec::new(), 0.0);
    server.settle()?;
    for _ in 0..args.rounds {
        peak = one.run(READS, Pace::Closed, time).await?.iops();
        rates.push(
            many.run(Workload { depth: DEPTH, ..READS }, Pace::Closed, time).await?.iops() / peak,
        );
    }
    drop(many);

    let (writer, mut tails) =
        (Load::open(&server.add_lun("written", bytes / 4)?, None).await?, Vec::new());
    writer.fill().await?;
    let tail = async || {
        let tally = one.run(READS, Pace::Open(READ_SHARE * peak), time).await?;
        Latency::of(&tally.reads).map(|it| it.p999_us).context("no read was served")
    };
    for _ in 0..args.rounds {
        let half = Pace::Open(writer.run(WRITES, Pace::Closed, time).await?.iops() / 2.0);
        let (busy, _) = try_join(tail(), writer.run(WRITES, half, time)).await?;
        server.settle()?;
        tails.push((busy, tail().await?));
    }
    let calm = report::median(tails.iter().map(|it| it.1)).unwrap_or(f64::NAN);
    Ok(vec![
        Finding::of(format!("Read rate of {HOSTS} hosts and LUNs, over one's"), rates)
            .aiming(AtLeast(0.8)),
        Finding::of("Read p99.9 under writes, µs", tails.iter().map(|it| it.0))
            .against("no writes", calm),
        Finding::of("The same, over that with no writes", tails.iter().map(|it| it.0 / it.1))
            .aiming(AtMost(3.0)),
    ])
}
