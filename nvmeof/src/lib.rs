//! Stroop's NVMe/TCP target.
//!
//! Each TCP connection is one queue, and lives on one core. Bytes (`wire`) are framed by the
//! `reader`, which gives every command a slot of the `queue` and a task of its own: `connect`,
//! `admin`, `io` or `reservations`. What cores share is in the `registry`, which a command consults
//! only when its version has moved.
//!
//! Section numbers are those of NVM Express 1.4 ("Base") and of NVMe over Fabrics 1.1 ("Fabrics").
#![forbid(unsafe_code)]

mod admin;
mod connect;
mod controller;
mod io;
mod queue;
mod reader;
mod registry;
mod reservations;
mod server;
mod session;
mod wire;

pub use server::{Export, Hosts, Limits, Server};

/// The name under which every server answers discovery.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
