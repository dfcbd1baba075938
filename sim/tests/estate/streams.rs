//! What streams and moves cost, and what they refuse.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::{join, join_all};
use replica::{Frame, Head};
use stroop_sim::world::Crash;
use target::api::{Code, Error, NewClone, NewMove, StreamQuery};

use crate::site::{BLOCK, Server, Site, name};

async fn send(server: &Server, snapshot: &str, from: Option<&str>) -> Vec<Vec<u8>> {
    let (mut frames, mut token) = (Vec::new(), None);
    loop {
        let query = StreamQuery { from: from.map(Into::into), token };
        frames.push(server.service.send(&name(snapshot), query).await.unwrap().encode());
        match Head::parse(&frames[frames.len() - 1]).unwrap() {
            head if head.is_last() => return frames,
            head => token = Some(head.next().to_string()),
        }
    }
}

async fn receive(server: &Server, volume: &str, frames: &[Vec<u8>]) -> Result<(), Error> {
    for frame in frames {
        server.service.receive(&name(volume), Frame::decode(frame).unwrap(), false).await?;
    }
    Ok(())
}

async fn used(server: &Server, volume: &str) -> u64 {
    server.sync().await;
    server.service.volume(&name(volume)).await.unwrap().used_bytes / BLOCK
}

/// A LUN of 1,000 blocks in two snapshots, and a clone of it, with 100 blocks of change in each.
async fn family(server: &Server) {
    let lun = server.create("p0/v/lun", 1000).await;
    server.fill(&lun, 1).await;
    server.snapshot("p0/v@a").await;
    server
        .service
        .clone_lun(NewClone { source: name("p0/v/lun@a"), name: name("p0/v/clone") })
        .await
        .unwrap();
    server.write(&lun, 0..100, 2).await.unwrap();
    server.write(&server.lun("p0/v/clone"), 500..600, 3).await.unwrap();
    server.snapshot("p0/v@b").await;
}

#[test]
fn an_incremental_costs_what_changed_in_a_plain_volume_and_in_a_group() {
    for volume in ["p0/v", "g"] {
        let site = Site::calm(&[12_000; 2]);
        site.life(async move |server| {
            server.group("g", 0..2, 4096).await;
            let lun = server.create(&format!("{volume}/lun"), 1 << 28).await;
            for spot in 0..1000 {
                server.write(&lun, spot << 18..(spot << 18) + 4, 1).await.unwrap();
            }
            server.snapshot(&format!("{volume}@a")).await;
            for spot in [3, 500, 999] {
                server.write(&lun, spot << 18..(spot << 18) + 1, 2).await.unwrap();
            }
            server.snapshot(&format!("{volume}@b")).await;
        });
        site.life(async move |server| {
            poller::sleep(Duration::from_secs(5)).await;
            let before = server.site.world.activity().reads;
            let bytes = send(server, &format!("{volume}@b"), Some("a")).await.concat().len() as u64;
            let reads = server.site.world.activity().reads - before;
            println!("{volume}: 3 changed blocks in 1 TiB took {reads} reads and {bytes} bytes");
            assert!((3 * BLOCK..4 * BLOCK).contains(&bytes) && reads < 300);
        });
    }
}

#[test]
fn clones_and_snapshots_still_share_their_blocks_after_a_stream_and_a_move() {
    Site::calm(&[4096; 3]).life(async |server| {
        family(server).await;
        let before = used(server, "p0/v").await;
        receive(server, "p1/full", &send(server, "p0/v@b", None).await).await.unwrap();
        receive(server, "p1/v", &send(server, "p0/v@a", None).await).await.unwrap();
        receive(server, "p1/v", &send(server, "p0/v@b", Some("a")).await).await.unwrap();
        assert_eq!(server.move_volume("p0/v", 2).await.error, None);
        for volume in ["p1/full", "p1/v", "p2/v"] {
            assert!(used(server, volume).await <= before + 10, "{volume}");
            let clone = server.lun(&format!("{volume}/clone"));
            assert_eq!(
                (server.read(&clone, 0).await, server.read(&clone, 500).await),
                (Ok(1), Ok(3))
            );
        }
    });
}

#[test]
fn a_stream_with_a_frame_missing_or_any_byte_changed_is_refused() {
    Site::calm(&[4096; 2]).life(async |server| {
        family(server).await;
        let frames = send(server, "p0/v@a", None).await;
        for missing in 0..frames.len() - 1 {
            let rest = [&frames[..missing], &frames[missing + 1..]].concat();
            assert_eq!(receive(server, "p1/v", &rest).await.unwrap_err().code, Code::Invalid);
            let _ = server.service.abort_receiving(&name("p1/v"), Default::default()).await;
            assert!(server.pool(1).volume_names().is_empty());
        }
        for mut frame in frames {
            for at in (0..frame.len()).filter(|at| *at < 100 || at % 50_021 == 0) {
                frame[at] ^= 0x10;
                assert!(Frame::decode(&frame).is_err());
                frame[at] ^= 0x10;
            }
        }
    });
}

#[test]
fn a_move_catches_up_with_hosts_that_write_flat_out_and_pauses_them_for_under_a_second() {
    Site::calm(&[20_000; 2]).life(async |server| {
        let lun = server.create("p0/v/lun", 4096).await;
        server.fill(&lun, 1).await;
        // The target is the slower, so the copy never ends unless hosts are slowed.
        let world = &server.site.world;
        (0..12).for_each(|disk| {
            world.disk(disk).block_time = Duration::from_micros([10, 40][disk / 6])
        });
        let (over, longest) = (Cell::new(false), Cell::new(Duration::ZERO));
        let host = async |number: u64| {
            let mut last = [1; 32];
            for (turn, byte) in (0..32).cycle().zip((2..=200).cycle()).take_while(|_| !over.get()) {
                let (began, first) = (poller::now(), 256 * number + 8 * turn);
                server.write(&lun, first..first + 8, byte).await.unwrap();
                longest.set(longest.get().max(poller::now() - began));
                last[turn as usize] = byte;
            }
            for (turn, byte) in (0..).zip(last) {
                assert_eq!(server.read(&lun, 256 * number + 8 * turn).await, Ok(byte));
            }
        };
        let moving = async {
            let report = server.move_volume("p0/v", 1).await;
            over.set(true);
            report
        };
        let (report, _) = join(moving, join_all((0..16).map(host))).await;
        println!("{report:?}; the longest write took {:?}", longest.get());
        assert!(report.error.is_none() && report.copied_bytes > 2 * 4096 * BLOCK);
        assert!(longest.get() < Duration::from_secs(1));
        assert!(server.pool(0).volume_names().is_empty());
    });
}

#[test]
fn a_volume_whose_cut_over_was_cut_short_waits_for_the_other_pool_or_is_reclaimed() {
    let site = Site::calm(&[4096; 2]);
    site.life(async |server| family(server).await);
    let (mut machine, server) = site.boot();
    let mover = server.clone();
    machine.block_on(async move {
        join(mover.open(0), mover.open(1)).await;
        mover
            .service
            .move_volume(NewMove { volume: name("p0/v"), pool: "p1".into() })
            .await
            .unwrap();
    });
    machine.run_until(|| !server.pool(0).volume_names().contains(&"v".into()));
    machine.crash(Crash::PowerCut);
    let (mut machine, server) = site.boot();
    machine.block_on(async move {
        server.open(0).await;
        let refusal = server.service.lun(&name("p0/v/lun")).unwrap_err();
        assert!(
            refusal.code == Code::Unavailable && refusal.message.contains("volume reclaim p0/v")
        );
        server.service.reclaim(&name("p0/v")).await.unwrap();
        assert_eq!(server.read(&server.lun("p0/v/lun"), 0).await, Ok(2));
        server.open(1).await;
        assert!(server.pool(1).volume_names().is_empty());
    });
}
