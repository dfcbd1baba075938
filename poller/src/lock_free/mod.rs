//! The orderings that were written by hand. `tests/orderings.rs` checks these same files with loom.

mod references;
mod sleeper;
mod turnstile;

use std::sync::atomic;

pub use references::References;
pub use sleeper::Sleeper;
pub use turnstile::Turnstile;
