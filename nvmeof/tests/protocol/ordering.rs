//! A write that the host has given up on must not land on top of a newer one.

use std::thread::sleep;
use std::time::Duration;

use stroop_nvmeof::Limits;

use crate::host::*;
use crate::rig::*;

const OLD: [u8; 512] = [1; 512];
const NEW: [u8; 512] = [2; 512];

/// A queue with a write that is stuck in the LUN.
fn stuck(rig: &Rig, controller: &Controller) -> Queue {
    let mut queue = controller.queue(1);
    rig.lun.hold(|| queue.submit(Sqe::io(WRITE, 0, 512), &OLD));
    queue
}

/// Connects and writes anew, which must not get through until the old write has.
fn reconnect(rig: &Rig) {
    std::thread::scope(|threads| {
        let host = threads.spawn(|| {
            let controller = rig.controller();
            assert_eq!(controller.queue(1).write(0, &NEW), 0);
        });
        sleep(A_WHILE);
        let early = rig.lun.writes_landed();
        rig.lun.release();
        host.join().unwrap();
        assert_eq!((early, rig.lun.writes_landed()), (0, 2));
    });
    let controller = rig.controller();
    assert_eq!(controller.queue(1).read(0, 512), NEW);
}

#[test]
fn a_host_that_closed_and_reconnects_waits_for_its_old_write() {
    let rig = Rig::new();
    drop(stuck(&rig, &rig.controller()));
    reconnect(&rig);
}

#[test]
fn a_host_whose_old_connection_still_seems_open_waits_too_and_that_connection_lives_on() {
    let rig = Rig::new();
    let old = rig.controller();
    let mut queue = stuck(&rig, &old);
    reconnect(&rig);
    queue.answer().ok();
    assert_eq!(queue.read(0, 512), NEW);
}

#[test]
fn a_keep_alive_timeout_ends_the_controller_and_its_write_comes_first() {
    let rig = Rig::new();
    let mut old = rig.controller();
    let mut queue = stuck(&rig, &old);
    old.set_feature(0x0f, 100);
    assert!(old.admin.is_closed() && queue.is_closed());
    reconnect(&rig);
}

#[test]
fn keep_alives_pass_a_stuck_write_and_keep_the_controller() {
    let rig = Rig::new();
    let mut controller =
        Controller::connect(rig.address, Options { keep_alive_ms: 2000, ..Options::default() });
    let mut queue = stuck(&rig, &controller);
    for _ in 0..25 {
        controller.keep_alive();
        sleep(Duration::from_millis(100));
    }
    rig.lun.release();
    queue.answer().ok();
    assert!(controller.admin.is_closed(), "and it ends when they stop");
}

#[test]
fn failing_over_to_another_path_waits_for_the_old_write_but_other_hosts_do_not() {
    let rig = Rig::new();
    let (failing, mut surviving, other) =
        (rig.controller(), rig.controller(), rig.controller_of(2));
    let mut second_path = surviving.queue(1);
    let mut first_path = stuck(&rig, &failing);
    assert_eq!(second_path.write(8, &NEW), 0, "live paths do not wait for each other");
    drop(failing);
    assert!(first_path.is_closed());

    second_path.submit(Sqe::io(WRITE, 0, 512), &NEW);
    assert!(second_path.is_silent());
    surviving.keep_alive();
    assert_eq!(other.queue(1).write(16, &NEW), 0);
    rig.lun.release();
    second_path.answer().ok();
    assert_eq!(second_path.read(0, 512), NEW);
}

#[test]
fn two_paths_that_fail_in_turn_do_not_wait_for_each_other() {
    let rig = Rig::new();
    let (first, second) = (rig.controller(), rig.controller());
    let mut waiting = second.queue(1);
    let mut queue = stuck(&rig, &first);
    drop(first);
    assert!(queue.is_closed());
    waiting.submit(Sqe::io(WRITE, 0, 512), &[3; 512]);
    assert!(waiting.is_silent());
    drop(second);
    assert!(waiting.is_closed());
    reconnect(&rig);
}

#[test]
fn reset_and_shutdown_finish_only_after_the_old_write_and_drop_those_not_begun() {
    for (configuration, status) in [(0, 0), (0x46_4001, 0b1001)] {
        let rig = Rig::new();
        let mut controller = rig.controller();
        let mut queue = stuck(&rig, &controller);
        queue.submit(Sqe::io(WRITE, 8, 512), &[]);
        queue.r2t();
        controller.admin.submit(Controller::configure(configuration), &[]);
        assert!(queue.is_closed() && controller.admin.is_silent());
        assert_ne!(controller.try_queue(2).1.status, 0);
        rig.lun.release();
        controller.admin.answer().ok();
        assert_eq!((controller.status(), rig.lun.writes_landed()), (status, 1));

        controller.admin.run(Controller::configure(0)).ok();
        controller.enable();
        assert_eq!(controller.queue(1).read(0, 512), OLD);
    }
}

#[test]
fn a_connect_that_has_waited_too_long_is_told_to_try_again() {
    let rig = Rig::with(Limits { connect_time: Duration::from_secs(2), ..Limits::default() });
    let old = rig.controller();
    let _queue = stuck(&rig, &old);
    assert_eq!(Queue::open(rig.address, Options::default()).connect(0, 0xffff).status, 0x181);
}

#[test]
fn unexport_and_shutdown_return_only_when_no_write_can_land() {
    for whole_server in [false, true] {
        let rig = Rig::new();
        let mut controller = rig.controller();
        controller.request_event(1);
        let mut queue = stuck(&rig, &controller);
        let over = rig.start(move |server| async move {
            if whole_server { server.shutdown().await } else { server.unexport(NQN).await }
        });
        assert!(queue.is_closed() && controller.admin.is_closed());
        sleep(A_WHILE);
        assert!(!over());
        rig.lun.release();
        eventually(over);
        assert_eq!(rig.lun.writes_landed(), 1);
        if whole_server {
            assert!(Queue::raw(rig.address).is_closed());
        } else {
            assert_eq!(
                Queue::open(rig.address, Options::default()).connect(0, 0xffff).status,
                0x182
            );
        }
    }
}
