//! TCP for both protocols: sockets, framing buffers, and the memory that connections may hold.

mod allowance;
pub(crate) mod batch;
mod inbox;
mod outbox;
pub(crate) mod socket;

pub use allowance::{Allowance, BufferPool, Credit};
pub use inbox::Inbox;
pub use outbox::Outbox;
pub use socket::{Listener, Socket};
