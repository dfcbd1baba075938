//! One connection, from its first byte until none of its commands can still land.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use block::reservations::Host;
use block::{Attachment, Info, Lun};
use futures_util::future::select;
use poller::net::{Allowance, BufferPool, Inbox, Outbox, Socket};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;

use crate::admin::Admin;
use crate::controller::{Link, Order};
use crate::io::Outage;
use crate::queue::{Command, DEPTH, Queue};
use crate::reader::Reader;
use crate::registry::Registry;
use crate::wire::Status;

/// The watchdog looks this often in each `stall_time`, so that commands need not read the clock.
const TICKS: u8 = 4;
/// How long a C2HTermReq may take to leave.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub struct Session<L: Lun> {
    pub registry: Arc<Registry<L>>,
    pub queue: Rc<Queue>,
    pub socket: Socket,
    /// The addresses that discovery offers.
    pub portals: Vec<SocketAddr>,
    /// Set by a Connect to queue 0.
    pub admin: OnceCell<Admin>,
    pub namespaces: RefCell<BTreeMap<u32, Rc<Namespace<L>>>>,
    /// When the connection is closed, for want of a Connect or of a Keep Alive.
    pub deadline: Cell<Option<Duration>>,
    pub is_connecting: Cell<bool>,
    /// Whether the reader is waiting for something other than input.
    pub reader_is_held: Cell<bool>,
    pub has_last_words: Cell<bool>,
    pub outage: Outage,
    /// The registry's version when `namespaces` and `fences` were taken from it.
    version: Cell<u64>,
    fences: RefCell<Vec<Arc<Link>>>,
}

pub struct Namespace<L> {
    pub attachment: Attachment<L>,
    pub info: Info,
}

/// Takes a connection out of the registry, even if its core stops.
struct Membership<'a, L: Lun>(&'a Session<L>);

impl<L: Lun> Drop for Membership<'_, L> {
    fn drop(&mut self) {
        self.0.close();
        self.0.namespaces.take();
        self.0.registry.leave(&self.0.queue.link);
    }
}

impl<L: Lun> Session<L> {
    pub async fn run(
        registry: Arc<Registry<L>>,
        buffers: &BufferPool,
        socket: Socket,
        portals: Vec<SocketAddr>,
    ) {
        let Some((link, mut orders)) = registry.join(socket.peer, socket.local) else {
            return socket.shutdown();
        };
        let queue = Rc::new(Queue::new(link, Outbox::new(socket.clone()), Allowance::new(buffers)));
        let session = Rc::new(Session {
            deadline: Cell::new(Some(poller::now() + registry.limits.connect_time)),
            registry,
            queue: queue.clone(),
            socket: socket.clone(),
            portals,
            admin: OnceCell::new(),
            namespaces: RefCell::default(),
            is_connecting: Cell::new(false),
            reader_is_held: Cell::new(false),
            has_last_words: Cell::new(false),
            outage: Outage::default(),
            version: Cell::new(0),
            fences: RefCell::default(),
        });
        let _membership = Membership(&session);
        let inbox = Inbox::new(socket.clone(), buffers);
        poller::spawn(Reader::new(session.clone(), inbox, Allowance::new(buffers)).run());

        if let Err(cause) = session.watch(&mut orders).await {
            tracing::warn!(peer = %socket.peer, "closing an NVMe/TCP connection: {cause}");
            session.close();
        }
        queue.slots.iter().for_each(|slot| slot.signal.notify());
        if let Some(admin) = session.admin.get() {
            admin.close();
        }
        if session.has_last_words.get() {
            poller::timeout(LAST_WORDS, queue.outbox.drained_to(0)).await;
        }
        socket.shutdown();
        queue.progress.until(|| queue.is_idle()).await;
    }

    pub fn close(&self) {
        if !self.queue.link.is_closed() {
            self.registry.close(&self.queue.link);
        }
    }

    /// Takes orders and keeps the time limits, until the connection is closed or must be.
    async fn watch(self: &Rc<Self>, orders: &mut UnboundedReceiver<Order>) -> Result<(), &str> {
        let limits = self.registry.limits;
        let period = limits.stall_time / TICKS.into();
        let (mut tick, mut watchdog) = (poller::now() + period, Watchdog::default());
        while !self.queue.link.is_closed() {
            let now = poller::now();
            if self.deadline.get().is_some_and(|deadline| deadline <= now) {
                let connected = self.admin.get().is_some();
                return Err(if connected { "no Keep Alive in time" } else { "no Connect in time" });
            }
            if tick <= now {
                watchdog.tick(&self.queue, self.reader_is_held.get())?;
                tick = now + period;
            }
            let wake = self.deadline.get().map_or(tick, |deadline| deadline.min(tick));
            match poller::timeout(wake - now, orders.recv()).await.flatten() {
                Some(Order::Settle(answer)) => poller::spawn(self.clone().answer_settled(answer)),
                Some(Order::Look) => self.refresh(),
                None => {}
            }
        }
        Ok(())
    }

    async fn answer_settled(self: Rc<Self>, mut answer: oneshot::Sender<()>) {
        select(pin!(self.settle()), pin!(answer.closed())).await;
        // Takes this task off the signal's list, if the Connect that asked gave up first.
        self.queue.progress.notify();
        let _ = answer.send(());
    }

    /// Waits for the changes that have reached this machine, those still in the socket included.
    /// There can be no more of these than the queue's depth, so a busy host does not prolong it.
    async fn settle(&self) {
        let queue = &self.queue;
        let horizon = queue.fetched.get() + DEPTH as u64;
        loop {
            let mark = queue.fetched.get();
            let changes = || queue.slots.iter().filter_map(|slot| slot.change.get());
            queue.progress.until(|| changes().all(|serial| serial >= mark)).await;
            // One turn submits the reader's receive, and the next takes up what it brought.
            poller::yield_now().await;
            poller::yield_now().await;
            if mark >= horizon || queue.link.is_closed() {
                return;
            } else if self.reader_is_held.get() {
                poller::sleep(Duration::from_millis(1)).await;
            } else if queue.fetched.get() == mark {
                return;
            }
        }
    }

    /// Brings `namespaces` up to date.
    #[inline]
    pub fn refresh(&self) {
        let version = self.registry.version();
        if version != self.version.get() {
            self.fetch_view(version);
        }
    }

    #[cold]
    fn fetch_view(&self, version: u64) {
        let open = self.queue.binding.get().filter(|_| !self.queue.link.is_closed());
        let Some(binding) = open else { return };
        let parties = &binding.controller.parties;
        let view = self.registry.view(parties);
        let mut old = self.namespaces.take();
        let (mut new, mut changed) = (BTreeMap::new(), Vec::new());
        for (nsid, unit) in view.namespaces {
            let info = unit.lun().info();
            let kept = old.remove(&nsid).filter(|kept| kept.info == info);
            changed.extend(kept.is_none().then_some(nsid));
            let kept = kept.filter(|kept| kept.attachment.unit().is(&unit));
            let attach =
                || Namespace { attachment: unit.attach(Host::Nvme(parties.registrant())), info };
            new.insert(nsid, kept.unwrap_or_else(|| Rc::new(attach())));
        }
        changed.extend(old.into_keys());
        self.namespaces.replace(new);
        self.fences.replace(view.fences);
        self.version.set(version);
        if let Some(admin) = self.admin.get() {
            admin.notice_view(view.generation, changed);
        }
    }

    /// Holds an I/O command until its host's closed connections have ended, and finds its
    /// namespace.
    pub async fn admit(&self, command: &mut Command) -> Result<Rc<Namespace<L>>, Status> {
        self.refresh();
        while !self.fences.borrow().is_empty() {
            command.check_open()?;
            Box::pin(self.await_fence(command)).await?;
        }
        command.check_open()?;
        self.namespace(command.sqe.nsid.get())
    }

    async fn await_fence(&self, command: &mut Command) -> Result<(), Status> {
        let fence = self.fences.borrow()[0].clone();
        command.wait(fence.ended()).await?;
        self.fences.borrow_mut().retain(|other| other.id != fence.id);
        self.refresh();
        Ok(())
    }

    pub fn namespace(&self, nsid: u32) -> Result<Rc<Namespace<L>>, Status> {
        self.namespaces.borrow().get(&nsid).cloned().ok_or(Status::INVALID_NAMESPACE)
    }
}

/// Finds a host that sits on buffers which others may need.
#[derive(Default)]
struct Watchdog {
    sent: u64,
    /// For how many ticks replies have been waiting while `sent` stood still.
    unread: u8,
}

impl Watchdog {
    fn tick(&mut self, queue: &Queue, reader_is_held: bool) -> Result<(), &'static str> {
        let backlog = queue.outbox.backlog() as u64;
        let sent = queue.queued.get() - backlog;
        let moved = std::mem::replace(&mut self.sent, sent) != sent;
        self.unread = if backlog == 0 {
            0
        } else if moved {
            1
        } else {
            self.unread + 1
        };
        if self.unread > TICKS {
            return Err("the host has stopped reading");
        }
        // While the reader is held, the data may well be in the socket.
        for slot in queue.slots.iter().filter(|_| !reader_is_held) {
            slot.owed.set(slot.owed.get().map(|ticks| ticks + 1));
            if slot.owed.get() > Some(TICKS) {
                return Err("the host has stalled in the middle of a command");
            }
        }
        Ok(())
    }
}
