//! Volumes, their quotas and their schedules of snapshots.

use wafl::Change;

use super::Service;
use crate::api::{Code, Error, NewVolume, Schedule, Volume, VolumeName, exact_size};

const LEAST_QUOTA: u64 = 1 << 20;

async fn volumes_of(pool: &wafl::Pool) -> Vec<Volume> {
    let (luns, snapshots) = (pool.luns(), pool.snapshots());
    let describe = |volume: wafl::VolumeInfo| {
        let wafl::SnapshotSchedule { hourly, daily, weekly } = volume.schedule;
        Volume {
            used_bytes: volume.used_bytes,
            quota_bytes: volume.quota,
            luns: luns.iter().filter(|lun| lun.volume() == volume.name).count(),
            snapshots: snapshots.iter().filter(|snapshot| snapshot.volume == volume.name).count(),
            schedule: Schedule { hourly, daily, weekly },
            name: VolumeName { pool: pool.name().into(), volume: volume.name },
        }
    };
    let mut volumes: Vec<Volume> = pool.volumes().await.into_iter().map(describe).collect();
    volumes.sort_by(|a, b| a.name.cmp(&b.name));
    volumes
}

fn quota(name: &VolumeName, bytes: Option<u64>) -> Result<Change, Error> {
    if bytes.is_some_and(|bytes| bytes < LEAST_QUOTA) {
        return Err(Code::Invalid.error("a quota is at least 1 MiB: give a unit, as in 10G"));
    }
    Ok(Change::SetQuota { volume: name.volume.clone(), bytes })
}

impl Service {
    pub async fn volumes(&self) -> Vec<Volume> {
        futures_util::future::join_all(self.open_pools().iter().map(volumes_of)).await.concat()
    }

    pub async fn volume(&self, name: &VolumeName) -> Result<Volume, Error> {
        let found =
            volumes_of(&self.open_pool(&name.pool)?).await.into_iter().find(|it| it.name == *name);
        found.ok_or_else(|| {
            Code::NotFound.error(format!("there is no volume {name}: see `stroop volume list`"))
        })
    }

    pub async fn create_volume(&self, new: NewVolume) -> Result<Volume, Error> {
        let NewVolume { name, quota_bytes } = new;
        let changes =
            [Change::CreateVolume { volume: name.volume.clone() }, quota(&name, quota_bytes)?];
        let mut command = format!("volume create {name}");
        command.extend(quota_bytes.map(|bytes| format!(" --quota {}", exact_size(bytes))));
        self.change_volume(&name, changes, command).await
    }

    /// Gives the volume as it last was.
    pub async fn delete_volume(&self, name: &VolumeName) -> Result<Volume, Error> {
        let _changing = self.0.changing.lock().await;
        let last @ Volume { luns, snapshots, .. } = self.volume(name).await?;
        if luns + snapshots > 0 {
            return Err(Code::InUse.error(format!(
                "{name} is not empty (LUNs: {luns}, snapshots: {snapshots}): delete those first"
            )));
        }
        let delete = Change::DeleteVolume { volume: name.volume.clone() };
        self.commit((&name.pool, name), [delete], format!("volume delete {name}")).await?;
        Ok(last)
    }

    pub async fn set_quota(&self, name: &VolumeName, bytes: Option<u64>) -> Result<Volume, Error> {
        let command = format!("volume quota {name} {}", bytes.map_or("none".into(), exact_size));
        self.change_volume(name, [quota(name, bytes)?], command).await
    }

    pub async fn set_schedule(&self, name: &VolumeName, counts: Schedule) -> Result<Volume, Error> {
        let Schedule { hourly, daily, weekly } = counts;
        let schedule = wafl::SnapshotSchedule { hourly, daily, weekly };
        let set = Change::SetSchedule { volume: name.volume.clone(), schedule };
        let command =
            format!("snapshot schedule {name} --hourly {hourly} --daily {daily} --weekly {weekly}");
        self.change_volume(name, [set], command).await
    }

    async fn change_volume(
        &self,
        name: &VolumeName,
        changes: impl IntoIterator<Item = Change>,
        command: String,
    ) -> Result<Volume, Error> {
        let _changing = self.0.changing.lock().await;
        self.commit((&name.pool, name), changes, command).await?;
        self.volume(name).await
    }
}
