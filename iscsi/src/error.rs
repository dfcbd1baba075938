//! Why a connection ends early. These go to the log, so they quote what a peer sent.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a header digest is wrong: check the network between the hosts")]
    HeaderDigest,
    #[error("a data digest is wrong: check the network between the hosts")]
    DataDigest,
    #[error("a data segment of {len} bytes is above the limit of {limit}")]
    Oversized { len: usize, limit: usize },
    #[error("protocol error: {0}")]
    Protocol(&'static str),
    #[error("login refused: {0}")]
    Login(#[from] Refusal),
    #[error("the login did not finish in time")]
    LoginTimeout,
    #[error("the initiator did not send a write's data in time")]
    NotSending,
    #[error("the initiator did not read its replies in time")]
    NotReading,
    #[error("the discovery session was left idle")]
    Idle,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("authentication failed: {0}")]
    Authentication(&'static str),
    #[error("initiator {initiator:?} is not among the hosts of {target:?}")]
    Forbidden { initiator: String, target: String },
    #[error("there is no target {0:?}")]
    NotFound(String),
    #[error("only version 0 of iSCSI is supported")]
    Version,
    #[error("a session can have only one connection")]
    TooManyConnections,
    #[error("the key {0} is missing")]
    Missing(&'static str),
    #[error("the session type is neither Normal nor Discovery")]
    SessionType,
    #[error("the session to be continued does not exist")]
    NoSession,
    #[error("a PDU other than a login request came during login")]
    NotLogin,
    #[error("the target is changing or stopping: try again")]
    Unavailable,
}

impl Refusal {
    /// Status-Class and Status-Detail (§11.13.5).
    pub fn status(&self) -> u16 {
        match self {
            Refusal::Malformed(_) => 0x0200,
            Refusal::Authentication(_) => 0x0201,
            Refusal::Forbidden { .. } => 0x0202,
            Refusal::NotFound(_) => 0x0203,
            Refusal::Version => 0x0205,
            Refusal::TooManyConnections => 0x0206,
            Refusal::Missing(_) => 0x0207,
            Refusal::SessionType => 0x0209,
            Refusal::NoSession => 0x020a,
            Refusal::NotLogin => 0x020b,
            Refusal::Unavailable => 0x0301,
        }
    }
}
