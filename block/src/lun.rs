//! The operations of a LUN, and how they fail.

use poller::Payload;
use poller::timers::Trace;
use uuid::Uuid;

/// The most that one read or write may move. Up to this size they are atomic.
pub const MAX_TRANSFER: usize = 1 << 20;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the range is outside the LUN, too long, or not whole blocks")]
    OutOfRange,
    #[error("the LUN is read-only")]
    ReadOnly,
    #[error("the pool is full")]
    NoSpace,
    /// `offset` counts from the start of the data compared.
    #[error("the data differs at byte {offset}")]
    Miscompare { offset: usize },
    #[error("a block is damaged beyond what parity can mend")]
    Damaged,
    /// A passing condition: the host should try again later. A write may or may not have landed.
    #[error("the pool is offline")]
    Offline,
    #[error("the LUN has been deleted")]
    Deleted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    /// The LUN's identity on every protocol. It never changes, and a clone has its own.
    pub uuid: Uuid,
    /// In bytes, and a multiple of 4096.
    pub size: u64,
    /// 512 or 4096. The physical block is always 4096.
    pub block_size: u32,
    pub read_only: bool,
    /// If set, a command that crosses a multiple of this many bytes is atomic only by block.
    pub boundary: Option<u32>,
}

impl Info {
    /// Checks a byte range that is to be read.
    pub fn check(&self, offset: u64, len: u64) -> Result<()> {
        let aligned = (offset | len) & u64::from(self.block_size - 1) == 0;
        let inside = offset.checked_add(len).is_some_and(|end| end <= self.size);
        if aligned && inside { Ok(()) } else { Err(Error::OutOfRange) }
    }

    /// Checks a byte range that is to be changed.
    pub fn check_write(&self, offset: u64, len: u64) -> Result<()> {
        if self.read_only { Err(Error::ReadOnly) } else { self.check(offset, len) }
    }
}

/// A run of blocks that all hold data, or that are all holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub mapped: bool,
    pub len: u64,
}

/// A handle to a LUN, for use on any core. Offsets and lengths are in bytes.
///
/// Every change is durable when it returns, so there is nothing to flush. A change may still land
/// after its future is dropped: to know that it no longer can, await it.
///
/// Each operation describes itself to `trace`, and leaves it in `Stage::Protocol`.
pub trait Lun: Clone + Send + Sync + 'static {
    fn info(&self) -> Info;

    fn read(
        &self,
        offset: u64,
        len: usize,
        trace: &mut Trace,
    ) -> impl Future<Output = Result<Payload>>;

    fn write(
        &self,
        offset: u64,
        data: Payload,
        trace: &mut Trace,
    ) -> impl Future<Output = Result<()>>;

    /// Makes a range of any length read as zeros, and frees the whole 4 KiB blocks in it.
    fn unmap(&self, offset: u64, len: u64, trace: &mut Trace) -> impl Future<Output = Result<()>>;

    /// Writes `data` if the range holds `expected`, of the same length, as one atomic step.
    fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
        trace: &mut Trace,
    ) -> impl Future<Output = Result<()>>;

    /// The extent that starts at `offset`. It may stop short of the next change of state.
    fn extent(&self, offset: u64) -> impl Future<Output = Result<Extent>>;

    /// What [`Lun::save_reservations`] last stored, or nothing.
    fn saved_reservations(&self) -> Option<String>;

    /// Stores the LUN's persistent reservations, durably.
    fn save_reservations(&self, state: Option<String>) -> impl Future<Output = Result<()>>;
}
