//! FlexGroups and moves, as JSON.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::VolumeName;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGroup {
    pub name: String,
    /// Each gets one member.
    pub pools: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expansion {
    pub pools: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Group {
    pub name: String,
    pub uuid: Uuid,
    pub part_bytes: u64,
    pub quota_bytes: Option<u64>,
    /// How far members may differ before new parts go elsewhere, from 0 to 1.
    pub tolerance: f64,
    /// The coefficient of variation of the members' `committed_bytes` over their `size_bytes`.
    pub imbalance: f64,
    /// Those of its live LUNs that have been placed.
    pub parts: u64,
    /// Those that are not on their LUN's home member.
    pub remote_parts: u64,
    /// Records of links that scrubs have mended since the server started.
    pub mended_links: u64,
    /// The latest since the server started.
    pub rebalance: Option<Rebalance>,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Member {
    /// Null while its pool is not open.
    pub pool: Option<String>,
    pub volume: String,
    pub online: bool,
    /// Its quota, or else its pool's size.
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// With each part at its full size, and with what the pool's other volumes leave no room for.
    pub committed_bytes: u64,
    pub parts: u64,
    /// Commands a second, lately.
    pub load: f64,
    pub urgency: f64,
    /// Remote preference: the chance that a part of a LUN whose home this is goes elsewhere.
    pub rp: f64,
    /// Allocation target: its share of new parts.
    pub at: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rebalance {
    pub running: bool,
    pub moved_parts: u64,
    pub planned_parts: u64,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMove {
    /// A plain volume, or a group's member.
    pub volume: VolumeName,
    pub pool: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Move {
    /// As it was called before.
    pub volume: VolumeName,
    pub pool: String,
    pub running: bool,
    /// It passes `volume_bytes` by what hosts write meanwhile.
    pub copied_bytes: u64,
    pub volume_bytes: u64,
    /// How long the cut-over held hosts up.
    pub pause_ns: Option<u64>,
    pub error: Option<String>,
}
