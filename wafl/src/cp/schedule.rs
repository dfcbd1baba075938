//! When a consistency point starts, and how far it has got.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use poller::Signal;
use tokio::sync::oneshot;

use super::Task;
use crate::error::Error;

/// How long a change waits for a CP when nothing else calls for one.
const LONGEST_WAIT: Duration = Duration::from_secs(8);

pub type Answer = oneshot::Sender<Result<(), Error>>;

#[derive(Default)]
pub struct Schedule {
    dirty_since: Cell<Option<Duration>>,
    wanted: Cell<bool>,
    tasks: RefCell<Vec<(Task, Answer)>>,
    signal: Signal,
}

impl Schedule {
    pub fn note_dirty(&self) {
        if self.dirty_since.get().is_none() {
            self.dirty_since.set(Some(poller::now()));
            self.signal.notify();
        }
    }

    /// Asks for a CP as soon as any that is running has ended.
    pub fn want(&self) {
        self.wanted.set(true);
        self.signal.notify();
    }

    pub fn submit(&self, task: Task, answer: Answer) {
        self.tasks.borrow_mut().push((task, answer));
        self.want();
    }

    /// Waits until a CP is due, or for `patience`, and says which.
    pub async fn due(&self, patience: Option<Duration>) -> bool {
        let give_up = patience.map(|patience| poller::now() + patience);
        loop {
            let (since, now) = (self.dirty_since.get(), poller::now());
            let due = since.map(|since| since + LONGEST_WAIT);
            if self.wanted.get() || due.is_some_and(|due| due <= now) {
                return true;
            }
            let news = self.signal.until(|| self.wanted.get() || self.dirty_since.get() != since);
            match due.into_iter().chain(give_up).min() {
                None => news.await,
                Some(end) if end <= now => return false,
                Some(end) => drop(poller::timeout(end - now, news).await),
            }
        }
    }

    /// Takes the tasks for a CP that starts now.
    pub fn begin(&self) -> Vec<(Task, Answer)> {
        self.wanted.set(false);
        self.dirty_since.set(None);
        self.tasks.take()
    }
}

/// The running CP's blocks written, against those that it is expected to write.
#[derive(Default)]
pub struct Progress {
    written: Cell<u64>,
    expected: Cell<Option<u64>>,
    /// Tells of anything that might let a waiting write go on.
    pub signal: Signal,
}

impl Progress {
    pub fn begin(&self, expected: u64) {
        self.written.set(0);
        self.expected.set(Some(expected.max(1)));
        self.signal.notify();
    }

    pub fn advance(&self, blocks: u64) {
        self.written.set(self.written.get() + blocks);
        self.signal.notify();
    }

    /// Says how many blocks were written.
    pub fn end(&self) -> u64 {
        self.expected.set(None);
        self.signal.notify();
        self.written.get()
    }

    /// From 0 towards 1, while a CP runs. Past the estimate it keeps creeping up, so that writes
    /// slow down when a CP is longer than was thought, but do not stop.
    pub fn share(&self) -> Option<f64> {
        const AT_ESTIMATE: f64 = 0.8;
        let done = self.written.get() as f64 / self.expected.get()? as f64;
        Some(if done <= 1.0 { AT_ESTIMATE * done } else { 1.0 - (1.0 - AT_ESTIMATE) / done })
    }
}
