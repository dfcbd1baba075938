//! Drives, labels and RAID-DP. `docs/raid.md` gives the layout and the protocols.
//!
//! An [`Array`] is the drives of one pool. It stores whole stripes, a log and a root, and knows
//! nothing of what they mean: whoever reads a block brings the means to verify it.

mod array;
mod create;
mod discard;
mod election;
mod error;
mod flight;
mod geometry;
mod grow;
mod label;
mod layout;
mod membership;
mod mend;
mod open;
mod parity;
mod rebuild;
mod recover;
mod reread;
mod root;
mod scan;
mod scrub;
mod status;
mod topology;
mod vet;

pub use array::Array;
pub use create::{Plan, wipe};
pub use error::{Error, Faulted, Unrecoverable};
pub use geometry::{AaNumber, Area, GROUP_DRIVES, Geometry, MAX_GROUPS, Pvbn};
pub use layout::{Layout, Medium};
pub use mend::Verdict;
pub use parity::{Kernel, decode, encode};
pub use rebuild::Rebuild;
pub use root::{MAX_ROOT_PAYLOAD, Root};
pub use scan::{Dump, Found, Scan, inspect, scan};
pub use scrub::Findings;
pub use status::{DriveState, DriveStatus, SpareStatus, State, Status};
pub use topology::Topology;

/// The most stripes that a consistency point writes together.
pub const TETRIS_STRIPES: u32 = 64;

/// The checksum of blocks, labels and roots: XXH3 with 64 bits.
pub fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}
