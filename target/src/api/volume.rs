//! Volumes, with their quotas and schedules, as JSON.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::VolumeName;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewVolume {
    pub name: VolumeName,
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Volume {
    pub name: VolumeName,
    /// By its LUNs and snapshots, with shared blocks counted once.
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub luns: usize,
    pub snapshots: usize,
    pub schedule: Schedule,
    /// The group of which it is a member. Its LUNs and snapshots are counted there.
    pub member_of: Option<String>,
    /// The snapshot of which it has part of a stream.
    pub receiving: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Quota {
    /// Null for none.
    pub quota_bytes: Option<u64>,
}

/// How many snapshots of each kind to keep. Zero takes none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
}
