//! Snapshots of volumes, going back to them, and clones of the LUNs in them.

use std::collections::BTreeMap;

use wafl::Change;

use super::{Service, refusal};
use crate::api::{self, Code, Error, LunName, NewClone, Restore, Snapshot, SnapshotName};
use crate::api::{SnapshotQuery, check_name};

impl Service {
    /// Within a volume, the oldest comes first. It works on any executor.
    pub async fn snapshots(&self, query: SnapshotQuery) -> Result<Vec<Snapshot>, Error> {
        let volumes = match &query.volume {
            Some(name) => vec![self.volume(name).await?],
            None => self.volumes().await,
        };
        let mut all = Vec::new();
        for api::Volume { name, .. } in volumes.into_iter().filter(|it| it.snapshots > 0) {
            let (volume, mut frees) = (self.locate(&name)?, BTreeMap::new());
            if query.space {
                frees = volume.snapshot_space().await.map_err(|error| refusal(&name, error))?;
            }
            all.extend(volume.snapshots().into_iter().map(|it| Snapshot {
                name: name.snapshot(&it.name),
                created: it.created,
                frees_bytes: frees.remove(&it.name),
            }));
        }
        Ok(all)
    }

    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let created = self.stored_snapshot(name)?.created;
        Ok(Snapshot { name: name.clone(), created, frees_bytes: None })
    }

    pub async fn create_snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let _changing = self.0.changing.lock().await;
        self.locate(&name.volume_name())?;
        let create =
            Change::CreateSnapshot { volume: name.volume.clone(), name: name.snapshot.clone() };
        self.commit((&name.volume_name(), name), [create], format!("snapshot create {name}"))
            .await?;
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
        self.commit((&name.volume_name(), name), [delete], format!("snapshot delete {name}"))
            .await?;
        Ok(last)
    }

    /// Gives the LUNs that were restored. No command from before can land on them afterwards.
    pub async fn restore(&self, restore: Restore) -> Result<Vec<api::Lun>, Error> {
        let Restore { snapshot: name, lun, force } = restore;
        lun.iter().try_for_each(|lun| check_name("LUN", lun))?;
        // Before `changing`, as where a pool is reopened.
        let _held = self.hold_connections().await;
        let _changing = self.0.changing.lock().await;
        let (of, SnapshotName { volume, snapshot, .. }) =
            (name.volume_name(), self.snapshot(&name)?.name);
        let (names, subject) = match &lun {
            Some(lun) => {
                let source = of.lun(Some(&snapshot), lun);
                self.stored(&source)?;
                (vec![lun.clone()], source.to_string())
            }
            None => (self.locate(&of)?.names(Some(&snapshot)), name.to_string()),
        };
        let luns: Vec<LunName> = names.iter().map(|lun| of.lun(None, lun)).collect();
        if !force {
            self.check_unused(&luns, "disconnect it, or cut it off with --force")?;
        }
        for lun in &luns {
            self.withdraw(lun).await;
        }
        let command = format!("snapshot restore {subject}{}", if force { " --force" } else { "" });
        let change = Change::Restore { volume, snapshot, lun };
        let outcome = self.commit((&name.volume_name(), subject), [change], command).await;
        for lun in &luns {
            self.follow(lun).await;
        }
        outcome.and_then(|()| luns.iter().map(|lun| self.lun(lun)).collect())
    }

    pub async fn clone_lun(&self, NewClone { source, name }: NewClone) -> Result<api::Lun, Error> {
        let LunName { volume, lun, snapshot: Some(snapshot), .. } = source.clone() else {
            return Err(Code::Invalid.error(format!(
                "{source} is not in a snapshot: take one with `stroop snapshot create`, and use \
                 POOL/VOLUME/LUN@NAME"
            )));
        };
        if !name.is_in(&source.volume_name()) {
            return Err(Code::Invalid.error(format!(
                "a clone shares its source's blocks, and so its volume: name it {}",
                source.volume_name().lun(None, &name.lun)
            )));
        }
        let clone = Change::CloneLun { volume, snapshot, source: lun, name: name.lun.clone() };
        self.add_lun(&name, clone, format!("lun clone {source} {name}")).await
    }
}

fn holds(snapshot: &SnapshotName, lun: &LunName) -> bool {
    lun.is_in(&snapshot.volume_name()) && lun.snapshot.as_ref() == Some(&snapshot.snapshot)
}
