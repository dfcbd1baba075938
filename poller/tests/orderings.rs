//! Runs the lock-free pieces through every interleaving and reordering that loom knows.
#![allow(unsafe_code)]

#[path = "../src/lock_free/references.rs"]
mod references;
#[path = "../src/lock_free/sleeper.rs"]
mod sleeper;
#[path = "../src/lock_free/turnstile.rs"]
mod turnstile;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use loom::sync::{Arc, atomic};
use loom::thread;

#[test]
fn a_core_never_sleeps_on_a_letter_unless_its_bell_is_rung() {
    loom::model(|| {
        let shared = Arc::new((sleeper::Sleeper::default(), AtomicU32::new(0)));
        let senders = [shared.clone(), shared.clone()].map(|shared| {
            thread::spawn(move || {
                shared.1.fetch_add(1, Relaxed);
                shared.0.needs_ringing()
            })
        });
        shared.0.get_up();
        shared.0.lie_down();
        let seen = shared.1.load(Relaxed);
        let rung = senders.map(|sender| sender.join().unwrap());
        assert!(seen == 2 || rung.contains(&true));
    });
}

#[test]
fn a_page_is_changed_or_reused_only_after_every_other_holder_has_read_it() {
    loom::model(|| {
        let page = Arc::new((references::References::default(), UnsafeCell::new(1)));
        page.0.begin();
        page.0.gain();
        let hold = |page: Arc<(references::References, UnsafeCell<i32>)>| {
            // SAFETY: loom fails the test if this races with a change.
            assert_eq!(page.1.with(|byte| unsafe { *byte }), 1);
            let owned = page.0.is_sole() || page.0.lose();
            if owned {
                // SAFETY: as above.
                page.1.with_mut(|byte| unsafe { *byte = 2 });
            }
            owned
        };
        let theirs = page.clone();
        let other = thread::spawn(move || hold(theirs));
        assert_ne!(hold(page), other.join().unwrap());
    });
}

#[test]
fn a_writer_and_a_reader_are_never_inside_together() {
    loom::model(|| {
        let shared = Arc::new((turnstile::Turnstile::new(2), UnsafeCell::new(0)));
        let theirs = shared.clone();
        let reader = thread::spawn(move || {
            let (turnstile, lane) = (&theirs.0, theirs.0.lanes() - 1);
            for _ in (0..2).filter(|_| turnstile.try_enter(lane)) {
                // SAFETY: loom fails the test if this races with the change.
                assert!(theirs.1.with(|value| unsafe { *value }) <= 1);
                turnstile.leave(lane);
            }
        });
        shared.0.close();
        while !shared.0.is_empty() {
            thread::yield_now();
        }
        // SAFETY: as above.
        shared.1.with_mut(|value| unsafe { *value = 1 });
        shared.0.open();
        reader.join().unwrap();
    });
}
