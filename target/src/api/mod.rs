//! The management API: its JSON, and a blocking client.
//!
//! These names are a promise to users. Add to them, but never rename or remove one.

mod calls;
mod client;
mod data;
mod group;
mod name;
mod objects;
mod pool;
mod replication;
mod shell;
mod size;
mod snapshot;
pub(crate) mod socket;
mod stats;
mod volume;

pub use client::{Client, ClientError};
pub use data::*;
pub use group::*;
pub use name::{LONGEST_NAME, LunName, VolumeName, check_name};
pub use objects::*;
pub use pool::*;
pub use replication::*;
pub use shell::quote;
pub use size::{exact_size, parse_size, show_size};
pub use snapshot::*;
pub use stats::*;
pub use volume::*;
