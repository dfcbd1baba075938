//! Messages between cores.

use std::sync::Arc;

use crossbeam::queue::SegQueue;
use tokio::sync::oneshot;

use crate::driver::Doorbell;
use crate::lock_free::Sleeper;

pub(crate) enum Letter {
    Wake(usize),
    Run(Box<dyn FnOnce() + Send>),
}

/// The queue has no bound of its own. Each letter stands for a command in flight, and those are
/// bounded by the limits on connections and queue depth.
pub(crate) struct Mailbox {
    pub index: usize,
    letters: SegQueue<Letter>,
    sleeper: Sleeper,
    doorbell: Doorbell,
}

impl Mailbox {
    pub fn new(index: usize, doorbell: Doorbell) -> Mailbox {
        Mailbox { index, letters: SegQueue::new(), sleeper: Sleeper::default(), doorbell }
    }

    pub fn post(&self, letter: Letter) {
        self.letters.push(letter);
        if self.sleeper.needs_ringing() {
            (self.doorbell)();
        }
    }

    pub fn take(&self) -> Option<Letter> {
        self.letters.pop()
    }

    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    /// Asks senders to ring the doorbell from now on, and says whether the box is still empty.
    pub fn may_sleep(&self) -> bool {
        self.sleeper.lie_down();
        self.is_empty()
    }

    pub fn awake(&self) {
        self.sleeper.get_up();
    }
}

/// A core, as other cores and threads see it. What one sender posts starts in that order.
#[derive(Clone)]
pub struct CoreHandle(pub(crate) Arc<Mailbox>);

impl CoreHandle {
    /// Its position among the server's cores, from zero.
    pub fn index(&self) -> usize {
        self.0.index
    }

    /// Whether the caller is running on this core.
    pub fn is_current(&self) -> bool {
        crate::executor::is_current(&self.0)
    }

    /// Starts a task on that core.
    pub fn spawn<F>(&self, task: impl FnOnce() -> F + Send + 'static)
    where
        F: Future<Output = ()> + 'static,
    {
        if self.is_current() {
            crate::spawn(async move { task().await });
        } else {
            self.0.post(Letter::Run(Box::new(move || crate::spawn(task()))));
        }
    }

    /// Starts a task on that core at once, and gives a future of its result for any executor.
    /// Dropping the future does not stop the task. If the core stops first, it never resolves.
    pub fn call<T, F, S>(&self, task: S) -> impl Future<Output = T> + Send + use<T, F, S>
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
        S: FnOnce() -> F + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        self.spawn(move || async move { drop(reply.send(task().await)) });
        async move {
            match answer.await {
                Ok(result) => result,
                Err(_) => std::future::pending().await,
            }
        }
    }
}
