//! Replacing drives.

use futures_util::FutureExt;
use futures_util::future::join;
use stroop_raid::*;

use crate::fixture::*;
use crate::shelf::{BLOCKS, Shelf};

#[test]
fn after_two_drives_are_rebuilt_two_others_can_be_lost() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 6, 8).await;
        let (array, _) = open(&shelf, 2..6).await.unwrap();
        array.replace("0", shelf.drive(6)).await.unwrap();
        array.replace("1", shelf.drive(7)).await.unwrap();
        assert!(array.topology().locate(Pvbn(0)).is_none());
        assert_eq!(rebuild(&array, 8).await, Ok(Findings::default()));
        assert_eq!(array.status().state, State::Online);
        shelf.cut_power();
        let (array, _) = open(&shelf, [0, 1, 4, 5, 6, 7]).await.unwrap();
        assert_eq!(out(&array), [2, 3]);
        verify(&array, 0..8).await;
    });
}

#[test]
fn a_lying_survivor_is_repaired_and_not_copied() {
    for liar in 1..6 {
        Shelf::new(0).run(async move |shelf| {
            let array = pool(&shelf, 6, 1).await;
            shelf.disk(liar).rot(DATA);
            array.replace("0", shelf.drive(6)).await.unwrap();
            assert_eq!(rebuild(&array, 1).await.unwrap().repaired, 1);
            assert_eq!(array.status().drives[liar].checksum_errors, 1);
            assert_eq!(scrub(&array, 0).await, Findings::default());
        });
    }
}

#[test]
fn a_rebuild_names_the_blocks_that_it_cannot_bring_back_and_goes_on() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 6, 2).await;
        let (array, _) = open(&shelf, 1..5).await.unwrap();
        shelf.disk(4).unreadable.insert(DATA + 1);
        array.replace("0", shelf.drive(6)).await.unwrap();
        assert_eq!(rebuild(&array, 2).await.unwrap().lost, [Pvbn(1)]);
        for pvbn in pvbns(&array, 0).chain(pvbns(&array, 1)) {
            assert_eq!(recover(&array, pvbn).await.is_err(), pvbn == Pvbn(1));
        }
    });
}

#[test]
fn a_rebuild_resumes_at_its_cursor_and_leaves_out_a_drive_that_joined_later() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 4).await;
        array.replace("0", shelf.drive(6)).await.unwrap();
        let job = array.next_rebuild().unwrap();
        array.rebuild_stripes(AaNumber(0), 0..STRIPES, judge).await.unwrap();
        array.advance_rebuild(&job, AaNumber(1)).await.unwrap();
        shelf.cut_power();

        let (array, _) = open(&shelf, 0..7).await.unwrap();
        let job = array.next_rebuild().unwrap();
        assert_eq!(job.areas().start, 1);
        assert!(*array.read(Pvbn(0), 1).await.unwrap()[0] == *contents(Pvbn(0)));
        array.replace("1", shelf.drive(7)).await.unwrap();
        for aa in 1..4 {
            array.rebuild_stripes(AaNumber(aa), 0..STRIPES, judge).await.unwrap();
        }
        array.finish_rebuild(&job).await.unwrap();
        assert_eq!((out(&array), array.next_rebuild().unwrap().areas().start), (vec![1], 0));
    });
}

#[test]
fn a_new_drive_put_back_from_early_in_its_rebuild_is_stale() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 2).await;
        array.replace("0", shelf.drive(6)).await.unwrap();
        let early = shelf.disk(6).clone();
        rebuild(&array, 2).await.unwrap();
        *shelf.disk(6) = early;
        assert_eq!(out(&open(&shelf, 1..7).await.unwrap().0), [0]);
    });
}

#[test]
fn a_tetris_that_is_in_flight_during_a_replacement_reaches_the_new_drive() {
    for seed in 0..20 {
        Shelf::new(seed).run(async |shelf| {
            pool(&shelf, 6, 0).await;
            let (array, _) = open(&shelf, 1..6).await.unwrap();
            // The tetris takes its drives, and is not looked at again until the new one has joined.
            let mut write = Box::pin(fill(&array, 0));
            assert!(write.as_mut().now_or_never().is_none());
            array.replace("0", shelf.drive(6)).await.unwrap();
            write.await.unwrap();
            rebuild(&array, 0).await.unwrap();
            assert_eq!(scrub(&array, 0).await, Findings::default());
        });
    }
}

#[test]
fn an_unfit_replacement_is_refused_and_changes_nothing() {
    Shelf::new(0).run(async |shelf| {
        pool(&shelf, 6, 0).await;
        Array::create(plan(vec![shelf.drives(10..14)], vec![]), b"").await.unwrap();
        let (array, _) = open(&shelf, 2..6).await.unwrap();
        let replace = async |old, new| refusal(array.replace(old, new).await);
        let before = shelf.writes();
        assert!(matches!(replace("9", shelf.drive(6)).await, Error::NoSuchDrive(_)));
        assert!(matches!(replace("0", shelf.sized(6, 255)).await, Error::TooSmall { .. }));
        assert!(matches!(replace("0", shelf.drive(3)).await, Error::InPool { .. }));
        assert!(matches!(replace("0", shelf.drive(10)).await, Error::InPool { .. }));
        assert!(matches!(replace("2", shelf.drive(6)).await, Error::Needed(_)));
        shelf.disk(6).fails_writes = true;
        assert!(matches!(replace("0", shelf.drive(6)).await, Error::Io { .. }));
        assert_eq!((shelf.writes(), array.next_rebuild()), (before, None));
        array.replace("0", shelf.drive(0)).await.unwrap();
    });
}

#[test]
fn spares_are_remembered_and_can_be_used_or_removed() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 4, 1).await;
        for disk in 4..7 {
            array.add_spare(shelf.drive(disk)).await.unwrap();
        }
        assert!(matches!(refusal(array.add_spare(shelf.drive(4)).await), Error::GivenTwice(_)));
        let (array, _) = open(&shelf, 1..6).await.unwrap();
        let present: Vec<bool> = array.status().spares.iter().map(|spare| spare.present).collect();
        assert_eq!(present, [true, true, false]);
        array.replace("0", array.spares().remove(0)).await.unwrap();
        rebuild(&array, 1).await.unwrap();
        array.remove_spare("5").await.unwrap();
        assert_eq!(scan(shelf.drives([5])).await.strangers.len(), 1);
        let (array, _) = open(&shelf, 0..7).await.unwrap();
        assert_eq!((out(&array), array.spares()[0].name()), (vec![], "6"));
        assert_eq!(scrub(&array, 0).await, Findings::default());
    });
}

#[test]
fn a_third_drive_that_goes_silent_stops_a_rebuild_and_loses_nothing() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 2).await;
        array.replace("0", shelf.drive(6)).await.unwrap();
        array.replace("1", shelf.drive(7)).await.unwrap();
        shelf.disk(2).unreadable.extend(0..BLOCKS);
        assert!(rebuild(&array, 2).await.is_err());
        shelf.disk(2).unreadable.clear();
        let (array, _) = open(&shelf, 2..8).await.unwrap();
        assert_eq!(rebuild(&array, 2).await, Ok(Findings::default()));
        verify(&array, 0..2).await;
    });
}

#[test]
fn a_spare_takes_the_place_of_a_failed_drive_unless_it_is_being_removed() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 5, 1).await;
        for disk in 5..8 {
            array.add_spare(shelf.drive(disk)).await.unwrap();
        }
        let (array, _) = open(&shelf, 1..8).await.unwrap();
        let (removed, used) = join(array.remove_spare("5"), array.use_spares()).await;
        assert!(removed.is_ok() && used.is_ok());
        assert_eq!((&*array.status().drives[0].path, array.spares().len()), ("6", 1));
    });
}
