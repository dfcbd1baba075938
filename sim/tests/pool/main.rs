//! Directed scenarios, each for one promise about a whole pool.

mod allocation;
mod lease;
mod rig;
mod snapshots;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use block::Lun as _;
use futures_util::future::{join, join_all};
use poller::timers::{self, Outcome, Path, Trace};
use rig::{BLOCK, DEPTH, Rig, at_random, block, fill, overwrite, place};
use stroop_sim::census::{self, Census};
use stroop_sim::workload::{Place, Session, Shape, Target};
use tracing_subscriber::filter::LevelFilter;

/// Reads by path, and how many of them all went to a drive.
fn reads() -> ([u64; 3], u64) {
    let reads = timers::report(|_| true).reads;
    let from_drives = reads.iter().map(|outcomes| outcomes[Outcome::Drive as usize]).sum();
    (reads.map(|outcomes| outcomes.iter().sum()), from_drives)
}

async fn reads_keep_to_their_path(session: &Session, lun: &Target<'_>) {
    const READS: u64 = 100 * DEPTH;
    session.sync().await;
    for path in Path::ALL {
        session.engine.set_read_path(path);
        at_random(session, lun, READS, async |at| drop(lun.read(block(at)).await)).await;
        let before = reads();
        at_random(session, lun, READS, async |at| drop(lun.read(block(at)).await)).await;
        let after = reads();
        let (kept, missed) = (after.0[path as usize] - before.0[path as usize], after.1 - before.1);
        assert!(kept * 100 >= READS * 99, "{kept} of {READS} reads finished on {path:?}");
        assert!(missed * 10 >= READS * 8, "only {missed} of {READS} reads missed the cache");
    }
}

#[test]
fn ten_overwrites_of_a_pool_three_quarters_full_verify_and_keep_reads_on_their_path() {
    let mut rig = Rig::new(16384, 0.75);
    rig.life(async |session, lun| {
        assert_eq!(fill(lun).await, lun.shape.size);
        reads_keep_to_their_path(session, lun).await;
        overwrite(session, lun, 10 * lun.shape.size / BLOCK).await;
        reads_keep_to_their_path(session, lun).await;
    });
    rig.life(async |_, _| {});
    rig.shelf.audit();
}

#[test]
fn acknowledged_writes_survive_a_power_cut_with_the_loss_of_any_two_drives() {
    let mut whole = Rig::new(2048, 0.5);
    whole.life(async |session, lun| {
        fill(lun).await;
        session.sync().await;
        overwrite(session, lun, 100).await;
    });
    for pair in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
        let mut rig = Rig { shelf: whole.shelf.branch() };
        for disk in pair {
            rig.shelf.roster().unsettle(disk);
            rig.shelf.roster().take_out(disk);
        }
        rig.life(async |session, lun| overwrite(session, lun, 1000).await);
        rig.shelf.roster().bring_back();
        rig.life(async |_, _| {});
        rig.shelf.audit();
    }
}

#[test]
fn what_replay_could_not_make_redundant_is_not_shown() {
    let mut rig = Rig::new(2048, 0.5);
    rig.life(async |_, lun| assert!(lun.write(block(0)).await));
    rig.shelf.model.borrow_mut().excuses.offline = true;
    Census::take(LevelFilter::OFF, || {
        let mut machine = rig.shelf.boot();
        let session = machine.race(rig.shelf.open(machine.cores()), || {
            (0..3).for_each(|disk| rig.shelf.world.disk(disk).faults.gone = census::doing().cp);
            false
        });
        let lun = place().find(&session.flatten().unwrap().pool).unwrap();
        let read = machine.block_on(async move { lun.read(0, 4096, &mut Trace::start()).await });
        assert_eq!(read.err(), Some(block::Error::Offline));
        0
    });
}

#[test]
fn a_full_pool_starts_reads_unmaps_and_deletes() {
    let mut rig = Rig::new(8192, 2.0);
    rig.life(async |_, lun| assert!(fill(lun).await < lun.shape.size));
    rig.life(async |session, lun| {
        lun.unmap(0..lun.shape.size / 4).await;
        session.sync().await;
        assert!(fill(lun).await >= lun.shape.size / 5);
        session.create_snapshot("volume".into(), "last".into()).await;
        fill(lun).await;
    });
    rig.life(async |session, _| {
        session.clear().await;
        session.await_space().await;
    });
    rig.shelf.audit();
}

#[test]
fn a_reserved_lun_can_be_filled_after_another_has_taken_all_it_can() {
    let mut rig = Rig::new(8192, 2.0);
    rig.life(async |session, thin| {
        let place = Place { name: "reserved".into(), ..place() };
        session.create_lun(place.clone(), Shape::dense(5000, 4096), true).await;
        assert!(fill(thin).await < thin.shape.size);
        let reserved = Target::new(session, place).unwrap();
        for _ in 0..2 {
            assert_eq!(fill(&reserved).await, reserved.shape.size);
        }
    });
    rig.shelf.audit();
}

#[test]
fn an_area_is_not_reused_under_a_slow_read() {
    let mut rig = Rig::new(1024, 0.5);
    rig.life(async |session, lun| {
        fill(lun).await;
        session.sync().await;
        session.engine.set_read_path(Path::Legacy);
        // This brings the indirect blocks in, and pushes the first blocks out of the cache.
        lun.verify(lun.shape.all_cells()).await;
        let slow = |time| (0..6).for_each(|disk| session.world.disk(disk).faults.slowness = time);
        slow(Duration::from_secs(15));
        let churn = async {
            poller::sleep(Duration::from_millis(1)).await;
            slow(Duration::ZERO);
            for _ in 0..20 {
                fill(lun).await;
            }
        };
        join(join_all((0..8).map(|at| lun.read(block(200 + 4 * at)))), churn).await;
    });
}

#[test]
fn the_cleaner_mends_the_rotten_blocks_that_it_moves() {
    let mut rig = Rig::new(4096, 0.75);
    let stripes = rig.shelf.roster().sets[0].stripes.clone();
    rig.life(async move |session, lun| {
        fill(lun).await;
        session.sync().await;
        stripes.for_each(|stripe| session.world.disk(0).rot(stripe));
        overwrite(session, lun, 2 * lun.shape.size / BLOCK).await;
        assert!(session.pool.status().await.moved_bytes > 0);
    });
    rig.life(async |_, _| {});
}

#[test]
fn topspin_reads_allocate_nothing_in_the_steady_state() {
    let mut rig = Rig::new(16384, 0.75);
    rig.life(async |session, lun| {
        fill(lun).await;
        session.sync().await;
    });
    let (mut machine, session) = rig.boot();
    let done = Rc::new(Cell::new(0));
    for core in 0..2 {
        let (lun, done) = (place().find(&session.pool).unwrap(), done.clone());
        let (world, mut dice) = (session.world.clone(), session.world.dice());
        machine.spawn(core, async move {
            loop {
                // No read follows on from another, since that would start a readahead.
                let (at, mut trace) = (dice.u64(..lun.info().size / BLOCK) & !1, Trace::start());
                lun.read(at * BLOCK, BLOCK as usize, &mut trace).await.unwrap();
                trace.finish();
                done.set(done.get() + 1);
                world.progress();
            }
        });
    }
    machine.run_until(|| done.get() > 20_000);
    let reads = session.world.activity().reads;
    let allocations = allocation_counter::measure(|| machine.run_until(|| done.get() > 25_000));
    assert!(session.world.activity().reads - reads > 3500, "most reads should miss the cache");
    assert_eq!(allocations.count_total, 0);
}
