//! The names and settings of a pool's volumes, LUNs and snapshots, and the changes to them.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::{LunId, VolumeId};
use crate::maintenance::ScrubReport;
use crate::manifest::Manifest;
use crate::snapshot_schedule::{Period, SnapshotSchedule};

/// The history keeps this many notes, and this many characters of each.
const NOTES: usize = 1000;
const NOTE_CHARACTERS: usize = 500;

pub const MAX_SNAPSHOTS: usize = 1023;

/// Whether a volume or LUN is the server's own, for work in progress. No snapshot holds such a LUN.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('+')
}

pub fn random_uuid() -> Uuid {
    let bits = u128::from(poller::random()) << 64 | u128::from(poller::random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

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
    #[serde(default)]
    pub history: VecDeque<Note>,
}

/// An entry of a pool's history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Note {
    /// Seconds since 1970.
    pub time: u64,
    pub text: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VolumeEntry {
    pub name: String,
    pub uuid: Uuid,
    pub snapshots: Vec<SnapshotEntry>,
    /// In bytes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub quota: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub schedule: SnapshotSchedule,
    /// For each period, the last turn that has had its snapshot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub turns: [u64; 3],
    /// It waits only for its blocks to be freed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deleted: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub labels: BTreeMap<String, serde_json::Value>,
}

impl VolumeEntry {
    pub fn snapshot(&self, name: &str) -> Option<&SnapshotEntry> {
        self.snapshots.iter().find(|snapshot| snapshot.name == name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotEntry {
    pub name: String,
    pub uuid: Uuid,
    pub cp: u64,
    /// Seconds since 1970.
    pub created: u64,
    /// Set if a schedule took it, and may drop it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub period: Option<Period>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LunEntry {
    pub volume: VolumeId,
    #[serde(default, skip_serializing_if = "is_default")]
    pub snapshot: Option<String>,
    pub name: String,
    pub uuid: Uuid,
    pub size: u64,
    pub block_size: u32,
    /// Its space is guaranteed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reserved: bool,
    /// It may share blocks with another LUN that is in no snapshot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cloned: bool,
    /// In a snapshot, the identity of the LUN that it was taken of.
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: Option<Uuid>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub export: Option<serde_json::Value>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reservations: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: Option<serde_json::Value>,
}

impl LunEntry {
    pub fn new(volume: VolumeId, name: String, uuid: Uuid, size: u64, block_size: u32) -> LunEntry {
        let (snapshot, reserved, cloned, source, export, reservations, limits) = Default::default();
        LunEntry {
            volume,
            snapshot,
            name,
            uuid,
            size,
            block_size,
            reserved,
            cloned,
            source,
            export,
            reservations,
            limits,
        }
    }
}

/// A volume, as of the last CP.
#[derive(Clone, Debug)]
pub struct VolumeInfo {
    pub name: String,
    pub uuid: Uuid,
    /// The data and indirect blocks of its LUNs and snapshots, each counted once.
    pub used_bytes: u64,
    pub quota: Option<u64>,
    pub schedule: SnapshotSchedule,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub volume: String,
    pub name: String,
    /// Seconds since 1970.
    pub created: u64,
}

/// An administrative change. Each takes effect whole, in a consistency point.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    CreateVolume {
        volume: String,
    },
    /// It must have no LUN and no snapshot.
    DeleteVolume {
        volume: String,
    },
    /// Once the volume uses this much, only unmaps and writes to reserved LUNs go on. It may pass the
    /// quota by 4 MiB.
    SetQuota {
        volume: String,
        bytes: Option<u64>,
    },
    SetSchedule {
        volume: String,
        schedule: SnapshotSchedule,
    },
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
    /// Whatever lies beyond `size` is freed. The pool's writes wait for this CP.
    ResizeLun {
        volume: String,
        name: String,
        size: u64,
    },
    /// Stores a value that means nothing to this crate.
    SetLimits {
        volume: String,
        name: String,
        limits: Option<serde_json::Value>,
    },
    /// So does this, but a schedule keeps a snapshot that has a LUN with one.
    SetExport {
        volume: String,
        snapshot: Option<String>,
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
    /// Gives one LUN, or each that the snapshot has, the contents and size that it had then. LUNs keep
    /// their identities and settings, deleted ones come back, and newer ones are left alone. The
    /// pool's writes wait for this CP.
    Restore {
        volume: String,
        snapshot: String,
        lun: Option<String>,
    },
    /// As `CloneLun`, but the source may be live, and the copy may be reserved.
    CopyLun {
        volume: String,
        snapshot: Option<String>,
        source: String,
        name: String,
        reserved: bool,
    },
    /// Takes a snapshot of the live LUNs listed, each under the name that is paired with it.
    Compose {
        volume: String,
        name: String,
        uuid: Uuid,
        created: u64,
        luns: Vec<(String, String)>,
    },
    /// Stores a value that means nothing to this crate.
    SetLabel {
        volume: String,
        key: String,
        value: Option<serde_json::Value>,
    },
    /// Handles to its LUNs find them deleted, and writes in flight are lost: let those end first.
    RenameVolume {
        volume: String,
        name: String,
    },
    /// Makes a volume that has no snapshot into the one described, in all but its name. Each LUN
    /// takes its contents from [`Manifest::staged_name`], and any others are deleted. Those must
    /// share no blocks that the LUNs described do not.
    Adopt {
        volume: String,
        manifest: Manifest,
    },
    /// Adds to the pool's history.
    Note(String),
}

impl Catalog {
    /// Those that have not been deleted.
    pub fn volumes(&self) -> impl Iterator<Item = (VolumeId, &VolumeEntry)> {
        self.volumes.iter().filter(|(_, volume)| !volume.deleted).map(|(id, volume)| (*id, volume))
    }

    pub fn volume(&self, name: &str) -> Option<VolumeId> {
        self.volumes().find(|(_, volume)| volume.name == name).map(|(id, _)| id)
    }

    pub fn note(&mut self, text: String) {
        let text = text.chars().take(NOTE_CHARACTERS).collect();
        self.history.push_back(Note { time: poller::wall_clock().as_secs(), text });
        self.history.drain(..self.history.len().saturating_sub(NOTES));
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
}
