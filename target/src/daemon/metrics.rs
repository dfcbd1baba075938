//! The server's figures in Prometheus's text format.
//!
//! These names are a promise to users, as those of the API are.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::control::Control;
use crate::api::{DriveState, Lun, Pool, PoolState, Progress, Session, Stats, Traffic, Volume};

/// The upper bounds of the latency histograms' buckets, in microseconds.
const BUCKETS: [u64; 12] =
    [25, 50, 100, 250, 500, 1_000, 2_500, 10_000, 50_000, 250_000, 1_000_000, 10_000_000];

pub struct Sample {
    stats: Stats,
    pools: Vec<Pool>,
    volumes: Vec<Volume>,
    luns: Vec<Lun>,
    sessions: Vec<Session>,
}

type Labels<'a> = [(&'a str, &'a str)];

/// Each metric's lines, which must stand together.
#[derive(Default)]
struct Page(BTreeMap<&'static str, String>);

impl Page {
    /// `about` is a metric's name and then its help. A name that ends in `_total` is a counter's.
    fn add(&mut self, about: &'static str, labels: &Labels, value: impl Display) {
        let counts = about.split(' ').next().is_some_and(|name| name.ends_with("_total"));
        self.line(about, (if counts { "counter" } else { "gauge" }, ""), labels, &value);
    }

    fn line(
        &mut self,
        about: &'static str,
        (kind, suffix): (&str, &str),
        labels: &Labels,
        value: &dyn Display,
    ) {
        let (name, help) = about.split_once(' ').expect("a metric has its help");
        let head = || format!("# HELP stroop_{name} {help}\n# TYPE stroop_{name} {kind}\n");
        let label = |(key, value): &(&str, &str)| {
            let value = value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            format!("{key}=\"{value}\"")
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        let lines = self.0.entry(name).or_insert_with(head);
        writeln!(lines, "stroop_{name}{suffix}{labels} {value}").expect("a string takes anything");
    }

    fn histogram(&mut self, about: &'static str, labels: &Labels, traffic: &Traffic) {
        let pairs = || traffic.histogram.iter().flatten();
        let count = |most: u64| -> u64 { pairs().filter(|it| it.0 <= most).map(|it| it.1).sum() };
        let bounds = BUCKETS.map(|micros| (seconds(micros * 1000).to_string(), micros * 1000));
        for (bound, nanos) in bounds.into_iter().chain([("+Inf".into(), u64::MAX)]) {
            let labels = [labels, &[("le", &bound)]].concat();
            self.line(about, ("histogram", "_bucket"), &labels, &count(nanos));
        }
        let sum = pairs().fold(0.0, |sum, (nanos, count)| sum + seconds(*nanos) * *count as f64);
        self.line(about, ("histogram", "_sum"), labels, &sum);
        self.line(about, ("histogram", "_count"), labels, &count(u64::MAX));
    }
}

fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

impl Sample {
    pub async fn take(control: &Control) -> Sample {
        let service = &control.service;
        Sample {
            stats: service.stats(&control.cpus, true).await,
            pools: control.pools().await,
            volumes: service.volumes().await,
            luns: service.luns(),
            sessions: service.hosts(),
        }
    }

    pub fn to_text(&self) -> String {
        let mut page = Page::default();
        self.server(&mut page);
        for pool in &self.pools {
            self.pool(&mut page, pool);
            self.drives(&mut page, pool);
        }
        self.luns(&mut page);
        page.0.into_values().collect()
    }

    fn server(&self, page: &mut Page) {
        let stats = &self.stats;
        let version = [("version", env!("CARGO_PKG_VERSION"))];
        page.add("build_info The server's version.", &version, 1);
        page.add("uptime_seconds Time since the server started.", &[], seconds(stats.uptime_ns));
        page.add("cache_size_bytes The block cache's budget.", &[], stats.cache.size_bytes);
        page.add("cache_used_bytes What the block cache holds.", &[], stats.cache.used_bytes);
        for core in &stats.cores {
            let about = "core_busy_seconds_total Work, without sleep and polling in vain.";
            page.add(about, &[("cpu", &core.cpu.to_string())], seconds(core.busy_ns));
        }
        for (path, count) in &stats.reads {
            let labels = [("path", path.name())];
            page.add("reads_total Host reads, by the path that finished them.", &labels, count);
        }
        for (source, count) in &stats.read_outcomes {
            let about = "read_outcomes_total Host reads, by where their data was.";
            page.add(about, &[("source", source.name())], count);
        }
        for (reason, count) in &stats.fall_throughs {
            let about = "fall_throughs_total Reads that were passed to the legacy path.";
            page.add(about, &[("reason", reason.name())], count);
        }
        for (op, breakdown) in [("read", &stats.read_latency), ("write", &stats.write_latency)] {
            let about = "timed_requests_total The requests that the stages' times stand for.";
            page.add(about, &[("op", op)], breakdown.timed);
            for (stage, timer) in &breakdown.stages {
                let about = "stage_seconds_total Requests' time in each component, or its queue.";
                page.add(about, &[("op", op), ("stage", stage.name())], seconds(timer.sum_ns));
            }
        }
    }

    fn pool(&self, page: &mut Page, pool: &Pool) {
        use PoolState::{Degraded, Faulted, Online};
        let of = &[("pool", pool.name.as_str())];
        for (state, name) in [(Online, "online"), (Degraded, "degraded"), (Faulted, "faulted")] {
            let about = "pool_state 1 for the state that the pool is in.";
            page.add(about, &[of[0], ("state", name)], u8::from(pool.state == state));
        }
        page.add("pool_size_bytes Room for data, without parity.", of, pool.size_bytes);
        page.add("pool_used_bytes Data and metadata, without parity.", of, pool.used_bytes);
        let about = "pool_reserved_bytes Set aside for reserved LUNs, beyond what they hold.";
        page.add(about, of, pool.reserved_bytes);
        page.add("pool_lost_blocks Blocks that are beyond repair.", of, pool.lost_blocks);
        let ready = pool.spares.iter().filter(|spare| spare.present).count();
        page.add("pool_spares Hot spares that are ready.", of, ready);
        for (work, progress) in [("rebuild", pool.rebuild), ("scrub", pool.scrub)] {
            if let Some(Progress { done, total }) = progress {
                let about = "pool_progress_ratio How far a running rebuild or scrub has come.";
                page.add(
                    about,
                    &[of[0], ("work", work)],
                    f64::from(done) / f64::from(total.max(1)),
                );
            }
        }
        if let Some(scrub) = &pool.last_scrub {
            let about = "pool_last_scrub_timestamp_seconds When the last scrub ended.";
            page.add(about, of, scrub.finished);
        }
        if let Some(allocation) = &pool.allocation {
            let about = "pool_fragmentation_ratio The share of free space in partly used areas.";
            page.add(about, of, allocation.fragmentation);
            let about = "pool_host_written_bytes_total Written by hosts, in whole blocks.";
            page.add(about, of, allocation.host_bytes);
            for (kind, bytes) in allocation.written_bytes.named() {
                let about = "pool_written_bytes_total Written to the drives, by the reason.";
                page.add(about, &[of[0], ("kind", kind)], bytes);
            }
        }
        for stats in self.stats.pools.iter().filter(|stats| stats.name == pool.name) {
            page.add("pool_cps_total Consistency points.", of, stats.cps);
            let about = "pool_last_cp_seconds How long the last consistency point took.";
            page.add(about, of, seconds(stats.last_cp_ns));
            page.add("pool_dirty_bytes What waits for a consistency point.", of, stats.dirty_bytes);
            let about =
                "pool_cp_written_bytes_total Written by consistency points, without parity.";
            page.add(about, of, stats.cp_write_bytes);
            page.add("pool_cleaned_bytes_total Moved by the cleaner.", of, stats.cleaner_bytes);
        }
    }

    fn drives(&self, page: &mut Page, pool: &Pool) {
        let mut traffic = self.stats.drives.iter().filter(|drive| drive.pool == pool.name);
        for (slot, drive) in pool.drives.iter().enumerate() {
            // A missing drive's last path may be another's now, so the path alone would not do.
            let slot = slot.to_string();
            let of = [("pool", pool.name.as_str()), ("slot", &slot), ("drive", &drive.path)];
            let with = |key, value| [of[0], of[1], of[2], (key, value)];
            let about = "drive_online 0 for a drive that is missing, failed or being rebuilt.";
            page.add(about, &of, u8::from(drive.state == DriveState::Online));
            let errors = [drive.read_errors, drive.write_errors, drive.checksum_errors];
            for (kind, count) in ["read", "write", "checksum"].into_iter().zip(errors) {
                let about = "drive_errors_total Failed transfers, and wrong checksums.";
                page.add(about, &with("kind", kind), count);
            }
            page.add("drive_repairs_total Blocks rewritten from parity.", &of, drive.repairs);
            let Some(it) = traffic.next() else { continue };
            for (op, count, bytes) in
                [("read", it.reads, it.read_bytes), ("write", it.writes, it.write_bytes)]
            {
                page.add("drive_requests_total Transfers.", &with("op", op), count);
                page.add("drive_bytes_total Bytes transferred.", &with("op", op), bytes);
            }
        }
    }

    fn luns(&self, page: &mut Page) {
        for volume in &self.volumes {
            let name = volume.name.to_string();
            let of =
                &[("pool", volume.name.pool.as_deref().unwrap_or_default()), ("volume", &name)];
            page.add("volume_used_bytes What its LUNs and snapshots hold.", of, volume.used_bytes);
            page.add("volume_snapshots Its snapshots.", of, volume.snapshots);
            if let Some(quota) = volume.quota_bytes {
                page.add("volume_quota_bytes Its quota, if it has one.", of, quota);
            }
        }
        for lun in &self.luns {
            let name = lun.name.to_string();
            let of = &[("pool", lun.name.pool.as_deref().unwrap_or_default()), ("lun", &name)];
            page.add("lun_size_bytes The size that hosts see.", of, lun.size_bytes);
            page.add("lun_used_bytes Its data, shared or not.", of, lun.used_bytes);
            let sessions = self.sessions.iter().filter(|session| session.lun == lun.name).count();
            page.add("lun_sessions Its NVMe controllers and iSCSI sessions.", of, sessions);
        }
        for lun in &self.stats.luns {
            let name = lun.name.to_string();
            for (op, traffic) in [("read", &lun.read), ("write", &lun.write), ("unmap", &lun.unmap)]
            {
                let of = &[
                    ("pool", lun.name.pool.as_deref().unwrap_or_default()),
                    ("lun", &name),
                    ("op", op),
                ];
                page.add("lun_requests_total Hosts' requests.", of, traffic.requests);
                page.add("lun_bytes_total The bytes of hosts' requests.", of, traffic.bytes);
                let about = "lun_latency_seconds Requests' time in the server, from a sample.";
                page.histogram(about, of, traffic);
            }
        }
    }
}
