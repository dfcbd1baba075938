//! The management API: its JSON, and a blocking client.
//!
//! These names are a promise to users. Add to them, but never rename or remove one.

mod client;
mod name;
mod objects;
mod pool;
mod size;
mod snapshot;
pub(crate) mod socket;
mod stats;

pub use client::{Client, ClientError};
pub use name::{LONGEST_NAME, LunName, check_name};
pub use objects::*;
pub use pool::*;
pub use size::{parse_size, show_size};
pub use snapshot::*;
pub use stats::*;
