//! What one host can make the server hold, and for how long.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use stroop_nvmeof::Limits;

use crate::host::*;
use crate::rig::*;

fn impatient() -> Rig {
    Rig::with(Limits { stall_time: Duration::from_secs(1), ..Limits::default() })
}

#[test]
fn a_connection_that_never_connects_is_closed() {
    let rig = Rig::with(Limits { connect_time: Duration::from_secs(1), ..Limits::default() });
    let mut controller = rig.controller();
    let mut queue = controller.queue(1);
    let (mut mute, mut initialized) =
        (Queue::raw(rig.address), Queue::open(rig.address, Options::default()));
    assert!(mute.is_closed() && initialized.is_closed());
    controller.keep_alive();
    queue.read(0, 512);
}

#[test]
fn controllers_and_queues_past_the_limits_are_refused() {
    let rig = Rig::with(Limits { controllers: 2, io_queues: 3, ..Limits::default() });
    let (first, _second) = (rig.controller(), rig.controller());
    first.queue(3);
    let refused = first.try_queue(4).1;
    assert_eq!((refused.status, refused.result), (0x182 | DNR, 42));
    let third = || Queue::open(rig.address, Options::default()).connect(0, 0xffff).status;
    assert_eq!(third(), 0x181);
    drop(first);
    eventually(|| third() == 0);
}

#[test]
fn a_queue_holds_128_commands_and_no_more() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    for cid in 0..128 {
        queue.submit(Sqe::io(WRITE, 0, 512).cid(cid), &[]);
        queue.r2t();
    }
    queue.submit(Sqe::io(READ, 0, 512), &[]);
    assert_eq!(queue.termination(), (2, 0));
}

#[test]
fn a_host_that_stalls_in_a_command_is_cut_off_and_an_idle_one_is_not() {
    let rig = impatient();
    let controller = rig.controller();
    let [mut idle, mut asked, mut mid_capsule, mut mid_pair] =
        [1, 2, 3, 4].map(|id| controller.queue(id));
    asked.submit(Sqe::io(WRITE, 0, MIB), &[]);
    let r2t = asked.r2t();
    asked.send(&asked.data_pdu(&r2t, 0, &[1; 4096]));
    mid_capsule.send(&mid_capsule.capsule(Sqe::io(WRITE, 0, 4096), &[1; 4096])[..1000]);
    mid_pair.submit(Sqe::io(COMPARE, 0, 512).fuse(1), &[0; 512]);
    assert!(asked.is_closed() && mid_capsule.is_closed() && mid_pair.is_closed());
    assert_eq!(idle.read(0, 4096), [0; 4096]);
}

#[test]
fn hosts_that_sit_on_every_shared_buffer_delay_only_large_commands_and_only_for_a_time() {
    let rig = Rig::with(Limits { stall_time: Duration::from_secs(3), ..Limits::default() });
    let (hog, other) = (rig.controller_of(1), rig.controller_of(2));
    let mut hogs: Vec<Queue> = (1..=16).map(|id| hog.queue(id)).collect();
    let mut queue = other.queue(1);
    for hog in &mut hogs {
        (0..4).for_each(|cid| hog.submit(Sqe::io(WRITE, 0, MIB).cid(cid), &[]));
    }
    std::thread::sleep(A_WHILE);
    queue.submit(Sqe::io(READ, 0, MIB), &[]);
    let mut small = other.queue(2);
    assert_eq!(small.write(0, &[0; IN_CAPSULE]), 0);
    assert!(queue.is_silent(), "the shared buffers are used up, yet the small write got through");
    assert_eq!(queue.answer().ok().data.len(), MIB);
}

#[test]
fn a_host_that_never_reads_is_given_a_bounded_amount_and_then_cut_off() {
    let rig = impatient();
    let mut controller = rig.controller();
    let mut queue = controller.queue(1);
    (0..128).for_each(|cid| queue.submit(Sqe::io(READ, 0, MIB).cid(cid), &[]));
    eventually(|| controller.try_queue(1).1.status == 0);
    // What the sockets of both ends took, and the 4 MiB that a queue may hold.
    let reads = number(&controller.log(2, 0, 512).ok().data, 64, 8);
    assert!((4..64).contains(&reads), "{reads} reads were started");
}

#[test]
fn commands_without_data_stop_being_taken_when_their_replies_go_unread() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut admin = controller.admin;
    // Keep Alive is answered at once, so the queue's depth never stops these.
    let burst = admin.capsule(Sqe::new(0x18, 0), &[]).repeat(10_000);
    admin.stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let blocked = (0..1000).find_map(|_| admin.stream.write_all(&burst).err());
    assert_eq!(blocked.map(|error| error.kind()), Some(ErrorKind::WouldBlock));
}
