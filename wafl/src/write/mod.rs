//! The write path: checksum on the connection's core; then, on the pool's, admit, log and apply.

mod admission;
mod generation;
mod handler;
mod request;

pub use admission::{Admission, Space};
pub use generation::{DirtyBlock, Generation, Step};
pub use handler::{apply, handle, resume_waiting};
pub use request::{Reply, WriteMessage};
