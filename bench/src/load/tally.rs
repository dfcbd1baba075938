//! What a load achieved, as the client saw it.

use std::time::Duration;

use poller::timers::Histogram;
use serde::Serialize;

pub struct Tally {
    pub elapsed: Duration,
    /// How long the client's core worked.
    pub busy: Duration,
    pub bytes: u64,
    /// In nanoseconds.
    pub reads: Histogram,
    pub writes: Histogram,
    /// Reads that began with a page of zeros, which no load writes.
    pub zero_reads: u64,
    /// The longest time in which no write ended.
    pub longest_write_gap: Duration,
}

impl Default for Tally {
    fn default() -> Tally {
        let histogram = || Histogram::new(3).expect("three figures are allowed");
        Tally {
            elapsed: Duration::ZERO,
            busy: Duration::ZERO,
            bytes: 0,
            reads: histogram(),
            writes: histogram(),
            zero_reads: 0,
            longest_write_gap: Duration::ZERO,
        }
    }
}

impl Tally {
    /// Adds another stretch of the same load.
    pub fn merge(&mut self, other: &Tally) {
        self.elapsed += other.elapsed;
        self.busy += other.busy;
        self.bytes += other.bytes;
        self.reads += &other.reads;
        self.writes += &other.writes;
        self.zero_reads += other.zero_reads;
        self.longest_write_gap = self.longest_write_gap.max(other.longest_write_gap);
    }

    pub fn requests(&self) -> u64 {
        self.reads.len() + self.writes.len()
    }

    pub fn iops(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn mib_per_second(&self) -> f64 {
        self.bytes as f64 / f64::from(1 << 20) / self.elapsed.as_secs_f64()
    }

    /// Near 1, the client is the limit.
    pub fn client_busy(&self) -> f64 {
        self.busy.div_duration_f64(self.elapsed)
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub mean_us: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}

impl Latency {
    pub fn of(histogram: &Histogram) -> Option<Latency> {
        let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
        (!histogram.is_empty()).then(|| Latency {
            mean_us: histogram.mean() / 1e3,
            p50_us: at(0.5),
            p99_us: at(0.99),
            p999_us: at(0.999),
            max_us: at(1.0),
        })
    }
}
