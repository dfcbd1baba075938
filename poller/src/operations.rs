//! The operations that a core has in flight, and the future that awaits one.

use std::io;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::driver::{Completion, Op, Token};
use crate::executor::with;

/// A drive that has not answered in this time is taken to hang. It is below the 30 s after which
/// Linux hosts give up on a command.
const DRIVE_TIMEOUT: Duration = Duration::from_secs(20);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

enum Slot {
    Vacant,
    /// `sweeps` counts down to a drive's timeout. Counting sweeps, not time, keeps a server that
    /// was suspended from blaming its drives.
    Waiting {
        waker: Option<Waker>,
        sweeps: Option<u64>,
    },
    Done(Op, io::Result<usize>),
    /// The future will be told so. The driver still has the operation unless it `returned`.
    TimedOut {
        returned: bool,
    },
    /// Nobody waits. The driver still has the operation.
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Operations {
    slots: Vec<Slot>,
    vacant: Vec<Token>,
    next_sweep: Option<Duration>,
    turn_began: Duration,
    submitted: bool,
}

impl Operations {
    /// Says whether the last turn submitted anything.
    pub fn begin_turn(&mut self, now: Duration) -> bool {
        self.turn_began = now;
        std::mem::take(&mut self.submitted)
    }

    pub fn next_sweep(&self) -> Option<Duration> {
        self.next_sweep
    }

    pub fn complete(&mut self, Completion { token, op, result }: Completion) {
        match &mut self.slots[token] {
            Slot::Waiting { waker, .. } => {
                let waker = waker.take();
                self.slots[token] = Slot::Done(op, result);
                waker.into_iter().for_each(Waker::wake);
            }
            Slot::TimedOut { returned } => *returned = true,
            Slot::Abandoned => drop(self.release(token)),
            Slot::Vacant | Slot::Done(..) => panic!("operation {token} completed twice"),
        }
    }

    /// Times out what drives have sat on.
    pub fn sweep(&mut self, now: Duration) {
        if self.next_sweep.is_none_or(|due| now < due) {
            return;
        }
        self.next_sweep = None;
        for slot in &mut self.slots {
            let Slot::Waiting { waker, sweeps: Some(left) } = slot else { continue };
            if *left == 0 {
                waker.take().into_iter().for_each(Waker::wake);
                *slot = Slot::TimedOut { returned: false };
            } else {
                *left -= 1;
                self.next_sweep = Some(now + SWEEP_INTERVAL);
            }
        }
    }

    fn claim(&mut self, op: &Op) -> Token {
        let on_drive = op.drive().is_some();
        if on_drive {
            self.next_sweep.get_or_insert(self.turn_began + SWEEP_INTERVAL);
        }
        let token = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(Slot::Vacant);
            self.slots.len() - 1
        });
        let sweeps = on_drive.then_some(DRIVE_TIMEOUT.as_secs() / SWEEP_INTERVAL.as_secs());
        self.slots[token] = Slot::Waiting { waker: None, sweeps };
        self.submitted = true;
        token
    }

    /// Takes the slot's contents. It can be used again once the driver has let go of it too.
    fn release(&mut self, token: Token) -> Slot {
        let slot = std::mem::replace(&mut self.slots[token], Slot::Abandoned);
        if !matches!(slot, Slot::Waiting { .. } | Slot::TimedOut { returned: false }) {
            self.slots[token] = Slot::Vacant;
            self.vacant.push(token);
        }
        slot
    }
}

/// An operation that has been submitted. It goes on, with its buffers, if this is dropped.
pub(crate) struct Pending {
    token: Option<Token>,
    _on_one_core: PhantomData<*const ()>,
}

impl Pending {
    pub fn submit(op: Op) -> Pending {
        with(|core| {
            let token = core.operations.borrow_mut().claim(&op);
            core.driver.borrow_mut().submit(token, op);
            Pending { token: Some(token), _on_one_core: PhantomData }
        })
    }
}

impl Future for Pending {
    type Output = io::Result<(Op, usize)>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let token = self.token.expect("an operation is not polled after it completes");
        with(|core| {
            let mut operations = core.operations.borrow_mut();
            if let Slot::Waiting { waker, .. } = &mut operations.slots[token] {
                *waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            self.token = None;
            Poll::Ready(match operations.release(token) {
                Slot::Done(op, result) => result.map(|bytes| (op, bytes)),
                _ => Err(io::Error::new(io::ErrorKind::TimedOut, "the drive did not answer")),
            })
        })
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if let Some(token) = self.token {
            drop(with(|core| core.operations.borrow_mut().release(token)));
        }
    }
}
