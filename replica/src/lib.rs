//! Copying volumes by their differences: to a stream, from a stream, and live to another pool.
//!
//! Each makes a LUN as a clone of the most similar one that the far side has, and then applies
//! what differs. So shared blocks stay shared. `docs/replication.md` is the manual.

mod frame;
mod header;
mod leftovers;
mod moving;
mod receive;
mod send;
mod transfer;

pub use frame::{Body, Frame, Head, MAX_FRAME, Position, Token};
pub use header::Header;
pub use leftovers::{is_stranded, reclaim, recover};
pub use moving::{Move, Users};
pub use receive::Receiver;
pub use send::{frame_at, plan};
