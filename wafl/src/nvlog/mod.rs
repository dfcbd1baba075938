//! The NVLog (*WAFL* §3.5), which stands in for NVRAM.
//!
//! Each log drive has two halves, and each half is filled from its start with fragments. A commit
//! is a header and some blocks, spread over several drives with two parities of its own, or as
//! three copies. Every fragment begins with a copy of the header, which says where the others are.
//!
//! A large commit may put its blocks straight into [leased](crate::alloc::Lease) stripes instead.

mod commit;
mod replay;
mod writer;

pub use replay::{Replayed, replay};
pub use writer::{NvLog, REPLAYED, SMALLEST_LOG};
