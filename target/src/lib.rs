//! Wires pools and protocols into a running server, and manages it.

pub mod api;
