//! The receiving half of a connection.

use std::io;
use std::ops::Range;

use tokio::sync::OwnedSemaphorePermit;

use super::{BufferPool, Socket};
use crate::Payload;
use crate::driver::Op;
use crate::operations::Pending;

/// The buffer that every connection has, and the most that [`Inbox::peek`] can show.
const SMALL: usize = 16 << 10;
/// The buffer that a busy connection borrows, so that one receive brings many commands.
const LARGE: usize = 256 << 10;
/// From this size on, payload is received straight into its pages.
const DIRECT: usize = 16 << 10;
/// Room for what follows such a payload: enough for headers, too little for the next payload.
const TRAILER: usize = 256;

/// Turns a byte stream into headers and payloads, wherever it was split.
///
/// The end of the stream is the error `UnexpectedEof`. After an error, or after one of its futures
/// is dropped unfinished, the connection must be closed.
pub struct Inbox {
    socket: Socket,
    buffer: Vec<u8>,
    held: Range<usize>,
    pool: BufferPool,
    borrowed: Option<OwnedSemaphorePermit>,
}

impl Inbox {
    pub fn new(socket: Socket, pool: &BufferPool) -> Inbox {
        Inbox { socket, buffer: vec![0; SMALL], held: 0..0, pool: pool.clone(), borrowed: None }
    }

    /// Whether the last receive has been used up.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// The next `len` bytes, at most 16 KiB, which stay until they are consumed.
    pub async fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        assert!(len <= SMALL);
        while self.held.len() < len {
            self.receive(&mut Payload::default(), 0..0).await?;
        }
        Ok(&self.buffer[self.held.start..][..len])
    }

    /// Drops bytes that [`Inbox::peek`] has shown.
    pub fn consume(&mut self, len: usize) {
        assert!(len <= self.held.len());
        self.held.start += len;
    }

    pub async fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let bytes = self.peek(N).await?.try_into().expect("peek gives the length asked for");
        self.consume(N);
        Ok(bytes)
    }

    pub async fn skip(&mut self, mut len: usize) -> io::Result<()> {
        while len > 0 {
            self.peek(1).await?;
            let step = len.min(self.held.len());
            self.consume(step);
            len -= step;
        }
        Ok(())
    }

    /// The next `len` bytes, in pages of their own.
    pub async fn payload(&mut self, len: usize) -> io::Result<Payload> {
        let mut payload = Payload::recycled(len);
        self.fill(&mut payload, 0..len).await?;
        Ok(payload)
    }

    /// Puts the next bytes into `range` of `payload`. An error may leave `payload` empty.
    pub async fn fill(&mut self, payload: &mut Payload, mut range: Range<usize>) -> io::Result<()> {
        let direct = range.len() >= DIRECT;
        loop {
            let step = range.len().min(self.held.len());
            payload.write_at(range.start, &self.buffer[self.held.start..][..step]);
            self.consume(step);
            range.start += step;
            if range.is_empty() {
                return Ok(());
            }
            range.start += self.receive(payload, if direct { range.clone() } else { 0..0 }).await?;
        }
    }

    /// Receives once, and says how many bytes went into `range` of `payload`.
    async fn receive(&mut self, payload: &mut Payload, range: Range<usize>) -> io::Result<usize> {
        if self.buffer.is_empty() {
            return Err(io::ErrorKind::NotConnected.into());
        }
        if self.held.end == self.buffer.len() && self.borrowed.is_none() {
            self.borrowed = self.pool.lend_for_inbox(LARGE);
            self.buffer.resize(if self.borrowed.is_some() { LARGE } else { SMALL }, 0);
        }
        let wanted = range.len();
        let start = if wanted > 0 { self.buffer.len() - TRAILER } else { 0 };
        self.buffer.copy_within(self.held.clone(), start);
        self.held = start..start + self.held.len();
        let op = Op::Receive {
            fd: self.socket.fd.clone(),
            payload: std::mem::take(payload),
            range,
            buffer: std::mem::take(&mut self.buffer),
            from: self.held.end,
        };
        let (Op::Receive { payload: filled, buffer, .. }, bytes) = Pending::submit(op).await?
        else {
            unreachable!("a receive completes as a receive")
        };
        (*payload, self.buffer) = (filled, buffer);
        if bytes == 0 {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the peer closed the connection",
            ));
        }
        self.held.end += bytes.saturating_sub(wanted);
        Ok(bytes.min(wanted))
    }
}
