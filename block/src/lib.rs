//! What a protocol sees of a LUN.

mod lun;
pub mod memory;

pub use lun::{Error, Extent, Info, Lun, MAX_TRANSFER, Result};
