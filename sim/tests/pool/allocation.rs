//! The allocator: growing, discards, shingles, the throttle, the idle cleaner and the TopAA.

use std::ops::Range;
use std::time::Duration;

use raid::{Array, Medium};
use stroop_sim::workload::{Job, Session};
use stroop_sim::world::{Machine, Shingles};

use crate::rig::{BLOCK, Rig, fill, overwrite};

fn blocks_written(session: &Session, slots: Range<usize>) -> u64 {
    session.pool.array().status().drives[slots]
        .iter()
        .map(|drive| drive.written_bytes / BLOCK)
        .sum()
}

async fn rest(session: &Session, seconds: u64) {
    session.sync().await;
    poller::sleep(Duration::from_secs(seconds)).await;
}

#[test]
fn a_full_pool_grows_and_then_takes_writes_and_keeps_them() {
    let mut rig = Rig::new(4096, 1.5);
    rig.life(async |session, lun| {
        assert!(fill(lun).await < lun.shape.size);
        for _ in 0..2 {
            session.perform(Job::AddGroup, &mut session.world.dice()).await;
        }
        assert_eq!(fill(lun).await, lun.shape.size);
    });
    rig.life(async |session, _| assert_eq!(session.pool.array().geometry().groups(), 3));
    rig.shelf.audit();
}

#[test]
fn writes_favour_the_emptier_group() {
    let mut rig = Rig::with(16384, 0.8, |hardware| {
        (hardware.log_drives, hardware.dirty_bytes) = (3, 1 << 20)
    });
    rig.life(async |session, lun| {
        fill(lun).await;
        session.perform(Job::AddGroup, &mut session.world.dice()).await;
        let slots = session.model.borrow().roster.sets[1].slots.clone();
        let before = blocks_written(session, 0..6);
        overwrite(session, lun, 1500).await;
        let (old, new) = (blocks_written(session, 0..6) - before, blocks_written(session, slots));
        assert!(new > old * 3 / 2, "the old group took {old} blocks, and the new one {new}");
    });
}

#[test]
fn a_faster_group_takes_more_of_the_writes() {
    let mut rig = Rig::with(131_072, 0.1, |hardware| {
        (hardware.groups, hardware.log_drives, hardware.dirty_bytes) = (vec![4, 4], 3, 64 << 20);
    });
    for disk in 0..8 {
        rig.shelf.world.disk(disk).block_time = Duration::from_micros([50, 200][disk / 4]);
    }
    rig.life(async |session, lun| {
        fill(lun).await;
        let (fast, slow) = (blocks_written(session, 0..4), blocks_written(session, 4..8));
        assert!(fast > 2 * slow, "the fast group took {fast} blocks, and the slow one {slow}");
    });
}

#[test]
fn empty_areas_are_discarded_on_ssds_and_not_on_hard_drives() {
    for medium in [Medium::Ssd, Medium::Hdd] {
        let mut rig = Rig::with(8192, 0.8, |hardware| hardware.medium = medium);
        rig.life(async move |session, lun| {
            fill(lun).await;
            session.sync().await;
            lun.unmap(0..lun.shape.size / 2).await;
            rest(session, 10).await;
            let (each, unmapped) = (session.world.disk(0).discarded, lun.shape.size / 2 / BLOCK);
            assert!(
                if medium == Medium::Ssd { 4 * each > unmapped * 3 / 4 } else { each == 0 },
                "{each}"
            );
        });
        rig.life(async |_, _| {});
        rig.shelf.audit();
    }
}

#[test]
fn only_the_layout_for_shingled_drives_writes_each_zone_strictly_in_order() {
    for medium in [Medium::Shingled, Medium::Ssd] {
        let mut rig = Rig::with(16384, 0.6, |hardware| {
            (hardware.medium, hardware.aa_stripes, hardware.log_blocks) = (medium, 256, 2048 - 64);
        });
        let blocks = rig.shelf.roster().sets[0].stripes.clone();
        for disk in 0..6 {
            rig.shelf.world.disk(disk).shingles =
                Shingles { blocks: blocks.clone(), zone_blocks: 256, ..Shingles::default() };
        }
        rig.life(async |_, lun| assert_eq!(fill(lun).await, lun.shape.size));
        rig.life(async |session, lun| {
            overwrite(session, lun, lun.shape.size / BLOCK * 3 / 2).await;
            assert!(session.pool.status().await.moved_bytes > 0);
        });
        let zones: Vec<_> =
            (0..6).map(|disk| rig.shelf.world.disk(disk).shingles.clone()).collect();
        assert!(zones.iter().all(|it| it.in_order > 100));
        assert_eq!(zones.iter().all(|it| it.out_of_order == 0), medium == Medium::Shingled);
    }
}

#[test]
fn an_idle_pool_is_cleaned_ahead_and_then_left_alone() {
    let mut rig = Rig::new(16384, 0.4);
    rig.life(async |session, lun| {
        fill(lun).await;
        overwrite(session, lun, 3 * lun.shape.size / BLOCK).await;
        session.sync().await;
        let before = session.pool.status().await.allocation.fragmentation;
        rest(session, 30).await;
        let (after, writes) =
            (session.pool.status().await.allocation.fragmentation, session.world.activity().writes);
        assert!(before > 0.65 && after < 0.55, "fragmentation went from {before} to {after}");
        poller::sleep(Duration::from_secs(100)).await;
        assert_eq!(session.world.activity().writes, writes);
    });
    rig.life(async |_, _| {});
    rig.shelf.audit();
}

#[test]
fn a_top_aa_of_nonsense_does_no_harm_and_is_rebuilt() {
    /// Where it is in the superblock.
    const TOP_AA: Range<usize> = 304..1328;
    let mut rig = Rig::new(4096, 0.6);
    let swap = |rig: &Rig, byte: u8| {
        let drives = rig.shelf.drives();
        Machine::boot(&rig.shelf.world, 1).block_on(async move {
            let found = raid::scan(drives).await.pools.remove(0);
            let (array, mut root) = Array::open(found, false).await.unwrap();
            let old: Vec<u8> = root.payload.splice(TOP_AA, TOP_AA.map(|_| byte)).collect();
            array.commit_root(root.cp + 1, &root.payload).await.unwrap();
            old
        })
    };
    rig.life(async |_, lun| assert_eq!(fill(lun).await, lun.shape.size));
    for byte in [0, 0xff, 0] {
        let old = swap(&rig, byte);
        let named: std::collections::BTreeSet<_> = old.chunks(4).collect();
        assert!(named.len() > 4, "the TopAA names only {named:?}");
        rig.life(async |session, lun| overwrite(session, lun, lun.shape.size / BLOCK).await);
    }
    rig.life(async |_, _| {});
    rig.shelf.audit();
}
