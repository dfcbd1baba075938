//! A queue's commands in flight: their slots, their buffers, and the PDUs that answer them.

use std::cell::{Cell, OnceCell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{Either, poll_immediate, select};
use poller::net::{Allowance, Credit, Outbox};
use poller::timers::{Stage, Trace};
use poller::{Payload, Signal};
use zerocopy::IntoBytes;

use crate::controller::{Controller, Link};
use crate::wire::Status;
use crate::wire::command::{Completion, SGL_IN_CAPSULE, SGL_TRANSPORT, Sqe};
use crate::wire::pdu::{self, Framing, Header, ResponseCapsule, Transfer};

/// The most commands that a queue may have in flight.
pub const DEPTH: usize = 128;
/// The most data in a capsule. Both halves of a fused pair must fit in an allowance's own part.
pub const IN_CAPSULE: usize = Allowance::OWN / 2;

pub struct Queue {
    pub link: Arc<Link>,
    pub outbox: Outbox,
    pub framing: Cell<Framing>,
    pub binding: OnceCell<Binding>,
    /// Commands taken so far.
    pub fetched: Cell<u64>,
    /// Bytes given to the outbox so far.
    pub queued: Cell<u64>,
    /// Notified when a command ends.
    pub progress: Signal,
    pub slots: Box<[Slot]>,
    vacant: RefCell<Vec<u16>>,
    /// For replies, and for data that is asked for by R2T.
    allowance: Allowance,
}

/// What Connect settled.
pub struct Binding {
    pub controller: Arc<Controller>,
    pub id: u16,
    /// The queue's entries, or `None` where the host turned SQ flow control off.
    pub entries: Option<u16>,
}

#[derive(Default)]
pub struct Slot {
    /// Its command's place in the order of arrival, if that command may change a LUN.
    pub change: Cell<Option<u64>>,
    /// For how many of the watchdog's ticks its command has been waiting for the host.
    pub owed: Cell<Option<u8>>,
    /// The reader takes this out while it receives into it.
    pub incoming: RefCell<Option<Incoming>>,
    /// Notified when the data is complete, and when the connection closes.
    pub signal: Signal,
}

/// The data of an outstanding R2T, whose transfer tag is the number of its slot.
pub struct Incoming {
    pub cid: u16,
    pub payload: Payload,
    pub received: usize,
    pub intact: bool,
}

/// Data that came with its command.
pub struct Capsule {
    pub payload: Payload,
    pub credit: Credit,
    pub intact: bool,
}

impl Queue {
    pub fn new(link: Arc<Link>, outbox: Outbox, allowance: Allowance) -> Queue {
        Queue {
            link,
            outbox,
            allowance,
            framing: Cell::default(),
            binding: OnceCell::new(),
            fetched: Cell::new(0),
            queued: Cell::new(0),
            progress: Signal::default(),
            slots: (0..DEPTH).map(|_| Slot::default()).collect(),
            vacant: RefCell::new((0..DEPTH as u16).rev().collect()),
        }
    }

    /// Gives `None` if the host has exceeded the depth.
    pub fn fetch(self: &Rc<Self>, sqe: Sqe, trace: Trace, changes: bool) -> Option<Command> {
        let slot = self.vacant.borrow_mut().pop()?;
        let serial = self.fetched.replace(self.fetched.get() + 1);
        self.slots[usize::from(slot)].change.set(changes.then_some(serial));
        Some(Command { queue: self.clone(), slot, sqe, trace })
    }

    pub fn is_idle(&self) -> bool {
        self.vacant.borrow().len() == DEPTH
    }

    pub fn send(&self, bytes: &[u8]) {
        self.queued.set(self.queued.get() + bytes.len() as u64);
        self.outbox.bytes(bytes);
    }

    fn send_header(&self, header: &[u8]) {
        self.send(header);
        if self.framing.get().header_digest() > 0 {
            self.send(&pdu::header_digest(header));
        }
    }

    /// Sends all of a command's data as one C2HData PDU.
    fn send_data(&self, cid: u16, payload: Payload, flags: u8) {
        let (framing, len) = (self.framing.get(), payload.len());
        let (hlen, pdo) = (size_of::<Transfer>(), usize::from(framing.data_offset));
        let header = Header {
            kind: pdu::CONTROLLER_DATA,
            flags: flags | pdu::LAST | framing.digests,
            hlen: hlen as u8,
            pdo: framing.data_offset,
            plen: ((pdo + len + framing.data_digest()) as u32).into(),
        };
        self.send_header(transfer(header, cid, 0, len).as_bytes());
        let padding = pdo - hlen - framing.header_digest();
        if padding > 0 {
            self.send(&[0; 128][..padding]);
        }
        let digest = (framing.data_digest() > 0).then(|| pdu::data_digest(&payload, 0..len));
        self.queued.set(self.queued.get() + len as u64);
        self.outbox.payload(payload);
        if let Some(digest) = digest {
            self.send(&digest);
        }
    }

    fn send_response(&self, cid: u16, result: u64, status: Status) {
        let (sqid, head) = match self.binding.get() {
            Some(Binding { id, entries: Some(entries), .. }) => {
                (*id, (self.fetched.get() % u64::from(*entries)) as u16)
            }
            Some(binding) => (binding.id, u16::MAX),
            None => (0, 0),
        };
        let completion = Completion {
            result: result.into(),
            sq_head: head.into(),
            sqid: sqid.into(),
            cid: cid.into(),
            status: (status.0 << 1).into(),
        };
        let header = self.framing.get().bare_header(pdu::RESPONSE);
        self.send_header(ResponseCapsule { header, completion }.as_bytes());
    }
}

fn transfer(header: Header, cid: u16, tag: u16, len: usize) -> Transfer {
    let (offset, reserved) = Default::default();
    Transfer {
        header,
        cid: cid.into(),
        tag: tag.into(),
        offset,
        len: (len as u32).into(),
        reserved,
    }
}

/// A command in flight. Dropping it frees its slot.
pub struct Command {
    pub sqe: Sqe,
    pub trace: Trace,
    queue: Rc<Queue>,
    slot: u16,
}

impl Drop for Command {
    fn drop(&mut self) {
        let slot = self.slot();
        slot.change.set(None);
        slot.owed.set(None);
        self.queue.vacant.borrow_mut().push(self.slot);
        self.queue.progress.notify();
    }
}

impl Command {
    pub fn slot(&self) -> &Slot {
        &self.queue.slots[usize::from(self.slot)]
    }

    pub fn check_open(&self) -> Result<(), Status> {
        if self.queue.link.is_closed() { Err(Status::QUEUE_DELETED) } else { Ok(()) }
    }

    /// Awaits `future`, but drops it if the connection closes. Never use it on a LUN's future.
    pub async fn wait<T>(&mut self, future: impl Future<Output = T>) -> Result<T, Status> {
        let mut future = pin!(future);
        if let Some(value) = poll_immediate(&mut future).await {
            return Ok(value);
        }
        // Boxed, to keep this rare wait out of the size of every command's task.
        Box::pin(async {
            self.trace.enter(Stage::ProtocolWait);
            let outcome = {
                let closed = pin!(self.slot().signal.until(|| self.queue.link.is_closed()));
                match select(future, closed).await {
                    Either::Left((value, _)) => Ok(value),
                    Either::Right(_) => Err(Status::QUEUE_DELETED),
                }
            };
            // Takes this task off the signal's list.
            self.slot().signal.notify();
            self.trace.enter(Stage::Protocol);
            outcome
        })
        .await
    }

    /// Waits for room for `bytes`.
    pub async fn reserve(&mut self, bytes: usize) -> Result<Credit, Status> {
        let allowance = self.queue.allowance.clone();
        self.wait(allowance.take(bytes)).await
    }

    /// Checks that the host expects `len` bytes to travel in PDUs of their own.
    pub fn check_transport(&self, len: usize) -> Result<(), Status> {
        if self.sqe.sgl.kind != SGL_TRANSPORT {
            return Err(Status::SGL_TYPE_INVALID);
        }
        if self.sqe.sgl.len.get() as usize == len {
            Ok(())
        } else {
            Err(Status::SGL_LENGTH_INVALID)
        }
    }

    /// The command's `len` bytes of data if they are in its capsule, or `None` if they must be
    /// asked for.
    pub fn unpack(
        &self,
        capsule: Option<Capsule>,
        len: usize,
    ) -> Result<Option<(Payload, Credit)>, Status> {
        let sgl = &self.sqe.sgl;
        if sgl.kind != SGL_IN_CAPSULE {
            return self.check_transport(len).map(|()| None);
        }
        let Capsule { payload, credit, intact } = capsule
            .filter(|capsule| sgl.len.get() as usize == len && len <= capsule.payload.len())
            .ok_or(Status::SGL_LENGTH_INVALID)?;
        if !intact {
            return Err(Status::TRANSIENT_TRANSPORT);
        }
        if sgl.address.get() > (payload.len() - len) as u64 {
            return Err(Status::SGL_OFFSET_INVALID);
        }
        let start = sgl.address.get() as usize;
        let whole = len == payload.len();
        Ok(Some((if whole { payload } else { payload.slice(start..start + len) }, credit)))
    }

    /// Sends one R2T for all `len` bytes, and waits for them. The caller holds credit for them, so
    /// the reader never has to wait for a buffer when they come.
    pub async fn ask(&mut self, len: usize) -> Result<Payload, Status> {
        self.check_open()?;
        self.trace.enter(Stage::Receive);
        let (queue, slot, cid) = (&self.queue, self.slot(), self.sqe.cid.get());
        let payload = Payload::recycled(len);
        slot.incoming.replace(Some(Incoming { cid, payload, received: 0, intact: true }));
        slot.owed.set(Some(0));
        let header = queue.framing.get().bare_header(pdu::R2T);
        queue.send_header(transfer(header, cid, self.slot, len).as_bytes());
        slot.signal.until(|| slot.owed.get().is_none() || queue.link.is_closed()).await;
        let incoming = slot.incoming.take().filter(|incoming| incoming.received == len);
        self.trace.enter(Stage::Protocol);
        let incoming = incoming.ok_or(Status::QUEUE_DELETED)?;
        if incoming.intact { Ok(incoming.payload) } else { Err(Status::TRANSIENT_TRANSPORT) }
    }

    /// The command's `len` bytes of data, from wherever they are.
    pub async fn receive(
        &mut self,
        capsule: Option<Capsule>,
        len: usize,
    ) -> Result<(Payload, Credit), Status> {
        if let Some(data) = self.unpack(capsule, len)? {
            return Ok(data);
        }
        let credit = self.reserve(len).await?;
        Ok((self.ask(len).await?, credit))
    }

    /// Makes a reply of `len` bytes from what `build` gives, cut short or filled up with zeros.
    pub async fn prepare(
        &mut self,
        len: usize,
        build: impl FnOnce() -> Result<Vec<u8>, Status>,
    ) -> Result<Reply, Status> {
        if len > block::MAX_TRANSFER {
            return Err(Status::INVALID_FIELD);
        }
        self.check_transport(len)?;
        let credit = self.reserve(len).await?;
        let mut bytes = build()?;
        bytes.resize(len, 0);
        Ok(Reply::Data(Payload::copy_of(&bytes), credit))
    }

    /// Answers the command, which is then to be dropped before the next await.
    pub fn finish(&self, outcome: Result<Reply, Status>) {
        let queue = &self.queue;
        match outcome {
            _ if queue.link.is_closed() => {}
            Ok(Reply::Data(payload, credit)) => {
                let cid = self.sqe.cid.get();
                if queue.binding.get().is_some_and(|binding| binding.entries.is_none()) {
                    queue.send_data(cid, payload, pdu::SUCCESS);
                } else {
                    queue.send_data(cid, payload, 0);
                    queue.send_response(cid, 0, Status::SUCCESS);
                }
                queue.outbox.hold(credit);
                queue.outbox.finish(self.trace);
            }
            Ok(Reply::Value(result)) => self.respond(result, Status::SUCCESS),
            Err(status) => self.respond(0, status),
        }
    }

    /// As [`Command::finish`], with any result and status.
    pub fn respond(&self, result: u64, status: Status) {
        let queue = &self.queue;
        if queue.link.is_closed() {
            return;
        }
        if status != Status::SUCCESS
            && let Some(binding) = queue.binding.get()
        {
            binding.controller.log_error(binding.id, &self.sqe, status);
        }
        queue.send_response(self.sqe.cid.get(), result, status);
        queue.outbox.finish(self.trace);
    }
}

/// What a command that succeeds gives its host.
pub enum Reply {
    /// Dwords 0 and 1 of the completion.
    Value(u64),
    Data(Payload, Credit),
}

pub const DONE: Reply = Reply::Value(0);
