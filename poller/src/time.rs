//! The clock, sleeping, and giving way to other tasks.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures_util::future::{Either, select};

use crate::executor::with;

/// How long background work may keep a core from its hosts.
const SLICE: Duration = Duration::from_micros(50);
/// How long hosts may keep it from the core in turn.
const LONGEST_REST: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(crate) struct Alarms {
    set: BTreeMap<(Duration, u64), Waker>,
    serial: u64,
}

impl Alarms {
    pub fn next(&self) -> Option<Duration> {
        self.set.first_key_value().map(|((deadline, _), _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<Waker> {
        self.set.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

/// Cancels its alarm when dropped.
struct Alarm((Duration, u64));

impl Drop for Alarm {
    fn drop(&mut self) {
        with(|core| core.alarms.borrow_mut().set.remove(&self.0));
    }
}

/// Monotonic time, from an origin that all cores share.
pub fn now() -> Duration {
    with(|core| core.now())
}

/// Time since 1970.
pub fn wall_clock() -> Duration {
    with(|core| core.driver.borrow().wall_clock())
}

pub async fn sleep(duration: Duration) {
    sleep_until(now() + duration).await;
}

pub async fn sleep_until(deadline: Duration) {
    let alarm = with(|core| {
        let mut alarms = core.alarms.borrow_mut();
        alarms.serial += 1;
        Alarm((deadline, alarms.serial))
    });
    poll_fn(|context| {
        if now() >= deadline {
            return Poll::Ready(());
        }
        with(|core| core.alarms.borrow_mut().set.insert(alarm.0, context.waker().clone()));
        Poll::Pending
    })
    .await;
}

/// Drops `future` and gives `None` if it takes longer than `limit`.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    match select(pin!(future), pin!(sleep(limit))).await {
        Either::Left((value, _)) => Some(value),
        Either::Right(_) => None,
    }
}

/// Lets the core look at its ring and run every other ready task.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        with(|core| core.yielded.borrow_mut().push(context.waker().clone()));
        Poll::Pending
    })
    .await;
}

/// Waits until the core has nothing else to run, but not for long.
async fn rest() {
    let mut rested = false;
    poll_fn(|context| {
        if std::mem::replace(&mut rested, true) {
            return Poll::Ready(());
        }
        with(|core| {
            let (wakers, until) = &mut *core.resting.borrow_mut();
            if wakers.is_empty() {
                *until = core.now() + LONGEST_REST;
            }
            wakers.push(context.waker().clone());
        });
        Poll::Pending
    })
    .await;
}

/// Cuts long work into slices, so that hosts keep their tail latency.
pub struct Slice {
    ends: Duration,
    rests: bool,
}

impl Slice {
    pub fn begin() -> Slice {
        Slice { ends: now() + SLICE, rests: false }
    }

    /// For work that no host waits for. It fills the gaps between their commands.
    pub fn in_background() -> Slice {
        Slice { rests: true, ..Slice::begin() }
    }

    /// Yields if the slice is used up.
    pub async fn pause(&mut self) {
        if now() >= self.ends {
            self.end().await;
        }
    }

    pub async fn end(&mut self) {
        if self.rests {
            rest().await
        } else {
            yield_now().await
        }
        self.ends = now() + SLICE;
    }
}
