//! Large commits that go straight to their stripes.

use stroop_sim::world::Crash;

use crate::rig::{BLOCK, Rig, fill};

#[test]
fn a_large_write_is_written_once_and_a_small_one_goes_through_the_log() {
    let mut rig = Rig::new(16384, 0.2);
    rig.life(async |session, lun| {
        fill(lun).await;
        session.sync().await;
        let large = session.pool.status().await.allocation;
        assert!(large.log_bytes * 4 < large.host_bytes, "{large:?}");
        assert_eq!(large.data_bytes, large.host_bytes);
        assert!(lun.write(0..16 * BLOCK).await);
        let small = session.pool.status().await.allocation;
        assert!(small.log_bytes - large.log_bytes >= 24 * BLOCK);
    });
    rig.life(async |_, _| {});
    rig.shelf.audit();
}

#[test]
fn blocks_that_die_before_their_cp_leave_sound_stripes() {
    let mut rig = Rig::new(16384, 0.2);
    rig.life(async |session, lun| {
        for blocks in [0..70, 30..99, 0..33] {
            assert!(lun.write(blocks.start * BLOCK..blocks.end * BLOCK).await);
        }
        lun.unmap(50 * BLOCK..60 * BLOCK).await;
        session.sync().await;
        let written = session.pool.status().await.allocation;
        assert_eq!((written.log_bytes, written.data_bytes), (12 * BLOCK, 89 * BLOCK));
    });
    rig.shelf.audit();
}

#[test]
fn large_writes_survive_the_loss_of_any_two_drives_and_power_cuts_during_their_replay() {
    let mut whole = Rig::new(16384, 0.2);
    whole.life(async |session, lun| {
        // The second of these runs over the end of an AA.
        for blocks in [0..150, 150..279] {
            assert!(lun.write(blocks.start * BLOCK..blocks.end * BLOCK).await);
        }
        assert_eq!(session.pool.status().await.allocation.log_bytes, 6 * BLOCK);
    });
    for (mut turns, pair) in (0..).step_by(40).zip((0..6).flat_map(|a| (0..a).map(move |b| [a, b])))
    {
        let mut rig = Rig { shelf: whole.shelf.branch() };
        for disk in pair {
            rig.shelf.roster().unsettle(disk);
            rig.shelf.roster().take_out(disk);
        }
        let mut machine = rig.shelf.boot();
        drop(machine.race(rig.shelf.open(machine.cores()), || {
            turns -= 1;
            turns < 0
        }));
        machine.crash(Crash::PowerCut);
        rig.shelf.model.borrow_mut().crash();
        rig.life(async |_, _| {});
    }
}

#[test]
fn the_last_large_write_is_not_taken_for_a_torn_one_when_its_stripes_are_beyond_repair() {
    let mut rig = Rig::new(16384, 0.2);
    let stripes = rig.shelf.roster().sets[0].stripes.clone();
    rig.life(async move |session, lun| {
        let disk = |number| session.world.disk(number);
        let before = Vec::from_iter(stripes.clone().map(|at| disk(0).stable(at).clone()));
        assert!(lun.write(0..64 * BLOCK).await);
        let is_new = |(at, old): &(u64, poller::Page)| **disk(0).stable(*at) != **old;
        let (stripe, _) = stripes.zip(before).find(is_new).unwrap();
        (0..4).for_each(|number| disk(number).rot(stripe));
    });
    rig.shelf.model.borrow_mut().excuses.damaged = true;
    let mut machine = rig.shelf.boot();
    assert!(machine.block_on(rig.shelf.open(machine.cores())).is_none());
}
