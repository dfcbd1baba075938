//! Wires pools and protocols into a running server, and manages it.
//!
//! | Module | Its job |
//! |---|---|
//! | [`api`] | The management API's JSON, and a client. |
//! | [`service`] | Pools, exports and listeners. It runs on cores, real or simulated. |
//! | [`daemon`] | What needs the real system: files, ports, signals and the control socket. |

pub mod api;
pub mod daemon;
pub mod service;
