//! The boundary between Stroop and the world, which io_uring and the simulator implement.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use crate::net::batch::Batch;
use crate::{Pages, Payload};

/// An open drive or socket. It closes when the last reference goes, and operations hold one.
pub trait Descriptor: Send + Sync {
    /// The number by which its driver knows it.
    fn raw(&self) -> i32;

    /// Whether a drive's reads are to be polled for, rather than end in an interrupt.
    fn is_polled(&self) -> bool {
        false
    }

    /// Ends a socket's traffic both ways, which completes the operations that wait on it.
    fn shutdown(&self) {}

    /// A socket's own address.
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub type Fd = Arc<dyn Descriptor>;

/// One operation, with the buffers that it owns until it completes.
///
/// Reads and writes of drives complete whole or fail. Receives and sends may be short.
pub enum Op {
    /// Fills `pages` from the drive, starting at the 4 KiB block `block`.
    Read {
        fd: Fd,
        block: u64,
        pages: Pages,
    },
    /// A `durable` write is on stable storage when it completes. It says nothing of other writes.
    Write {
        fd: Fd,
        block: u64,
        pages: Pages,
        durable: bool,
    },
    /// Makes durable every write that completed before this was submitted.
    Flush {
        fd: Fd,
    },
    /// Says that the blocks' contents are no longer needed. A `device` is not a regular file.
    Discard {
        fd: Fd,
        blocks: Range<u64>,
        device: bool,
    },
    Accept {
        fd: Fd,
        accepted: Option<Fd>,
    },
    Connect {
        to: SocketAddr,
        connected: Option<Fd>,
    },
    /// Receives into `range` of `payload`, and past that into `buffer[from..]`. Zero bytes is the end.
    Receive {
        fd: Fd,
        payload: Payload,
        range: Range<usize>,
        buffer: Vec<u8>,
        from: usize,
    },
    /// Sends a prefix of [`Batch::unsent`].
    Send {
        fd: Fd,
        batch: Batch,
    },
}

impl Op {
    /// The drive that it is for, if any.
    pub fn drive(&self) -> Option<&Fd> {
        match self {
            Op::Read { fd, .. }
            | Op::Write { fd, .. }
            | Op::Flush { fd }
            | Op::Discard { fd, .. } => Some(fd),
            _ => None,
        }
    }
}

/// Names an operation in flight. Tokens are small, and reused after completion.
pub type Token = usize;

pub struct Completion {
    pub token: Token,
    pub op: Op,
    /// For a receive or send, the bytes moved.
    pub result: io::Result<usize>,
}

/// What one core needs of the world.
pub trait Driver {
    fn submit(&mut self, token: Token, op: Op);

    /// Starts what was submitted and hands over what has completed. If nothing has, it may sleep
    /// for up to `wait`, or until its [`Doorbell`] rings.
    fn poll(&mut self, wait: Duration, complete: &mut dyn FnMut(Completion));

    fn doorbell(&self) -> Doorbell;

    /// Monotonic time, from an origin that all cores share.
    fn now(&self) -> Duration;

    /// Time since 1970.
    fn wall_clock(&self) -> Duration;

    /// Unpredictable bits, good for identifiers and challenges.
    fn random(&mut self) -> u64;
}

/// Wakes a sleeping core from another thread.
pub type Doorbell = Box<dyn Fn() + Send + Sync>;
