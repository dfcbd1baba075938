//! Power cuts at random points of opens, commits, failures and rebuilds.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use stroop_raid::*;

use crate::fixture::*;
use crate::shelf::Shelf;

#[derive(Default)]
struct Oracle {
    /// The areas that the last acknowledged root covers. A root's payload is that count.
    committed: u8,
    epoch: u64,
    cp: u64,
    /// The slots that may be out. The campaign keeps to two.
    hurt: BTreeSet<usize>,
    /// Each slot's disks, oldest first. Any may be the one that the labels name.
    disks: Vec<Vec<usize>>,
    next_disk: usize,
    opens: u32,
    rebuilds: u32,
}

impl Oracle {
    fn hurt(&mut self, rng: &mut fastrand::Rng) -> Option<usize> {
        let slot = rng.usize(..self.disks.len());
        (self.hurt.len() < 2 || self.hurt.contains(&slot)).then(|| {
            self.hurt.insert(slot);
            slot
        })
    }
}

async fn life(shelf: Shelf, oracle: Rc<RefCell<Oracle>>, mut rng: fastrand::Rng) {
    let mut disks = oracle.borrow().disks.clone();
    disks.iter().flatten().for_each(|disk| shelf.disk(*disk).fails_writes = false);
    disks.iter().flatten().for_each(|disk| shelf.disk(*disk).fails_a_flush = false);
    if rng.u8(..4) == 0
        && let Some(slot) = oracle.borrow_mut().hurt(&mut rng)
    {
        disks[slot].clear();
    }
    let mut disks = disks.concat();
    rng.shuffle(&mut disks);
    let (array, root) = Array::open(found(shelf.drives(disks)).await, true).await.unwrap();
    let (mut used, mut cp) = (root.payload[0], root.cp);
    {
        let oracle = &mut *oracle.borrow_mut();
        assert!(used >= oracle.committed, "an acknowledged root was lost");
        assert!(root.epoch > oracle.epoch && cp > oracle.cp, "an epoch or CP number came twice");
        assert!(out(&array).iter().all(|slot| oracle.hurt.contains(slot)), "a sound drive is out");
        (oracle.committed, oracle.epoch, oracle.cp) = (used, root.epoch, cp);
        oracle.hurt = out(&array).into_iter().collect();
        oracle.opens += 1;
    }
    // Parity could hide a stale drive, so nothing that is trusted may need any repair.
    for aa in 0..used {
        assert_eq!(scrub(&array, aa.into()).await, Findings::default());
    }
    for _ in 0..8 {
        let path = |slot: usize| array.status().drives[slot].path.clone();
        match rng.u8(..6) {
            0 => {
                let Some(slot) = oracle.borrow_mut().hurt(&mut rng) else { continue };
                let mut disk = shelf.disk(path(slot).parse().unwrap());
                *(if rng.bool() { &mut disk.fails_writes } else { &mut disk.fails_a_flush }) = true;
            }
            1 if oracle.borrow().next_disk < 64 => {
                let Some(slot) = oracle.borrow_mut().hurt(&mut rng) else { continue };
                let disk = oracle.borrow().next_disk;
                oracle.borrow_mut().next_disk += 1;
                oracle.borrow_mut().disks[slot].push(disk);
                array.replace(&path(slot), shelf.drive(disk)).await.unwrap();
            }
            2 => {
                oracle.borrow_mut().rebuilds += u32::from(array.next_rebuild().is_some());
                assert_eq!(rebuild(&array, used.into()).await, Ok(Findings::default()));
            }
            _ if u32::from(used) < array.geometry().areas() => {
                cp += 1;
                oracle.borrow_mut().cp = cp;
                fill(&array, used.into()).await.unwrap();
                used += 1;
                array.commit_root(cp, &[used]).await.unwrap();
                oracle.borrow_mut().committed = used;
            }
            _ => {}
        }
    }
}

#[test]
fn power_cuts_lose_no_root_and_leave_no_stale_drive_trusted() {
    let (mut cuts, mut opens, mut rebuilds) = (0, 0, 0);
    for seed in 0..160 {
        let (shelf, mut rng) = (Shelf::new(seed), fastrand::Rng::with_seed(seed));
        let drives = rng.usize(4..8);
        shelf.run(async move |shelf| {
            Array::create(plan(vec![shelf.drives(0..drives)], vec![]), &[0]).await.unwrap()
        });
        let disks = (0..drives).map(|disk| vec![disk]).collect();
        let oracle =
            Rc::new(RefCell::new(Oracle { disks, next_disk: drives, ..Oracle::default() }));
        for _ in 0..25 {
            let most = if rng.bool() { 80 } else { 400 };
            let (fuse, oracle, rng) = (rng.u32(1..most), oracle.clone(), rng.fork());
            let ended = shelf.run_until(Some(fuse), async |shelf| life(shelf, oracle, rng).await);
            cuts += u32::from(ended.is_none());
        }
        opens += oracle.borrow().opens;
        rebuilds += oracle.borrow().rebuilds;
    }
    assert!(cuts > 2000 && opens > 1200 && rebuilds > 200, "{cuts}, {opens}, {rebuilds}");
}
