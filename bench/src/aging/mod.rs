//! `stroop bench aging`: is a pool still fast when it is old, full and large, and what is each
//! part of the allocator worth?

mod scale;
mod throttle;
mod wear;

use std::path::PathBuf;

use anyhow::Result;
use clap::value_parser;
pub use scale::FirstWrite;
pub use throttle::{Experiment, Simulator};

use crate::report::{self, findings};
use crate::rig::Rig;
use crate::values;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Part {
    /// Overwrites and reads at 55% full, and the heap against random choice
    Half,
    /// The same at 80% full, and with the pool as full as it allows
    Full,
    /// HBPS against random choice
    Hbps,
    /// The allocation throttle, on simulated drives
    Throttle,
    /// The log of frees
    Frees,
    /// Starting pools of three sizes, with and without the TopAA
    Start,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each of the six drives of a pool that is aged; three pools exist at once
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = values::size)]
    drive_size: u64,
    /// How many times each rate is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=1000))]
    rounds: u64,
    /// Run only these parts
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// The folder for the JSON and the plot
    #[arg(long, value_name = "DIR", default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    rig: Rig,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, simulator: Simulator) -> Result<()> {
    report::prepare(&args.out)?;
    let all: &[Part] = clap::ValueEnum::value_variants();
    let parts = if args.only.is_empty() { all } else { &args.only };
    let (progress, mut found) = (report::progress(parts.len() as u64), Vec::new());
    let Args { drive_size, rounds, .. } = args;
    for &part in parts {
        progress.set_message(format!("{part:?}").to_lowercase());
        let wear = move |site| wear::Wear { site, drive_bytes: drive_size, rounds };
        let rig = args.rig.clone();
        found.extend(match part {
            Part::Half => rig.run(async move |site| wear(site).half_full().await),
            Part::Full => rig.run(async move |site| wear(site).nearly_full().await),
            Part::Hbps => rig.run(async move |site| wear(site).flexvol().await),
            Part::Throttle => throttle::measure(simulator),
            Part::Frees => rig.run(async |site| scale::frees(&site).await),
            Part::Start => rig.run(async move |site| scale::starts(&site, rounds).await),
        }?);
        progress.inc(1);
    }
    drop(progress);
    report::save(&args.out.join("aging.json"), &serde_json::to_string_pretty(&found)?)?;
    findings::draw(&args.out.join("aging.svg"), &found)?;
    report::print(&found, args.json, || findings::text(&found))
}
