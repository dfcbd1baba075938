//! `stroop bench read-paths`: the experiments of the *Read paths* paper, on this machine.

mod figures;
mod measures;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use indicatif::ProgressBar;
use measures::Measure;
use poller::timers::Path;
use serde::Serialize;
use target::api::show_size;

use crate::initiator::Protocol;
use crate::load::{Latency, Load, Pace, Pattern, Tally, Until, Workload};
use crate::report::{self, Spread, cell, median};
use crate::rig::{Interval, Rig, Site, Stroop, Target};
use crate::values;

/// The first open-loop steps are the same for all paths: these shares of the slowest one's peak.
const SHARED_STEPS: [f64; 3] = [0.2, 0.5, 0.8];
/// The rest go evenly from there to nearly each path's own peak.
const OWN_STEPS: usize = 3;
const TOP_STEP: f64 = 0.95;
const STEPS: usize = SHARED_STEPS.len() + OWN_STEPS;
/// A closed-loop run lasts this many open-loop ones.
const PEAK_LENGTH: u32 = 3;
/// How long one path runs before the next has its turn.
const TURN: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The server's cache; the LUN is ten times as large
    #[arg(long, value_name = "SIZE", default_value = "128M", value_parser = values::size)]
    cache: u64,
    /// How many times everything is measured
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each point of a curve is measured; a peak takes three times as long
    #[arg(long, default_value = "0.35", value_parser = values::seconds)]
    seconds: Duration,
    /// Where the JSON and the plots go
    #[arg(long, value_name = "DIR", default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
enum Experiment {
    #[serde(rename = "random_4k")]
    Random4K,
    #[serde(rename = "random_8k")]
    Random8K,
    #[serde(rename = "sequential_64k")]
    Sequential,
    #[serde(rename = "mix")]
    Mix,
}

impl Experiment {
    /// The mix is last, so that the others read clean blocks.
    const ALL: [Experiment; 4] =
        [Experiment::Random4K, Experiment::Random8K, Experiment::Sequential, Experiment::Mix];

    fn title(self) -> &'static str {
        ["4 KiB random reads", "8 KiB random reads", "64 KiB sequential reads", "8 KiB 40/60 mix"]
            [self as usize]
    }

    fn workload(self) -> Workload {
        match self {
            Experiment::Random4K => Workload::reads(Pattern::Random, 4 << 10, 64),
            Experiment::Random8K => Workload::reads(Pattern::Random, 8 << 10, 64),
            Experiment::Sequential => Workload::reads(Pattern::Sequential, 64 << 10, 16),
            Experiment::Mix => {
                Workload { read_percent: 40, ..Workload::reads(Pattern::Mixed, 8 << 10, 64) }
            }
        }
    }
}

/// One path under one load, once.
#[derive(Clone, Debug, Serialize)]
struct Point {
    experiment: Experiment,
    path: Path,
    round: u16,
    /// Which open-loop step this is. A closed loop has none.
    step: Option<usize>,
    offered_iops: Option<f64>,
    requests: u64,
    iops: f64,
    mib_per_second: f64,
    client_read_latency: Option<Latency>,
    client_write_latency: Option<Latency>,
    client_busy: f64,
    server: Interval,
}

/// Where latency is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Side {
    Server,
    Client,
}

impl Point {
    /// The mean latency of a read.
    fn read_us(&self, side: Side) -> f64 {
        match side {
            Side::Server => self.server.read_us(),
            Side::Client => self.client_read_latency.map_or(f64::NAN, |latency| latency.mean_us),
        }
    }
}

#[derive(Default, Serialize)]
struct Points(Vec<Point>);

impl Points {
    /// Every round's point at one step, in order.
    fn at(&self, experiment: Experiment, path: Path, step: Option<usize>) -> Vec<&Point> {
        let wanted = (experiment, path, step);
        self.0.iter().filter(|point| (point.experiment, point.path, point.step) == wanted).collect()
    }
}

fn median_of(points: &[&Point], figure: impl Fn(&Point) -> f64) -> Option<f64> {
    median(points.iter().map(|point| figure(point)))
}

#[derive(Serialize)]
struct Report {
    site: Site,
    cache_bytes: u64,
    working_set_bytes: u64,
    rounds: u16,
    measures: Vec<Measure>,
    points: Points,
}

pub fn run(args: Args) -> Result<()> {
    let (json, out) = (args.json, args.out.clone());
    report::prepare(&out)?;
    let report = args.rig.clone().run(async move |site| {
        let steps = Experiment::ALL.len() * (PEAK_LENGTH as usize + STEPS);
        let progress = report::progress(steps as u64 * u64::from(args.rounds));
        progress.set_message("making and filling a pool");
        let server = Stroop::roomy(&site, args.cache, args.cache * 10, Protocol::Nvme)?;
        let outcome = measure(&args, &server, &progress).await;
        let points = outcome.map_err(|error| server.process().explain(error))?;
        Ok(Report {
            site,
            cache_bytes: args.cache,
            working_set_bytes: server.lun_bytes,
            rounds: args.rounds,
            measures: measures::all(&points),
            points,
        })
    })?;
    report::print(&report, json, || report.text())?;
    report::save(&out.join("read-paths.json"), &serde_json::to_string_pretty(&report)?)?;
    figures::draw(&report.points, &out)?;
    eprintln!("The JSON and the plots are in {out:?}.");
    Ok(())
}

async fn measure(args: &Args, server: &Stroop, progress: &ProgressBar) -> Result<Points> {
    let load = Load::open(server.address(), None).await?;
    load.fill().await?;
    server.settle()?;
    // One point for each path. A machine's speed drifts from second to second, so they are
    // measured together, in short turns.
    let measure_all = async |experiment: Experiment, round, step: Option<(usize, [f64; 3])>| {
        progress.set_message(experiment.title());
        let length = if step.is_some() { 1 } else { PEAK_LENGTH };
        let mut sums = Path::ALL.map(|_| (Tally::default(), Interval::default()));
        let turn = args.seconds.min(TURN);
        for pass in 0..(args.seconds * length).div_duration_f64(turn).round() as usize {
            // Each path takes its turn at going first.
            for path in Path::ALL.into_iter().cycle().skip(pass).take(Path::ALL.len()) {
                let pace = step.map_or(Pace::Closed, |(_, rates)| Pace::Open(rates[path as usize]));
                server.set_read_path(path)?;
                let running = load.run(experiment.workload(), pace, Until::Elapsed(turn));
                let (tally, interval) = server.observe(running).await?;
                sums[path as usize].0.merge(&tally);
                sums[path as usize].1.merge(&interval);
            }
        }
        progress.inc(length.into());
        anyhow::Ok(Path::ALL.into_iter().zip(sums).map(move |(path, (tally, server))| Point {
            experiment,
            path,
            round,
            step: step.map(|(step, _)| step),
            offered_iops: step.map(|(_, rates)| rates[path as usize]),
            requests: tally.requests(),
            iops: tally.iops(),
            mib_per_second: tally.mib_per_second(),
            client_read_latency: Latency::of(&tally.reads),
            client_write_latency: Latency::of(&tally.writes),
            client_busy: tally.client_busy(),
            server,
        }))
    };

    let mut points = Points::default();
    for experiment in Experiment::ALL {
        let warm_up = Until::Elapsed(args.seconds * PEAK_LENGTH);
        load.run(experiment.workload(), Pace::Closed, warm_up).await?;
        for round in 0..args.rounds {
            points.0.extend(measure_all(experiment, round, None).await?);
        }
        let peak = |path| median_of(&points.at(experiment, path, None), |point| point.iops);
        let peaks = Path::ALL.map(|path| peak(path).unwrap_or(0.0).max(1.0));
        for round in 0..args.rounds {
            for step in 0..STEPS {
                let rates = Path::ALL.map(|path| offered(&peaks, path, step));
                points.0.extend(measure_all(experiment, round, Some((step, rates))).await?);
            }
        }
    }
    Ok(points)
}

/// The requests a second at one step of a path's curve.
fn offered(peaks: &[f64; 3], path: Path, step: usize) -> f64 {
    let slowest = peaks.iter().copied().fold(f64::INFINITY, f64::min);
    let shared = SHARED_STEPS.map(|share| share * slowest);
    let (last, top) = (shared[shared.len() - 1], TOP_STEP * peaks[path as usize]);
    let own = || last + (top - last) * (step + 1 - shared.len()) as f64 / OWN_STEPS as f64;
    shared.get(step).copied().unwrap_or_else(own)
}

impl Report {
    fn text(&self) -> String {
        let all = || Experiment::ALL.into_iter().flat_map(|it| Path::ALL.map(|path| (it, path)));
        let rows = |step| all().map(move |(experiment, path)| self.row(experiment, path, step));
        let header = [
            "LOAD",
            "PATH",
            "IOPS",
            "SPREAD",
            "SERVER µs",
            "CLIENT µs",
            "CLIENT P99",
            "CORE µs/IO",
            "CPU µs/IO",
            "HITS",
        ];
        format!(
            "A working set of {} and a cache of {}; medians of {} rounds; latencies are of reads.\n\n\
             At the peak (closed loop):\n{}\n\
             At equal load, 80% of the slowest path's peak (open loop):\n{}\n{}",
            show_size(self.working_set_bytes),
            show_size(self.cache_bytes),
            self.rounds,
            report::table(2, &header, rows(None)),
            report::table(2, &header, rows(Some(SHARED_STEPS.len() - 1))),
            measures::table(&self.measures),
        )
    }

    fn row(&self, experiment: Experiment, path: Path, step: Option<usize>) -> Vec<String> {
        let points = self.points.at(experiment, path, step);
        let figure = |decimals, of: fn(&Point) -> f64| cell(median_of(&points, of), decimals);
        let iops = Spread::of(points.iter().map(|point| point.iops));
        vec![
            experiment.title().to_owned(),
            path.name().to_owned(),
            figure(0, |point| point.iops),
            iops.map(|spread| spread.plus_minus()).unwrap_or_default(),
            figure(1, |point| point.read_us(Side::Server)),
            figure(1, |point| point.read_us(Side::Client)),
            figure(0, |point| point.client_read_latency.map_or(f64::NAN, |it| it.p99_us)),
            figure(2, |point| point.server.core_busy_us / point.requests as f64),
            figure(2, |point| point.server.process_cpu_us / point.requests as f64),
            figure(1, |point| point.server.hit_percent()) + "%",
        ]
    }
}
