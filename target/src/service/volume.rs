//! Volumes, their quotas and their schedules of snapshots.

use replica::Receiver;
use wafl::Change;

use super::Service;
use crate::api::{Code, Error, NewVolume, Schedule, Volume, VolumeName, exact_size};

const LEAST_QUOTA: u64 = 1 << 20;

fn quota(name: &VolumeName, bytes: Option<u64>) -> Result<Change, Error> {
    if bytes.is_some_and(|bytes| bytes < LEAST_QUOTA) {
        return Err(Code::Invalid.error("a quota is at least 1 MiB: give a unit, as in 10G"));
    }
    Ok(Change::SetQuota { volume: name.volume.clone(), bytes })
}

impl Service {
    pub async fn volumes(&self) -> Vec<Volume> {
        let all = self.all_volumes();
        let each = all.iter().map(|(name, volume)| self.describe_volume(name, volume));
        futures_util::future::join_all(each).await.into_iter().flatten().collect()
    }

    pub async fn volume(&self, name: &VolumeName) -> Result<Volume, Error> {
        self.describe_volume(name, &self.locate_any(name)?).await.ok_or_else(|| {
            Code::NotFound.error(format!("there is no volume {name}: see `stroop volume list`"))
        })
    }

    async fn describe_volume(
        &self,
        name: &VolumeName,
        volume: &flexgroup::Volume,
    ) -> Option<Volume> {
        let (info, is_own) = (volume.info().await?, self.locate(name).is_ok());
        let wafl::SnapshotSchedule { hourly, daily, weekly } = info.schedule;
        let luns = volume.names(None).into_iter().filter(|name| !wafl::is_hidden(name));
        Some(Volume {
            name: name.clone(),
            used_bytes: info.used_bytes,
            quota_bytes: info.quota,
            luns: if is_own { luns.count() } else { 0 },
            snapshots: if is_own { volume.snapshots().len() } else { 0 },
            schedule: Schedule { hourly, daily, weekly },
            member_of: self.group_of(volume).map(|group| group.name()),
            receiving: Receiver::find(volume).map(|it| it.header().snapshot.name.clone()),
        })
    }

    pub async fn create_volume(&self, new: NewVolume) -> Result<Volume, Error> {
        let NewVolume { name, quota_bytes } = new;
        if name.pool.is_none() {
            return Err(Code::Invalid.error(format!(
                "name it POOL/{name}, or make a group with `stroop group create`"
            )));
        }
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
        self.check_still(name)?;
        if let Some(group) = last.member_of.as_ref().or(name.pool.is_none().then_some(&name.volume))
        {
            return Err(Code::InUse
                .error(format!("a group goes as a whole: run `stroop group delete {group}`")));
        }
        if last.receiving.is_some() {
            return Err(Code::InUse.error(format!(
                "{name} has part of a stream: first run `stroop snapshot abort {name}`"
            )));
        }
        if luns + snapshots > 0 {
            return Err(Code::InUse.error(format!(
                "{name} is not empty (LUNs: {luns}, snapshots: {snapshots}): delete those first"
            )));
        }
        let delete = Change::DeleteVolume { volume: name.volume.clone() };
        self.commit((name, name), [delete], format!("volume delete {name}")).await?;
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
        self.locate(name)?;
        self.change_volume(name, [set], command).await
    }

    async fn change_volume(
        &self,
        name: &VolumeName,
        changes: impl IntoIterator<Item = Change>,
        command: String,
    ) -> Result<Volume, Error> {
        let _changing = self.0.changing.lock().await;
        self.commit((name, name), changes, command).await?;
        self.volume(name).await
    }
}
