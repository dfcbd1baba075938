//! Finding what a name stands for, in a pool or in a group.

use flexgroup::{Settings, Volume};

use super::{Backing, Service};
use crate::api::{Code, Error, LunName, SnapshotName, VolumeName};

impl Service {
    /// A volume of a pool need not exist yet. A group's member is refused, since only its group
    /// knows what is in it.
    pub(super) fn locate(&self, name: &VolumeName) -> Result<Volume, Error> {
        match self.locate_any(name)? {
            Volume::Plain(pool, volume) if flexgroup::is_member(&pool, &volume) => {
                Err(Code::Invalid.error(format!(
                    "{name} is a member of a group: use the group's name, from `stroop group list`"
                )))
            }
            found => Ok(found),
        }
    }

    pub(super) fn locate_any(&self, name: &VolumeName) -> Result<Volume, Error> {
        let Some(pool) = &name.pool else {
            return self.open_group(&name.volume).map(Volume::Group);
        };
        let pool = self.open_pool(pool)?;
        if replica::is_stranded(&pool, &name.volume) {
            return Err(Code::Unavailable.error(format!(
                "{name} was being moved, and only the other pool knows if it has arrived: open that \
                 pool. If it is gone for good, run `stroop volume reclaim {name}`"
            )));
        }
        Ok(Volume::Plain(pool, name.volume.clone()))
    }

    /// The pools' volumes in order, with groups' members among them, and then the groups.
    pub(super) fn all_volumes(&self) -> Vec<(VolumeName, Volume)> {
        let mut all = Vec::new();
        for pool in self.open_pools() {
            for volume in pool.volume_names().into_iter().filter(|name| !wafl::is_hidden(name)) {
                let name = VolumeName { pool: Some(pool.name().into()), volume: volume.clone() };
                all.push((name, Volume::Plain(pool.clone(), volume)));
            }
        }
        all.sort_by(|a, b| a.0.cmp(&b.0));
        let groups = self.0.groups.all().into_iter();
        all.extend(groups.map(|group| (VolumeName::group(&group.name()), Volume::Group(group))));
        all
    }

    pub(super) fn stored(&self, name: &LunName) -> Result<(Backing, Settings), Error> {
        let (volume, snapshot) = (self.locate(&name.volume_name())?, name.snapshot.as_deref());
        volume.lun(snapshot, &name.lun).zip(volume.settings(snapshot, &name.lun)).ok_or_else(|| {
            let list = if snapshot.is_some() { "snapshot" } else { "lun" };
            Code::NotFound.error(format!("there is no LUN {name}: see `stroop {list} list`"))
        })
    }

    pub(super) fn stored_snapshot(
        &self,
        name: &SnapshotName,
    ) -> Result<flexgroup::Snapshot, Error> {
        let all = self.locate(&name.volume_name())?.snapshots();
        all.into_iter().find(|snapshot| snapshot.name == name.snapshot).ok_or_else(|| {
            Code::NotFound.error(format!("there is no snapshot {name}: see `stroop snapshot list`"))
        })
    }
}
