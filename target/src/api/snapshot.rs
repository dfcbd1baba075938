//! Snapshots and clones, as JSON.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::name::as_text;
use super::{Code, Error, LunName, VolumeName, check_name};

/// `POOL/VOLUME@NAME`, or `GROUP@NAME`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct SnapshotName {
    pub pool: Option<String>,
    pub volume: String,
    pub snapshot: String,
}

impl SnapshotName {
    pub fn volume_name(&self) -> VolumeName {
        VolumeName { pool: self.pool.clone(), volume: self.volume.clone() }
    }
}

impl FromStr for SnapshotName {
    type Err = Error;

    fn from_str(text: &str) -> Result<SnapshotName, Error> {
        let parts = text.split_once('@').filter(|(of, _)| of.matches('/').count() < 2);
        let Some((volume, snapshot)) = parts else {
            return Err(Code::Invalid.error(format!(
                "{text:?} cannot name a snapshot, which is of a whole volume: use \
                 POOL/VOLUME@NAME, as in tank/vms@monday, or GROUP@NAME"
            )));
        };
        let volume: VolumeName = volume.parse()?;
        check_name("snapshot", snapshot).map(|()| volume.snapshot(snapshot))
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume_name(), self.snapshot)
    }
}

as_text!(SnapshotName);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSnapshot {
    pub name: SnapshotName,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Snapshot {
    pub name: SnapshotName,
    /// Seconds since 1970.
    pub created: u64,
    /// What deleting this snapshot alone would free. Only where it was asked for.
    pub frees_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewClone {
    /// With `@SNAPSHOT`.
    pub source: LunName,
    pub name: LunName,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SnapshotQuery {
    /// Only this volume's.
    pub volume: Option<VolumeName>,
    /// Works out `frees_bytes`, which reads the snapshots' trees.
    #[serde(default)]
    pub space: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    pub snapshot: SnapshotName,
    /// The last part of one LUN's name. Without it, all that the snapshot holds.
    pub lun: Option<String>,
    /// Cuts off connected hosts, in place of refusing.
    #[serde(default)]
    pub force: bool,
}
