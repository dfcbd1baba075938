//! What happened between two samples of the server's figures.

use std::collections::BTreeMap;

use poller::timers::{Path, Stage};
use serde::Serialize;
use target::api::{CacheStats, CoreStats, DriveStats, LunStats, Stats};

#[derive(Serialize)]
pub struct Interval {
    pub read_path: Path,
    pub interval_ns: u64,
    pub reads: BTreeMap<Path, u64>,
    /// The mean nanoseconds of a request in each stage.
    pub read_stages: BTreeMap<Stage, f64>,
    pub write_stages: BTreeMap<Stage, f64>,
    pub luns: Vec<LunStats>,
    pub cores: Vec<CoreStats>,
    pub drives: Vec<DriveStats>,
    pub cache: CacheStats,
}

impl Interval {
    /// It is empty if the server restarted in between.
    pub fn between(earlier: &Stats, now: &Stats) -> Interval {
        let timed = |stats: &Stats| [stats.read_latency.timed, stats.write_latency.timed];
        let went_back = timed(now).iter().zip(timed(earlier)).any(|(now, earlier)| *now < earlier);
        let earlier = if went_back || now.uptime_ns < earlier.uptime_ns { now } else { earlier };
        let reads = now.reads.iter().map(|(path, count)| {
            (*path, count.saturating_sub(earlier.reads.get(path).copied().unwrap_or(0)))
        });
        let luns = now.luns.iter().map(|lun| {
            let before = earlier.luns.iter().find(|old| old.uuid == lun.uuid).unwrap_or(lun);
            LunStats {
                name: lun.name.clone(),
                uuid: lun.uuid,
                read: lun.read.since(&before.read),
                write: lun.write.since(&before.write),
                unmap: lun.unmap.since(&before.unmap),
            }
        });
        let cores = now.cores.iter().zip(&earlier.cores).map(|(core, before)| CoreStats {
            busy_ns: core.busy_ns.saturating_sub(before.busy_ns),
            ..*core
        });
        let drives = now.drives.iter().map(|drive| {
            let same = |old: &&DriveStats| old.pool == drive.pool && old.path == drive.path;
            let before = earlier.drives.iter().find(same).unwrap_or(drive);
            DriveStats {
                reads: drive.reads.saturating_sub(before.reads),
                read_bytes: drive.read_bytes.saturating_sub(before.read_bytes),
                writes: drive.writes.saturating_sub(before.writes),
                write_bytes: drive.write_bytes.saturating_sub(before.write_bytes),
                ..drive.clone()
            }
        });
        Interval {
            read_path: now.read_path,
            interval_ns: now.uptime_ns - earlier.uptime_ns,
            reads: reads.collect(),
            read_stages: now.read_latency.means_since(&earlier.read_latency),
            write_stages: now.write_latency.means_since(&earlier.write_latency),
            luns: luns.collect(),
            cores: cores.collect(),
            drives: drives.collect(),
            cache: now.cache,
        }
    }

    pub fn per_second(&self, count: u64) -> u64 {
        (count as f64 * 1e9 / self.interval_ns.max(1) as f64).round() as u64
    }
}
