//! Restores and resizes under load, schedules, quotas, and the space that snapshots hold.

use std::time::Duration;

use block::{Error, Lun as _};
use futures_util::future::{join, join_all};
use poller::Payload;
use poller::timers::Trace;
use stroop_sim::workload::{Place, Session};
use stroop_sim::world::Crash;
use wafl::{Change, Lun, SnapshotSchedule};

use crate::rig::{BLOCK, Rig, fill, overwrite, place};

async fn write(lun: &Lun, block: u64, byte: u8) -> block::Result<()> {
    lun.write(block * BLOCK, Payload::copy_of(&[byte; 4096]), &mut Trace::start()).await
}

/// The first byte of each block.
async fn contents(lun: &Lun) -> Vec<u8> {
    let mut bytes = Vec::new();
    for at in (0..lun.info().size).step_by(BLOCK as usize) {
        let mut byte = [0];
        lun.read(at, 4096, &mut Trace::start()).await.unwrap().read_at(0, &mut byte);
        bytes.extend(byte);
    }
    bytes
}

/// Writes ones everywhere, from several queues, so that some meet whatever CP runs.
async fn write_all(lun: &Lun, blocks: u64) -> Vec<block::Result<()>> {
    let queue = async |first: u64| {
        let mut results = Vec::new();
        for block in (first..blocks).step_by(4) {
            results.push(write(lun, block, 1).await);
        }
        results
    };
    join_all((0..4).map(queue)).await.concat()
}

async fn settled_use(session: &Session) -> u64 {
    session.sync().await;
    while session.pool.status().await.freeing {
        session.sync().await;
    }
    session.pool.volumes().await[0].used_bytes
}

#[test]
fn what_hosts_saw_after_a_restore_under_load_survives_a_power_cut() {
    let mut rig = Rig::new(2048, 0.2);
    let (mut machine, session) = rig.boot();
    let seen = machine.block_on(async move {
        let lun = place().find(&session.pool).unwrap();
        session.create_snapshot("volume".into(), "blank".into()).await;
        write(&lun, 400, 7).await.unwrap();
        let restore = async {
            poller::sleep(Duration::from_millis(2)).await;
            let (volume, snapshot) = ("volume".into(), "blank".into());
            session.pool.change(Change::Restore { volume, snapshot, lun: None }).await.unwrap();
        };
        join(write_all(&lun, 400), restore).await;
        contents(&lun).await
    });
    assert_eq!((seen[0], seen[399], seen[400]), (0, 1, 0));
    machine.crash(Crash::PowerCut);
    let (mut machine, session) = rig.boot();
    let found =
        machine.block_on(async move { contents(&place().find(&session.pool).unwrap()).await });
    assert_eq!(found, seen);
}

#[test]
fn no_write_lands_beyond_the_end_of_a_lun_that_shrinks_under_it() {
    let mut rig = Rig::new(2048, 0.2);
    rig.life(async |session, target| {
        let (lun, size) = (target.lun(), target.shape.size);
        let resize = async |size| {
            let (volume, name) = ("volume".into(), "lun".into());
            session.pool.change(Change::ResizeLun { volume, name, size }).await.unwrap();
        };
        let shrink = async {
            poller::sleep(Duration::from_millis(2)).await;
            resize(3 * BLOCK).await;
        };
        let (results, ()) = join(write_all(lun, size / BLOCK), shrink).await;
        assert!(results.contains(&Err(Error::OutOfRange)));
        resize(size).await;
        let found = contents(lun).await;
        assert_eq!(found[..3], [1; 3]);
        assert!(found[3..].iter().all(|byte| *byte == 0));
    });
    rig.shelf.audit();
}

#[test]
fn the_space_of_a_snapshot_is_what_deleting_it_frees() {
    let mut rig = Rig::new(4096, 0.2);
    rig.life(async |session, lun| {
        fill(lun).await;
        let names = ["first", "second", "third"];
        for name in names {
            session.create_snapshot("volume".into(), name.into()).await;
            if name == "first" {
                session
                    .clone_lun(Place { snapshot: Some(name.into()), ..place() }, "clone".into())
                    .await;
            }
            overwrite(session, lun, 300).await;
        }
        session.delete_lun(Place { name: "clone".into(), ..place() }).await;
        for name in ["third", "first", "second"] {
            let before = settled_use(session).await;
            let space = session.pool.snapshot_space("volume").await.unwrap();
            let due = space.into_iter().find(|(each, _)| each == name).unwrap().1;
            session.delete_snapshot("volume".into(), name.into()).await;
            assert_eq!(before - settled_use(session).await, due, "{name}");
            // The clone in the second has all that the first has.
            assert_eq!(due > 0, name != "first", "{name}");
        }
    });
}

#[test]
fn a_schedule_keeps_its_count_across_a_power_cut_and_spares_exported_snapshots() {
    let mut rig = Rig::new(2048, 0.1);
    let names = |session: &Session| -> Vec<String> {
        session.pool.snapshots().into_iter().map(|it| it.name).collect()
    };
    let count = move |session: &Session, kind: &str| {
        names(session).iter().filter(|name| name.starts_with(kind)).count()
    };
    let remember = |session: &Session| {
        let found = session.pool.snapshots().into_iter().map(|it| (it.volume, it.name));
        session.model.borrow_mut().catalog.snapshots = found.collect();
    };
    rig.life(async move |session, _| {
        session.create_snapshot("volume".into(), "hourly-by-hand".into()).await;
        let schedule = SnapshotSchedule { hourly: 2, daily: 1, weekly: 0 };
        session
            .pool
            .change(Change::SetSchedule { volume: "volume".into(), schedule })
            .await
            .unwrap();
        poller::sleep(Duration::from_secs(5)).await;
        assert_eq!([count(session, "hourly-2"), count(session, "daily-2")], [1, 1]);
        let (volume, name, snapshot) =
            ("volume".into(), "lun".into(), Some(names(session).remove(1)));
        let export = Change::SetExport { volume, snapshot, name, export: Some(true.into()) };
        session.pool.change(export).await.unwrap();
        remember(session);
    });
    rig.life(async move |session, _| {
        let before = names(session);
        for _ in 0..4 * 60 {
            poller::sleep(Duration::from_secs(60)).await;
            session.world.progress();
        }
        assert_eq!(names(session)[..2], before[..2]);
        assert_eq!(["hourly-2", "daily-2", "weekly"].map(|kind| count(session, kind)), [3, 1, 0]);
    });
    rig.shelf.audit();
}

#[test]
fn a_volume_at_its_quota_refuses_writes_until_something_is_unmapped() {
    let mut rig = Rig::new(8192, 0.7);
    rig.life(async |session, target| {
        let (lun, quota) = (target.lun(), 2000 * BLOCK);
        let change = Change::SetQuota { volume: "volume".into(), bytes: Some(quota) };
        session.pool.change(change).await.unwrap();
        assert!(write_all(lun, 5000).await.contains(&Err(Error::NoSpace)));
        assert!((quota..=quota + (4 << 20)).contains(&settled_use(session).await));
        lun.unmap(0, 1500 * BLOCK, &mut Trace::start()).await.unwrap();
        assert_eq!(write(lun, 0, 1).await, Ok(()));
    });
}

#[test]
fn a_clone_does_not_shrink_the_promise_to_a_reserved_lun() {
    let mut rig = Rig::new(16384, 0.05);
    rig.life(async |session, _| {
        let reserved = Place { name: "reserved".into(), ..place() };
        let shape = stroop_sim::workload::Shape::dense(1000, 4096);
        session.create_lun(reserved.clone(), shape, true).await;
        let lun = reserved.find(&session.pool).unwrap();
        write_all(&lun, 1000).await;
        session.create_snapshot("volume".into(), "old".into()).await;
        write_all(&lun, 500).await;
        session.clone_lun(Place { snapshot: Some("old".into()), ..place() }, "clone".into()).await;
        write_all(&lun, 500).await;
        session.sync().await;
        assert!(session.pool.status().await.reserved_bytes >= 500 * BLOCK);
    });
}

#[test]
fn a_scrub_reports_no_damage_past_the_end_of_a_lun_that_a_restore_shrinks_under_it() {
    let mut rig = Rig::new(16384, 0.05);
    let stripes = rig.shelf.roster().sets[0].stripes.clone();
    let (mut machine, session) = rig.boot();
    machine.block_on(async move {
        let (pool, lun) = (&session.pool, place().find(&session.pool).unwrap());
        let (size, volume) = (lun.info().size, String::from("volume"));
        lun.write(0, Payload::copy_of(&[7; 1 << 20]), &mut Trace::start()).await.unwrap();
        session.create_snapshot(volume.clone(), "small".into()).await;
        let grow = Change::ResizeLun { volume: volume.clone(), name: "lun".into(), size: 1 << 34 };
        pool.change(grow).await.unwrap();
        for far in 1..256 {
            write(&lun, far << 14, 1).await.unwrap();
        }
        session.sync().await;
        let disk = |number| session.world.disk(number);
        let is_data = |at: &u64| (0..4).all(|number| **disk(number).stable(*at) == [7; 4096]);
        let stripe = stripes.into_iter().find(is_data).unwrap();
        (0..4).for_each(|number| disk(number).rot(stripe));

        pool.scrub().await.unwrap();
        while pool.status().await.scrub.is_none_or(|it| it.done < it.total) {
            poller::sleep(Duration::from_micros(100)).await;
        }
        poller::sleep(Duration::from_millis(2)).await;
        pool.change(Change::Restore { volume, snapshot: "small".into(), lun: None }).await.unwrap();
        while pool.status().await.scrub.is_some() {
            poller::sleep(Duration::from_millis(10)).await;
        }
        let damage = pool.status().await.last_scrub.unwrap().damage;
        assert!(!damage.is_empty() && damage.iter().all(|it| it.offset < size), "{damage:?}");
    });
}
