//! Why a request is refused. It travels between members, so it holds only text.

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0} already exists")]
    Exists(String),
    #[error("{0} does not exist")]
    NotFound(String),
    #[error("{0}")]
    NoSpace(String),
    /// A passing condition. A change may or may not have been made.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Failed(String),
}

impl From<wafl::Error> for Error {
    fn from(error: wafl::Error) -> Error {
        match error {
            wafl::Error::Invalid(text) => Error::Invalid(text),
            wafl::Error::Exists(what) => Error::Exists(what),
            wafl::Error::NotFound(what) => Error::NotFound(what),
            wafl::Error::NoSpace | wafl::Error::Reservation { .. } => {
                Error::NoSpace(error.to_string())
            }
            wafl::Error::Faulted(_) => Error::Unavailable(error.to_string()),
            _ => Error::Failed(error.to_string()),
        }
    }
}

impl From<block::Error> for Error {
    fn from(error: block::Error) -> Error {
        match error {
            block::Error::NoSpace => Error::NoSpace("the pool or the quota is full".into()),
            block::Error::Offline => Error::Unavailable("a pool is offline".into()),
            block::Error::Deleted => Error::NotFound("a LUN that was in use".into()),
            _ => Error::Failed(error.to_string()),
        }
    }
}

impl From<Error> for block::Error {
    fn from(error: Error) -> block::Error {
        match error {
            Error::NoSpace(_) => block::Error::NoSpace,
            Error::Failed(_) => block::Error::Damaged,
            _ => block::Error::Offline,
        }
    }
}
