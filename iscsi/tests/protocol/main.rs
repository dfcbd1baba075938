//! Raw PDUs over loopback, against LUNs in memory.

mod fixture;
mod initiator;
mod limits;
mod login;
mod management;
mod scsi;
mod transfer;
