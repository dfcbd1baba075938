//! What a protocol sees of a LUN.

mod limits;
mod lun;
pub mod memory;
pub mod reservations;
mod unit;
mod visitor;

pub use limits::Limits;
pub use lun::{Error, Extent, Info, Lun, MAX_TRANSFER, Result};
pub use unit::{Access, Attachment, Denied, Ticket, Unit, WriteGuard};
pub use visitor::Visitor;
