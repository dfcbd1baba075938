//! `stroop bench run`: load on any target, by its address.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use poller::PAGE_SIZE;
use serde::Serialize;
use target::api::show_size;

use crate::initiator::{Address, Options};
use crate::load::{self, Latency, Load, Pace, Pattern, Tally, Until, Workload};
use crate::{report, rig, values};

/// Above this share of its time, the client is probably what limits a closed loop.
pub const CLIENT_LIMITED: f64 = 0.9;
/// An open loop that achieves less than this share of its rate has fallen behind.
const KEPT_UP: f64 = 0.95;
const MAX_IN_FLIGHT: u32 = 1 << 16;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// nvme://HOST[:PORT]/NQN[?nsid=N] or iscsi://HOST[:PORT]/IQN/LUN
    #[arg(value_name = "URL")]
    address: Address,
    /// Where requests go
    #[arg(long, value_enum, default_value_t = Pattern::Random)]
    pattern: Pattern,
    /// The size of a request; several, with commas, make a run each
    #[arg(long, default_value = "4K", value_delimiter = ',', value_parser = values::size)]
    size: Vec<u64>,
    /// The percentage of requests that read; the rest write
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = value_parser!(u8).range(..=100))]
    reads: u8,
    /// The most requests in flight on each connection
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// How many connections to make, each as a host of its own
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    connections: u16,
    /// Send this many requests a second whatever the replies do (an open loop)
    #[arg(long, value_name = "IOPS", value_parser = value_parser!(u32).range(1..=100_000_000))]
    rate: Option<u32>,
    /// How long each run lasts
    #[arg(long, default_value = "10", value_parser = values::seconds)]
    seconds: Duration,
    /// Use only this much of the LUN, from its start
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    span: Option<u64>,
    /// Allow writing, which DESTROYS the LUN's data; the span is filled before it is read
    #[arg(long)]
    overwrite: bool,
    /// Check every read, and the whole span at the end
    #[arg(long)]
    verify: bool,
    /// Use header and data digests
    #[arg(long)]
    digests: bool,
    /// The host NQN or initiator name to present
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Pin the client to this CPU
    #[arg(long)]
    cpu: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    url: String,
    span_bytes: u64,
    connections: u16,
    filled: bool,
    verified: bool,
    runs: Vec<Run>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Run {
    #[serde(flatten)]
    workload: Workload,
    offered_iops: Option<u32>,
    iops: f64,
    mib_per_second: f64,
    reads: u64,
    writes: u64,
    zero_reads: u64,
    read_latency: Option<Latency>,
    write_latency: Option<Latency>,
    client_busy: f64,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        args.overwrite || (args.reads == 100 && !args.verify),
        "this would write to {}, and destroy its data: add --overwrite to allow that",
        args.address
    );
    ensure!(
        u32::from(args.depth) * u32::from(args.connections) <= MAX_IN_FLIGHT,
        "--depth times --connections may be at most {MAX_IN_FLIGHT}"
    );
    args.cpu.map_or(Ok(()), rig::pin)?;
    let json = args.json;
    let report = poller::block_on(measure(args))??;
    report::print(&report, json, || report.text())?;
    report.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(())
}

async fn measure(args: Args) -> Result<Report> {
    let options = Options { host: args.host.clone(), digests: args.digests, ..Options::default() };
    let connections = load::connect(&args.address, &options, args.connections.into()).await?;
    let whole_pages = args.size.iter().all(|size| size.is_multiple_of(PAGE_SIZE as u64));
    let grain = if whole_pages { PAGE_SIZE } else { 512 };
    let mut load = Load::new(connections, args.span, args.verify.then_some(grain))?;
    args.size.iter().try_for_each(|size| load.check_size(*size as usize))?;
    load.progress = report::progress(0);

    let filled = args.overwrite && (args.reads > 0 || args.verify);
    if filled {
        load.progress.set_message(format!("filling {}", show_size(load.span())));
        load.fill().await?;
    }
    let mut runs = Vec::new();
    for &size in &args.size {
        let (size, depth) = (size as usize, args.depth.into());
        let workload = Workload { pattern: args.pattern, size, read_percent: args.reads, depth };
        let pace = args.rate.map_or(Pace::Closed, |rate| Pace::Open(rate.into()));
        load.progress.set_message(format!("requests of {}", show_size(size as u64)));
        let tally = load.run(workload, pace, Until::Elapsed(args.seconds)).await?;
        runs.push(Run::new(workload, args.rate, &tally));
    }
    if args.verify {
        load.progress.set_message("verifying");
        load.read_back().await?;
    }
    Ok(Report {
        url: args.address.to_string(),
        span_bytes: load.span(),
        connections: args.connections,
        filled,
        verified: args.verify,
        warnings: runs.iter().flat_map(|run| run.warnings(args.seconds)).collect(),
        runs,
    })
}

impl Run {
    fn new(workload: Workload, offered_iops: Option<u32>, tally: &Tally) -> Run {
        Run {
            workload,
            offered_iops,
            iops: tally.iops(),
            mib_per_second: tally.mib_per_second(),
            reads: tally.reads.len(),
            writes: tally.writes.len(),
            zero_reads: tally.zero_reads,
            read_latency: Latency::of(&tally.reads),
            write_latency: Latency::of(&tally.writes),
            client_busy: tally.client_busy(),
        }
    }

    fn warnings(&self, time: Duration) -> Vec<String> {
        let Run { reads, zero_reads, iops, .. } = *self;
        let mut warnings = Vec::new();
        if zero_reads > 0 {
            warnings.push(format!(
                "{zero_reads} of {reads} reads gave zeros; blocks that were never written say \
                 nothing of a target's speed, and --overwrite would fill them first"
            ));
        }
        match self.offered_iops.map(f64::from) {
            // The second term allows for the chance in a short run of random arrivals.
            Some(rate) if iops < rate * KEPT_UP - 3.0 * (rate / time.as_secs_f64()).sqrt() => {
                warnings.push(format!(
                    "only {iops:.0} of {rate} requests a second were served, so latency grew for as \
                     long as the run lasted"
                ));
            }
            None if self.client_busy > CLIENT_LIMITED => warnings.push(format!(
                "the client was busy {:.0}% of the time, and may be the limit",
                100.0 * self.client_busy
            )),
            _ => {}
        }
        warnings
    }

    fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        let kinds =
            [("read", self.reads, self.read_latency), ("write", self.writes, self.write_latency)];
        kinds.into_iter().filter_map(|(kind, count, latency)| {
            let Latency { mean_us, p50_us, p99_us, p999_us, max_us } = latency?;
            let share = count as f64 / (self.reads + self.writes) as f64;
            let mut row = vec![show_size(self.workload.size as u64), kind.to_owned()];
            row.push(format!("{:.0}", self.iops * share));
            let figures = [self.mib_per_second * share, mean_us, p50_us, p99_us, p999_us, max_us];
            row.extend(figures.map(|figure| format!("{figure:.1}")));
            Some(row)
        })
    }
}

impl Report {
    fn text(&self) -> String {
        let header =
            ["SIZE", "KIND", "IOPS", "MiB/s", "MEAN µs", "P50 µs", "P99 µs", "P99.9 µs", "MAX µs"];
        let mut text = report::table(2, &header, self.runs.iter().flat_map(Run::rows));
        if self.verified {
            text +=
                &format!("Every read, and then all {}, verified.\n", show_size(self.span_bytes));
        }
        text
    }
}
