//! The names of pools, volumes and LUNs.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Code, Error};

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

/// `POOL/VOLUME/LUN`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LunName {
    pub pool: String,
    pub volume: String,
    pub lun: String,
}

impl FromStr for LunName {
    type Err = Error;

    fn from_str(text: &str) -> Result<LunName, Error> {
        let [pool, volume, lun] = text.split('/').collect::<Vec<_>>()[..] else {
            return Err(Code::Invalid.error(format!(
                "{text:?} cannot name a LUN: use POOL/VOLUME/LUN, as in tank/vms/db"
            )));
        };
        check_name("pool", pool)?;
        check_name("volume", volume)?;
        check_name("LUN", lun)?;
        Ok(LunName { pool: pool.into(), volume: volume.into(), lun: lun.into() })
    }
}

impl fmt::Display for LunName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.pool, self.volume, self.lun)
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

as_text!(LunName);
