//! What an operator sees of a pool.

use serde::{Deserialize, Serialize};

use crate::maintenance::{Advance, ScrubReport};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolStatus {
    /// Without parity, the log and the hidden reserve.
    pub size_bytes: u64,
    /// As of the last CP, metadata included.
    pub used_bytes: u64,
    /// Promised to reserved LUNs, beyond what they hold. Other LUNs cannot have it.
    pub reserved_bytes: u64,
    /// At most this much is in the log and waits for a CP.
    pub dirty_bytes: u64,
    /// What was deleted is still being freed.
    pub freeing: bool,
    pub rebuild: Option<Advance>,
    pub scrub: Option<Advance>,
    /// Seconds since 1970.
    pub scrub_due: u64,
    pub last_scrub: Option<ScrubReport>,
    /// Beyond repair, by the last scrub or by what a scrub or rebuild has met since.
    pub lost_blocks: u64,
    /// This and the next three count from when the pool was opened.
    pub consistency_points: u64,
    pub last_cp_micros: u64,
    /// By CPs, without parity.
    pub written_bytes: u64,
    /// By the cleaner.
    pub moved_bytes: u64,
    /// Why the pool has stopped writing.
    pub fault: Option<String>,
}
