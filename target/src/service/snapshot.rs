//! Snapshots of volumes, and clones of the LUNs in them.

use wafl::Change;

use super::{Service, refusal};
use crate::api::{self, Code, Error, NewClone, Snapshot, SnapshotName};

fn snapshots_of(pool: &wafl::Pool) -> impl Iterator<Item = Snapshot> {
    pool.snapshots().into_iter().map(|wafl::SnapshotInfo { volume, name, created }| Snapshot {
        name: SnapshotName { pool: pool.name().into(), volume, snapshot: name },
        created,
    })
}

impl Service {
    /// Within a volume, the oldest comes first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.open_pools().iter().flat_map(snapshots_of).collect()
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
        self.open_pool(&name.pool)?.change(create).await.map_err(|error| refusal(name, error))?;
        tracing::info!(snapshot = %name, "created");
        self.snapshot(name)
    }

    /// Gives the snapshot as it last was. Its blocks are freed in the background.
    pub async fn delete_snapshot(&self, name: &SnapshotName) -> Result<Snapshot, Error> {
        let _changing = self.0.changing.lock().await;
        let last = self.snapshot(name)?;
        let delete =
            Change::DeleteSnapshot { volume: name.volume.clone(), name: name.snapshot.clone() };
        self.open_pool(&name.pool)?.change(delete).await.map_err(|error| refusal(name, error))?;
        tracing::info!(snapshot = %name, "deleted");
        Ok(last)
    }

    pub async fn clone_lun(&self, NewClone { source, name }: NewClone) -> Result<api::Lun, Error> {
        let api::LunName { pool, volume, lun } = source.lun.clone();
        if (&pool, &volume) != (&name.pool, &name.volume) {
            return Err(Code::Invalid.error(format!(
                "a clone shares its source's blocks, and so its volume: name it {pool}/{volume}/{}",
                name.lun
            )));
        }
        let (snapshot, leaf) = (source.snapshot.clone(), name.lun.clone());
        let clone = Change::CloneLun { volume, snapshot, source: lun, name: leaf };
        let lun = self.add_lun(&name, clone).await?;
        tracing::info!(lun = %name, %source, "cloned");
        Ok(lun)
    }
}
