//! Snapshots of volumes, going back to them, and clones of the LUNs in them.

use std::collections::BTreeMap;

use wafl::Change;

use super::{Service, name_of, refusal};
use crate::api::{self, Code, Error, LunName, NewClone, Restore, Snapshot, SnapshotName};
use crate::api::{SnapshotQuery, check_name};

fn snapshots_of(pool: &wafl::Pool) -> impl Iterator<Item = Snapshot> {
    pool.snapshots().into_iter().map(|info| Snapshot {
        name: SnapshotName { pool: pool.name().into(), volume: info.volume, snapshot: info.name },
        created: info.created,
        frees_bytes: None,
    })
}

impl Service {
    /// Within a volume, the oldest comes first. It works on any executor.
    pub async fn snapshots(&self, query: SnapshotQuery) -> Result<Vec<Snapshot>, Error> {
        let volumes = match &query.volume {
            Some(name) => vec![self.volume(name).await?],
            None => self.volumes().await,
        };
        let mut all = Vec::new();
        for api::Volume { name, .. } in volumes.into_iter().filter(|it| it.snapshots > 0) {
            let (pool, mut frees) = (self.open_pool(&name.pool)?, BTreeMap::new());
            if query.space {
                let space = pool.snapshot_space(&name.volume).await;
                frees.extend(space.map_err(|error| refusal(&name, error))?);
            }
            let ours = snapshots_of(&pool).filter(|it| it.name.volume == name.volume);
            all.extend(
                ours.map(|it| Snapshot { frees_bytes: frees.remove(&it.name.snapshot), ..it }),
            );
        }
        Ok(all)
    }

    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let pool = self.open_pool(&name.pool)?;
        let found = snapshots_of(&pool).find(|snapshot| snapshot.name == *name);
        found.ok_or_else(|| {
            Code::NotFound.error(format!("there is no snapshot {name}: see `stroop snapshot list`"))
        })
    }

    pub async fn create_snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let _changing = self.0.changing.lock().await;
        let create =
            Change::CreateSnapshot { volume: name.volume.clone(), name: name.snapshot.clone() };
        self.commit((&name.pool, name), [create], format!("snapshot create {name}")).await?;
        self.snapshot(name)
    }

    /// Gives the snapshot as it last was. Its blocks are freed in the background.
    pub async fn delete_snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let _changing = self.0.changing.lock().await;
        let last = self.snapshot(name)?;
        if let Some(lun) = self.names(|lun| holds(name, lun)).first() {
            return Err(Code::InUse
                .error(format!("{lun} is exported: first run `stroop lun unexport {lun}`")));
        }
        let delete =
            Change::DeleteSnapshot { volume: name.volume.clone(), name: name.snapshot.clone() };
        self.commit((&name.pool, name), [delete], format!("snapshot delete {name}")).await?;
        Ok(last)
    }

    /// Gives the LUNs that were restored. No command from before can land on them afterwards.
    pub async fn restore(&self, restore: Restore) -> Result<Vec<api::Lun>, Error> {
        let Restore { snapshot: name, lun, force } = restore;
        lun.iter().try_for_each(|lun| check_name("LUN", lun))?;
        // Before `changing`, as where a pool is reopened.
        let _held = self.hold_connections().await;
        let _changing = self.0.changing.lock().await;
        let (pool, SnapshotName { volume, snapshot, .. }) =
            (self.open_pool(&name.pool)?, self.snapshot(&name)?.name);
        let (sources, subject) = match lun.clone() {
            Some(lun) => {
                let (pool, volume, snapshot) =
                    (name.pool.clone(), volume.clone(), snapshot.clone());
                let source = LunName { pool, volume, lun, snapshot: Some(snapshot) };
                self.stored(&source)?;
                (vec![source.clone()], source.to_string())
            }
            None => {
                let all = pool.all_luns().into_iter().map(|lun| name_of(&pool, &lun));
                (all.filter(|lun| holds(&name, lun)).collect(), name.to_string())
            }
        };
        let luns: Vec<LunName> =
            sources.into_iter().map(|source| LunName { snapshot: None, ..source }).collect();
        if !force {
            self.check_unused(&luns, "disconnect it, or cut it off with --force")?;
        }
        for lun in &luns {
            self.withdraw(lun).await;
        }
        let command = format!("snapshot restore {subject}{}", if force { " --force" } else { "" });
        let change = Change::Restore { volume, snapshot, lun };
        let outcome = self.commit((&name.pool, subject), [change], command).await;
        for lun in &luns {
            self.follow(lun).await;
        }
        outcome.and_then(|()| luns.iter().map(|lun| self.lun(lun)).collect())
    }

    pub async fn clone_lun(&self, NewClone { source, name }: NewClone) -> Result<api::Lun, Error> {
        let LunName { pool, volume, lun, snapshot: Some(snapshot) } = source.clone() else {
            return Err(Code::Invalid.error(format!(
                "{source} is not in a snapshot: take one with `stroop snapshot create`, and use \
                 POOL/VOLUME/LUN@NAME"
            )));
        };
        if !name.is_in(&pool, &volume) {
            return Err(Code::Invalid.error(format!(
                "a clone shares its source's blocks, and so its volume: name it {pool}/{volume}/{}",
                name.lun
            )));
        }
        let clone = Change::CloneLun { volume, snapshot, source: lun, name: name.lun.clone() };
        self.add_lun(&name, clone, format!("lun clone {source} {name}")).await
    }
}

fn holds(snapshot: &SnapshotName, lun: &LunName) -> bool {
    lun.is_in(&snapshot.pool, &snapshot.volume) && lun.snapshot.as_ref() == Some(&snapshot.snapshot)
}
