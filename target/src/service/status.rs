//! Pools and LUNs as the management API shows them. All of this works on any executor.

use block::Lun as _;

use super::export::{ISCSI_LUN, NSID};
use super::{Served, Service};
use crate::api::{self, DriveState, Error, IscsiExport, LunName, NvmeExport};
use crate::api::{Medium, PoolState, Protocol, Role, Writes};

/// The share of a pool, in percent, at which to warn that it is filling up.
const NEARLY_FULL: u64 = 90;

impl Service {
    pub async fn pools(&self) -> Vec<api::Pool> {
        futures_util::future::join_all(self.open_pools().iter().map(describe_pool)).await
    }

    pub async fn pool(&self, name: &str) -> Result<api::Pool, Error> {
        Ok(describe_pool(&self.open_pool(name)?).await)
    }

    pub fn luns(&self) -> Vec<api::Lun> {
        let luns = self.0.catalog.lock().luns.clone();
        luns.into_iter().map(|(name, served)| self.describe_lun(name, served)).collect()
    }

    pub fn lun(&self, name: &LunName) -> Result<api::Lun, Error> {
        Ok(self.describe_lun(name.clone(), self.served(name)?))
    }

    pub(crate) fn open_pools(&self) -> Vec<wafl::Pool> {
        self.0.catalog.lock().pools.values().cloned().collect()
    }

    fn describe_lun(&self, name: LunName, Served { unit, export }: Served) -> api::Lun {
        let addresses =
            |protocol| self.0.catalog.lock().addresses.get(&protocol).cloned().unwrap_or_default();
        let block::Limits { iops, bytes_per_second } = unit.limits();
        let info = unit.lun().info();
        api::Lun {
            name,
            uuid: info.uuid,
            size_bytes: info.size,
            used_bytes: unit.lun().used_bytes(),
            block_size: info.block_size,
            reserved: unit.lun().is_reserved(),
            limits: api::Limits { iops, bytes_per_second },
            nvme: export.nvme.map(|nvme| NvmeExport {
                nqn: nvme.name,
                nsid: NSID,
                nvme_address: addresses(Protocol::Nvme).first().copied(),
                nvme_addresses: addresses(Protocol::Nvme),
                nvme_hosts: nvme.access.hosts,
            }),
            iscsi: export.iscsi.map(|iscsi| IscsiExport {
                iqn: iscsi.name,
                lun: ISCSI_LUN,
                iscsi_address: addresses(Protocol::Iscsi).first().copied(),
                iscsi_addresses: addresses(Protocol::Iscsi),
                iscsi_hosts: iscsi.access.hosts,
                chap_user: iscsi.access.chap.map(|chap| chap.user),
                mutual_chap_user: iscsi.access.mutual_chap.map(|chap| chap.user),
            }),
        }
    }
}

async fn describe_pool(pool: &wafl::Pool) -> api::Pool {
    let (space, array) = (pool.status().await, pool.array().status());
    let state = match array.state {
        _ if space.fault.is_some() => PoolState::Faulted,
        raid::State::Faulted => PoolState::Faulted,
        raid::State::Degraded => PoolState::Degraded,
        raid::State::Online => PoolState::Online,
    };
    // A group that is being added has its drives a moment before its geometry.
    let geometry = pool.array().geometry();
    let medium = |group: usize| {
        let medium = (group < geometry.groups()).then(|| geometry.medium(group))?;
        Medium::ALL.into_iter().find(|it| it.for_raid() == medium)
    };
    let drive = |drive: raid::DriveStatus| api::Drive {
        path: drive.path,
        state: match drive.state {
            raid::DriveState::Online => DriveState::Online,
            raid::DriveState::Rebuilding => DriveState::Rebuilding,
            raid::DriveState::Missing => DriveState::Missing,
            raid::DriveState::Failed => DriveState::Failed,
        },
        cause: drive.cause,
        role: Some(if drive.group.is_some() { Role::Data } else { Role::Log }),
        group: drive.group,
        medium: drive.group.and_then(medium),
        read_errors: drive.read_errors,
        write_errors: drive.write_errors,
        checksum_errors: drive.checksum_errors,
        repairs: drive.repairs,
    };
    let spare = |spare: raid::SpareStatus| api::Spare { path: spare.path, present: spare.present };
    let progress = |wafl::Advance { done, total }| api::Progress { done, total };
    let damage = |wafl::Damage { lun, offset, bytes }| api::Damage {
        lun: format!("{}/{lun}", pool.name()),
        offset,
        bytes,
    };
    let report = |report: wafl::ScrubReport| api::Scrub {
        finished: report.finished,
        repaired_blocks: report.repaired,
        lost_blocks: report.lost,
        damage: report.damage.into_iter().map(damage).collect(),
    };
    let taken = space.used_bytes + space.reserved_bytes;
    let is_running = |_: &wafl::Advance| state != PoolState::Faulted;
    api::Pool {
        name: pool.name().into(),
        uuid: pool.uuid(),
        state,
        fault: array.fault.or(space.fault),
        size_bytes: space.size_bytes,
        used_bytes: space.used_bytes,
        reserved_bytes: space.reserved_bytes,
        nearly_full: taken > space.size_bytes / 100 * NEARLY_FULL,
        drives: array.drives.into_iter().map(drive).collect(),
        spares: array.spares.into_iter().map(spare).collect(),
        rebuild: space.rebuild.filter(is_running).map(progress),
        scrub: space.scrub.filter(is_running).map(progress),
        next_scrub: Some(space.scrub_due),
        last_scrub: space.last_scrub.map(report),
        lost_blocks: space.lost_blocks,
        allocation: Some(describe_allocation(&space.allocation)),
    }
}

fn describe_allocation(it: &wafl::Allocation) -> api::Allocation {
    fn writes<T>(it: &wafl::Allocation, figure: impl Fn(u64) -> T) -> Writes<T> {
        Writes {
            data: figure(it.data_bytes),
            log: figure(it.log_bytes),
            parity: figure(it.parity_bytes),
            metadata: figure(it.metadata_bytes),
            cleaning: figure(it.cleaning_bytes),
        }
    }
    api::Allocation {
        free_histogram: it.histogram.into(),
        fragmentation: it.fragmentation,
        host_bytes: it.host_bytes,
        written_bytes: writes(it, |bytes| bytes),
        write_amplification: (it.host_bytes > 0)
            .then(|| writes(it, |bytes| bytes as f64 / it.host_bytes as f64)),
    }
}
