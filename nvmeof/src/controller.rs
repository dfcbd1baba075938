//! What other cores can see of a connection, and of a controller.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;
use zerocopy::FromZeros;

use crate::DISCOVERY_NQN;
use crate::wire::Status;
use crate::wire::command::{Sqe, nvm};
use crate::wire::data::ErrorEntry;

pub const ERROR_ENTRIES: usize = 64;

/// A request to a connection's own core.
pub enum Order {
    /// The link, the registry or the deadline has changed.
    Look,
    /// Answer once the changes that the host has already sent are done.
    Settle(oneshot::Sender<()>),
}

/// One connection. It has its cache lines to itself, since each command touches them.
#[repr(align(128))]
pub struct Link {
    pub id: u64,
    pub reads: Tally,
    pub writes: Tally,
    closed: AtomicBool,
    orders: mpsc::UnboundedSender<Order>,
}

impl Link {
    /// The link has ended when the receiver is dropped.
    pub fn new(id: u64) -> (Link, mpsc::UnboundedReceiver<Order>) {
        let (orders, receiver) = mpsc::unbounded_channel();
        let (reads, writes, closed) = Default::default();
        (Link { id, reads, writes, closed, orders }, receiver)
    }

    /// Once it is closed, none of its commands starts or is answered.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    /// For the registry, which must know of it.
    pub fn mark_closed(&self) {
        self.closed.store(true, Release);
        self.send(Order::Look);
    }

    pub fn send(&self, order: Order) {
        // A link that has ended has nothing left to do.
        let _ = self.orders.send(order);
    }

    /// Waits until it is closed and all its commands are over.
    pub async fn ended(&self) {
        self.orders.closed().await;
    }
}

/// Counts for the health log. Each has one writer at a time, and so needs no locked instruction.
#[derive(Default)]
pub struct Tally {
    commands: AtomicU64,
    sectors: AtomicU64,
}

impl Tally {
    pub fn count(&self, bytes: usize) {
        self.add(1, bytes as u64 / 512);
    }

    pub fn absorb(&self, other: &Tally) {
        self.add(other.commands(), other.sectors());
    }

    pub fn commands(&self) -> u64 {
        self.commands.load(Relaxed)
    }

    pub fn sectors(&self) -> u64 {
        self.sectors.load(Relaxed)
    }

    fn add(&self, commands: u64, sectors: u64) {
        self.commands.store(self.commands().wrapping_add(commands), Relaxed);
        self.sectors.store(self.sectors().wrapping_add(sectors), Relaxed);
    }
}

/// The two ends of an association.
#[derive(Clone, PartialEq, Eq)]
pub struct Parties {
    pub subsystem: String,
    pub host: String,
    pub host_id: Uuid,
}

impl Parties {
    pub fn is_discovery(&self) -> bool {
        self.subsystem == DISCOVERY_NQN
    }

    /// Whether both are ways from one host to one subsystem. The host's NQN decides, since some
    /// hosts make up a new identifier for each connection.
    pub fn same_path(&self, other: &Parties) -> bool {
        self.subsystem == other.subsystem && self.host == other.host
    }

    /// Who holds reservations. Hosts that give no identifier must not count as one host.
    pub fn registrant(&self) -> Uuid {
        if !self.host_id.is_nil() {
            return self.host_id;
        }
        let hash = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, self.host.as_bytes());
        Uuid::from_u64_pair(0, hash)
    }
}

/// What the queues of one controller share. The rest belongs to its admin queue.
pub struct Controller {
    pub id: u16,
    pub parties: Parties,
    /// The highest I/O queue that may connect. Zero while the controller is not ready.
    pub io_queues: AtomicU16,
    /// Whether the host honours Command Retry Delay (ACRE).
    pub delays_retries: AtomicBool,
    pub errors: Mutex<Errors>,
}

#[derive(Default)]
pub struct Errors {
    pub newest_first: VecDeque<ErrorEntry>,
    pub count: u64,
    pub media: u64,
}

impl Controller {
    pub fn new(id: u16, parties: Parties) -> Controller {
        let (io_queues, delays_retries, errors) = Default::default();
        Controller { id, parties, io_queues, delays_retries, errors }
    }

    #[cold]
    pub fn log_error(&self, queue: u16, sqe: &Sqe, status: Status) {
        let mut errors = self.errors.lock();
        errors.count += 1;
        errors.media += u64::from(status == Status::UNRECOVERED_READ);
        let has_lba = queue != 0
            && matches!(sqe.opcode, nvm::READ | nvm::WRITE | nvm::COMPARE | nvm::WRITE_ZEROES);
        let entry = ErrorEntry {
            count: errors.count.into(),
            sqid: queue.into(),
            cid: sqe.cid,
            status: (status.0 << 1).into(),
            location: u16::MAX.into(),
            lba: if has_lba { sqe.qword(10) } else { 0 }.into(),
            nsid: if sqe.fabrics().is_some() { 0.into() } else { sqe.nsid },
            ..ErrorEntry::new_zeroed()
        };
        errors.newest_first.truncate(ERROR_ENTRIES - 1);
        errors.newest_first.push_front(entry);
    }
}
