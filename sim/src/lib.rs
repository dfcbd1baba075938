//! A deterministic simulator that runs the shipped code on modelled drives, sockets and time.
//!
//! [`run`] takes one seed through a [`Scenario`]: a [`workload`] on a pool in a simulated [`world`],
//! with crashes and failing drives, judged by the [`oracle`]. `docs/simulator.md` is the manual.

mod benchmark;
mod campaign;
pub mod census;
mod hazard;
pub mod oracle;
pub mod roster;
mod run;
mod scenario;
pub mod shelf;
pub mod workload;
pub mod world;

pub use benchmark::simulate;
pub use campaign::command_line;
pub use run::run;
pub use scenario::Scenario;
