//! A deterministic simulator that runs the shipped code on modelled drives, sockets and time.

pub mod oracle;
pub mod world;
