//! Pools and LUNs as the management API shows them. All of this works on any executor.

use block::Lun as _;

use super::export::{ISCSI_LUN, NSID};
use super::{Served, Service};
use crate::api::{self, DriveState, Error, IscsiExport, LunName, NvmeExport, PoolState, Protocol};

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

    pub(super) fn open_pools(&self) -> Vec<wafl::Pool> {
        self.0.catalog.lock().pools.values().cloned().collect()
    }

    fn describe_lun(&self, name: LunName, Served { unit, export }: Served) -> api::Lun {
        let address = |protocol| self.0.catalog.lock().addresses.get(&protocol).copied();
        let info = unit.lun().info();
        api::Lun {
            name,
            uuid: info.uuid,
            size_bytes: info.size,
            used_bytes: unit.lun().used_bytes(),
            block_size: info.block_size,
            nvme: export.nvme.map(|nvme| NvmeExport {
                nqn: nvme.name,
                nsid: NSID,
                nvme_address: address(Protocol::Nvme),
                nvme_hosts: nvme.access.hosts,
            }),
            iscsi: export.iscsi.map(|iscsi| IscsiExport {
                iqn: iscsi.name,
                lun: ISCSI_LUN,
                iscsi_address: address(Protocol::Iscsi),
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
    let drive = |drive: raid::DriveStatus| api::Drive {
        path: drive.path,
        state: match drive.state {
            raid::DriveState::Online => DriveState::Online,
            raid::DriveState::Rebuilding => DriveState::Rebuilding,
            raid::DriveState::Missing => DriveState::Missing,
            raid::DriveState::Failed => DriveState::Failed,
        },
        group: drive.group,
        read_errors: drive.read_errors,
        write_errors: drive.write_errors,
        checksum_errors: drive.checksum_errors,
    };
    api::Pool {
        name: pool.name().into(),
        uuid: pool.uuid(),
        state,
        fault: array.fault.or(space.fault),
        size_bytes: space.size_bytes,
        used_bytes: space.used_bytes,
        drives: array.drives.into_iter().map(drive).collect(),
    }
}
