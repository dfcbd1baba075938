//! What both protocols share: a connection, and the table of commands in flight on it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use crc_fast::{CrcAlgorithm, Digest};
use poller::net::{BufferPool, Inbox, Outbox, Socket};
use poller::{Payload, Signal};

use super::{Error, Result};

pub fn silence(patience: Duration) -> Error {
    Error::Lost(format!("it gave no answer for {patience:?}"))
}

pub fn violation(what: &str) -> Error {
    Error::Protocol(what.to_owned())
}

/// CRC32C as both protocols put it on the wire.
pub fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.into_iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_le_bytes()
}

/// Which way a command's data goes.
pub enum Data {
    None,
    In(usize),
    Out(Payload),
}

/// How a command ended. `status` and `value` are the protocol's own.
#[derive(Default)]
pub struct Reply {
    pub status: u32,
    pub value: u64,
    /// As much as the target sent.
    pub data: Payload,
}

#[derive(Default)]
struct Slot {
    in_flight: bool,
    /// False once the command's future has been dropped.
    awaited: bool,
    inbound: bool,
    received: usize,
    reply: Reply,
    waker: Option<Waker>,
}

pub struct Link {
    pub outbox: Outbox,
    socket: Socket,
    slots: RefCell<Vec<Slot>>,
    vacant: RefCell<Vec<u16>>,
    ended: Cell<u64>,
    failure: RefCell<Option<Error>>,
    /// Notified when another command may have become possible.
    pub room: Signal,
    failed: Signal,
}

/// Cuts the connection when it is dropped, which ends the tasks that serve it.
pub struct Owner(Rc<Link>);

impl Deref for Owner {
    type Target = Rc<Link>;

    fn deref(&self) -> &Rc<Link> {
        &self.0
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.fail(Error::Lost("the initiator closed it".to_owned()));
    }
}

impl Link {
    /// Connects, with room for `depth` commands.
    pub async fn open(to: SocketAddr, depth: u16, patience: Duration) -> Result<(Owner, Inbox)> {
        let socket = Socket::connect(to).await?;
        let inbox = Inbox::new(socket.clone(), &BufferPool::default());
        let link = Rc::new(Link {
            outbox: Outbox::new(socket.clone()),
            socket,
            slots: RefCell::new((0..depth).map(|_| Slot::default()).collect()),
            vacant: RefCell::new((0..depth).rev().collect()),
            ended: Cell::new(0),
            failure: RefCell::new(None),
            room: Signal::default(),
            failed: Signal::default(),
        });
        poller::spawn(link.clone().watch(patience));
        Ok((Owner(link), inbox))
    }

    async fn watch(self: Rc<Self>, patience: Duration) {
        let mut stuck_at = None;
        while poller::timeout(patience, self.failed.until(|| self.has_failed())).await.is_none() {
            let waiting = self.slots.borrow().iter().any(|slot| slot.in_flight);
            if stuck_at == Some(self.ended.get()) {
                self.fail(silence(patience));
            }
            stuck_at = waiting.then(|| self.ended.get());
        }
    }

    fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    /// Closes the connection, and fails every command with the first error given.
    pub fn fail(&self, error: Error) {
        self.failure.borrow_mut().get_or_insert(error);
        self.socket.shutdown();
        let mut slots = self.slots.borrow_mut();
        slots.iter_mut().filter_map(|slot| slot.waker.take()).for_each(Waker::wake);
        self.room.notify();
        self.failed.notify();
    }

    /// Waits until `count` commands can begin and `allowed` holds.
    pub async fn room_for(&self, count: usize, allowed: impl Fn() -> bool) -> Result<()> {
        let fits = || self.vacant.borrow().len() >= count && allowed();
        self.room.until(|| fits() || self.has_failed()).await;
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    /// Enters a command in the table. It must follow [`Link::room_for`] with no await between.
    pub fn begin(&self, data: Data) -> Ticket<'_> {
        let tag = self.vacant.borrow_mut().pop().expect("there is room");
        let slot = &mut self.slots.borrow_mut()[usize::from(tag)];
        (slot.in_flight, slot.awaited, slot.received) = (true, true, 0);
        (slot.inbound, slot.reply.data) = match data {
            Data::None => (false, Payload::default()),
            Data::In(len) => (true, Payload::recycled(len)),
            Data::Out(payload) => (false, payload),
        };
        Ticket { link: self, tag }
    }

    fn with_slot<T>(&self, tag: u32, action: impl FnOnce(&mut Slot) -> Result<T>) -> Result<T> {
        match self.slots.borrow_mut().get_mut(tag as usize) {
            Some(slot) if slot.in_flight => action(slot),
            _ => Err(violation("it answered a command that is not in flight")),
        }
    }

    /// The part of a write's data that the target asks for.
    pub fn outbound(&self, tag: u32, offset: u32, len: u32) -> Result<Payload> {
        let range = offset as usize..offset as usize + len as usize;
        self.with_slot(tag, |slot| {
            if slot.inbound || range.is_empty() || range.end > slot.reply.data.len() {
                return Err(violation("it asked for data that the command does not have"));
            }
            Ok(slot.reply.data.slice(range))
        })
    }

    /// Receives the next part of a read's data. Gives its digest with `padding`, if one is wanted.
    pub async fn inbound(
        &self,
        inbox: &mut Inbox,
        (tag, offset, len): (u32, u32, u32),
        padding: Option<&[u8]>,
    ) -> Result<Option<[u8; 4]>> {
        let range = offset as usize..offset as usize + len as usize;
        let mut data = self.with_slot(tag, |slot| {
            if !slot.inbound || range.start != slot.received || range.end > slot.reply.data.len() {
                return Err(violation("it sent data out of order, or more than was asked for"));
            }
            slot.received = range.end;
            Ok(std::mem::take(&mut slot.reply.data))
        })?;
        inbox.fill(&mut data, range.clone()).await?;
        let sum = padding.map(|padding| digest(data.chunks_in(range).chain([padding])));
        self.slots.borrow_mut()[tag as usize].reply.data = data;
        Ok(sum)
    }

    pub fn complete(&self, tag: u32, status: u32, value: u64) -> Result<()> {
        let awaited = self.with_slot(tag, |slot| {
            (slot.in_flight, slot.reply.status, slot.reply.value) = (false, status, value);
            if slot.received < slot.reply.data.len() {
                slot.reply.data = slot.reply.data.slice(0..slot.received);
            }
            slot.waker.take().into_iter().for_each(Waker::wake);
            Ok(slot.awaited)
        })?;
        self.ended.set(self.ended.get() + 1);
        if !awaited {
            self.release(tag as u16);
        }
        Ok(())
    }

    fn release(&self, tag: u16) {
        self.vacant.borrow_mut().push(tag);
        self.room.notify();
    }
}

/// A command in flight. Its tag is not reused before the target has answered.
pub struct Ticket<'a> {
    link: &'a Link,
    pub tag: u16,
}

impl Ticket<'_> {
    pub async fn reply(self) -> Result<Reply> {
        poll_fn(|context| {
            let slot = &mut self.link.slots.borrow_mut()[usize::from(self.tag)];
            if !slot.in_flight {
                return Poll::Ready(Ok(std::mem::take(&mut slot.reply)));
            }
            if let Some(error) = &*self.link.failure.borrow() {
                return Poll::Ready(Err(error.clone()));
            }
            slot.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let slot = &mut self.link.slots.borrow_mut()[usize::from(self.tag)];
        slot.awaited = false;
        if !slot.in_flight {
            self.link.release(self.tag);
        }
    }
}

/// The data of a read that succeeded, which must be complete.
pub fn whole(data: Payload, len: usize) -> Result<Payload> {
    if data.len() == len {
        Ok(data)
    } else {
        Err(Error::Failed(format!("success, but only {} of {len} bytes", data.len())))
    }
}
