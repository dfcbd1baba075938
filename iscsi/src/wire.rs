//! PDUs on a byte stream: padding, digests and sequence numbers.

use std::cell::Cell;
use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use poller::Payload;
use poller::net::{Inbox, Outbox};
use zerocopy::{FromBytes, IntoBytes};

use crate::error::Error;
use crate::pdu::{HEADER_LEN, Header, NO_TAG, Reason, flag, opcode};

/// How many numbered commands a session may have in flight.
const WINDOW: usize = 128;
/// Each command in flight takes memory, so on a busy server new sessions get a share of this many.
const SHARED_WINDOW: usize = 4096;
const NARROWEST_WINDOW: usize = 16;
const DIGEST_LEN: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

fn padding(len: usize) -> &'static [u8] {
    &[0; 3][..len.wrapping_neg() % 4]
}

fn digest<'a>(chunks: impl Iterator<Item = &'a [u8]>, padding: &[u8]) -> [u8; DIGEST_LEN] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    chunks.for_each(|chunk| digest.update(chunk));
    digest.update(padding);
    (digest.finalize() as u32).to_le_bytes()
}

/// After each header, its data segment must be taken or skipped.
pub struct Receiver {
    inbox: Inbox,
    pub digests: Digests,
}

impl Receiver {
    pub fn new(inbox: Inbox) -> Receiver {
        Receiver { inbox, digests: Digests::default() }
    }

    /// No supported command needs an additional header segment, so those are passed over.
    pub async fn header(&mut self) -> Result<Header, Error> {
        let header = Header::read_from_bytes(self.inbox.peek(HEADER_LEN).await?)
            .expect("peek gives the length asked for");
        let covered = HEADER_LEN + header.ahs_len();
        let len = covered + if self.digests.header { DIGEST_LEN } else { 0 };
        if len > HEADER_LEN {
            let (bytes, sent) = self.inbox.peek(len).await?.split_at(covered);
            if self.digests.header && sent != crc32_iscsi(bytes).to_le_bytes() {
                return Err(Error::HeaderDigest);
            }
        }
        self.inbox.consume(len);
        Ok(header)
    }

    /// Puts a data segment into `range` of `payload`. A wrong digest leaves the stream in step.
    pub async fn fill(&mut self, payload: &mut Payload, range: Range<usize>) -> Result<(), Error> {
        if range.is_empty() {
            return Ok(());
        }
        self.inbox.fill(payload, range.clone()).await?;
        let len = self.trailer_len(range.len());
        let (pad, sent) = self.inbox.peek(len).await?.split_at(padding(range.len()).len());
        let intact = !self.digests.data || sent == digest(payload.chunks_in(range), pad);
        self.inbox.consume(len);
        if intact { Ok(()) } else { Err(Error::DataDigest) }
    }

    pub async fn bytes(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        let mut payload = Payload::recycled(len);
        self.fill(&mut payload, 0..len).await?;
        Ok(payload.to_vec())
    }

    pub async fn skip(&mut self, len: usize) -> Result<(), Error> {
        if len > 0 {
            self.inbox.skip(len + self.trailer_len(len)).await?;
        }
        Ok(())
    }

    fn trailer_len(&self, len: usize) -> usize {
        padding(len).len() + if self.digests.data { DIGEST_LEN } else { 0 }
    }
}

/// Numbers what it sends, and so owns the command window too (§4.2.2).
pub struct Sender {
    pub outbox: Outbox,
    pub digests: Digests,
    pub expected_cmd_sn: Cell<u32>,
    /// Numbered commands that have yet to end. Each keeps the window one narrower.
    pub running: Cell<u32>,
    widest: u32,
    stat_sn: Cell<u32>,
    queued: Cell<u64>,
}

impl Sender {
    /// `connections` counts this one too.
    pub fn new(outbox: Outbox, connections: usize) -> Sender {
        Sender {
            widest: (SHARED_WINDOW / connections).clamp(NARROWEST_WINDOW, WINDOW) as u32,
            outbox,
            digests: Digests::default(),
            expected_cmd_sn: Cell::new(0),
            running: Cell::new(0),
            stat_sn: Cell::new(0),
            queued: Cell::new(0),
        }
    }

    /// How many more commands the initiator may send.
    pub fn window(&self) -> u32 {
        self.widest - self.running.get()
    }

    /// The bytes that the kernel has taken so far.
    pub fn sent(&self) -> u64 {
        self.queued.get() - self.outbox.backlog() as u64
    }

    pub fn send(&self, header: Header, data: &[u8]) {
        self.header(header, data.len());
        if !data.is_empty() {
            self.bytes(data);
            self.trailer(
                data.len(),
                self.digests.data.then(|| digest([data].into_iter(), padding(data.len()))),
            );
        }
    }

    /// Sends `data`, which is not empty, without copying it.
    pub fn send_payload(&self, header: Header, data: Payload) {
        let len = data.len();
        let digest = self.digests.data.then(|| digest(data.chunks(), padding(len)));
        self.header(header, len);
        self.queued.set(self.queued.get() + len as u64);
        self.outbox.payload(data);
        self.trailer(len, digest);
    }

    pub fn reject(&self, rejected: &Header, reason: Reason) {
        let mut header = Header::new(opcode::REJECT, flag::FINAL, NO_TAG);
        header.response = reason as u8;
        self.send(header, rejected.as_bytes());
    }

    fn header(&self, mut header: Header, data_len: usize) {
        let stat_sn = self.stat_sn.get();
        match header.opcode() {
            opcode::DATA_IN if !header.has(flag::STATUS) => {}
            opcode::R2T => header.sn.set(stat_sn),
            _ => header.sn.set(self.stat_sn.replace(stat_sn.wrapping_add(1))),
        }
        let expected = self.expected_cmd_sn.get();
        header.expected_sn.set(expected);
        header.max_cmd_sn.set(expected.wrapping_add(self.window()).wrapping_sub(1));
        header.set_data_len(data_len);
        self.bytes(header.as_bytes());
        if self.digests.header {
            self.bytes(&crc32_iscsi(header.as_bytes()).to_le_bytes());
        }
    }

    fn trailer(&self, len: usize, digest: Option<[u8; DIGEST_LEN]>) {
        if !len.is_multiple_of(4) {
            self.bytes(padding(len));
        }
        if let Some(digest) = digest {
            self.bytes(&digest);
        }
    }

    fn bytes(&self, bytes: &[u8]) {
        self.queued.set(self.queued.get() + bytes.len() as u64);
        self.outbox.bytes(bytes);
    }
}
