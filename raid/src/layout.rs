//! How a RAID group is cut into allocation areas (*Free blocks* §3.2).

use poller::{Drive, PAGE_SIZE};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::create::check_size;
use crate::geometry::{END_BLOCKS, GroupShape};

pub(crate) const MIB: u64 = (1 << 20) / PAGE_SIZE as u64;
/// A few areas are always free or being filled, and should be a small part of the group.
const MIN_AREAS: u64 = 1024;
/// One CP cleans a whole area, so a wide group of SSDs has shorter ones.
const MOST_SSD_AREA_BLOCKS: u64 = 512 * MIB;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    /// An area is several erase blocks, and is discarded once it is empty.
    #[default]
    Ssd,
    Hdd,
    /// An area is one zone. It is written in order, by one write at a time.
    Shingled,
}

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub medium: Medium,
    /// Only tests and the simulator change these sizes.
    pub aa_stripes: Option<u32>,
    pub log_blocks: Option<u64>,
    pub min_drive_blocks: u64,
}

impl Default for Layout {
    fn default() -> Layout {
        Layout {
            medium: Medium::Ssd,
            aa_stripes: None,
            log_blocks: None,
            min_drive_blocks: 256 * MIB,
        }
    }
}

impl Layout {
    /// It uses as much of each drive as the smallest has, less `log_blocks`.
    pub(crate) fn group(&self, drives: &[Drive], log_blocks: u64) -> Result<GroupShape, Error> {
        drives.iter().try_for_each(|drive| check_size(drive, self.min_drive_blocks))?;
        let end = drives.iter().map(Drive::blocks).min().unwrap_or(0).saturating_sub(END_BLOCKS);
        let most = match self.medium {
            Medium::Ssd => (MOST_SSD_AREA_BLOCKS / (drives.len() as u64 - 2)).min(64 * MIB),
            Medium::Hdd => 16 * MIB,
            Medium::Shingled => 256 * MIB,
        };
        let fitting = (end.saturating_sub(log_blocks) / MIN_AREAS).clamp(64, most);
        let aa_stripes = self.aa_stripes.unwrap_or(1 << fitting.ilog2()).max(1);
        let group = GroupShape { drives: drives.len(), aa_stripes, areas: 0, medium: self.medium };
        // A drive with no room for one area is refused later, by name.
        let areas = end.saturating_sub(group.first_block(log_blocks)) / u64::from(aa_stripes);
        Ok(GroupShape { areas: areas.max(1).try_into().map_err(|_| Error::BadLayout)?, ..group })
    }
}
