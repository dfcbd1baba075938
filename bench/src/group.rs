//! `stroop bench group`: what does a LUN lose by being in a group?
//!
//! One server has a plain LUN, one in a group of a single member, and one in a group across all its
//! pools. They take short turns, and each ratio is of one round's neighbouring turns.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Serialize;
use target::api::{NewGroup, NewPool, show_size};

use crate::initiator::Protocol;
use crate::load::{Load, Pace, Pattern, Until, Workload};
use crate::report::{self, Spread};
use crate::rig::{self, Rig, Site, Stroop, Target};
use crate::values;

const LOADS: [(&str, Workload); 4] = [
    ("4 KiB random reads", Workload::reads(Pattern::Random, 4 << 10, 64)),
    ("64 KiB sequential reads", Workload::reads(Pattern::Sequential, 64 << 10, 16)),
    ("64 KiB sequential writes", Workload::writes(Pattern::Sequential, 64 << 10, 16)),
    ("4 KiB random writes", Workload::writes(Pattern::Random, 4 << 10, 64)),
];
const LEAST_PERCENT: f64 = 95.0;
const MIB: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many pools the wider group spans
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u8).range(2..=16))]
    pools: u8,
    /// The server's cache; each LUN is ten times as large
    #[arg(long, value_name = "SIZE", default_value = "24M", value_parser = values::size)]
    cache: u64,
    /// How many turns each LUN has at each load
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long a turn lasts
    #[arg(long, default_value = "0.3", value_parser = values::seconds)]
    seconds: Duration,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    site: Site,
    lun_bytes: u64,
    cache_bytes: u64,
    rows: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    load: &'static str,
    /// Zero for the plain LUN.
    members: u8,
    iops: Spread,
    percent_of_plain: Spread,
}

pub fn run(args: Args) -> Result<()> {
    let json = args.json;
    let report = args.rig.clone().run(async move |site| {
        let lun_bytes = (10 * args.cache).next_multiple_of(MIB);
        // The first pool holds two LUNs and part of the third. The others are as large, so that all
        // have areas of one size.
        let drive_bytes = 3 * lun_bytes / 2 + 256 * MIB;
        let server = Stroop::start(&site, args.cache, drive_bytes, |_| lun_bytes, Protocol::Nvme)?;
        let rows = measure(&args, &site, &server, drive_bytes).await;
        let rows = rows.map_err(|error| server.process().explain(error))?;
        Ok(Report { site, lun_bytes, cache_bytes: args.cache, rows })
    })?;
    report::print(&report, json, || report.text())?;
    let is_met = report.rows.iter().all(|row| row.percent_of_plain.median >= LEAST_PERCENT);
    ensure!(is_met, "a median is under {LEAST_PERCENT}% of the plain LUN's");
    Ok(())
}

async fn measure(args: &Args, site: &Site, server: &Stroop, drive_bytes: u64) -> Result<Vec<Row>> {
    let progress = report::progress(LOADS.len() as u64 * u64::from(args.rounds));
    progress.set_message("making and filling the pools");
    let (api, mut folders) = (&server.api, Vec::new());
    let (mut pools, mut luns) =
        (vec![api.pools()?.remove(0).name], vec![(0, api.luns()?.remove(0).name)]);
    for number in 1..args.pools {
        let (folder, name) = (site.folder()?, format!("pool{number}"));
        let drives = folder.drives(6, drive_bytes.next_multiple_of(MIB))?;
        pools.push(api.create_pool(&NewPool { name, drives, ..NewPool::default() })?.name);
        folders.push(folder);
    }
    let mut loads = vec![Load::open(server.address(), None).await?];
    // The wide one is first, since it would avoid a pool that is fuller than the rest.
    for members in [args.pools, 1] {
        let group =
            NewGroup { name: format!("of{members}"), pools: pools[..members.into()].into() };
        let name = format!("{}/lun", api.create_group(&group)?.name);
        let address = rig::export(api, &name, server.lun_bytes, Protocol::Nvme)?;
        loads.insert(1, Load::open(&address, None).await?);
        luns.insert(1, (members, name.parse()?));
        loads[1].fill().await?;
    }
    loads[0].fill().await?;
    // A change takes a CP in each of the LUN's pools. So a turn pays for all that it has written.
    let settle = |index: usize| api.set_limits(&luns[index].1, Default::default());
    (0..luns.len()).try_for_each(|index| settle(index).map(drop))?;
    let mut rows = Vec::new();
    for (load, workload) in LOADS {
        progress.set_message(load);
        let mut rounds = vec![[0.0; 3]; usize::from(args.rounds) + 1];
        for (round, speeds) in rounds.iter_mut().enumerate() {
            for index in (0..3).cycle().skip(round).take(3) {
                let began = Instant::now();
                let tally =
                    loads[index].run(workload, Pace::Closed, Until::Elapsed(args.seconds)).await?;
                if workload.read_percent == 0 {
                    settle(index)?;
                }
                speeds[index] = tally.requests() as f64 / began.elapsed().as_secs_f64();
            }
            progress.inc(u64::from(round > 0));
        }
        // The first round only warms up.
        let spread = |figure: &dyn Fn(&[f64; 3]) -> f64| {
            Spread::of(rounds[1..].iter().map(figure)).context("no request was served")
        };
        for (index, &(members, _)) in luns.iter().enumerate() {
            let percent_of_plain = spread(&|speeds| 100.0 * speeds[index] / speeds[0])?;
            rows.push(Row {
                load,
                members,
                iops: spread(&|speeds| speeds[index])?,
                percent_of_plain,
            });
        }
    }
    Ok(rows)
}

impl Report {
    fn text(&self) -> String {
        let row = |Row { load, members, iops, percent_of_plain: percent }: &Row| {
            vec![
                (*load).to_owned(),
                if *members == 0 { "plain".into() } else { format!("group of {members}") },
                format!("{:.0}", iops.median),
                iops.plus_minus(),
                format!("{:.1}%", percent.median),
                format!("{:.0}–{:.0}%", percent.min, percent.max),
            ]
        };
        let header = ["LOAD", "LUN", "IOPS", "SPREAD", "OF PLAIN", "RANGE"];
        format!(
            "LUNs of {} and a cache of {}, over NVMe/TCP; medians of the rounds.\n\n{}",
            show_size(self.lun_bytes),
            show_size(self.cache_bytes),
            report::table(2, &header, self.rows.iter().map(row)),
        )
    }
}
