//! `stroop bench peers`: Stroop, SPDK and tgt side by side, with one client, core and backing.

mod clients;
mod results;
mod rows;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use clients::Client;
use indicatif::ProgressBar;
use poller::PAGE_SIZE;
use results::{Comparison, Series};
use rows::{Contender, Pool, ROWS, Row};
use serde::Serialize;

use crate::initiator::Protocol;
use crate::load::{Load, Pace, Pattern, Until, Workload};
use crate::rig::{Rig, Site, Spdk, Stroop, Target, Tgt};
use crate::{report, values};

const MIB: u64 = 1 << 20;
const AGED_PERCENT_FULL: u64 = 55;
/// Ageing ends when two passes over the LUN differ in speed by less than this.
const STEADY: f64 = 0.05;
const MAX_AGEING_PASSES: usize = 8;
const WARM_PERCENT: f64 = 99.9;
const MAX_WARMING_PASSES: usize = 4;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that holds spdk_tgt and spdk_nvme_perf
    #[arg(long, value_name = "DIR")]
    spdk: Option<PathBuf>,
    /// The path of tgtd, with tgtadm beside it
    #[arg(long, value_name = "PATH")]
    tgt: Option<PathBuf>,
    /// The rows to run, with commas [default: all that the peers allow, but the aged ones]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(ROWS.map(|row| row.name)))]
    rows: Vec<String>,
    /// What makes the load
    #[arg(long, value_enum, default_value_t = Client::Builtin)]
    client: Client,
    /// How many times each contender is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each measurement lasts
    #[arg(long, default_value = "3", value_parser = values::seconds)]
    seconds: Duration,
    /// The size of every LUN; where reads are to miss, Stroop's cache is a tenth of it
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    working_set: u64,
    /// The size of each of the six drives in the aged rows
    #[arg(long, value_name = "SIZE", default_value = "2200M", value_parser = values::size)]
    aged_drive_size: u64,
    /// Where the JSON and the plot go
    #[arg(long, value_name = "DIR", default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    site: Site,
    client: Client,
    seconds: f64,
    rows: Vec<Comparison>,
}

impl Args {
    /// The rivals of `row` whose programs were given.
    fn rivals(&self, row: &Row) -> Vec<(Contender, Option<f64>)> {
        let given = |rival| if rival == Contender::Tgt { &self.tgt } else { &self.spdk }.is_some();
        row.rivals.iter().copied().filter(|(rival, _)| given(*rival)).collect()
    }

    fn chosen_rows(&self) -> Result<Vec<Row>> {
        let named = |row: &Row| self.rows.iter().any(|name| name == row.name);
        let usual = |row: &Row| row.runs_by_default() && !self.rivals(row).is_empty();
        let wanted = |row: &Row| if self.rows.is_empty() { usual(row) } else { named(row) };
        let rows: Vec<Row> = ROWS.into_iter().filter(wanted).collect();
        ensure!(!rows.is_empty(), "there is nothing to compare with: give --spdk, --tgt or both");
        for row in &rows {
            ensure!(!self.rivals(row).is_empty(), "the row {} needs --spdk", row.name);
        }
        let programs = [
            self.spdk.as_ref().map(|folder| folder.join("spdk_tgt")),
            self.tgt.clone(),
            self.tgt.as_ref().map(|tgtd| tgtd.with_file_name("tgtadm")),
        ];
        for program in programs.into_iter().flatten() {
            ensure!(program.is_file(), "there is no program at {program:?}");
        }
        Ok(rows)
    }
}

pub fn run(args: Args) -> Result<()> {
    let rows = args.chosen_rows()?;
    let (json, out) = (args.json, args.out.clone());
    report::prepare(&out)?;
    let report = args.rig.clone().run(async move |site| {
        let contenders: usize = rows.iter().map(|row| 1 + args.rivals(row).len()).sum();
        let progress = report::progress(contenders as u64 * (1 + u64::from(args.rounds)));
        let arena = Arena { args: &args, site: &site, progress };
        let mut comparisons = Vec::new();
        for row in &rows {
            comparisons
                .push(arena.compare(row).await.with_context(|| format!("row {}", row.name))?);
        }
        drop(arena);
        Ok(Report {
            site,
            client: args.client,
            seconds: args.seconds.as_secs_f64(),
            rows: comparisons,
        })
    })?;
    report::print(&report, json, || results::text(&report.rows))?;
    report::save(&out.join("peers.json"), &serde_json::to_string_pretty(&report)?)?;
    results::draw(&report.rows, &out.join("peers.svg"))?;
    eprintln!("The JSON and the plot are in {out:?}.");
    Ok(())
}

struct Arena<'a> {
    args: &'a Args,
    site: &'a Site,
    progress: ProgressBar,
}

impl Arena<'_> {
    /// Each row has targets of its own. All but the one that is being measured are stopped, since
    /// a polling target takes the whole core even when it has nothing to do.
    async fn compare(&self, row: &Row) -> Result<Comparison> {
        let Args { spdk, seconds, rounds, client, .. } = self.args;
        let (mut targets, mut all) = (Vec::new(), Vec::new());
        for (contender, goal) in std::iter::once((row.subject, None)).chain(self.args.rivals(row)) {
            self.progress.set_message(format!("{}: preparing {}", row.name, contender.name()));
            let target = self.start(contender, row.protocol)?;
            let prepared = prepare(&*target, contender).await;
            let lun_bytes = prepared.map_err(|error| target.process().explain(error))?;
            target.process().set_paused(true)?;
            let (name, client) = match (row.compares_clients(), targets.is_empty()) {
                (false, _) => (contender.name(), *client),
                (true, true) => ("stroop bench", Client::Builtin),
                (true, false) => ("spdk_nvme_perf", Client::External),
            };
            targets.push((target, client));
            all.push(Series { name, lun_bytes, goal, samples: Vec::new() });
            self.progress.inc(1);
        }
        for round in 0..usize::from(*rounds) {
            // Each takes its turn at going first.
            for index in (0..targets.len()).map(|turn| (turn + round) % targets.len()) {
                let ((target, client), series) = (&targets[index], &mut all[index]);
                self.progress.set_message(format!("{}: {}", row.name, series.name));
                target.process().set_paused(false)?;
                let sample = match client {
                    Client::Builtin => clients::builtin(&**target, row.workload, *seconds).await,
                    Client::External => {
                        let spdk = spdk.as_deref();
                        clients::external(self.site, spdk, &**target, row.workload, *seconds).await
                    }
                };
                series.samples.push(sample.map_err(|error| target.process().explain(error))?);
                target.process().set_paused(true)?;
                self.progress.inc(1);
            }
        }
        Ok(Comparison::new(row, all))
    }

    fn start(&self, contender: Contender, protocol: Protocol) -> Result<Box<dyn Target>> {
        let (site, bytes) = (self.site, self.args.working_set.next_multiple_of(MIB));
        let given = |path: &'_ Option<PathBuf>| path.clone().context("that peer was not given");
        Ok(match contender {
            Contender::Stroop(Pool::Fresh) => {
                Box::new(Stroop::roomy(site, bytes / 10, bytes, protocol)?)
            }
            Contender::Stroop(Pool::Cached) => {
                Box::new(Stroop::roomy(site, bytes + bytes / 2, bytes, protocol)?)
            }
            Contender::Stroop(Pool::Aged) => {
                let (drive, lun) =
                    (self.args.aged_drive_size, |pool| pool / 100 * AGED_PERCENT_FULL);
                Box::new(Stroop::start(site, bytes / 10, drive, lun, protocol)?)
            }
            Contender::Spdk(backing) => {
                Box::new(Spdk::start(site, &given(&self.args.spdk)?, backing, bytes, protocol)?)
            }
            Contender::Tgt => Box::new(Tgt::start(site, &given(&self.args.tgt)?, bytes)?),
        })
    }
}

/// Fills a target's LUN, brings it to the state that is to be measured, and gives its size.
async fn prepare(target: &dyn Target, contender: Contender) -> Result<u64> {
    let load = Load::open(target.address(), None).await?;
    load.fill().await?;
    if let (Contender::Stroop(pool), Some(stroop)) = (contender, target.as_stroop()) {
        stroop.settle()?;
        match pool {
            Pool::Fresh => {}
            Pool::Cached => warm(stroop, &load).await?,
            Pool::Aged => age(&load).await?,
        }
    }
    Ok(load.span())
}

/// The reads are scattered, because a scan is meant to leave the cache alone.
async fn warm(stroop: &Stroop, load: &Load) -> Result<()> {
    for _ in 0..MAX_WARMING_PASSES {
        let reading = load.sweep(Workload::reads(Pattern::Random, PAGE_SIZE, 64));
        if stroop.observe(reading).await?.1.hit_percent() >= WARM_PERCENT {
            break;
        }
    }
    Ok(())
}

/// The first pass uses up the space that was never written, so it is compared with none.
async fn age(load: &Load) -> Result<()> {
    let pass = || load.run(rows::WRITE_4K, Pace::Closed, Until::Requests(load.span() / 4096));
    pass().await?;
    let mut last = 0.0;
    for _ in 1..MAX_AGEING_PASSES {
        let iops = pass().await?.iops();
        if (iops - std::mem::replace(&mut last, iops)).abs() < STEADY * iops {
            return Ok(());
        }
    }
    eprintln!("warning: the write rate was not yet steady after {MAX_AGEING_PASSES} passes");
    Ok(())
}
