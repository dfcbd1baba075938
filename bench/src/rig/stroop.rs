//! A scratch Stroop server with a 4+2 pool, and what it says about a stretch of load.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use poller::timers::{Outcome, Path, Reason, Stage};
use serde::Serialize;
use target::api::{
    Access, Client, Hosts, IscsiAccess, NewLun, NewPool, NvmeAccess, PoolState, Stats,
};

use super::{Folder, Process, Site, Target};
use crate::initiator::{Address, Protocol};

const POOL: &str = "bench";
const DRIVES: usize = 6;
const MIB: u64 = 1 << 20;

pub struct Stroop {
    process: Process,
    pub api: Client,
    address: Address,
    pub pool_bytes: u64,
    pub lun_bytes: u64,
    _folder: Folder,
}

impl Stroop {
    /// Starts a server whose pool the LUN fills to well under half.
    pub fn roomy(site: &Site, cache: u64, lun_bytes: u64, protocol: Protocol) -> Result<Stroop> {
        Stroop::start(site, cache, lun_bytes * 2 / 3 + 256 * MIB, |_| lun_bytes, protocol)
    }

    /// `lun_bytes` is given the size of the pool.
    pub fn start(
        site: &Site,
        cache: u64,
        drive_bytes: u64,
        lun_bytes: impl FnOnce(u64) -> u64,
        protocol: Protocol,
    ) -> Result<Stroop> {
        let folder = site.folder()?;
        let drives = folder.drives(DRIVES, drive_bytes.next_multiple_of(MIB))?;
        let (dir, cpu) = (folder.join("server"), site.server_cpu);
        let program = std::env::current_exe()?;
        let mut process = Process::spawn(&program, cpu, folder.join("log"), |command| {
            command
                .args(["serve", "--nvme-port", "0", "--iscsi-port", "0"])
                .args(["--cores", &cpu.to_string(), "--cache", &cache.to_string(), "--dir"])
                .arg(&dir)
        })?;
        let api = Client::new(dir);
        process.await_start(|| Ok(api.pools()?))?;
        let pool =
            api.create_pool(&NewPool { name: POOL.to_owned(), drives, ..NewPool::default() })?;
        let lun_bytes = lun_bytes(pool.size_bytes).next_multiple_of(MIB);
        let address = export(&api, &format!("{POOL}/scratch/lun"), lun_bytes, protocol)?;
        Ok(Stroop {
            process,
            api,
            address,
            pool_bytes: pool.size_bytes,
            lun_bytes,
            _folder: folder,
        })
    }

    pub fn add_lun(&self, name: &str, bytes: u64) -> Result<Address> {
        export(&self.api, &format!("{POOL}/scratch/{name}"), bytes, self.address.protocol)
    }

    pub fn set_read_path(&self, path: Path) -> Result<()> {
        Ok(self.api.set_read_path(path).map(drop)?)
    }

    /// Returns once what has been written is in a consistency point, so that reads find it clean.
    pub fn settle(&self) -> Result<()> {
        // A change is durable when it returns, and it is a CP that makes it so.
        let name = format!("{POOL}/scratch/settle").parse()?;
        let lun = self.api.create_lun(&NewLun {
            name,
            size_bytes: MIB,
            block_size: 4096,
            reserved: false,
        })?;
        Ok(self.api.delete_lun(&lun.name).map(drop)?)
    }

    /// Runs `load`, and gives its result with what the server counted meanwhile.
    pub async fn observe<T>(&self, load: impl Future<Output = Result<T>>) -> Result<(T, Interval)> {
        let (before, cpu) = (self.api.stats()?, self.process.cpu_time()?);
        let outcome = load.await?;
        let cpu = self.process.cpu_time()? - cpu;
        let interval = Interval::between(&before, &self.api.stats()?, cpu);
        let state = self.api.pool(POOL)?.state;
        ensure!(state == PoolState::Online, "the scratch pool has become {state:?}");
        Ok((outcome, interval))
    }
}

/// Makes a LUN that is open to any host.
pub fn export(api: &Client, name: &str, size_bytes: u64, protocol: Protocol) -> Result<Address> {
    let name = name.parse()?;
    let name =
        api.create_lun(&NewLun { name, size_bytes, block_size: 4096, reserved: false })?.name;
    let access = Access {
        nvme: Some(NvmeAccess { hosts: Hosts::Any }),
        iscsi: Some(IscsiAccess { hosts: Hosts::Any, chap: None, mutual_chap: None }),
    };
    let lun = api.export(&name, &access)?;
    let found = match protocol {
        Protocol::Nvme => lun.nvme.and_then(|it| Some((it.nvme_address?, it.nqn, it.nsid))),
        Protocol::Iscsi => {
            lun.iscsi.and_then(|it| Some((it.iscsi_address?, it.iqn, it.lun.into())))
        }
    };
    let (portal, name, unit) = found.context("the server does not say where it listens")?;
    Ok(Address { protocol, portal, name, unit })
}

impl Target for Stroop {
    fn address(&self) -> &Address {
        &self.address
    }

    fn process(&self) -> &Process {
        &self.process
    }

    fn busy(&self) -> Result<Option<Duration>> {
        Ok(Some(busy(&self.api.stats()?)))
    }

    fn as_stroop(&self) -> Option<&Stroop> {
        Some(self)
    }
}

fn busy(stats: &Stats) -> Duration {
    Duration::from_nanos(stats.cores.iter().map(|core| core.busy_ns).sum())
}

/// What the server counted between two moments.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Interval {
    pub reads: BTreeMap<Path, u64>,
    pub outcomes: BTreeMap<Outcome, u64>,
    pub fall_throughs: BTreeMap<Reason, u64>,
    /// The mean time of a read in each stage.
    pub read_stages_us: BTreeMap<Stage, f64>,

    pub cps: u64,
    pub core_busy_us: f64,
    pub process_cpu_us: f64,
}

fn growth<K: Copy + Ord>(before: &BTreeMap<K, u64>, after: &BTreeMap<K, u64>) -> BTreeMap<K, u64> {
    after.iter().map(|(key, count)| (*key, count - before.get(key).unwrap_or(&0))).collect()
}

impl Interval {
    fn between(before: &Stats, after: &Stats, cpu: Duration) -> Interval {
        let stages = after.read_latency.means_since(&before.read_latency);

        let cps = |stats: &Stats| stats.pools.iter().map(|pool| pool.cps).sum::<u64>();
        Interval {
            reads: growth(&before.reads, &after.reads),
            outcomes: growth(&before.read_outcomes, &after.read_outcomes),
            fall_throughs: growth(&before.fall_throughs, &after.fall_throughs),
            read_stages_us: stages.into_iter().map(|(stage, nanos)| (stage, nanos / 1e3)).collect(),

            cps: cps(after) - cps(before),
            core_busy_us: (busy(after) - busy(before)).as_secs_f64() * 1e6,
            process_cpu_us: cpu.as_secs_f64() * 1e6,
        }
    }

    /// Adds another interval.
    pub fn merge(&mut self, other: &Interval) {
        fn add<K: Copy + Ord>(sums: &mut BTreeMap<K, u64>, more: &BTreeMap<K, u64>) {
            more.iter().for_each(|(key, count)| *sums.entry(*key).or_default() += count);
        }
        add(&mut self.reads, &other.reads);
        add(&mut self.outcomes, &other.outcomes);
        add(&mut self.fall_throughs, &other.fall_throughs);
        let share = other.read_count() as f64 / self.read_count().max(1) as f64;
        for (stage, theirs) in &other.read_stages_us {
            let mean = self.read_stages_us.entry(*stage).or_default();
            *mean += (theirs - *mean) * share;
        }
        self.cps += other.cps;
        self.core_busy_us += other.core_busy_us;
        self.process_cpu_us += other.process_cpu_us;
    }

    fn read_count(&self) -> u64 {
        self.reads.values().sum()
    }

    /// The mean time that a read spent in the server.
    pub fn read_us(&self) -> f64 {
        self.read_stages_us.values().sum()
    }

    /// `count` as a percentage of the reads.
    pub fn percent(&self, count: Option<&u64>) -> f64 {
        100.0 * count.copied().unwrap_or(0) as f64 / self.read_count() as f64
    }

    /// The percentage of reads that waited for no drive of their own.
    pub fn hit_percent(&self) -> f64 {
        100.0 - self.percent(self.outcomes.get(&Outcome::Drive))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_means_are_weighted_by_their_reads() {
        let mut sum = Interval::default();
        for (reads, mean) in [(100, 10.0), (300, 50.0), (0, 0.0)] {
            let (reads, read_stages_us) =
                ([(Path::Legacy, reads)].into(), [(Stage::Wafl, mean)].into());
            sum.merge(&Interval { reads, read_stages_us, ..Interval::default() });
        }
        assert_eq!((sum.read_count(), sum.read_us()), (400, 40.0));
    }
}
