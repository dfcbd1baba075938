//! Creating pools, finding them again, and refusing the wrong drives.

use std::collections::BTreeSet;

use poller::Page;
use stroop_raid::*;

use crate::fixture::*;
use crate::shelf::{BLOCKS, Shelf};

/// Changes the first copy of a disk's label, and gives it a right checksum.
fn forge(shelf: &Shelf, disk: usize, change: impl FnOnce(&mut [u8], &mut Vec<u8>)) {
    let page = shelf.disk(disk).block(0);
    let length = u32::from_le_bytes(page[20..24].try_into().unwrap()) as usize;
    let (mut header, mut body) = (page[..40].to_vec(), page[40..40 + length].to_vec());
    change(&mut header, &mut body);
    header[20..24].copy_from_slice(&(body.len() as u32).to_le_bytes());
    let mut bytes = [header, body].concat();
    let sum = checksum(&bytes[16..]);
    bytes[8..16].copy_from_slice(&sum.to_le_bytes());
    shelf.disk(disk).put(0, Page::from_prefix(&bytes));
}

#[test]
fn a_bad_plan_is_refused_before_anything_is_written() {
    Shelf::new(0).run(async |shelf| {
        let create = async |groups, log| refusal(Array::create(plan(groups, log), b"").await);
        let four = || vec![shelf.drives(0..4)];
        assert!(matches!(create(vec![], vec![]).await, Error::GroupSize(0)));
        assert!(matches!(create(vec![shelf.drives(0..3)], vec![]).await, Error::GroupSize(3)));
        assert!(matches!(create(vec![shelf.drives(0..29)], vec![]).await, Error::GroupSize(29)));
        assert!(matches!(create(four(), shelf.drives(4..6)).await, Error::LogSize(2)));
        assert!(
            matches!(create(four(), shelf.drives(3..6)).await, Error::GivenTwice(it) if it == "3")
        );
        for blocks in [0, 130] {
            let mut small = four();
            small[0][2] = shelf.sized(2, blocks);
            assert!(
                matches!(create(small, vec![]).await, Error::TooSmall { drive, .. } if drive == "2")
            );
        }
        let long = Plan { name: "x".repeat(200_000), ..plan(four(), vec![]) };
        assert!(matches!(refusal(Array::create(long, b"").await), Error::LabelTooLarge));
        shelf.disk(1).unreadable.extend(0..BLOCKS);
        assert!(matches!(create(four(), vec![]).await, Error::Io { drive, .. } if drive == "1"));
        assert_eq!(shelf.writes(), 0);
    });
}

#[test]
fn a_drive_of_another_pool_is_refused_until_that_is_destroyed() {
    Shelf::new(0).run(async |shelf| {
        let old = pool(&shelf, 4, 0).await;
        let create = || Array::create(plan(vec![shelf.drives(3..7)], vec![]), b"new");
        assert!(matches!(refusal(create().await), Error::InPool { drive, .. } if drive == "3"));
        old.destroy().await.unwrap();
        assert!(fill(&old, 0).await.is_err());
        assert_eq!(scan(shelf.drives(0..4)).await.strangers.len(), 4);
        create().await.unwrap();
        assert_eq!(open(&shelf, 0..7).await.unwrap().1.payload, b"new");
    });
}

#[test]
fn a_crash_during_creation_leaves_a_whole_pool_or_one_that_can_be_made_again() {
    let mut outcomes = BTreeSet::new();
    for fuse in 1..60 {
        let shelf = Shelf::new(fuse.into());
        let create = async |shelf: Shelf| {
            Array::create(plan(vec![shelf.drives(0..5)], vec![]), b"first").await.unwrap()
        };
        let finished = shelf.run_until(Some(fuse), create).is_some();
        outcomes.insert(shelf.run(async move |shelf| {
            let Some(found) = scan(shelf.drives(0..5)).await.pools.pop() else { return "blank" };
            if found.is_unfinished() {
                assert!(!finished);
                assert!(matches!(refusal(Array::open(found, true).await), Error::Unfinished(_)));
                create(shelf).await;
                return "unfinished";
            }
            let (array, root) = Array::open(found, false).await.unwrap();
            assert_eq!((out(&array), &root.payload[..]), (vec![], &b"first"[..]));
            "whole"
        }));
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn every_block_of_several_groups_has_a_place_of_its_own() {
    Shelf::new(0).run(async |shelf| {
        let groups = vec![shelf.drives(0..5), shelf.drives(5..33), shelf.drives(33..37)];
        let (array, _) = Array::create(plan(groups, vec![]), b"").await.unwrap();
        let (geometry, topology) = (array.geometry(), array.topology());
        let (mut next, mut places) = (0, BTreeSet::new());
        for aa in (0..geometry.groups()).flat_map(|group| geometry.areas_of(group)) {
            for pvbn in pvbns(&array, aa) {
                assert_eq!((pvbn.0, geometry.area_of(pvbn).0), (next, aa));
                let (drive, block) = topology.locate(pvbn).unwrap();
                let disk: usize = drive.name().parse().unwrap();
                assert!((if disk < 5 { DATA } else { 64 }..BLOCKS - 64).contains(&block));
                assert!(places.insert((disk, block)));
                next += 1;
            }
        }
        assert_eq!(next, geometry.blocks());
        assert!(topology.locate(Pvbn(next)).is_none());
        assert_eq!(places.iter().map(|(disk, _)| disk).collect::<BTreeSet<_>>().len(), 37);
        drop(topology);

        for aa in 0..geometry.areas() {
            fill(&array, aa).await.unwrap();
        }
        array.commit_root(2, b"").await.unwrap();
        let gone = [0, 4, 7, 30, 35];
        let (array, _) = open(&shelf, (0..37).rev().filter(|it| !gone.contains(it))).await.unwrap();
        assert_eq!(out(&array), gone);
        verify(&array, 0..geometry.areas()).await;
    });
}

#[test]
fn each_open_takes_a_new_epoch_and_skips_a_cp_number() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 4, 0).await;
        for (epoch, cp) in [(2, 4), (3, 6), (4, 8)] {
            assert_eq!(
                open(&shelf, 0..4).await.unwrap().1,
                Root { epoch, cp, payload: b"two".into() }
            );
        }
    });
}

#[test]
fn with_three_drives_gone_it_names_them_and_writes_nothing() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 8, 1).await;
        let before = shelf.writes();
        let error = refusal(Array::open(found(shelf.drives(3..8)).await, true).await);
        assert!(error.to_string().contains("0 (missing), 1 (missing), 2 (missing)"), "{error}");
        assert_eq!(shelf.writes(), before);
        assert_eq!(out(&open(&shelf, 0..8).await.unwrap().0), [0; 0]);
    });
}

#[test]
fn two_of_four_need_force_and_halves_used_apart_are_not_joined() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 4, 1).await;
        let before = shelf.writes();
        assert!(matches!(refusal(open(&shelf, 0..2).await), Error::NoMajority { .. }));
        assert_eq!(shelf.writes(), before);
        let force =
            async |half| Array::open(found(shelf.drives(half)).await, true).await.unwrap().0;
        verify(&force(0..2).await, [0]).await;
        assert_eq!(out(&open(&shelf, 0..4).await.unwrap().0), [2, 3]);
        verify(&force(2..4).await, [0]).await;
        assert!(matches!(refusal(open(&shelf, 0..4).await), Error::Diverged(..)));
    });
}

#[test]
fn a_drive_that_missed_an_open_stays_failed() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 6, 0).await;
        open(&shelf, 1..6).await.unwrap();
        let (array, _) = open(&shelf, 0..5).await.unwrap();
        let states: Vec<_> = array.status().drives.iter().map(|drive| drive.state).collect();
        assert_eq!((states[0], states[5]), (DriveState::Failed, DriveState::Missing));
        assert_eq!(array.status().state, State::Degraded);
    });
}

#[test]
fn a_drive_put_back_from_before_the_last_root_or_open_is_stale() {
    for reopen in [false, true] {
        Shelf::new(0).run(async move |shelf| {
            let array = pool(&shelf, 6, 0).await;
            let copy = shelf.disk(2).clone();
            if reopen {
                open(&shelf, 0..6).await.unwrap();
            } else {
                array.commit_root(3, b"").await.unwrap();
            }
            *shelf.disk(2) = copy;
            assert_eq!(out(&open(&shelf, 0..6).await.unwrap().0), [2]);
        });
    }
}

#[test]
fn old_copies_of_most_drives_do_not_roll_the_pool_back() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 0).await;
        let copies: Vec<_> = (0..5).map(|disk| shelf.disk(disk).clone()).collect();
        array.commit_root(3, b"").await.unwrap();
        copies.into_iter().enumerate().for_each(|(disk, copy)| *shelf.disk(disk) = copy);
        assert!(matches!(refusal(open(&shelf, 0..6).await), Error::TooManyLost { .. }));
    });
}

#[test]
fn a_copy_of_a_drive_beside_its_original_is_refused() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 4, 0).await;
        let copy = shelf.disk(1).clone();
        *shelf.disk(4) = copy;
        assert!(matches!(refusal(open(&shelf, 0..5).await), Error::Duplicate(..)));
        assert!(matches!(refusal(open(&shelf, [0, 1, 2, 3, 3]).await), Error::GivenTwice(_)));
        let (array, _) = open(&shelf, [4, 3, 2, 0]).await.unwrap();
        assert_eq!((out(&array), array.status().drives[1].path.as_str()), (vec![], "4"));
    });
}

#[test]
fn one_label_and_one_end_of_roots_are_enough() {
    for kept in LABELS {
        Shelf::new(0).run(async move |shelf| {
            pool(&shelf, 4, 0).await;
            for disk in 0..4 {
                LABELS.iter().filter(|at| **at != kept).for_each(|at| shelf.disk(disk).rot(*at));
                shelf.disk(disk).unreadable.extend(if kept < 64 {
                    60..64
                } else {
                    BLOCKS - 4..BLOCKS
                });
            }
            let (array, root) = open(&shelf, 0..4).await.unwrap();
            assert_eq!((out(&array), &root.payload[..]), (vec![], &b"two"[..]));
        });
    }
}

#[test]
fn an_unknown_version_or_feature_is_named_and_the_drives_are_left_alone() {
    for needs in ["format version 7", "the feature \"zip\""] {
        Shelf::new(0).run(async move |shelf| {
            pool(&shelf, 4, 0).await;
            forge(&shelf, 2, |header, body| {
                let text = String::from_utf8(body.clone()).unwrap();
                match needs.contains("zip") {
                    true => *body = text.replace("\"features\":[", "\"features\":[\"zip\"").into(),
                    false => header[16] = 7,
                }
            });
            let before = shelf.writes();
            let error = refusal(open(&shelf, 0..4).await).to_string();
            assert!(error.contains(&format!("tank needs {needs}")), "{error}");
            let again = Array::create(plan(vec![shelf.drives([2, 4, 5, 6])], vec![]), b"").await;
            assert!(matches!(refusal(again), Error::InPool { .. }));
            assert_eq!(shelf.writes(), before);
        });
    }
}

#[test]
fn labels_with_wild_numbers_and_right_checksums_cause_no_panic() {
    let wild = [
        "0",
        "1",
        "2",
        "5",
        "29",
        "4097",
        "4294967295",
        "4611686018427387903",
        "18446744073709551615",
    ];
    let mut opened = 0;
    for seed in 0..1000 {
        opened += Shelf::new(seed).run(async move |shelf| {
            pool(&shelf, 4, 0).await;
            let mut rng = fastrand::Rng::with_seed(seed);
            for disk in 0..rng.usize(1..=4) {
                LABELS[1..].iter().for_each(|at| shelf.disk(disk).rot(*at));
                forge(&shelf, disk, |_, body| {
                    let starts = |at: &usize| body[at - 1] == b':' && body[*at].is_ascii_digit();
                    let at =
                        rng.choice((1..body.len()).filter(starts).collect::<Vec<_>>()).unwrap();
                    let digits = body[at..].iter().take_while(|it| it.is_ascii_digit()).count();
                    body.splice(at..at + digits, rng.choice(wild).unwrap().bytes());
                });
            }
            let Some(found) = scan(shelf.drives(0..4)).await.pools.pop() else { return 0 };
            let Ok((array, _)) = Array::open(found, true).await else { return 0 };
            assert!(array.recover(Pvbn(array.geometry().blocks() - 1), |_| false).await.is_err());
            1
        });
    }
    assert!((1..1000).contains(&opened));
}

#[test]
fn a_read_only_array_reports_damage_and_writes_nothing() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 6, 1).await;
        shelf.disk(1).rot(DATA);
        shelf.disk(1).rot(LABELS[2]);
        let before = shelf.writes();
        let (array, root) = Array::open_read_only(found(shelf.drives(1..6)).await).await.unwrap();
        assert_eq!((root.epoch, root.cp), (1, 2));
        verify(&array, [0]).await;
        let one = Findings { damaged: 1, ..Findings::default() };
        assert_eq!((scrub(&array, 0).await, array.scrub_labels().await), (one.clone(), Ok(one)));
        assert!(fill(&array, 1).await.is_err() && array.commit_root(9, b"").await.is_err());
        assert!(array.destroy().await.is_err());
        assert_eq!(shelf.writes(), before);
    });
}

#[test]
fn what_a_killed_server_left_in_the_caches_is_durable_after_an_open() {
    Shelf::new(0).run(async |shelf| {
        fill(&pool(&shelf, 4, 0).await, 0).await.unwrap();
        let (array, _) = open(&shelf, 0..4).await.unwrap();
        shelf.cut_power();
        assert_eq!(scrub(&array, 0).await, Findings::default());
    });
}

#[test]
fn a_root_older_than_the_labels_know_of_is_not_used() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 4, 0).await;
        open(&shelf, 0..4).await.unwrap();
        // Only the first root, in slot 0, is left.
        for block in (61..64).chain(BLOCKS - 3..BLOCKS) {
            (0..4).for_each(|disk| shelf.disk(disk).rot(block));
        }
        assert!(matches!(refusal(open(&shelf, 0..4).await), Error::RootLost(_)));
    });
}
