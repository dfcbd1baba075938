//! One io_uring instance.

use std::io;
use std::time::Duration;

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, squeue};

const SUBMISSIONS: u32 = 1024;
/// The kernel keeps completions that overflow this, and hands them over at the next entry.
const COMPLETIONS: u32 = 8192;

pub struct Ring {
    ring: IoUring,
    /// Completions come only by asking the drives for them (`IORING_SETUP_IOPOLL`).
    polls: bool,
    outstanding: usize,
}

impl Ring {
    pub fn new(polls: bool) -> io::Result<Ring> {
        let mut builder = IoUring::builder();
        builder
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag();
        if polls {
            builder.setup_iopoll();
        }
        Ok(Ring { ring: builder.build(SUBMISSIONS)?, polls, outstanding: 0 })
    }

    pub fn is_idle(&self) -> bool {
        self.outstanding == 0
    }

    /// # Safety
    /// All that `entry` points to must be left alone until it completes.
    pub unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller has promised it.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.enter(Duration::ZERO);
        }
        self.outstanding += 1;
    }

    pub fn pop(&mut self) -> Option<cqueue::Entry> {
        self.ring.completion().next().inspect(|_| self.outstanding -= 1)
    }

    /// It fails when there is nothing to cancel, or on a hung drive. Neither can be helped.
    pub fn cancel(&self, patience: Duration) {
        let _ =
            self.ring.submitter().register_sync_cancel(Some(patience.into()), CancelBuilder::any());
    }

    /// Submits what was pushed, and waits up to `wait` for a completion.
    pub fn enter(&mut self, wait: Duration) {
        let result = if wait.is_zero() {
            let queue = self.ring.submission();
            let (queued, work) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
            drop(queue);
            if queued == 0 && !work && !self.polls {
                return;
            }
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: there is no argument for the kernel to read.
            unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) }
        } else {
            let limit = Timespec::from(wait);
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))
        };
        if let Err(error) = result {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(
                passing.contains(&error.raw_os_error().unwrap_or(0)),
                "io_uring failed: {error}"
            );
        }
    }
}
