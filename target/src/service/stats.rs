//! Gathering the cores' timers and the pools' counters.

use std::sync::Arc;
use std::time::Duration;

use block::Lun as _;
use poller::timers::{self, Histogram, Kind, Outcome, Path, Reason, Report, Stage};

use super::Service;
use crate::api::{Breakdown, CacheStats, CoreStats, DriveStats, Latency, LunStats, PoolStats};
use crate::api::{Stats, Timer, Traffic};

impl Service {
    /// `cpus` names the cores. It works on any executor, and is best kept off them: merging
    /// histograms takes a while.
    pub async fn stats(&self, cpus: &[usize], histograms: bool) -> Stats {
        let (mut report, mut cores, mut uptime) = (Report::default(), Vec::new(), Duration::ZERO);
        let luns = self.0.catalog.lock().luns.clone();
        let numbers = luns.values().flat_map(|served| served.unit.lun().numbers());
        let numbers = Arc::new(numbers.collect::<std::collections::BTreeSet<u32>>());
        // A LUN that is newer than this list must not be forgotten as deleted.
        let newest = numbers.last().copied();
        for (core, &cpu) in self.0.cores.iter().zip(cpus) {
            let numbers = numbers.clone();
            let exists = move |lun| Some(lun) > newest || numbers.contains(&lun);
            let (own, load) =
                core.call(|| async { (timers::report(exists), poller::load()) }).await;
            report.merge(&own);
            cores.push(CoreStats { cpu, busy_ns: load.busy.as_nanos() as u64 });
            uptime = uptime.max(load.elapsed);
        }
        let luns = luns.into_iter().map(|(name, served)| {
            let lun = served.unit.lun();
            let [read, write, unmap] = [Kind::Read, Kind::Write, Kind::Unmap].map(|kind| {
                let numbers = lun.numbers().into_iter();
                traffic(numbers.filter_map(|number| report.luns.get(&(number, kind))), histograms)
            });
            LunStats { name, uuid: lun.info().uuid, read, write, unmap }
        });
        let (pools, drives) = self.pool_stats().await;
        let cache = self.0.engine.cache_status();
        let by_outcome = |outcome| report.reads.iter().map(|path| path[outcome as usize]).sum();
        Stats {
            read_path: self.0.engine.read_path(),
            uptime_ns: uptime.as_nanos() as u64,
            reads: Path::ALL.map(|path| (path, report.reads[path as usize].iter().sum())).into(),
            read_outcomes: Outcome::ALL.map(|outcome| (outcome, by_outcome(outcome))).into(),
            fall_throughs: Reason::ALL.into_iter().zip(report.fall_throughs).collect(),
            read_latency: breakdown(&report, Kind::Read),
            write_latency: breakdown(&report, Kind::Write),
            luns: luns.collect(),
            cores,
            drives,
            pools,
            cache: CacheStats { size_bytes: cache.size_bytes, used_bytes: cache.used_bytes },
        }
    }

    async fn pool_stats(&self) -> (Vec<PoolStats>, Vec<DriveStats>) {
        let (mut pools, mut drives) = (Vec::new(), Vec::new());
        for pool in self.open_pools() {
            let status = pool.status().await;
            pools.push(PoolStats {
                name: pool.name().into(),
                cps: status.consistency_points,
                last_cp_ns: status.last_cp_micros.saturating_mul(1000),
                dirty_bytes: status.dirty_bytes,
                cp_write_bytes: status.written_bytes,
                cleaner_bytes: status.moved_bytes,
            });
            drives.extend(pool.array().status().drives.into_iter().map(|drive| DriveStats {
                pool: pool.name().into(),
                path: drive.path,
                reads: drive.reads,
                read_bytes: drive.read_bytes,
                writes: drive.writes,
                write_bytes: drive.written_bytes,
            }));
        }
        (pools, drives)
    }
}

/// A LUN in a group has a series on each member.
fn traffic<'a>(all: impl Iterator<Item = &'a timers::Series>, with_histogram: bool) -> Traffic {
    let mut sum = timers::Series::default();
    for series in all {
        sum.requests += series.requests;
        sum.bytes += series.bytes;
        sum.latency.add(&series.latency).expect("the histogram grows as needed");
    }
    let buckets = sum.latency.iter_recorded();
    let buckets = buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()));
    Traffic {
        requests: sum.requests,
        bytes: sum.bytes,
        latency: Latency::of(&sum.latency),
        histogram: with_histogram.then(|| buckets.collect()),
    }
}

fn breakdown(report: &Report, kind: Kind) -> Breakdown {
    let (timed, sums) = (report.timed[kind as usize], &report.stage_nanos[kind as usize]);
    let timer = |sum_ns: u64, histogram: &Histogram| Timer {
        sum_ns,
        latency: Latency { mean_ns: sum_ns / timed.max(1), ..Latency::of(histogram) },
    };
    let mut total = timers::Series::default().latency;
    for (_, series) in report.luns.iter().filter(|((_, of), _)| *of == kind) {
        total.add(&series.latency).expect("the histogram grows as needed");
    }
    let stage =
        |stage: Stage| timer(sums[stage as usize], &report.stages[kind as usize][stage as usize]);
    Breakdown {
        timed,
        total: timer(sums.iter().fold(0, |total, sum| total.wrapping_add(*sum)), &total),
        stages: Stage::ALL.map(|each| (each, stage(each))).into(),
    }
}
