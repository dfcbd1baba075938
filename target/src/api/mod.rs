//! The management API: its JSON, and a blocking client.
//!
//! These names are a promise to users. Add to them, but never rename or remove one.

mod client;
mod name;
mod objects;
pub(crate) mod socket;
mod stats;

pub use client::{Client, ClientError};
pub use name::{LunName, check_name};
pub use objects::*;
pub use stats::*;
