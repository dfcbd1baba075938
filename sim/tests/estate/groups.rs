//! What a group does when a pool is out, at its quota, under a hot spot, and with wrong links.

use std::time::Duration;

use block::{Error, Lun as _};
use futures_util::future::{join, join_all};
use poller::Payload;
use poller::timers::{Path, Trace};
use target::api::{Code, Expansion, Schedule};

use crate::site::{BLOCK, Server, Site, name};

async fn parts(server: &Server) -> Vec<u64> {
    server.service.group("g").await.unwrap().members.iter().map(|member| member.parts).collect()
}

async fn rebalance(server: &Server) {
    let mut report = server.service.rebalance("g").await.unwrap().rebalance.unwrap();
    while report.running {
        poller::sleep(Duration::from_millis(20)).await;
        report = server.service.group("g").await.unwrap().rebalance.unwrap();
    }
    assert_eq!(report.error, None);
}

#[test]
fn only_the_parts_of_a_pool_that_is_out_fail_even_if_it_is_the_home() {
    Site::calm(&[4096; 3]).life(async |server| {
        server.group("g", 0..3, 1).await;
        let lun = server.create("g/lun", 60).await;
        for block in 0..60 {
            server.write(&lun, block..block + 1, 1).await.unwrap();
        }
        for (pool, held) in parts(server).await.into_iter().enumerate() {
            server.close(pool).await;
            let mut failed = Vec::new();
            for block in 0..60 {
                let (read, written) =
                    (server.read(&lun, block).await, server.write(&lun, block..block + 1, 1).await);
                assert!(matches!(
                    (read, written),
                    (Ok(1), Ok(())) | (Err(Error::Offline), Err(Error::Offline))
                ));
                failed.extend(read.is_err().then_some(block));
            }
            assert!(failed.len() as u64 == held && held > 10, "{failed:?}");
            let refusal = server.service.create_snapshot(&name("g@s")).await.unwrap_err();
            assert!(
                refusal.code == Code::Unavailable && refusal.message.contains(&format!("g.{pool}"))
            );
            server.open(pool).await;
            for block in failed {
                assert_eq!(server.read(&lun, block).await, Ok(1));
            }
        }
    });
}

#[test]
fn a_quota_binds_the_whole_group_until_something_is_unmapped() {
    Site::calm(&[4096; 3]).life(async |server| {
        server.group("g", 0..3, 16).await;
        server.service.set_quota(&name("g"), Some(1000 * BLOCK)).await.unwrap();
        let (lun, mut written) = (server.create("g/lun", 2000).await, 0);
        while server.write(&lun, written..written + 8, 1).await.is_ok() {
            written += 8;
        }
        assert!((940..=1000).contains(&written), "{written}");
        assert_eq!(server.write(&lun, 1992..2000, 1).await, Err(Error::NoSpace));
        lun.unmap(0, 160 * BLOCK, &mut { Trace::UNTIMED }).await.unwrap();
        assert_eq!(parts(server).await.iter().sum::<u64>(), written.div_ceil(16) - 10);
        server.write(&lun, 1992..2000, 1).await.unwrap();
    });
}

#[test]
fn reservations_and_schedules_outlast_moves_and_a_power_cut() {
    let site = Site::calm(&[4096; 3]);
    site.life(async |server| {
        server.group("g", 0..2, 16).await;
        for volume in ["g", "p0/v"] {
            let lun = server.create(&format!("{volume}/lun"), 16).await;
            lun.save_reservations(Some(volume.into())).await.unwrap();
            let hourly = Schedule { hourly: 2, ..Schedule::default() };
            server.service.set_schedule(&name(volume), hourly).await.unwrap();
        }
        for volume in ["p0/g.0", "p0/v"] {
            assert_eq!(server.move_volume(volume, 2).await.error, None);
        }
    });
    site.life(async |server| {
        let luns = ["g/lun", "p2/v/lun"].map(|lun| server.lun(lun));
        assert_eq!(luns.each_ref().map(|it| it.saved_reservations().unwrap()), ["g", "p0/v"]);
        for minute in 0..150 {
            for lun in &luns {
                server.write(lun, 0..1, minute).await.unwrap();
            }
            poller::sleep(Duration::from_secs(60)).await;
        }
        let mut minutes = Vec::new();
        for snapshot in server.service.snapshots(Default::default()).await.unwrap() {
            let lun = snapshot.name.volume_name().lun(Some(&snapshot.name.snapshot), "lun");
            minutes.push(server.read(&server.lun(&lun.to_string()), 0).await.unwrap());
        }
        assert_eq!(minutes, [46, 106, 46, 106], "the clock starts at 13 minutes past the hour");
    });
}

#[test]
fn a_rebalance_gives_a_new_member_its_share_and_spreads_a_hot_spot() {
    Site::calm(&[4096; 2]).life(async |server| {
        server.group("g", 0..1, 8).await;
        let lun = server.create("g/lun", 320).await;
        server.fill(&lun, 1).await;
        server.service.expand_group("g", Expansion { pools: vec!["p1".into()] }).await.unwrap();
        rebalance(server).await;
        assert!(parts(server).await.iter().all(|parts| parts.abs_diff(20) <= 1));

        // The parts that are out with one pool are the hot spot.
        let on_first = async || {
            let mut found = Vec::new();
            server.close(0).await;
            for part in 0..40 {
                found.extend(server.read(&lun, 8 * part).await.is_err().then_some(part));
            }
            server.open(0).await;
            found
        };
        let hot = on_first().await[..6].to_vec();
        for part in hot.iter().cycle().take(12_000) {
            assert_eq!(server.read(&lun, 8 * part).await, Ok(1));
        }
        rebalance(server).await;
        let left = on_first().await;
        assert!(
            (2..=4).contains(&hot.iter().filter(|it| left.contains(it)).count()),
            "{hot:?} {left:?}"
        );
        assert!(left.len().abs_diff(20) <= 1);
    });
}

#[test]
fn a_slow_read_follows_a_part_that_moves_under_it() {
    let site = Site::calm(&[4096; 2]);
    site.life(async |server| {
        server.group("g", 0..1, 8).await;
        server.fill(&server.create("g/lun", 160).await, 1).await;
        server.service.expand_group("g", Expansion { pools: vec!["p1".into()] }).await.unwrap();
    });
    site.life(async |server| {
        // This path looks a block up again once it has come from the drive.
        server.service.engine().set_read_path(Path::Legacy);
        let (lun, world) = (server.lun("g/lun"), &server.site.world);
        let slow = |by| (0..6).for_each(|disk| world.disk(disk).faults.slowness = by);
        assert_eq!(server.read(&lun, 3).await, Ok(1));
        slow(Duration::from_secs(5));
        let meanwhile = async {
            poller::sleep(Duration::from_millis(1)).await;
            slow(Duration::ZERO);
            rebalance(server).await;
        };
        let reads = join_all((0..20).map(|part| server.read(&lun, 8 * (19 - part))));
        assert_eq!(join(reads, meanwhile).await.0, [Ok(1); 20]);
        assert!(parts(server).await[1] >= 9);
    });
}

#[test]
fn a_full_pool_is_relieved_by_a_rebalance_or_by_a_move() {
    for volume in ["g", "p0/v"] {
        Site::calm(&[2048, 8192]).life(async move |server| {
            server.group("g", 0..1, 16).await;
            let (lun, mut full) = (server.create(&format!("{volume}/lun"), 4096).await, 0);
            while server.write(&lun, full..full + 8, 1).await.is_ok() {
                full += 8;
            }
            if volume == "g" {
                server
                    .service
                    .expand_group("g", Expansion { pools: vec!["p1".into()] })
                    .await
                    .unwrap();
                rebalance(server).await;
            } else {
                assert_eq!(server.move_volume(volume, 1).await.error, None);
            }
            assert!(full < 3000 && server.read(&lun, full - 1).await == Ok(1));
            server.fill(&lun, 2).await;
        });
    }
}

#[test]
fn the_stray_member_of_a_deleted_group_does_not_hide_a_new_group_of_that_name() {
    let site = Site::calm(&[4096; 2]);
    site.life(async |server| {
        server.group("g", 0..2, 16).await;
        server.create("g/old", 16).await;
        server.close(0).await;
        server.service.delete_group("g").await.unwrap();
        server.group("g", 1..2, 16).await;
        server.create("g/new", 16).await;
    });
    site.life(async |server| {
        for due in ["g/new", "g/old"] {
            assert_eq!(
                Vec::from_iter(server.service.luns().into_iter().map(|it| it.name)),
                [name(due)]
            );
            server.service.delete_group("g").await.unwrap();
        }
        assert!(server.service.volumes().await.is_empty());
    });
}

#[test]
fn the_audit_tells_an_orphan_from_a_false_claim_and_a_start_mends_the_orphan() {
    let site = Site::calm(&[4096; 2]);
    let claim = async |server: &Server, r2l: u8| {
        let (links, mut page) = (server.pool(1).lun("g.1", "1.links").unwrap(), [0; 4096]);
        page[2 * 5 + 1] = r2l;
        links.write(0, Payload::copy_of(&page), &mut { Trace::UNTIMED }).await.unwrap();
    };
    site.life(async move |server| {
        server.group("g", 0..2, 1).await;
        server.create("g/lun", 8).await;
        claim(server, 2).await;
    });
    let found = || site.audit().remove(0);
    assert_eq!((found().orphans, found().problems.len()), (1, 0));
    site.life(async |server| {
        poller::sleep(Duration::from_secs(2)).await;
        assert_eq!(server.service.group("g").await.unwrap().mended_links, 1);
    });
    assert_eq!(found().orphans, 0);
    site.life(async move |server| claim(server, 1).await);
    assert_eq!(found().problems, ["g.1 claims part 5 of g/lun, which is not its own"]);
}
