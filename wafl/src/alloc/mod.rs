//! Finding room for a consistency point's blocks (*Free blocks*).

mod allocation_area;
mod hbps;
mod heap;
mod reserve;
mod tetris;

pub use allocation_area::AllocationAreas;
pub use hbps::{AA_VVBNS, Hbps};
pub use reserve::Reserve;
pub use tetris::{Stream, Writer};
