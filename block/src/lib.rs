//! What a protocol sees of a LUN.

mod lun;
pub mod memory;
pub mod reservations;
mod unit;

pub use lun::{Error, Extent, Info, Lun, MAX_TRANSFER, Result};
pub use unit::{Access, Attachment, Denied, Ticket, Unit, WriteGuard};
