//! Pools and their drives, as JSON. Paths are absolute, and times are seconds since 1970.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPool {
    pub name: String,
    pub drives: Vec<PathBuf>,
    #[serde(default)]
    pub log: Vec<PathBuf>,
    #[serde(default)]
    pub spares: Vec<PathBuf>,
    #[serde(default)]
    pub medium: Medium,
    /// Erases whatever the drives hold.
    #[serde(default)]
    pub force: bool,
}

/// One more RAID group for a pool.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRaidGroup {
    pub drives: Vec<PathBuf>,
    #[serde(default)]
    pub medium: Medium,
    /// Erases whatever the drives hold.
    #[serde(default)]
    pub force: bool,
}

/// The kind of a RAID group's drives, which decides how it is laid out and written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    #[default]
    Ssd,
    Hdd,
    Shingled,
}

impl Medium {
    pub const ALL: [Medium; 3] = [Medium::Ssd, Medium::Hdd, Medium::Shingled];

    pub fn name(self) -> &'static str {
        ["ssd", "hdd", "shingled"][self as usize]
    }

    pub(crate) fn for_raid(self) -> raid::Medium {
        [raid::Medium::Ssd, raid::Medium::Hdd, raid::Medium::Shingled][self as usize]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    /// Its last known path.
    pub old: String,
    pub new: PathBuf,
    /// Erases whatever the new drive holds.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSpare {
    pub drive: PathBuf,
    /// Erases whatever the drive holds.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OldSpare {
    /// Its last known path.
    pub drive: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    /// Drives, or folders of them.
    #[serde(default)]
    pub drives: Vec<PathBuf>,
    /// Opens a group of which only half the drives are here.
    #[serde(default)]
    pub force: bool,
}

/// Of a pool that is not open, only the name, state, fault and drives' paths are known.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Pool {
    pub name: String,
    pub uuid: Uuid,
    pub state: PoolState,
    /// Why it is faulted.
    pub fault: Option<String>,
    /// Without parity.
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// Promised to reserved LUNs, beyond what they hold.
    pub reserved_bytes: u64,
    pub nearly_full: bool,
    pub drives: Vec<Drive>,
    pub spares: Vec<Spare>,
    pub rebuild: Option<Progress>,
    pub scrub: Option<Progress>,
    pub next_scrub: Option<u64>,
    pub last_scrub: Option<Scrub>,
    /// Beyond repair, by the last scrub or by what a scrub or rebuild has met since.
    pub lost_blocks: u64,
    pub allocation: Option<Allocation>,
}

/// How the free space lies, as of the last consistency point, and what writing has cost.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Allocation {
    /// Allocation areas by their free share: under 10%, under 20%, and so on to under 100%, and then
    /// the wholly free.
    pub free_histogram: Vec<u32>,
    /// The share of the free space, from 0 to 1, that is in partly used areas.
    pub fragmentation: f64,
    /// What hosts have written since the pool was opened, in whole blocks of 4 KiB.
    pub host_bytes: u64,
    /// What the drives have been given in that time.
    pub written_bytes: Writes<u64>,
    /// `written_bytes` over `host_bytes`. Null until a host has written.
    pub write_amplification: Option<Writes<f64>>,
}

/// A figure for each reason to write.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Writes<T> {
    pub data: T,
    /// With its own copies and parity.
    pub log: T,
    pub parity: T,
    pub metadata: T,
    pub cleaning: T,
}

impl<T> Writes<T> {
    pub fn named(self) -> [(&'static str, T); 5] {
        let Writes { data, log, parity, metadata, cleaning } = self;
        [
            ("data", data),
            ("log", log),
            ("parity", parity),
            ("metadata", metadata),
            ("cleaning", cleaning),
        ]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PoolState {
    Online,
    Degraded,
    #[default]
    Faulted,
}

/// Its counts begin when the pool is opened.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Drive {
    /// Where it was last seen.
    pub path: String,
    pub state: DriveState,
    /// Why it failed, if that was since the pool was last closed.
    pub cause: Option<String>,
    pub role: Option<Role>,
    /// The RAID group of a data drive.
    pub group: Option<usize>,
    /// That of its group.
    pub medium: Option<Medium>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Blocks that were rewritten from parity.
    pub repairs: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DriveState {
    Online,
    Rebuilding,
    #[default]
    Missing,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Data,
    Log,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Spare {
    pub path: String,
    pub present: bool,
}

/// In allocation areas.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Progress {
    pub done: u32,
    pub total: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Scrub {
    pub finished: u64,
    pub repaired_blocks: u64,
    pub lost_blocks: u64,
    /// The first hundred ranges.
    pub damage: Vec<Damage>,
}

/// Bytes that fail when they are read, until they are written or unmapped.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Damage {
    /// `POOL/VOL/LUN`, with `@SNAPSHOT` if it is in one.
    pub lun: String,
    pub offset: u64,
    pub bytes: u64,
}

/// An administrative command that took effect.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub time: u64,
    /// As it would be typed after `stroop`, without secrets.
    pub command: String,
    /// The `Idempotency-Key` of its request.
    pub key: Option<String>,
}
