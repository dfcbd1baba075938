//! The names of pools, volumes and LUNs.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Code, Error, SnapshotName};

/// Three of these fit in an NQN or an IQN.
pub const LONGEST_NAME: usize = 60;

/// Checks the name of one `kind` of thing. A name that passes needs no quoting in a URL or a shell.
pub fn check_name(kind: &str, name: &str) -> Result<(), Error> {
    let begins_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if begins_well && plain && name.len() <= LONGEST_NAME {
        return Ok(());
    }
    Err(Code::Invalid.error(format!(
        "{name:?} cannot name a {kind}: use 1 to {LONGEST_NAME} ASCII letters, digits, '-', '_' \
         and '.', beginning with a letter or digit"
    )))
}

/// `POOL/VOLUME`, or `GROUP`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct VolumeName {
    /// A group has none.
    pub pool: Option<String>,
    pub volume: String,
}

impl VolumeName {
    pub fn group(name: &str) -> VolumeName {
        VolumeName { pool: None, volume: name.into() }
    }

    pub fn lun(&self, snapshot: Option<&str>, lun: &str) -> LunName {
        let VolumeName { pool, volume } = self.clone();
        LunName { pool, volume, lun: lun.into(), snapshot: snapshot.map(String::from) }
    }

    pub fn snapshot(&self, snapshot: &str) -> SnapshotName {
        let VolumeName { pool, volume } = self.clone();
        SnapshotName { pool, volume, snapshot: snapshot.into() }
    }
}

impl FromStr for VolumeName {
    type Err = Error;

    fn from_str(text: &str) -> Result<VolumeName, Error> {
        match text.split('/').collect::<Vec<_>>()[..] {
            [group] => check_name("group", group).map(|()| VolumeName::group(group)),
            [pool, volume] => {
                check_name("pool", pool).and(check_name("volume", volume))?;
                Ok(VolumeName { pool: Some(pool.into()), volume: volume.into() })
            }
            _ => Err(Code::Invalid.error(format!(
                "{text:?} cannot name a volume: use POOL/VOLUME, as in tank/vms, or GROUP"
            ))),
        }
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pool.iter().try_for_each(|pool| write!(f, "{pool}/"))?;
        f.write_str(&self.volume)
    }
}

/// `POOL/VOLUME/LUN` or `GROUP/LUN`, with `@SNAPSHOT` for the LUN as a snapshot holds it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct LunName {
    pub pool: Option<String>,
    pub volume: String,
    pub lun: String,
    pub snapshot: Option<String>,
}

impl LunName {
    /// Refuses a LUN in a snapshot, for a request that would change it.
    pub fn check_live(&self) -> Result<(), Error> {
        if self.snapshot.is_none() {
            return Ok(());
        }
        Err(Code::Invalid.error(format!(
            "{self} is in a snapshot, which cannot change: make a copy with `stroop lun clone`"
        )))
    }

    /// Refuses an '@' in the name of a LUN that is to be made.
    pub fn check_new(&self) -> Result<(), Error> {
        self.snapshot.iter().try_for_each(|at| check_name("LUN", &format!("{}@{at}", self.lun)))
    }

    pub fn volume_name(&self) -> VolumeName {
        VolumeName { pool: self.pool.clone(), volume: self.volume.clone() }
    }

    pub fn is_in(&self, volume: &VolumeName) -> bool {
        self.pool == volume.pool && self.volume == volume.volume
    }
}

impl FromStr for LunName {
    type Err = Error;

    fn from_str(text: &str) -> Result<LunName, Error> {
        let parts = text.rsplit_once('/').filter(|(volume, _)| volume.matches('/').count() < 2);
        let Some((volume, rest)) = parts else {
            return Err(Code::Invalid.error(format!(
                "{text:?} cannot name a LUN: use POOL/VOLUME/LUN, as in tank/vms/db, or GROUP/LUN"
            )));
        };
        let (lun, snapshot) =
            rest.split_once('@').map_or((rest, None), |(lun, at)| (lun, Some(at)));
        let volume: VolumeName = volume.parse()?;
        check_name("LUN", lun)?;
        snapshot.map_or(Ok(()), |name| check_name("snapshot", name))?;
        Ok(volume.lun(snapshot, lun))
    }
}

impl fmt::Display for LunName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.volume_name(), self.lun)?;
        self.snapshot.iter().try_for_each(|snapshot| write!(f, "@{snapshot}"))
    }
}

/// Lets serde carry names as the text that people type.
macro_rules! as_text {
    ($($name:ty),+) => {$(
        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<$name, Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> String {
                name.to_string()
            }
        }
    )+};
}
pub(super) use as_text;

as_text!(VolumeName, LunName);
