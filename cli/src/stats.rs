//! `stroop stats`, as tables.

use target::api::{Breakdown, Latency, Stats, show_size};

use crate::output::{duration, percent, table};

pub fn tables(stats: &Stats) -> String {
    let summary = format!(
        "Read path: {}. Up for {} s. The cache holds {} of {}.\n",
        stats.read_path.name(),
        stats.uptime_ns / 1_000_000_000,
        show_size(stats.cache.used_bytes),
        show_size(stats.cache.size_bytes)
    );
    let cores = stats.cores.iter().map(|core| {
        [core.cpu.to_string(), duration(core.busy_ns), percent(core.busy_ns, stats.uptime_ns)]
    });
    let drives = stats.drives.iter().map(|drive| {
        let [reads, writes] = [drive.reads, drive.writes].map(|count| count.to_string());
        let [read, written] = [drive.read_bytes, drive.write_bytes].map(show_size);
        [drive.pool.clone(), drive.path.clone(), reads, read, writes, written]
    });
    let pools = stats.pools.iter().map(|pool| {
        let [dirty, written, moved] =
            [pool.dirty_bytes, pool.cp_write_bytes, pool.cleaner_bytes].map(show_size);
        [pool.name.clone(), pool.cps.to_string(), duration(pool.last_cp_ns), dirty, written, moved]
    });
    let sections = [
        summary,
        reads(stats),
        stages("READ STAGE", &stats.read_latency),
        stages("WRITE STAGE", &stats.write_latency),
        luns(stats),
        table(["CPU", ">BUSY", ">SHARE"], cores),
        table(["POOL", "DRIVE", ">READS", ">READ", ">WRITES", ">WRITTEN"], drives),
        table(["POOL", ">CPS", ">LAST CP", ">DIRTY", ">WRITTEN", ">MOVED BY CLEANER"], pools),
    ];
    sections.join("\n")
}

fn reads(stats: &Stats) -> String {
    let total = stats.reads.values().sum();
    let row = |what: String, count: &u64| [what, count.to_string(), percent(*count, total)];
    let paths = stats.reads.iter().map(|(path, n)| row(format!("finished on {}", path.name()), n));
    let outcomes =
        stats.read_outcomes.iter().map(|(from, n)| row(format!("from {}", from.name()), n));
    let reasons =
        stats.fall_throughs.iter().map(|(why, n)| row(format!("fell through: {}", why.name()), n));
    table(["READS", ">COUNT", ">SHARE"], paths.chain(outcomes).chain(reasons))
}

fn figures(latency: Latency) -> [String; 4] {
    [latency.mean_ns, latency.p50_ns, latency.p99_ns, latency.p999_ns].map(duration)
}

fn stages(heading: &str, breakdown: &Breakdown) -> String {
    let used = breakdown.stages.iter().filter(|(_, timer)| timer.sum_ns > 0);
    let timers =
        used.map(|(stage, timer)| (stage.name(), timer)).chain([("total", &breakdown.total)]);
    let rows = timers.map(|(name, timer)| {
        let [mean, p50, p99, p999] = figures(timer.latency);
        [name.into(), percent(timer.sum_ns, breakdown.total.sum_ns), mean, p50, p99, p999]
    });
    table([heading, ">SHARE", ">MEAN", ">P50", ">P99", ">P99.9"], rows)
}

fn luns(stats: &Stats) -> String {
    let rows = stats.luns.iter().flat_map(|lun| {
        let kinds = [("read", &lun.read), ("write", &lun.write), ("unmap", &lun.unmap)];
        kinds.map(|(kind, traffic)| {
            let [mean, p50, p99, p999] = figures(traffic.latency);
            let (requests, bytes) = (traffic.requests.to_string(), show_size(traffic.bytes));
            [lun.name.to_string(), kind.into(), requests, bytes, mean, p50, p99, p999]
        })
    });
    table(["LUN", "KIND", ">REQUESTS", ">BYTES", ">MEAN", ">P50", ">P99", ">P99.9"], rows)
}
