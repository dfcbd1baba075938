//! The names and settings of a pool's volumes, LUNs and snapshots, and the changes to them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::{LunId, VolumeId};
use crate::maintenance::ScrubReport;

/// Stored as JSON in a metafile, which is rewritten only when it changes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    pub last_id: u32,
    /// Seconds since 1970. Zero only until a new pool's first CP.
    pub scrub_due: u64,
    pub last_scrub: Option<ScrubReport>,
    pub volumes: BTreeMap<VolumeId, VolumeEntry>,
    /// Those of snapshots too.
    pub luns: BTreeMap<LunId, LunEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeEntry {
    pub name: String,
    pub uuid: Uuid,
    pub snapshots: Vec<SnapshotEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotEntry {
    pub name: String,
    pub uuid: Uuid,
    pub cp: u64,
    /// Seconds since 1970.
    pub created: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LunEntry {
    pub volume: VolumeId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<String>,
    pub name: String,
    pub uuid: Uuid,
    pub size: u64,
    pub block_size: u32,
    /// Its space is guaranteed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reserved: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cloned: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<serde_json::Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reservations: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub volume: String,
    pub name: String,
    /// Seconds since 1970.
    pub created: u64,
}

/// An administrative change. Each takes effect whole, in a consistency point.
#[derive(Clone, Debug)]
pub enum Change {
    /// Makes the volume too, if it is missing. A `reserved` LUN never finds the pool full.
    CreateLun {
        volume: String,
        name: String,
        size: u64,
        block_size: u32,
        reserved: bool,
    },
    DeleteLun {
        volume: String,
        name: String,
    },
    /// Stores a value that means nothing to this crate.
    SetExport {
        volume: String,
        name: String,
        export: Option<serde_json::Value>,
    },
    /// It holds every write that was acknowledged before it was asked for.
    CreateSnapshot {
        volume: String,
        name: String,
    },
    DeleteSnapshot {
        volume: String,
        name: String,
    },
    /// Makes the LUN `name` from the LUN `source` as it is in `snapshot`.
    CloneLun {
        volume: String,
        snapshot: String,
        source: String,
        name: String,
    },
}

impl Catalog {
    pub fn volume(&self, name: &str) -> Option<VolumeId> {
        self.volumes.iter().find(|(_, volume)| volume.name == name).map(|(id, _)| *id)
    }

    /// The LUNs of a volume, or of one of its snapshots.
    pub fn luns_of(
        &self,
        volume: VolumeId,
        snapshot: Option<&str>,
    ) -> impl Iterator<Item = (LunId, &LunEntry)> {
        let inside =
            move |entry: &LunEntry| entry.volume == volume && entry.snapshot.as_deref() == snapshot;
        self.luns.iter().filter(move |(_, entry)| inside(entry)).map(|(id, entry)| (*id, entry))
    }

    pub fn lun(&self, volume: &str, snapshot: Option<&str>, name: &str) -> Option<LunId> {
        self.luns_of(self.volume(volume)?, snapshot)
            .find(|(_, entry)| entry.name == name)
            .map(|(id, _)| id)
    }

    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let of = |volume: &VolumeEntry, snapshot: &SnapshotEntry| SnapshotInfo {
            volume: volume.name.clone(),
            name: snapshot.name.clone(),
            created: snapshot.created,
        };
        self.volumes
            .values()
            .flat_map(|volume| volume.snapshots.iter().map(move |each| of(volume, each)))
            .collect()
    }
}
