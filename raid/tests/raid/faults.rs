//! Drives that fail under load, and callers that go away.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use poller::{Page, Pages, now, sleep, timeout};
use stroop_raid::*;

use crate::fixture::*;
use crate::shelf::Shelf;

fn record(text: &[u8]) -> Pages {
    [Page::from_prefix(text)].into_iter().collect()
}

#[test]
fn no_write_returns_before_the_absence_of_a_drive_it_skipped_is_durable() {
    for seed in 0..100 {
        let shelf = Shelf::new(seed);
        let array = shelf.run(async |shelf| pool(&shelf, 6, 0).await);
        shelf.disk(1).fails_writes = true;
        let shelf_then = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
        let images = shelf_then.clone();
        shelf.run(async move |shelf| {
            let write = async |at: u64| {
                for _ in 0..at * 3 {
                    poller::yield_now().await;
                }
                array.write_log(1, at, record(b"x")).await.unwrap();
                images
                    .borrow_mut()
                    .push((0..6).map(|it| shelf.disk(it).clone()).collect::<Vec<_>>());
            };
            join_all((0..4).map(write)).await;
        });
        // Every other drive, as it was at the first acknowledgement, must know.
        let first = shelf_then.take().remove(0);
        for witness in [0, 2, 3, 4, 5] {
            for block in LABELS {
                let label =
                    String::from_utf8_lossy(&first[witness].stable[&block][..]).into_owned();
                assert!(label.contains(r#""path":"1","state":"failed""#), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_failed_flush_fails_the_drive_for_good() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 0).await;
        fill(&array, 0).await.unwrap();
        shelf.disk(3).fails_a_flush = true;
        array.commit_root(3, b"").await.unwrap();
        shelf.cut_power();
        let (array, root) = open(&shelf, 0..6).await.unwrap();
        assert_eq!((out(&array), root.cp), (vec![3], 5));
        verify(&array, [0]).await;
    });
}

#[test]
fn a_third_loss_stops_writes_and_the_pool_returns_with_that_drive() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 1).await;
        for disk in [0, 1] {
            shelf.disk(disk).fails_writes = true;
            fill(&array, 1).await.unwrap();
        }
        array.commit_root(3, b"three").await.unwrap();
        shelf.disk(4).fails_writes = true;
        let fault = fill(&array, 2).await.unwrap_err().to_string();
        assert!(["0 (", "1 (", "4 ("].iter().all(|name| fault.contains(name)), "{fault}");
        assert!(array.is_faulted() && array.status().state == State::Faulted);
        let before = shelf.writes();
        assert!(array.write_log(2, 0, record(b"x")).await.is_err());
        assert!(array.commit_root(4, b"").await.is_err());
        assert_eq!(shelf.writes(), before);

        shelf.disk(4).fails_writes = false;
        let (array, root) = open(&shelf, 0..6).await.unwrap();
        assert_eq!((out(&array), &root.payload[..]), (vec![0, 1], &b"three"[..]));
        verify(&array, 0..2).await;
    });
}

#[test]
fn when_all_drives_fail_at_once_none_is_blamed() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 0).await;
        (0..6).for_each(|disk| shelf.disk(disk).fails_writes = true);
        assert!(fill(&array, 0).await.is_err());
        (0..6).for_each(|disk| shelf.disk(disk).fails_writes = false);
        assert_eq!(open(&shelf, 0..6).await.unwrap().0.status().state, State::Online);
    });
}

#[test]
fn a_hung_drive_costs_one_timeout_and_cannot_come_back_while_it_is_busy() {
    Shelf::new(0).run(async |shelf| {
        let drives = shelf.drives(0..6);
        let (array, _) = Array::create(plan(vec![drives.clone()], vec![]), b"").await.unwrap();
        shelf.disk(2).hangs = true;
        let began = now();
        let late = async {
            sleep(Duration::from_secs(15)).await;
            array.commit_root(2, b"").await
        };
        assert_eq!(join(fill(&array, 0), late).await, (Ok(()), Ok(())));
        assert!(now() - began < Duration::from_secs(25));
        assert_eq!(out(&array), [2]);
        assert!(matches!(refusal(array.replace("2", drives[2].clone()).await), Error::Busy(_)));
    });
}

#[test]
fn a_read_that_times_out_fails_the_drive() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 6, 1).await;
        shelf.disk(0).hangs = true;
        assert!(array.read(Pvbn(0), 2).await.is_none());
        let began = now();
        verify(&array, [0]).await;
        assert_eq!((now(), out(&array)), (began, vec![0]));
        array.report(Pvbn(STRIPES.into()), &std::io::ErrorKind::TimedOut.into());
        assert!(array.topology().locate(Pvbn(STRIPES.into())).is_none());
    });
}

#[test]
fn a_separate_log_works_down_to_one_drive() {
    Shelf::new(0).run(async |shelf| {
        let plan = plan(vec![shelf.drives(0..4)], shelf.drives(4..7));
        let (array, _) = Array::create(plan, b"").await.unwrap();
        assert_eq!((array.log_members(), array.log_blocks()), (3, LOG_BLOCKS));
        [4, 5].into_iter().for_each(|disk| shelf.disk(disk).fails_writes = true);
        for member in 0..3 {
            array.write_log(member, 7, record(b"kept")).await.unwrap();
        }
        shelf.cut_power();
        assert!(matches!(refusal(open(&shelf, 0..6).await), Error::TooManyLost { .. }));
        let (array, _) = open(&shelf, [0, 1, 2, 3, 6]).await.unwrap();
        assert!(!array.log_member_works(0) && array.read_log(1, 7, 1).await.unwrap()[0].is_none());
        assert_eq!(array.read_log(2, 7, 1).await.unwrap().remove(0).unwrap()[..4], *b"kept");

        array.replace("4", shelf.drive(7)).await.unwrap();
        assert!(array.log_member_works(0));
        rebuild(&array, 0).await.unwrap();
        assert_eq!(out(&array), [5]);
        [6, 7].into_iter().for_each(|disk| shelf.disk(disk).fails_writes = true);
        assert!(array.write_log(2, 0, record(b"x")).await.is_err());
    });
}

#[test]
fn an_abandoned_write_never_lands_on_a_later_one() {
    for seed in 0..50 {
        Shelf::new(seed).run(async |shelf| {
            let array = pool(&shelf, 4, 0).await;
            let junk = vec![Page::from_prefix(b"junk"); 2 * STRIPES as usize];
            assert!(array.write_tetris(AaNumber(0), 0, junk).now_or_never().is_none());
            fill(&array, 0).await.unwrap();
            sleep(Duration::from_secs(1)).await;
            assert_eq!(scrub(&array, 0).await, Findings::default());
        });
    }
}

#[test]
fn an_abandoned_commit_still_notices_its_failed_flush() {
    Shelf::new(0).run(async |shelf| {
        let array = pool(&shelf, 4, 0).await;
        shelf.disk(1).fails_a_flush = true;
        shelf.disk(1).hangs = true;
        assert!(timeout(Duration::from_secs(1), array.commit_root(3, b"")).await.is_none());
        shelf.disk(1).hangs = false;
        array.commit_root(4, b"").await.unwrap();
        assert_eq!(out(&array), [1]);
    });
}

#[test]
fn a_core_that_stops_in_the_middle_of_a_change_faults_the_array() {
    let shelf = Shelf::new(0);
    let array = shelf.run(async |shelf| pool(&shelf, 4, 0).await);
    let copy = array.clone();
    assert!(shelf.run_until(Some(2), async move |_| copy.commit_root(3, b"").await).is_none());
    assert!(shelf.run(async move |_| array.commit_root(4, b"").await).is_err());
}
