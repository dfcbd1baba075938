//! Whether a core must be woken to see a letter.

use super::atomic::Ordering::{Relaxed, SeqCst};
use super::atomic::{AtomicBool, fence};

/// The two fences make sure that either the sender sees the flag, or the core sees the letter.
#[derive(Default)]
pub struct Sleeper(AtomicBool);

impl Sleeper {
    /// The core calls it before its last look for letters.
    pub fn lie_down(&self) {
        self.0.store(true, Relaxed);
        fence(SeqCst);
    }

    pub fn get_up(&self) {
        self.0.store(false, Relaxed);
    }

    /// A sender calls it after posting. Of several, only one is told to ring.
    pub fn needs_ringing(&self) -> bool {
        fence(SeqCst);
        self.0.load(Relaxed) && self.0.swap(false, Relaxed)
    }
}
