//! All that a pool knows of a volume but its blocks, for another pool to take over.

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use uuid::Uuid;

use crate::catalog::{LunEntry, VolumeEntry};
use crate::cp::Task;
use crate::error::{Error, Fault};
use crate::pool::Pool;

/// It leaves out hidden LUNs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub(crate) volume: VolumeEntry,
    pub(crate) luns: Vec<LunEntry>,
}

impl Manifest {
    /// Each LUN's identity, snapshot and name.
    pub fn luns(&self) -> impl Iterator<Item = (Uuid, Option<&str>, &str)> {
        self.luns.iter().map(|lun| (lun.uuid, lun.snapshot.as_deref(), &*lun.name))
    }

    /// Where [`crate::Change::Adopt`] looks for the contents of a LUN.
    pub fn staged_name(lun: Uuid) -> String {
        format!("+{lun}")
    }
}

impl Pool {
    /// Takes a CP, and describes the volume as that leaves it.
    pub async fn manifest(&self, volume: &str) -> Result<Manifest, Error> {
        let (reply, answer) = oneshot::channel();
        self.0.perform(Task::Describe(volume.into(), reply)).await?;
        answer.await.map_err(|_| Fault::Closed.into())
    }
}
