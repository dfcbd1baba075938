//! The server's counters and timers, as JSON.
//!
//! Everything counts from the server's start. Subtract two samples to learn about an interval.

use std::collections::BTreeMap;

use poller::timers::{Histogram, Outcome, Path, Reason, Stage};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LunName;

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StatsQuery {
    /// Adds each LUN's histograms.
    #[serde(default)]
    pub histograms: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    #[schemars(schema_with = "super::objects::read_paths")]
    pub read_path: Path,
    pub uptime_ns: u64,
    /// Host reads, by the path that finished them.
    #[schemars(with = "BTreeMap<String, u64>")]
    pub reads: BTreeMap<Path, u64>,
    #[schemars(with = "BTreeMap<String, u64>")]
    pub read_outcomes: BTreeMap<Outcome, u64>,
    #[schemars(with = "BTreeMap<String, u64>")]
    pub fall_throughs: BTreeMap<Reason, u64>,
    pub read_latency: Breakdown,
    pub write_latency: Breakdown,
    pub luns: Vec<LunStats>,
    pub cores: Vec<CoreStats>,
    pub drives: Vec<DriveStats>,
    pub pools: Vec<PoolStats>,
    pub cache: CacheStats,
}

/// Where the time of one kind of request goes, in the server.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Breakdown {
    /// The requests that the timed samples stand for. A `sum_ns` divided by this is a mean.
    pub timed: u64,
    pub total: Timer,
    /// Means are over all requests, so they add up to the total's. Percentiles are over the
    /// requests that passed through the stage.
    #[schemars(with = "BTreeMap<String, Timer>")]
    pub stages: BTreeMap<Stage, Timer>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Timer {
    /// Wraps at 2^64.
    pub sum_ns: u64,
    #[serde(flatten)]
    pub latency: Latency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Latency {
    pub mean_ns: u64,
    pub p50_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LunStats {
    pub name: LunName,
    pub uuid: Uuid,
    pub read: Traffic,
    pub write: Traffic,
    pub unmap: Traffic,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub requests: u64,
    pub bytes: u64,
    #[serde(flatten)]
    pub latency: Latency,
    /// Pairs of nanoseconds and requests, in rising order. Only where it was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub histogram: Option<Vec<(u64, u64)>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CoreStats {
    pub cpu: usize,
    /// Time spent working, as opposed to polling in vain or asleep.
    pub busy_ns: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DriveStats {
    pub pool: String,
    pub path: String,
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PoolStats {
    pub name: String,
    /// Consistency points since the pool was opened.
    pub cps: u64,
    pub last_cp_ns: u64,
    /// What waits for the next CP, at most.
    pub dirty_bytes: u64,
    /// Without parity.
    pub cp_write_bytes: u64,
    /// What the cleaner has moved.
    pub cleaner_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CacheStats {
    pub size_bytes: u64,
    pub used_bytes: u64,
}

impl Latency {
    pub(crate) fn of(histogram: &Histogram) -> Latency {
        Latency {
            mean_ns: histogram.mean() as u64,
            p50_ns: histogram.value_at_quantile(0.5),
            p99_ns: histogram.value_at_quantile(0.99),
            p999_ns: histogram.value_at_quantile(0.999),
        }
    }
}

impl Breakdown {
    /// The mean nanoseconds in each stage, of the requests since `earlier`.
    pub fn means_since(&self, earlier: &Breakdown) -> BTreeMap<Stage, f64> {
        let requests = self.timed.saturating_sub(earlier.timed).max(1) as f64;
        let mean = |(stage, timer): (&Stage, &Timer)| {
            let before = earlier.stages.get(stage).map_or(0, |timer| timer.sum_ns);
            (*stage, timer.sum_ns.wrapping_sub(before) as f64 / requests)
        };
        self.stages.iter().map(mean).collect()
    }
}

impl Traffic {
    /// What happened after `earlier`. The latency is zero unless both have their histograms.
    pub fn since(&self, earlier: &Traffic) -> Traffic {
        let before: BTreeMap<u64, u64> = earlier.histogram.iter().flatten().copied().collect();
        let mut interval = Histogram::new(2).expect("two figures are allowed");
        for (nanos, count) in self.histogram.iter().flatten() {
            let count = count.saturating_sub(before.get(nanos).copied().unwrap_or(0));
            if count > 0 {
                interval.record_n(*nanos, count).expect("the histogram grows as needed");
            }
        }
        Traffic {
            requests: self.requests.saturating_sub(earlier.requests),
            bytes: self.bytes.wrapping_sub(earlier.bytes),
            latency: Latency::of(&interval),
            histogram: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_percentiles_of_an_interval_forget_earlier_requests() {
        let traffic = |requests, histogram: &[(u64, u64)]| Traffic {
            requests,
            histogram: Some(histogram.to_vec()),
            ..Traffic::default()
        };
        let earlier = traffic(9000, &[(10, 8000), (250, 1000)]);
        let interval =
            traffic(9100, &[(10, 8000), (100, 99), (200, 1), (250, 1000)]).since(&earlier);
        assert_eq!(interval.requests, 100);
        assert_eq!(
            interval.latency,
            Latency { mean_ns: 101, p50_ns: 100, p99_ns: 100, p999_ns: 200 }
        );
    }
}
