//! What can go wrong with a pool.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Raid(#[from] raid::Error),
    #[error("the pool has stopped writing: {0}")]
    Faulted(#[from] Fault),
    #[error("{0} already exists")]
    Exists(String),
    #[error("{0} does not exist")]
    NotFound(String),
    #[error("the pool is full: delete a LUN or snapshot, or unmap some blocks")]
    NoSpace,
    #[error("reserved LUNs would need {} MiB more, and only {} MiB is free", needed.div_ceil(1 << 20), free >> 20)]
    Reservation { needed: u64, free: u64 },
    #[error("{0}")]
    Invalid(String),
    #[error("the pool cannot be opened: {0}")]
    Unreadable(String),
}

/// Why a pool stopped writing. What was acknowledged is on its drives, and reopening finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it has lost more drives than parity covers")]
    Drives,
    #[error("its own metadata is damaged beyond what parity can mend")]
    Metadata,
    #[error("a consistency point found no free allocation area")]
    Space,
    #[error("it is closed")]
    Closed,
}

/// A block that cannot be read, even with parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Damaged;

impl From<Damaged> for Fault {
    fn from(_: Damaged) -> Fault {
        Fault::Metadata
    }
}

impl From<raid::Faulted> for Fault {
    fn from(_: raid::Faulted) -> Fault {
        Fault::Drives
    }
}

impl From<raid::Faulted> for Error {
    fn from(faulted: raid::Faulted) -> Error {
        Error::Faulted(faulted.into())
    }
}

impl From<Damaged> for Error {
    fn from(damaged: Damaged) -> Error {
        Error::Faulted(damaged.into())
    }
}
