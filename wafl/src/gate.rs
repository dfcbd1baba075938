//! Keeps an AA from being reused under a reader, without a lock (invariant 4).
//!
//! `tests/orderings.rs` checks this same file with loom.

use super::atomic::Ordering::{AcqRel, Acquire, Release};
use super::atomic::{AtomicU32, AtomicU64};

/// The stamp of an AA that is free.
const FREE: u64 = u64::MAX;

#[derive(Default)]
pub struct Gate {
    /// The CP in which the AA last began to be filled. An address from before then is stale.
    opened: AtomicU64,
    pins: AtomicU32,
}

impl Gate {
    /// Pins the AA and says when it was opened, unless it is free.
    pub fn pin(&self) -> Option<u64> {
        self.pins.fetch_add(1, AcqRel);
        let opened = Some(self.opened.load(Acquire)).filter(|opened| *opened != FREE);
        if opened.is_none() {
            self.unpin();
        }
        opened
    }

    pub fn unpin(&self) {
        self.pins.fetch_sub(1, Release);
    }

    pub fn mark_free(&self) {
        self.set_opened(FREE);
    }

    pub fn set_opened(&self, cp: u64) {
        self.opened.store(cp, Release);
    }

    /// Pins a free AA for a discard, unless something is still reading it.
    pub fn try_claim(&self) -> bool {
        let idle = self.pins.fetch_add(1, AcqRel) == 0;
        if !idle {
            self.unpin();
        }
        idle
    }

    /// Starts a free AA's next life, unless something is still reading its last.
    pub fn try_open(&self, cp: u64) -> bool {
        // A write, and not a load: a reader that pins after it then sees that the AA was freed.
        let idle = self.pins.fetch_add(0, AcqRel) == 0;
        if idle {
            self.set_opened(cp);
        }
        idle
    }
}
