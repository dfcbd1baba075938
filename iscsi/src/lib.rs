//! An iSCSI target (RFC 7143) at error recovery level 0, with one connection to a session.
//!
//! A connection goes through `login` and becomes a `session`, whose reader starts a `task` for each
//! command. The task hands the command to `scsi`, which knows nothing of PDUs.

mod chap;
mod error;
mod export;
mod login;
mod management;
mod negotiation;
mod pdu;
mod scsi;
mod server;
mod session;
mod task;
mod task_set;
mod text;
mod wire;

pub use export::{Chap, Export, Hosts};
pub use server::Server;
