//! The allocation throttle, with one RAID group four times slower than the other.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;
use poller::Drive;
use wafl::Mechanism;

use crate::report::findings::{Finding, Target};
use crate::rig::local::{self, Local};

const DRIVE_BLOCKS: u64 = 1 << 20;
/// For one block: 200 MB/s, 50 MB/s, and log drives that are never the limit.
const FAST: Duration = Duration::from_micros(20);
const SLOW: Duration = Duration::from_micros(80);
const LOG: Duration = Duration::ZERO;

pub type Experiment = Box<dyn FnOnce(Vec<Drive>) -> LocalBoxFuture<'static, Result<f64>>>;

/// Runs an experiment on one simulated core. Each drive has so many blocks, and takes so long for
/// each. The simulator is built on this crate, so whoever has both hands it in.
pub type Simulator = fn(&[(u64, Duration)], Experiment) -> Result<f64>;

async fn fill(mut fast: Vec<Drive>, without: Option<Mechanism>) -> Result<f64> {
    let (log, slow) = (fast.split_off(12), fast.split_off(6));
    let local = Local::create(local::plan(vec![fast, slow], log), without, 0.02).await?;
    Ok(local.fill().await?.per_second)
}

pub fn measure(simulator: Simulator) -> Result<Vec<Finding>> {
    let times = [[FAST; 6].as_slice(), &[SLOW; 6], &[LOG; 3]].concat();
    let drives: Vec<_> = times.into_iter().map(|time| (DRIVE_BLOCKS, time)).collect();
    let rate =
        |without| simulator(&drives, Box::new(move |drives| Box::pin(fill(drives, without))));
    let gain = rate(None)? / rate(Some(Mechanism::Throttle))?;
    let name = "Simulated: write rate with the throttle, over without";
    Ok(vec![Finding::new(name, gain).aiming(Target::AtLeast(2.0))])
}
