//! The sending half of a connection.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use super::batch::Batch;
use super::{Credit, Socket};
use crate::driver::Op;
use crate::operations::Pending;
use crate::timers::{Stage, Trace};
use crate::{Payload, Signal};

/// Queues bytes without waiting. A task of its own sends all that one turn queued in one call.
///
/// What is queued between two awaits goes out together and in order. After a failure or a
/// shutdown, everything is discarded. Dropping it sends what is queued and then closes.
pub struct Outbox(Rc<Shared>);

struct Shared {
    socket: Socket,
    queued: RefCell<(Batch, Receipts)>,
    /// Bytes queued or being sent.
    backlog: Cell<usize>,
    closing: Cell<bool>,
    work: Signal,
    progress: Signal,
}

/// What ends when a batch has been sent.
#[derive(Default)]
struct Receipts {
    traces: Vec<Trace>,
    credits: Vec<Credit>,
}

impl Outbox {
    pub fn new(socket: Socket) -> Outbox {
        let shared = Rc::new(Shared {
            socket,
            queued: RefCell::default(),
            backlog: Cell::new(0),
            closing: Cell::new(false),
            work: Signal::default(),
            progress: Signal::default(),
        });
        crate::spawn(shared.clone().run());
        Outbox(shared)
    }

    /// Queues a copy of `bytes`.
    pub fn bytes(&self, bytes: &[u8]) {
        self.0.queued.borrow_mut().0.push_bytes(bytes);
        self.grew(bytes.len());
    }

    /// Queues `payload` without copying it.
    pub fn payload(&self, payload: Payload) {
        self.grew(payload.len());
        self.0.queued.borrow_mut().0.push_payload(payload);
    }

    /// Ends `trace` when the reply that was just queued has been handed to the kernel.
    pub fn finish(&self, mut trace: Trace) {
        if trace.is_timed() && self.0.queued.borrow().0.remaining() > 0 {
            trace.enter(Stage::Send);
            self.0.queued.borrow_mut().1.traces.push(trace);
        } else {
            trace.finish();
        }
    }

    /// Keeps `credit` until the reply that was just queued has been handed to the kernel.
    pub fn hold(&self, credit: Credit) {
        let (batch, receipts) = &mut *self.0.queued.borrow_mut();
        if batch.remaining() > 0 {
            receipts.credits.push(credit);
        }
    }

    pub fn backlog(&self) -> usize {
        self.0.backlog.get()
    }

    /// Waits until at most `bytes` are unsent. A reader that does so before it takes more commands
    /// bounds what a peer that never reads can make the server hold.
    pub async fn drained_to(&self, bytes: usize) {
        self.0.progress.until(|| self.backlog() <= bytes).await;
    }

    fn grew(&self, bytes: usize) {
        if self.0.backlog.replace(self.backlog() + bytes) == 0 {
            self.0.work.notify();
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.0.closing.set(true);
        self.0.work.notify();
        if self.backlog() > 0 {
            crate::spawn(linger(self.0.clone()));
        }
    }
}

/// Keeps a peer that does not read from holding a closed connection's buffers for ever.
async fn linger(shared: Rc<Shared>) {
    const LINGER: std::time::Duration = std::time::Duration::from_secs(2);
    crate::timeout(LINGER, shared.progress.until(|| shared.backlog.get() == 0)).await;
    shared.socket.shutdown();
}

impl Shared {
    async fn run(self: Rc<Self>) {
        let mut sending = (Batch::default(), Receipts::default());
        loop {
            self.work.until(|| self.backlog.get() > 0 || self.closing.get()).await;
            if self.backlog.get() == 0 {
                return self.socket.shutdown();
            }
            std::mem::swap(&mut sending, &mut self.queued.borrow_mut());
            let bytes = sending.0.remaining();
            sending.0 = self.send(sending.0).await.unwrap_or_else(|_| {
                self.socket.shutdown();
                Batch::default()
            });
            sending.0.clear();
            sending.1.credits.clear();
            sending.1.traces.drain(..).for_each(Trace::finish);
            self.backlog.set(self.backlog.get() - bytes);
            self.progress.notify();
        }
    }

    async fn send(&self, mut batch: Batch) -> io::Result<Batch> {
        while batch.remaining() > 0 {
            match Pending::submit(Op::Send { fd: self.socket.fd.clone(), batch }).await? {
                (_, 0) => return Err(io::ErrorKind::WriteZero.into()),
                (Op::Send { batch: returned, .. }, bytes) => {
                    batch = returned;
                    batch.advance(bytes);
                }
                _ => unreachable!("a send completes as a send"),
            }
        }
        Ok(batch)
    }
}
