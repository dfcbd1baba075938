//! The oracle rejects each kind of broken history, and accepts its legal neighbours.

use poller::Payload;
use stroop_sim::oracle::{Image, Oracle, Version};

/// A LUN of two cells, and the bytes of each write to both.
struct History {
    oracle: Oracle,
    lun: Image,
}

type Written = (Version, Payload);

fn zeros() -> Payload {
    Payload::zeroed(1024)
}

/// The first cell of one write and the second of another.
fn mixed(first: &Payload, second: &Payload) -> Payload {
    Payload::copy_of(&[&first.to_vec()[..512], &second.to_vec()[512..]].concat())
}

impl History {
    fn new() -> History {
        let mut oracle = Oracle::default();
        History { lun: oracle.create(2, 512), oracle }
    }

    fn begin(&mut self) -> Written {
        self.oracle.write(self.lun, 0..2)
    }

    fn acknowledged(&mut self) -> Payload {
        let (version, data) = self.begin();
        self.oracle.acknowledge(version).unwrap();
        data
    }

    fn allows_in(&self, image: Image, data: &Payload) -> bool {
        let mut oracle = self.oracle.clone();
        let view = oracle.view(image, 0..2);
        oracle.read(view, data).is_ok()
    }

    fn allows(&self, data: &Payload) -> bool {
        self.allows_in(self.lun, data)
    }

    fn reads_cell(&mut self, image: Image, cell: usize, data: &Payload) -> bool {
        let view = self.oracle.view(image, cell..cell + 1);
        self.oracle.read(view, &data.slice(cell * 512..(cell + 1) * 512)).is_ok()
    }
}

#[test]
fn only_the_last_acknowledged_write_may_be_read_even_after_a_crash() {
    let mut history = History::new();
    let (old, new) = (history.acknowledged(), history.acknowledged());
    history.oracle.crash();
    assert!(history.allows(&new) && !history.allows(&old) && !history.allows(&zeros()));
}

#[test]
fn damaged_and_misplaced_bytes_are_rejected() {
    let mut history = History::new();
    let mut data = history.acknowledged();
    let bytes = data.to_vec();
    assert!(!history.allows(&Payload::copy_of(&[&bytes[512..], &bytes[..512]].concat())));
    data.write_at(700, &[!bytes[700]]);
    assert!(!history.allows(&data));
}

#[test]
fn a_read_may_see_what_was_there_when_it_began_or_came_since() {
    let mut history = History::new();
    let old = history.acknowledged();
    let views = [(); 3].map(|()| history.oracle.view(history.lun, 0..2));
    let new = history.acknowledged();
    let results = views.into_iter().zip([mixed(&old, &new), old, new]);
    let verdicts = results.map(|(view, data)| history.oracle.read(view, &data).is_ok());
    assert_eq!(verdicts.collect::<Vec<_>>(), [false, true, true]);
}

#[test]
fn concurrent_writes_land_in_either_order_but_in_one_order() {
    let mut history = History::new();
    let ((first, a), (second, b)) = (history.begin(), history.begin());
    history.oracle.acknowledge(first).and(history.oracle.acknowledge(second)).unwrap();
    assert!(history.allows(&a) && history.allows(&b) && !history.allows(&mixed(&a, &b)));
    assert!(history.reads_cell(history.lun, 0, &a));
    assert!(!history.reads_cell(history.lun, 1, &b));
}

#[test]
fn a_crash_keeps_all_of_a_write_or_none_even_across_reads() {
    for landed in [false, true] {
        let mut history = History::new();
        let (old, (_, new)) = (history.acknowledged(), history.begin());
        history.oracle.crash();
        assert!(!history.allows(&mixed(&new, &old)));
        let (kept, other) = if landed { (new, old) } else { (old, new) };
        assert!(history.reads_cell(history.lun, 0, &kept));
        assert!(!history.reads_cell(history.lun, 1, &other));
    }
}

#[test]
fn an_unmap_may_be_cut_short_but_not_undone() {
    let mut history = History::new();
    let data = history.acknowledged();
    let unmap = history.oracle.zero(history.lun, 0..2);
    assert!(history.allows(&mixed(&zeros(), &data)));
    history.oracle.acknowledge(unmap).unwrap();
    assert!(history.allows(&zeros()) && !history.allows(&mixed(&zeros(), &data)));
}

#[test]
fn a_refused_write_is_never_seen() {
    let mut history = History::new();
    let ((first, a), (second, b)) = (history.begin(), history.begin());
    history.oracle.refuse(first).unwrap();
    assert!(!history.allows(&a) && history.reads_cell(history.lun, 0, &b));
    assert!(history.oracle.refuse(second).is_err());
}

#[test]
fn a_snapshot_holds_earlier_writes_and_never_changes() {
    let mut history = History::new();
    let before = history.acknowledged();
    let view = history.oracle.view(history.lun, 0..2);
    let (_, during) = history.begin();
    let snapshot = history.oracle.snapshot(view);
    let after = history.acknowledged();
    let allowed = [&zeros(), &before, &during, &after].map(|d| history.allows_in(snapshot, d));
    assert_eq!(allowed, [false, true, true, false]);
    assert!(history.reads_cell(snapshot, 0, &before) && !history.allows_in(snapshot, &during));
    let clone = history.oracle.clone_of(snapshot);
    assert!(history.allows_in(clone, &before) && !history.allows_in(clone, &after));
}

#[test]
fn only_one_of_two_compare_and_writes_can_win() {
    let mut history = History::new();
    let old = history.acknowledged();
    let [alone, first, second] = [(); 3].map(|()| history.oracle.view(history.lun, 0..2));
    assert!(history.oracle.miscompared(alone, &old).is_err());
    let ((a, _), (b, _)) = (history.begin(), history.begin());
    history.oracle.swapped(first, &old, a).unwrap();
    assert!(history.oracle.clone().miscompared(second.clone(), &old).is_ok());
    assert!(history.oracle.swapped(second, &old, b).is_err());
}
