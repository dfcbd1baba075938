//! Runs the AA's gate through every interleaving and reordering that loom knows.

#[path = "../src/gate.rs"]
mod gate;

use loom::sync::atomic::{AtomicU64, Ordering::Relaxed};
use loom::sync::{Arc, atomic};
use loom::thread;

#[test]
fn a_reader_that_has_pinned_an_area_never_sees_its_next_life() {
    loom::model(|| {
        // The second is the block on the drive, which holds the CP that wrote it.
        let area = Arc::new((gate::Gate::default(), AtomicU64::new(1)));
        area.0.set_opened(1);
        let readers = [area.clone(), area.clone()].map(|area| {
            thread::spawn(move || {
                let Some(opened) = area.0.pin() else { return };
                assert!(opened > 1 || area.1.load(Relaxed) == 1);
                area.0.unpin();
            })
        });
        area.0.mark_free();
        let reopened = area.0.try_open(2);
        if reopened {
            area.1.store(2, Relaxed);
        }
        readers.into_iter().for_each(|reader| reader.join().unwrap());
        assert!(reopened || area.0.try_open(2));
    });
}

#[test]
fn a_discard_waits_for_readers_and_keeps_the_area_from_being_reused() {
    loom::model(|| {
        let area = Arc::new((gate::Gate::default(), AtomicU64::new(1)));
        area.0.set_opened(1);
        let seen = area.clone();
        let reader = thread::spawn(move || {
            if seen.0.pin().is_some() {
                assert_eq!(seen.1.load(Relaxed), 1);
                seen.0.unpin();
            }
        });
        area.0.mark_free();
        if area.0.try_claim() {
            area.1.store(0, Relaxed);
            assert!(!area.0.try_open(2));
        }
        reader.join().unwrap();
    });
}
