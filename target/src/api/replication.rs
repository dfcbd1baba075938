//! Sending, receiving and comparing snapshots, as JSON. The frames of a stream travel as they are.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SnapshotName;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StreamQuery {
    /// The name of a snapshot of the same volume, which the destination has.
    pub from: Option<String>,
    /// Where the last frame ended. Without it, the first frame.
    pub token: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReceiveQuery {
    /// Cuts off connected hosts and overwrites what is in no snapshot, in place of refusing.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AbortQuery {
    /// Only if it is the stream of this token.
    pub token: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub snapshot: SnapshotName,
    /// Where the stream must go on. Null once it is over.
    pub token: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangesQuery {
    /// The name of a snapshot of the same volume. Without it, all data counts as changed.
    pub from: Option<String>,
    /// Where to begin. Without it, at the first LUN.
    pub lun: Option<String>,
    #[serde(default)]
    pub offset: u64,
}

/// Some of what differs between two snapshots, in one LUN.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Changes {
    /// Null if neither snapshot has any.
    pub lun: Option<String>,
    /// Zero if it has been deleted.
    pub size_bytes: u64,
    pub ranges: Vec<Changed>,
    /// What to ask for next, if there is more.
    pub next: Option<ChangesQuery>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Changed {
    pub offset: u64,
    pub bytes: u64,
    /// It now reads as zeros.
    pub hole: bool,
}
