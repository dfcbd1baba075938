//! Recovery of single blocks, and scrubs.

use poller::Page;
use stroop_raid::*;

use crate::fixture::*;
use crate::shelf::{BLOCKS, Shelf};

/// The block of area 0's first stripe in `column`.
fn first(column: usize) -> Pvbn {
    Pvbn(column as u64 * u64::from(STRIPES))
}

fn first_stripe(shelf: &Shelf, drives: usize) -> Vec<Vec<u8>> {
    (0..drives).map(|disk| shelf.disk(disk).block(DATA).to_vec()).collect()
}

/// Each column goes wrong in a way of its own, as errors that cancel would prove less.
fn spoil(shelf: &Shelf, disk: usize, unreadable: bool) {
    shelf.disk(disk).put(DATA, contents(Pvbn(u64::MAX - disk as u64)));
    if unreadable {
        shelf.disk(disk).unreadable.insert(DATA);
    }
}

#[test]
fn a_block_is_recovered_and_repaired_whichever_other_drive_lies() {
    for (drives, unreadable) in [(4, 0), (7, 0), (7, 1), (7, 2), (7, 3), (28, 0)] {
        Shelf::new(0).run(async move |shelf| {
            let array = pool(&shelf, drives, 1).await;
            let right = first_stripe(&shelf, drives);
            for (target, other) in (0..drives - 2).flat_map(|a| (0..drives).map(move |b| (a, b))) {
                spoil(&shelf, other, unreadable & 1 != 0);
                spoil(&shelf, target, unreadable & 2 != 0);
                let before = shelf.writes();
                recover(&array, first(target)).await.unwrap();
                assert_eq!(shelf.writes(), before + 1);
                assert!(shelf.disk(target).block(DATA)[..] == right[target]);
                let findings = scrub(&array, 0).await;
                assert_eq!(findings.repaired, u64::from(other != target));
                assert!(first_stripe(&shelf, drives) == right);
            }
            assert_eq!(array.status().state, State::Online);
        });
    }
}

#[test]
fn errors_are_counted_against_the_drive_that_made_them() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 5, 1).await;
        shelf.disk(1).rot(DATA);
        shelf.disk(2).unreadable.insert(DATA + 1);
        verify(&array, [0]).await;
        let drives = array.status().drives;
        let counts = drives.iter().map(|it| (it.checksum_errors, it.read_errors, it.repairs));
        let none = (0, 0, 0);
        assert_eq!(counts.collect::<Vec<_>>(), [none, (1, 0, 1), (0, 1, 1), none, none]);
    });
}

#[test]
fn a_degraded_read_costs_one_read_for_each_data_column() {
    for gone in [vec![0], vec![0, 1], vec![0, 6], vec![0, 7]] {
        Shelf::new(0).run(async move |shelf| {
            pool(&shelf, 8, 1).await;
            let (array, _) =
                open(&shelf, (0..8).filter(|disk| !gone.contains(disk))).await.unwrap();
            assert!(array.read(first(0), 1).await.is_none());
            let before = shelf.reads();
            recover(&array, first(0)).await.unwrap();
            assert_eq!(shelf.reads() - before, 6);
        });
    }
}

#[test]
fn three_wrong_columns_give_errors_and_no_writes() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 1).await;
        [0, 2, 5].into_iter().for_each(|disk| spoil(&shelf, disk, false));
        let before = shelf.writes();
        assert_eq!(recover(&array, first(0)).await, Err(Unrecoverable(first(0))));
        recover(&array, first(1)).await.unwrap();
        assert_eq!(scrub(&array, 0).await.lost, [first(0), first(2)]);
        assert_eq!(shelf.writes(), before);
    });
}

#[test]
fn a_failed_repair_fails_the_drive_and_the_read_succeeds() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 1).await;
        shelf.disk(1).rot(DATA);
        shelf.disk(1).fails_writes = true;
        recover(&array, first(1)).await.unwrap();
        assert_eq!(out(&array), [1]);
    });
}

#[test]
fn a_drive_overwritten_or_put_back_while_in_use_is_failed_rather_than_patched() {
    for put_back in [false, true] {
        Shelf::new(0).run(async move |shelf| {
            let array = pool(&shelf, 6, 0).await;
            let old = shelf.disk(if put_back { 1 } else { 63 }).clone();
            fill(&array, 0).await.unwrap();
            array.commit_root(3, b"").await.unwrap();
            *shelf.disk(1) = old;
            verify(&array, [0]).await;
            assert_eq!(out(&array), [1]);
        });
    }
}

#[test]
fn a_scrub_mends_any_two_columns_and_leaves_the_stripe_able_to_lose_two_more() {
    let judges: [fn(Pvbn, &Page) -> Verdict; 2] =
        [judge, |pvbn, page| if pvbn < first(2) { Verdict::Unused } else { judge(pvbn, page) }];
    for judge in judges {
        for (a, b) in (0..6).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            Shelf::new(0).run(async move |shelf| {
                let array = pool(&shelf, 6, 1).await;
                [a, b].into_iter().for_each(|disk| spoil(&shelf, disk, false));
                let findings = array.scrub_stripes(AaNumber(0), 0..STRIPES, judge).await.unwrap();
                assert_eq!(
                    (findings.repaired, findings.lost),
                    (if a == b { 1 } else { 2 }, vec![])
                );
                let (array, _) = open(&shelf, [0, 1, 4, 5]).await.unwrap();
                recover(&array, first(2)).await.unwrap();
                recover(&array, first(3)).await.unwrap();
            });
        }
    }
}

#[test]
fn without_checksums_a_scrub_mends_one_column_and_does_not_guess_at_two() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 1).await;
        let right = first_stripe(&shelf, 6);
        let blind = || array.scrub_stripes(AaNumber(0), 0..STRIPES, |_, _| Verdict::Unknown);
        for disk in 0..6 {
            spoil(&shelf, disk, false);
            assert_eq!(blind().await.unwrap().repaired, 1);
            assert!(first_stripe(&shelf, 6) == right);
        }
        [1, 2].into_iter().for_each(|disk| spoil(&shelf, disk, false));
        assert_eq!(blind().await, Ok(Findings { doubtful: 1, ..Findings::default() }));
        verify(&array, [0]).await;
    });
}

#[test]
fn a_scrub_passes_over_unused_stripes() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 4, 0).await;
        spoil(&shelf, 1, false);
        let findings = array.scrub_stripes(AaNumber(0), 0..STRIPES, |_, _| Verdict::Unused).await;
        assert_eq!(findings, Ok(Findings::default()));
    });
}

#[test]
fn a_scrub_of_labels_rewrites_damaged_labels_and_roots() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 4, 0).await;
        assert_eq!(array.scrub_labels().await, Ok(Findings::default()));
        LABELS[1..].iter().for_each(|block| shelf.disk(0).rot(*block));
        (60..64).for_each(|block| shelf.disk(1).rot(block));
        shelf.disk(2).unreadable.extend(BLOCKS - 4..BLOCKS);
        let findings = array.scrub_labels().await.unwrap();
        assert_eq!((findings.damaged, findings.repaired), (5, 5));
        assert_eq!(array.scrub_labels().await, Ok(Findings::default()));
        assert_eq!(array.status().state, State::Online);
    });
}

#[test]
fn three_silent_drives_fault_the_array_and_are_not_taken_for_damage() {
    for log in [false, true] {
        Shelf::new(0).run(async move |shelf| {
            let array = pool(&shelf, 6, 1).await;
            for disk in 0..3 {
                shelf.disk(disk).unreadable.extend(0..crate::shelf::BLOCKS);
                shelf.disk(disk).fails_writes = true;
            }
            if log {
                assert!(array.read_log(0, 0, 1).await.is_err());
            } else {
                assert!(recover(&array, first(0)).await.is_err());
            }
            assert!(array.is_faulted());
        });
    }
}

#[test]
fn an_unreadable_block_of_the_log_hides_no_other() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 4, 0).await;
        shelf.disk(0).unreadable.insert(DATA - LOG_BLOCKS + 1);
        let blocks = array.read_log(0, 0, 3).await.unwrap();
        assert_eq!(blocks.iter().map(Option::is_some).collect::<Vec<_>>(), [true, false, true]);
        assert_eq!(array.status().state, State::Online);
    });
}
