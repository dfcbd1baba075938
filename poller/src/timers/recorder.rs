//! One core's counters and histograms.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Kind, Outcome, Path, Reason, Stage, Trace};
use crate::executor::with;

/// Nanoseconds, to two significant figures.
pub type Histogram = hdrhistogram::Histogram<u64>;

/// The sampling rate is set afresh after this many samples, so that they take about `WINDOW_TIME`.
const WINDOW_SAMPLES: u32 = 64;
const WINDOW_TIME: Duration = Duration::from_millis(8);
const LONGEST_STRIDE: u32 = 32;

fn histogram() -> Histogram {
    Histogram::new(2).expect("two figures are allowed")
}

/// The requests of one kind to one LUN. The counts are exact.
#[derive(Clone, Debug)]
pub struct Series {
    pub requests: u64,
    pub bytes: u64,
    pub latency: Histogram,
}

impl Default for Series {
    fn default() -> Series {
        Series { requests: 0, bytes: 0, latency: histogram() }
    }
}

/// All that has been recorded since the core started. Each sample counts in a histogram as many
/// times as the requests that it stands for.
#[derive(Clone, Debug)]
pub struct Report {
    /// By the number given to [`Trace::describe`].
    pub luns: FxHashMap<(u32, Kind), Series>,
    /// By [`Kind`], then [`Stage`]. A request that skips a stage is not in its histogram.
    pub stages: [[Histogram; Stage::ALL.len()]; Kind::ALL.len()],
    /// The exact sums of the values in `stages`.
    pub stage_nanos: [[u64; Stage::ALL.len()]; Kind::ALL.len()],
    /// By [`Kind`]: the requests that the samples stand for, which divides `stage_nanos` into means.
    pub timed: [u64; Kind::ALL.len()],
    /// Reads, by the [`Path`] that finished them, then by [`Outcome`].
    pub reads: [[u64; Outcome::ALL.len()]; Path::ALL.len()],
    /// By [`Reason`].
    pub fall_throughs: [u64; Reason::ALL.len()],
}

impl Default for Report {
    fn default() -> Report {
        Report {
            luns: FxHashMap::default(),
            stages: std::array::from_fn(|_| std::array::from_fn(|_| histogram())),
            stage_nanos: Default::default(),
            timed: Default::default(),
            reads: Default::default(),
            fall_throughs: Default::default(),
        }
    }
}

impl Report {
    /// Adds another core's report.
    pub fn merge(&mut self, other: &Report) {
        const GROWS: &str = "these histograms grow as needed";
        let add =
            |sums: &mut [u64], more: &[u64]| sums.iter_mut().zip(more).for_each(|(a, b)| *a += b);
        for (key, theirs) in &other.luns {
            let mine = self.luns.entry(*key).or_default();
            mine.requests += theirs.requests;
            mine.bytes = mine.bytes.wrapping_add(theirs.bytes);
            mine.latency.add(&theirs.latency).expect(GROWS);
        }
        for (mine, theirs) in
            self.stages.as_flattened_mut().iter_mut().zip(other.stages.as_flattened())
        {
            mine.add(theirs).expect(GROWS);
        }
        add(self.stage_nanos.as_flattened_mut(), other.stage_nanos.as_flattened());
        add(&mut self.timed, &other.timed);
        add(self.reads.as_flattened_mut(), other.reads.as_flattened());
        add(&mut self.fall_throughs, &other.fall_throughs);
    }
}

/// A copy of this core's figures. It first forgets the LUNs for which `exists` is false.
pub fn report(exists: impl Fn(u32) -> bool) -> Report {
    with(|core| {
        let report = &mut core.recorder.borrow_mut().report;
        report.luns.retain(|(lun, _), _| exists(*lun));
        report.clone()
    })
}

pub(crate) struct Recorder {
    report: Report,
    dice: fastrand::Rng,
    /// One request in this many is timed.
    stride: u32,
    samples: u32,
    window_began: Duration,
}

impl Recorder {
    pub fn new(seed: u64) -> Recorder {
        let dice = fastrand::Rng::with_seed(seed);
        Recorder {
            report: Report::default(),
            dice,
            stride: 1,
            samples: 0,
            window_began: Duration::ZERO,
        }
    }

    /// Zero for a request that is not to be timed, and otherwise its weight.
    pub fn sample(&mut self, now: impl FnOnce() -> Duration) -> u32 {
        let weight = self.stride;
        if self.dice.u32(..weight) != 0 {
            return 0;
        }
        self.samples += 1;
        if self.samples == WINDOW_SAMPLES {
            let now = now();
            let stride = (WINDOW_TIME * weight).div_duration_f64(now - self.window_began);
            (self.stride, self.samples, self.window_began) =
                ((stride as u32).clamp(1, LONGEST_STRIDE), 0, now);
        }
        weight
    }

    pub fn record(&mut self, trace: &Trace) {
        let Some((lun, kind)) = trace.subject else { return };
        let report = &mut self.report;
        if let (Kind::Read, Some((path, outcome))) = (kind, trace.served) {
            report.reads[path as usize][outcome as usize] += 1;
            if let Some(reason) = trace.fell_through {
                report.fall_throughs[reason as usize] += 1;
            }
        }
        let series = report.luns.entry((lun, kind)).or_default();
        series.requests += 1;
        series.bytes = series.bytes.wrapping_add(trace.bytes);
        if !trace.is_timed() {
            return;
        }
        const FITS: &str = "a minute of nanoseconds fits a histogram";
        let (weight, mut total) = (u64::from(trace.weight), 0);
        for (stage, &nanos) in trace.nanos.iter().enumerate().filter(|(_, nanos)| **nanos > 0) {
            let nanos = u64::from(nanos);
            report.stages[kind as usize][stage].record_n(nanos, weight).expect(FITS);
            let sum = &mut report.stage_nanos[kind as usize][stage];
            *sum = sum.wrapping_add(nanos * weight);
            total += nanos;
        }
        report.timed[kind as usize] += weight;
        series.latency.record_n(total, weight).expect(FITS);
    }
}
