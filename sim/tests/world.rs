//! The simulated world is as hostile as it claims to be, and no more.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use poller::net::{BufferPool, Inbox, Outbox, Socket};
use poller::{Page, Pages, Payload};
use stroop_sim::world::{Crash, Machine, Timing, Weather, World};

fn filled(byte: u8) -> Pages {
    [Page::from_prefix(&[byte; 4096])].into_iter().collect()
}

fn one_disk(seed: u64) -> World {
    let world = World::new(seed, Timing::default());
    world.add_disk(8, false);
    world
}

/// The distinct bytes of each of the first three blocks.
fn contents(world: &World) -> Vec<BTreeSet<u8>> {
    let drive = world.open(0, "a".into());
    let pages = Machine::boot(world, 1).block_on(async move { drive.read(0, 3).await.unwrap() });
    pages.iter().map(|page| page.iter().copied().collect()).collect()
}

fn write_flushed_cached_and_durable(world: &World, crash: Crash) {
    let (drive, mut machine) = (world.open(0, "a".into()), Machine::boot(world, 1));
    machine.block_on(async move {
        drive.write(0, filled(1)).await.unwrap();
        drive.flush().await.unwrap();
        drive.write(1, filled(2)).await.unwrap();
        drive.write_durably(2, filled(3)).await.unwrap();
    });
    machine.crash(crash);
}

#[test]
fn a_power_cut_keeps_drops_or_tears_only_what_was_not_durable() {
    let mut fates = BTreeSet::new();
    for seed in 0..100 {
        let world = one_disk(seed);
        write_flushed_cached_and_durable(&world, Crash::PowerCut);
        let blocks = contents(&world);
        assert_eq!((&blocks[0], &blocks[2]), (&[1].into(), &[3].into()));
        fates.insert(blocks[1].clone());
    }
    assert_eq!(fates, [[0].into(), [2].into(), [0, 2].into()].into());
}

#[test]
fn a_kill_leaves_the_cache_readable_but_not_durable() {
    let lost_later = (0..20).filter(|seed| {
        let world = one_disk(*seed);
        write_flushed_cached_and_durable(&world, Crash::Kill);
        assert_eq!(contents(&world)[1], [2].into());
        Machine::boot(&world, 1).crash(Crash::PowerCut);
        contents(&world)[1] != [2].into()
    });
    assert!(lost_later.count() > 0);
}

#[test]
fn a_flush_does_not_cover_a_write_that_was_still_in_flight() {
    let lost = (0..20).filter(|seed| {
        let world = one_disk(*seed);
        let (drive, mut machine) = (world.open(0, "a".into()), Machine::boot(&world, 1));
        machine.block_on(async move {
            let (write, flush) = (drive.write(0, filled(1)), drive.flush());
            write.await.and(flush.await).unwrap();
        });
        machine.crash(Crash::PowerCut);
        contents(&world)[0] != [1].into()
    });
    assert!(lost.count() > 0);
}

#[test]
fn a_write_to_a_hung_drive_times_out_and_lands_later() {
    let world = one_disk(0);
    world.disk(0).faults.hung_until = Duration::from_secs(40);
    let drive = world.open(0, "a".into());
    Machine::boot(&world, 1).block_on(async move {
        assert_eq!(drive.write(0, filled(1)).await.unwrap_err().kind(), ErrorKind::TimedOut);
        assert!(drive.is_busy());
        poller::sleep(Duration::from_secs(30)).await;
        assert!(!drive.is_busy());
    });
    assert_eq!(contents(&world)[0], [1].into());
}

fn send_across(seed: u64, weather: Weather, bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let world = World::new(seed, Timing::default());
    world.set_weather(weather);
    let mut machine = Machine::boot(&world, 2);
    let address = SocketAddr::from(([127, 0, 0, 1], 4420));
    let (listener, payload) = (world.listen(address), Payload::copy_of(bytes));
    machine.spawn(1, async move {
        let outbox = Outbox::new(Socket::connect(address).await.unwrap());
        outbox.payload(payload);
        outbox.drained_to(0).await;
    });
    let len = bytes.len();
    machine.block_on(async move {
        let mut inbox = Inbox::new(listener.accept().await?, &BufferPool::default());
        Ok(inbox.payload(len).await?.to_vec())
    })
}

#[test]
fn a_stream_survives_short_transfers_and_back_pressure_until_it_is_cut() {
    let bytes: Vec<u8> = (0..100_000u32).map(|n| (n % 251) as u8).collect();
    for seed in 0..10 {
        let weather = Weather { window: 3000, short: 0.5, cut_within: None };
        assert_eq!(send_across(seed, weather, &bytes).unwrap(), bytes);
        let cut = send_across(seed, Weather { cut_within: Some(90_000), ..weather }, &bytes);
        assert_eq!(cut.unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
#[should_panic(expected = "deadlock")]
fn a_task_that_nothing_can_wake_is_a_failure() {
    Machine::boot(&one_disk(0), 2).block_on(std::future::pending::<()>());
}

#[test]
#[should_panic(expected = "no progress")]
fn timers_alone_are_not_progress() {
    Machine::boot(&one_disk(0), 1).block_on(async {
        loop {
            poller::sleep(Duration::from_secs(1)).await;
        }
    });
}
