//! Snapshots and clones, as JSON.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::name::as_text;
use super::{Code, Error, LunName, check_name};

/// `POOL/VOLUME@NAME`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SnapshotName {
    pub pool: String,
    pub volume: String,
    pub snapshot: String,
}

impl FromStr for SnapshotName {
    type Err = Error;

    fn from_str(text: &str) -> Result<SnapshotName, Error> {
        let parts = text.split_once('@').and_then(|(of, name)| Some((of.split_once('/')?, name)));
        let Some(((pool, volume), snapshot)) = parts.filter(|((_, of), _)| !of.contains('/'))
        else {
            return Err(Code::Invalid.error(format!(
                "{text:?} cannot name a snapshot, which is of a whole volume: use \
                 POOL/VOLUME@NAME, as in tank/vms@monday"
            )));
        };
        check_name("pool", pool)?;
        check_name("volume", volume)?;
        check_name("snapshot", snapshot)?;
        Ok(SnapshotName { pool: pool.into(), volume: volume.into(), snapshot: snapshot.into() })
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}@{}", self.pool, self.volume, self.snapshot)
    }
}

/// `POOL/VOLUME/LUN@NAME`: a LUN as a snapshot holds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SnapshotLun {
    pub lun: LunName,
    pub snapshot: String,
}

impl FromStr for SnapshotLun {
    type Err = Error;

    fn from_str(text: &str) -> Result<SnapshotLun, Error> {
        let Some((lun, snapshot)) = text.split_once('@') else {
            return Err(Code::Invalid.error(format!(
                "{text:?} is not in a snapshot: take one with `stroop snapshot create`, and use \
                 POOL/VOLUME/LUN@NAME"
            )));
        };
        check_name("snapshot", snapshot)?;
        Ok(SnapshotLun { lun: lun.parse()?, snapshot: snapshot.into() })
    }
}

impl fmt::Display for SnapshotLun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.lun, self.snapshot)
    }
}

as_text!(SnapshotName, SnapshotLun);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSnapshot {
    pub name: SnapshotName,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: SnapshotName,
    /// Seconds since 1970.
    pub created: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewClone {
    pub source: SnapshotLun,
    pub name: LunName,
}
