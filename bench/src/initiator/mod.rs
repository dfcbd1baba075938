//! Polled NVMe/TCP and iSCSI initiators.
//!
//! They get time and I/O only from `poller`, so they run on a real core or a simulated one. Neither
//! reconnects: once a connection is lost, every command on it fails with [`Error::Lost`].

mod address;
mod iscsi;
mod link;
mod nvme;

use std::time::Duration;

pub use address::{Address, Protocol};
use poller::Payload;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A change that was in flight may or may not land.
    #[error("no connection to the target: {0}")]
    Lost(String),
    /// The connection has been closed.
    #[error("the target broke the protocol: {0}")]
    Protocol(String),
    #[error("the target refused the connection: {0}")]
    Refused(String),
    #[error("the range is outside the LUN, too long, or not whole blocks")]
    Range,
    #[error("the data differs from what was expected")]
    Miscompare,
    #[error("the target is out of space")]
    NoSpace,
    #[error("the target failed a command with {0}")]
    Failed(String),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Error {
        Error::Lost(error.to_string())
    }
}

/// How an initiator presents itself.
#[derive(Clone, Debug)]
pub struct Options {
    /// The host NQN or initiator name, if not the built-in one.
    pub host: Option<String>,
    /// Makes the NVMe host identifier and the iSCSI ISID. To the target, a second connection with
    /// the same name and identity is the first one coming back.
    pub identity: u32,
    /// Asks for header and data digests, and refuses a target that declines them.
    pub digests: bool,
    /// A connection on which commands wait and none ends for this long is given up.
    pub patience: Duration,
}

impl Default for Options {
    fn default() -> Options {
        Options { host: None, identity: 1, digests: false, patience: Duration::from_secs(30) }
    }
}

/// A LUN as its target describes it, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Geometry {
    pub size: u64,
    pub block_size: u32,
    /// The longest read or write.
    pub max_transfer: usize,
}

impl Geometry {
    /// The longest transfer that is tried, whatever the target allows.
    const MAX_TRANSFER: usize = 1 << 20;

    fn new(blocks: u64, block_size: u32, max_transfer: u64) -> Result<Geometry> {
        let usable = block_size.is_power_of_two() && (512..=4096).contains(&block_size);
        let max_transfer = max_transfer.min(Geometry::MAX_TRANSFER as u64) as usize;
        match blocks.checked_mul(block_size.into()) {
            Some(size) if usable && size > 0 && max_transfer >= block_size as usize => {
                Ok(Geometry { size, block_size, max_transfer })
            }
            _ => Err(Error::Refused(format!(
                "its LUN has {blocks} blocks of {block_size} bytes, and only blocks of 512 to 4096 \
                 bytes are supported"
            ))),
        }
    }

    /// The first block of a byte range, and the number of blocks.
    fn blocks(&self, offset: u64, len: u64) -> Result<(u64, u64)> {
        let aligned = (offset | len) & u64::from(self.block_size - 1) == 0;
        let inside = offset.checked_add(len).is_some_and(|end| end <= self.size);
        let shift = self.block_size.trailing_zeros();
        (aligned && inside && len > 0)
            .then_some((offset >> shift, len >> shift))
            .ok_or(Error::Range)
    }

    /// The same for a range whose data is to be moved.
    fn transfer(&self, offset: u64, len: usize) -> Result<(u64, u32)> {
        let (first, count) = self.blocks(offset, len as u64)?;
        (len <= self.max_transfer).then_some((first, count as u32)).ok_or(Error::Range)
    }
}

/// One connection to one LUN, for the tasks of one core. Offsets and lengths are in bytes.
///
/// Any number of commands may be awaited at once. One whose future is dropped still runs.
pub trait Initiator: 'static {
    fn geometry(&self) -> Geometry;

    fn read(&self, offset: u64, len: usize) -> impl Future<Output = Result<Payload>>;

    fn write(&self, offset: u64, data: Payload) -> impl Future<Output = Result<()>>;

    fn unmap(&self, offset: u64, len: u64) -> impl Future<Output = Result<()>>;

    /// Writes `data` if the range holds `expected`, and otherwise fails with [`Error::Miscompare`].
    fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
    ) -> impl Future<Output = Result<()>>;
}

/// An [`Initiator`] of either protocol. Dropping it cuts the connection.
pub struct Connection(Transport);

enum Transport {
    Nvme(nvme::Controller),
    Iscsi(iscsi::Session),
}

impl Connection {
    pub async fn open(address: &Address, options: &Options) -> Result<Connection> {
        let opening = async {
            Ok(Connection(match address.protocol {
                Protocol::Nvme => Transport::Nvme(nvme::Controller::open(address, options).await?),
                Protocol::Iscsi => Transport::Iscsi(iscsi::Session::open(address, options).await?),
            }))
        };
        let opened = poller::timeout(options.patience, Box::pin(opening)).await;
        opened.unwrap_or_else(|| Err(link::silence(options.patience)))
    }
}

impl Initiator for Connection {
    fn geometry(&self) -> Geometry {
        match &self.0 {
            Transport::Nvme(nvme) => nvme.geometry(),
            Transport::Iscsi(iscsi) => iscsi.geometry(),
        }
    }

    async fn read(&self, offset: u64, len: usize) -> Result<Payload> {
        match &self.0 {
            Transport::Nvme(nvme) => nvme.read(offset, len).await,
            Transport::Iscsi(iscsi) => iscsi.read(offset, len).await,
        }
    }

    async fn write(&self, offset: u64, data: Payload) -> Result<()> {
        match &self.0 {
            Transport::Nvme(nvme) => nvme.write(offset, data).await,
            Transport::Iscsi(iscsi) => iscsi.write(offset, data).await,
        }
    }

    async fn unmap(&self, offset: u64, len: u64) -> Result<()> {
        match &self.0 {
            Transport::Nvme(nvme) => nvme.unmap(offset, len).await,
            Transport::Iscsi(iscsi) => iscsi.unmap(offset, len).await,
        }
    }

    async fn compare_and_write(&self, offset: u64, expected: Payload, data: Payload) -> Result<()> {
        if expected.len() != data.len() {
            return Err(Error::Range);
        }
        match &self.0 {
            Transport::Nvme(nvme) => nvme.compare_and_write(offset, expected, data).await,
            Transport::Iscsi(iscsi) => iscsi.compare_and_write(offset, expected, data).await,
        }
    }
}

/// The `N` bytes at `at` in a structure that a target returned.
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes.get(at + index).copied().unwrap_or(0))
}
