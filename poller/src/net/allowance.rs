//! The memory that connections may hold for commands in flight.
//!
//! Each allowance has a little of its own, so small commands get through whatever other hosts do.
//! Beyond that it borrows from a pool that all share, up to a cap. It keeps its loan while the pool
//! has plenty, so a steady load leaves the pool alone.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{PAGE_SIZE, Signal};

const SHARED: usize = 32 << 20;
const SHARED_BY_INBOXES: usize = 8 << 20;
const CAP: usize = 4 << 20;
const PIECE: usize = 256 << 10;
/// While this much of the pool is free, loans are kept. So those of idle connections never add up to
/// more than the rest.
const PLENTY: usize = SHARED / 4 * 3;

/// What all the connections of a server share.
#[derive(Clone)]
pub struct BufferPool {
    payloads: Arc<Semaphore>,
    inboxes: Arc<Semaphore>,
}

impl Default for BufferPool {
    fn default() -> BufferPool {
        let semaphore = |bytes: usize| Arc::new(Semaphore::new(bytes));
        BufferPool { payloads: semaphore(SHARED), inboxes: semaphore(SHARED_BY_INBOXES) }
    }
}

impl BufferPool {
    pub(super) fn lend_for_inbox(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.inboxes.clone().try_acquire_many_owned(bytes as u32).ok()
    }
}

/// One connection's share.
///
/// A connection's reader must never wait on an allowance whose credits are held by commands that
/// wait for more input. So data that arrives unasked has an allowance apart from the rest.
#[derive(Clone)]
pub struct Allowance(Rc<Account>);

struct Account {
    pool: Arc<Semaphore>,
    used: Cell<usize>,
    borrowed: RefCell<Option<OwnedSemaphorePermit>>,
    /// Held by the first waiter, so that a large command is not overtaken for ever.
    line: Semaphore,
    waiters: Cell<usize>,
    repaid: Signal,
}

/// The right to hold some bytes, until it is dropped.
pub struct Credit {
    account: Rc<Account>,
    bytes: usize,
}

impl Allowance {
    /// What an allowance can always grant once its earlier credits are back.
    pub const OWN: usize = 64 << 10;

    pub fn new(pool: &BufferPool) -> Allowance {
        Allowance(Rc::new(Account {
            pool: pool.payloads.clone(),
            used: Cell::new(0),
            borrowed: RefCell::new(None),
            line: Semaphore::new(1),
            waiters: Cell::new(0),
            repaid: Signal::default(),
        }))
    }

    /// Waits, first come first served, for room for `bytes`, which may be up to 4 MiB.
    pub async fn take(&self, bytes: usize) -> Credit {
        let bytes = bytes.next_multiple_of(PAGE_SIZE);
        assert!(bytes <= CAP);
        if self.0.waiters.get() > 0 || !self.0.try_take(bytes) {
            // Boxed, to keep this rare wait out of the size of every command's task.
            Box::pin(self.0.wait_for(bytes)).await;
        }
        Credit { account: self.0.clone(), bytes }
    }
}

struct Waiter<'a>(&'a Account);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiters.set(self.0.waiters.get() - 1);
    }
}

impl Account {
    /// What must be borrowed before `bytes` more can be used.
    fn shortfall(&self, bytes: usize) -> u32 {
        let borrowed = self.borrowed.borrow().as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        (self.used.get() + bytes).saturating_sub(Allowance::OWN + borrowed).next_multiple_of(PIECE)
            as u32
    }

    fn add(&self, permit: OwnedSemaphorePermit) {
        match &mut *self.borrowed.borrow_mut() {
            Some(borrowed) => borrowed.merge(permit),
            none => *none = Some(permit),
        }
    }

    fn try_take(&self, bytes: usize) -> bool {
        if self.used.get() + bytes > CAP {
            return false;
        }
        let short = self.shortfall(bytes);
        if short > 0 {
            let Ok(permit) = self.pool.clone().try_acquire_many_owned(short) else { return false };
            self.add(permit);
        }
        self.used.set(self.used.get() + bytes);
        true
    }

    async fn wait_for(&self, bytes: usize) {
        self.waiters.set(self.waiters.get() + 1);
        let _waiter = Waiter(self);
        let _first = self.line.acquire().await;
        while !self.try_take(bytes) {
            if self.used.get() + bytes > CAP {
                self.repaid.next().await;
                continue;
            }
            let loan = pin!(self.pool.clone().acquire_many_owned(self.shortfall(bytes)));
            if let Either::Left((Ok(permit), _)) = select(loan, pin!(self.repaid.next())).await {
                self.add(permit);
            }
        }
    }
}

impl Drop for Credit {
    fn drop(&mut self) {
        let account = &self.account;
        let used = account.used.get() - self.bytes;
        account.used.set(used);
        if account.pool.available_permits() < PLENTY
            && let Some(borrowed) = &mut *account.borrowed.borrow_mut()
        {
            let keep = if used == 0 { 0 } else { used.next_multiple_of(PIECE) };
            if borrowed.num_permits() > keep {
                drop(borrowed.split(borrowed.num_permits() - keep));
            }
        }
        account.repaid.notify();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_steady_load_keeps_its_loan_and_idle_connections_hold_at_most_a_quarter() {
        let pool = BufferPool::default();
        let (busy, free) = (Allowance::new(&pool), || pool.payloads.available_permits());
        for _ in 0..3 {
            drop(busy.take(PIECE).now_or_never().unwrap());
            assert_eq!(free(), SHARED - PIECE);
        }
        let idle = Vec::from_iter((0..100).map(|_| Allowance::new(&pool)));
        for group in idle.chunks(7) {
            drop(Vec::from_iter(group.iter().map(|it| it.take(1 << 20).now_or_never().unwrap())));
            assert!(free() >= SHARED / 4 * 3);
        }
    }
}
