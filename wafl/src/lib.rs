//! Pools, FlexVols and LUNs, after the WAFL papers.
//!
//! A pool has a home core. There, reads see the tree of the last consistency point under two
//! generations of dirty blocks, and writes join the newer generation and the NVLog. A consistency
//! point builds the next tree off to the side, and publishes it once its root is durable. So no
//! tree that a reader can see ever changes, and TopSpin may read one from any core.

mod alloc;
mod cache;
mod catalog;
mod check;
mod cp;
mod diff;
mod engine;
mod error;
mod format;
mod gate;
mod grow;
mod home;
mod inspect;
mod loads;
mod lun;
mod maintenance;
mod manifest;
mod nvlog;
mod peek;
mod pool;
mod read;
mod snapshot_schedule;
mod snapshot_space;
mod status;
mod store;
mod write;

use std::sync::atomic;

pub use alloc::{Chosen, Mechanism, Tally};
pub use cache::CacheStatus;
pub use catalog::{Change, MAX_SNAPSHOTS, Note, SnapshotEntry, SnapshotInfo, VolumeInfo};
pub use catalog::{is_hidden, random_uuid};
pub use check::{Audit, check};
pub use cp::{Ballast, MAX_LUN_BYTES};
pub use diff::{Run, Runs};
pub use engine::{Config, Engine};
pub use error::Error;
pub use inspect::{File, Inspection, Node, inspect};
pub use lun::Lun;
pub use maintenance::{Advance, Damage, ScrubReport};
pub use manifest::Manifest;
pub use peek::{Blocks, Peek, peek};
pub use pool::Pool;
pub use snapshot_schedule::{Period, SnapshotSchedule};
pub use status::{Allocation, PoolStatus};
