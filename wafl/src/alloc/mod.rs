//! Finding room for a consistency point's blocks (*Free blocks*).

mod allocation_area;
mod group;
mod hbps;
mod heap;
mod lease;
mod reserve;
mod tally;
mod tetris;
mod throttle;

pub use allocation_area::AllocationAreas;
pub use group::HISTOGRAM_BINS;
pub use hbps::{AA_VVBNS, Hbps};
pub use lease::{Extent, Lease, Placed};
pub use reserve::Reserve;
pub use tally::{Chosen, Mechanism, Tally};
pub use tetris::{Stream, Writer};
