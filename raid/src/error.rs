//! What can go wrong, in words for an operator.

use std::io;
use std::sync::Arc;

use crate::Pvbn;
use crate::geometry::{GROUP_DRIVES, LOG_DRIVES, MAX_DRIVES};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "a RAID group takes {least} to {most} drives, not {0}",
        least = GROUP_DRIVES.start(), most = GROUP_DRIVES.end()
    )]
    GroupSize(usize),
    #[error(
        "a separate log takes {least} to {most} drives, not {0}",
        least = LOG_DRIVES.start(), most = LOG_DRIVES.end()
    )]
    LogSize(usize),
    #[error("a pool takes at most {MAX_DRIVES} drives, spares included, not {0}")]
    TooManyDrives(usize),
    #[error("the sizes of the pool, its log or its allocation areas are out of range")]
    BadLayout,
    #[error("the pool's name and its drives' paths do not fit in a label; use shorter ones")]
    LabelTooLarge,
    #[error("{0} is given twice")]
    GivenTwice(String),
    #[error("{drive} is too small: it has {bytes} bytes, and needs {needed}")]
    TooSmall { drive: String, bytes: u64, needed: u64 },
    #[error("{drive} belongs to the pool {pool}; destroy that pool first, or use another drive")]
    InPool { drive: String, pool: String },
    #[error("{0} has not finished earlier reads or writes; wait for it, or use another drive")]
    Busy(String),
    #[error("{drive} failed: {source}")]
    Io { drive: String, source: io::Error },
    #[error("the pool {pool} needs {needs}, which this program lacks; use a newer one")]
    Unsupported { pool: String, needs: String },
    #[error("the creation of the pool {0} was cut short, so it holds no data; create it again")]
    Unfinished(String),
    #[error("{0} and {1} are copies of the same drive; take one of them away")]
    Duplicate(String, String),
    #[error(
        "the pool {pool} has lost more than two drives of a group: {}; bring back missing ones",
        drives.join(", ")
    )]
    TooManyLost { pool: String, drives: Vec<String> },
    #[error(
        "the pool {pool} has only half of a group's drives, and the others may hold newer data: \
         {}; bring one back, or force the pool open if they are gone for good",
        drives.join(", ")
    )]
    NoMajority { pool: String, drives: Vec<String> },
    #[error("{0} and {1} were used apart, and hold different data; take one half away")]
    Diverged(String, String),
    #[error("the newest root of the pool {0} is on none of its working drives; bring the rest")]
    RootLost(String),
    #[error("the pool has no such drive as {0}; its status shows their paths")]
    NoSuchDrive(String),
    #[error("{0} cannot be spared while two others of its group are out; replace those first")]
    Needed(String),
    #[error(transparent)]
    Faulted(#[from] Faulted),
}

/// The array takes no more writes, until it is opened again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Faulted(Arc<String>);

impl Faulted {
    pub(crate) fn new(reason: impl Into<String>) -> Faulted {
        Faulted(Arc::new(reason.into()))
    }

    pub(crate) fn interrupted() -> Faulted {
        Faulted::new("a core stopped with writes in flight; open the pool again")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("block {} is damaged beyond what parity can mend", .0.0)]
pub struct Unrecoverable(pub Pvbn);
