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
    /// Erases whatever the drives hold.
    #[serde(default)]
    pub force: bool,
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
