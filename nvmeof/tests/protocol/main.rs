//! Raw PDUs over loopback, against LUNs in memory. The host here shares no code with the server:
//! it builds and reads everything by the offsets in the specifications.

mod admin;
mod connecting;
mod host;
mod io;
mod limits;
mod ordering;
mod reservations;
mod rig;
mod transport;
