//! How evenly a group fills, and how it scales. Time is simulated, so no machine changes a figure.

use std::cell::Cell;
use std::time::Duration;

use block::Lun as _;
use flexgroup::{Lun, variation};
use futures_util::future::join_all;
use poller::timers::Trace;
use stroop_sim::world::Timing;

use crate::site::{BLOCK, Server, Site};

const PART: u64 = 32;

/// Makes a group of all the pools, and LUNs of many sizes that add up to `share` of it. Gives the
/// group's size, and the LUNs' halves of parts, in order or not.
async fn pieces(server: &Server, share: f64, shuffled: bool) -> (f64, Vec<(Lun, u64)>) {
    server.group("g", 0..server.site.pools.len(), PART).await;
    let members = server.service.group("g").await.unwrap().members;
    assert!(members.iter().all(|member| member.size_bytes >= 200 * PART * BLOCK));
    let size = members.iter().map(|member| member.size_bytes as f64).sum::<f64>();
    let (mut left, mut pieces) = ((size * share) as u64 / (PART * BLOCK), Vec::new());
    for (number, parts) in [1, 400, 3, 17, 150, 64, 5, 250, 33, 9].into_iter().cycle().enumerate() {
        let parts = left.min(parts);
        if parts == 0 {
            break;
        }
        let lun = server.create(&format!("g/lun{number}"), parts * PART).await;
        pieces.extend((0..2 * parts).map(|half| (lun.clone(), half * PART / 2)));
        left -= parts;
    }
    if shuffled {
        server.site.world.dice().shuffle(&mut pieces);
    }
    (size, pieces)
}

/// Writes eight at a time until one is refused, and gives the members' use as of that moment.
async fn fill(server: &Server, pieces: Vec<(Lun, u64)>) -> Vec<f64> {
    let (next, refused) = (Cell::new(0), Cell::new(false));
    let queue = async || {
        while let Some((lun, first)) =
            pieces.get(next.replace(next.get() + 1)).filter(|_| !refused.get())
        {
            let written = server.write(lun, *first..first + PART / 2, 7).await;
            assert!(matches!(written, Ok(()) | Err(block::Error::NoSpace)), "{written:?}");
            refused.set(refused.get() || written.is_err());
        }
    };
    join_all((0..8).map(|_| queue())).await;
    server.sync().await;
    let members = server.service.group("g").await.unwrap().members;
    members.iter().map(|member| member.used_bytes as f64).collect()
}

#[test]
fn eight_members_filled_to_80_percent_differ_by_under_1_percent() {
    for shuffled in [false, true] {
        Site::calm(&[7000; 8]).life(async move |server| {
            let (size, pieces) = pieces(server, 0.8, shuffled).await;
            let used = fill(server, pieces).await;
            let (cov, share) = (100.0 * variation(&used), 100.0 * used.iter().sum::<f64>() / size);
            let parts = size as u64 / (8 * PART * BLOCK);
            println!(
                "at random: {shuffled}; {parts} parts each, {share:.1}% full, variation {cov:.2}%"
            );
            assert!(cov < 1.0 && share >= 80.0);
        });
    }
}

#[test]
fn unequal_members_fill_past_95_percent_before_a_write_is_refused() {
    for shuffled in [false, true] {
        Site::calm(&[7000, 10_000, 16_000, 32_000]).life(async move |server| {
            let (size, pieces) = pieces(server, 1.0, shuffled).await;
            let share = 100.0 * fill(server, pieces).await.iter().sum::<f64>() / size;
            let data = server.service.luns().iter().map(|lun| lun.used_bytes).sum::<u64>();
            let data = 100.0 * data as f64 / size;
            println!("at random: {shuffled}; refused at {share:.1}% full, with {data:.1}% of data");
            assert!(share > 95.0);
        });
    }
}

/// The MiB a second of random writes and then reads of 32 KiB, on drives that take 400 µs a block.
/// There are 256 commands in flight for each pool.
fn speeds(pools: usize) -> [f64; 2] {
    const LUN: u64 = 24_576;
    const BLOCKS: u64 = 8;
    let timing = Timing { latency: Duration::from_micros(20), ..Timing::default() };
    let mut site = Site::new(1, timing, 4, &vec![60_000; pools]);
    site.config = wafl::Config { cache_bytes: 4 << 20, ..Default::default() };
    site.life(async move |server| {
        server.group("g", 0..pools, 64).await;
        let lun = server.create(if pools == 1 { "p0/plain/lun" } else { "g/lun" }, LUN).await;
        server.fill(&lun, 1).await;
        server.sync().await;
        let world = &server.site.world;
        (0..6 * pools).for_each(|disk| world.disk(disk).block_time = Duration::from_micros(400));
        let mut speeds = [0.0; 2];
        for (speed, is_write) in speeds.iter_mut().zip([true, false]) {
            let commands = pools as u64 * if is_write { 2000 } else { 6000 };
            let (began, left) = (poller::now(), Cell::new(commands));
            let queue = async |mut dice: fastrand::Rng| {
                while left.get().checked_sub(1).map(|rest| left.set(rest)).is_some() {
                    let (first, trace) =
                        (dice.u64(..LUN / BLOCKS) * BLOCKS, &mut { Trace::UNTIMED });
                    if is_write {
                        server.write(&lun, first..first + BLOCKS, 2).await.unwrap();
                    } else {
                        lun.read(first * BLOCK, (BLOCKS * BLOCK) as usize, trace).await.unwrap();
                    }
                }
            };
            join_all((0..256 * pools).map(|_| queue(world.dice()))).await;
            server.sync().await;
            let mebibytes = (commands * BLOCKS * BLOCK) as f64 / f64::from(1 << 20);
            *speed = mebibytes / (poller::now() - began).as_secs_f64();
        }
        speeds
    })
}

#[test]
fn on_drives_that_are_the_bottleneck_four_pools_give_over_3_6_times_one() {
    let (one, four) = (speeds(1), speeds(4));
    let ratios = [0, 1].map(|kind| four[kind] / one[kind]);
    println!(
        "writes and reads: {one:.1?} MiB/s on one pool, {four:.1?} on four: {ratios:.2?} times"
    );
    assert!(ratios.iter().all(|ratio| *ratio >= 3.6));
}
