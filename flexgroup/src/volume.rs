//! A plain volume or a group, for whoever need not know which.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;
use wafl::{Change, Pool, VolumeInfo};

use crate::error::Result;
use crate::group::Group;
use crate::lun::Lun;
use crate::record::Settings;

#[derive(Clone)]
pub enum Volume {
    /// It need not exist yet.
    Plain(Pool, String),
    Group(Group),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    /// A replica of it has the same.
    pub uuid: Uuid,
    /// Seconds since 1970.
    pub created: u64,
}

pub(crate) fn find(
    pool: &Pool,
    volume: &str,
    snapshot: Option<&str>,
    name: &str,
) -> Option<wafl::Lun> {
    match snapshot {
        None => pool.lun(volume, name),
        Some(snapshot) => pool.snapshot_lun(volume, snapshot, name),
    }
}

fn settings(lun: &wafl::Lun) -> Settings {
    let reservations = block::Lun::saved_reservations(lun);
    Settings { export: lun.export(), limits: lun.limits(), reservations }
}

impl Volume {
    /// What its changes call it.
    pub fn name(&self) -> String {
        match self {
            Volume::Plain(_, name) => name.clone(),
            Volume::Group(group) => group.name(),
        }
    }

    pub fn exists(&self) -> bool {
        match self {
            Volume::Plain(pool, name) => pool.volume_names().contains(name),
            Volume::Group(_) => true,
        }
    }

    /// It works on any executor. A group's use may be a second old.
    pub async fn info(&self) -> Option<VolumeInfo> {
        match self {
            Volume::Plain(pool, name) => {
                pool.volumes().await.into_iter().find(|it| it.name == *name)
            }
            Volume::Group(group) => {
                let (record, used_bytes) =
                    (group.record(), group.0.common.ingest.lock().used_bytes());
                let (name, uuid) = (record.name.clone(), record.uuid);
                Some(VolumeInfo {
                    name,
                    uuid,
                    used_bytes,
                    quota: record.quota,
                    schedule: record.schedule,
                })
            }
        }
    }

    /// As [`Pool::snapshot_space`].
    pub async fn snapshot_space(&self) -> Result<BTreeMap<String, u64>> {
        let places = match self {
            Volume::Plain(pool, name) => vec![(pool.clone(), name.clone())],
            Volume::Group(group) => {
                let members = group.0.state.lock().members().into_iter().flatten();
                members.map(|member| (member.pool.clone(), member.volume.clone())).collect()
            }
        };
        let mut sums = BTreeMap::new();
        for (pool, volume) in places {
            for (snapshot, bytes) in pool.snapshot_space(&volume).await? {
                *sums.entry(snapshot).or_default() += bytes;
            }
        }
        Ok(sums)
    }

    /// As [`Pool::change_all`]. With no changes, it brings all that was written into the trees.
    pub async fn change_all(&self, changes: Vec<Change>) -> Result<()> {
        match self {
            Volume::Plain(pool, _) => Ok(pool.change_all(changes).await?),
            Volume::Group(group) => group.change_all(changes).await,
        }
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        match self {
            Volume::Plain(pool, name) => {
                let all = pool.snapshots_of(name).into_iter();
                all.map(|it| Snapshot { name: it.name, uuid: it.uuid, created: it.created })
                    .collect()
            }
            Volume::Group(group) => {
                let record = group.record();
                let all = record.snapshots.iter();
                all.map(|it| Snapshot { name: it.name.clone(), uuid: it.uuid, created: it.created })
                    .collect()
            }
        }
    }

    /// Every LUN's snapshot and name, with what is stored beside it. Hidden ones are among them.
    pub fn entries(&self) -> Vec<(Option<String>, String, Settings)> {
        match self {
            Volume::Plain(pool, name) => {
                let luns = pool.all_luns().into_iter().filter(|lun| lun.volume() == name);
                let describe = |lun: wafl::Lun| {
                    (lun.snapshot().map(Into::into), lun.name().into(), settings(&lun))
                };
                luns.map(describe).collect()
            }
            Volume::Group(group) => {
                let record = group.record();
                let entries = record.entries().map(|(snapshot, name, entry, _)| {
                    (snapshot.map(Into::into), name.into(), entry.settings.clone())
                });
                entries.collect()
            }
        }
    }

    pub fn settings(&self, snapshot: Option<&str>, name: &str) -> Option<Settings> {
        match self {
            Volume::Plain(pool, volume) => {
                find(pool, volume, snapshot, name).as_ref().map(settings)
            }
            Volume::Group(group) => {
                Some(group.record().entry(snapshot, name).ok()?.settings.clone())
            }
        }
    }

    /// The names of the live LUNs, or of a snapshot's, in order. Hidden ones are among them.
    pub fn names(&self, snapshot: Option<&str>) -> Vec<String> {
        let entries = self.entries().into_iter().filter(|entry| entry.0.as_deref() == snapshot);
        let mut names: Vec<String> = entries.map(|(_, name, _)| name).collect();
        names.sort();
        names
    }

    /// Of a plain volume, it is a new handle each time, which follows no move that it is not told of.
    pub fn lun(&self, snapshot: Option<&str>, name: &str) -> Option<Lun> {
        match self {
            Volume::Plain(pool, volume) => find(pool, volume, snapshot, name).map(Lun::from),
            Volume::Group(group) => group.lun(snapshot, name),
        }
    }

    /// What [`Change::SetLabel`] last stored.
    pub fn label(&self, key: &str) -> Option<Value> {
        match self {
            Volume::Plain(pool, name) => pool.label(name, key),
            Volume::Group(group) => group.record().labels.get(key).cloned(),
        }
    }
}
