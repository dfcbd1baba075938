//! Waiting for a condition on state that one core owns.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// A condition variable for the tasks of one core.
#[derive(Default)]
pub struct Signal {
    waiters: RefCell<Vec<Waker>>,
    round: Cell<u64>,
}

impl Signal {
    /// Has every waiter test its condition again, in the order in which they began to wait.
    pub fn notify(&self) {
        self.round.set(self.round.get() + 1);
        self.waiters.borrow_mut().drain(..).for_each(Waker::wake);
    }

    /// Waits until `condition` holds. It is tested now, and after each [`Signal::notify`].
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        let mut joined: Option<(u64, usize)> = None;
        poll_fn(|context| {
            if condition() {
                return Poll::Ready(());
            }
            let mut waiters = self.waiters.borrow_mut();
            match joined {
                Some((round, at)) if round == self.round.get() => {
                    waiters[at].clone_from(context.waker())
                }
                _ => {
                    // A task that keeps giving up and waiting again must not grow the list.
                    if !waiters.last().is_some_and(|last| last.will_wake(context.waker())) {
                        waiters.push(context.waker().clone());
                    }
                    joined = Some((self.round.get(), waiters.len() - 1));
                }
            }
            Poll::Pending
        })
        .await;
    }

    /// Waits for the next [`Signal::notify`].
    pub async fn next(&self) {
        let round = self.round.get();
        self.until(|| self.round.get() != round).await;
    }
}
