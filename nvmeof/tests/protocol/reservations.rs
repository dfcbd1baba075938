//! Register, Acquire, Release and Report.

use stroop_nvmeof::Hosts;

use crate::host::*;
use crate::rig::*;

const CONFLICT: u16 = 0x83 | DNR;
const REGISTER: u8 = 0x0d;
const ACQUIRE: u8 = 0x11;
const RELEASE: u8 = 0x15;

fn submit(queue: &mut Queue, opcode: u8, action: u32, kind: u32, keys: &[u64]) {
    let data: Vec<u8> = keys.iter().flat_map(|key| key.to_le_bytes()).collect();
    queue.submit(Sqe::new(opcode, 1).dword(10, action | kind << 8), &data);
}

fn run(queue: &mut Queue, opcode: u8, action: u32, kind: u32, keys: &[u64]) -> u16 {
    submit(queue, opcode, action, kind, keys);
    queue.answer().status
}

fn report(queue: &mut Queue, extended: u32) -> Answer {
    queue.run(Sqe::new(0x0e, 1).dword(10, 63).dword(11, extended).sgl(0x5a, 256))
}

/// A host whose key is its number.
fn registered(rig: &Rig, host: u8) -> (Controller, Queue) {
    let controller = rig.controller_of(host);
    let mut queue = controller.queue(1);
    assert_eq!(run(&mut queue, REGISTER, 0, 0, &[0, host.into()]), 0);
    (controller, queue)
}

#[test]
fn each_type_admits_the_hosts_that_it_should() {
    let rig = Rig::new();
    let ((_first, mut holder), (_second, mut member)) = (registered(&rig, 1), registered(&rig, 2));
    let (same_host, third) = (rig.controller_of(1), rig.controller_of(3));
    let (mut other_path, mut stranger) = (same_host.queue(1), third.queue(1));
    let rights = |queue: &mut Queue| {
        let sqes = [Sqe::io(READ, 0, 512), Sqe::io(8, 0, 512), Sqe::new(0, 1)];
        let [read, zero, flush] = sqes.map(|sqe| queue.run(sqe).status);
        match [read, queue.write(0, &[0; 512]), zero, flush] {
            [0, 0, 0, 0] => "rw",
            [0, CONFLICT, CONFLICT, CONFLICT] => "r",
            [CONFLICT, CONFLICT, CONFLICT, CONFLICT] => "",
            statuses => panic!("{statuses:x?}"),
        }
    };
    for (kind, expected) in
        (1..).zip([["r", "r"], ["", ""], ["rw", "r"], ["rw", ""], ["rw", "r"], ["rw", ""]])
    {
        assert_eq!(run(&mut holder, ACQUIRE, 0, kind, &[1, 0]), 0);
        assert_eq!([rights(&mut member), rights(&mut stranger)], expected, "type {kind}");
        assert_eq!(rights(&mut other_path), "rw");
        assert_eq!(run(&mut holder, RELEASE, 0, kind, &[1]), 0);
    }
    assert_eq!(rights(&mut stranger), "rw");
}

#[test]
fn keys_are_checked_replaced_and_reported_and_outlive_the_unit() {
    let rig = Rig::new();
    let ((first, mut one), (_second, mut two)) = (registered(&rig, 1), registered(&rig, 2));
    assert_eq!(run(&mut one, ACQUIRE, 0, 1, &[9, 0]), CONFLICT);
    assert_eq!(run(&mut one, ACQUIRE, 0, 7, &[1, 0]), 0x02 | DNR);
    assert_eq!(run(&mut one, REGISTER, 2, 0, &[9, 5]), CONFLICT);
    assert_eq!(run(&mut one, REGISTER, 2 | 8, 0, &[9, 5]), 0);
    assert_eq!(run(&mut one, ACQUIRE, 0, 2, &[5, 0]), 0);
    assert_eq!(run(&mut one, RELEASE, 0, 1, &[5]), 0x02 | DNR);

    rig.export(NQN, &[(1, &rig.lun)], Hosts::Any);
    assert_eq!(report(&mut two, 0).status, 0x18 | DNR);
    let data = report(&mut two, 1).ok().data;
    assert_eq!((number(&data, 0, 4), data[4], number(&data, 5, 2), data[9]), (3, 2, 2, 1));
    assert_eq!((number(&data, 64, 2), data[66], number(&data, 72, 8)), (first.id.into(), 1, 5));
    assert_eq!((&data[80..96], data[130], number(&data, 136, 8)), (&[1; 16][..], 0, 2));

    assert_eq!(run(&mut two, REGISTER, 1, 0, &[2, 0]), 0);
    assert_eq!(run(&mut one, RELEASE, 1, 0, &[5]), 0);
    assert_eq!(report(&mut one, 1).ok().data[4..7], [0; 3]);
}

#[test]
fn preempt_and_abort_waits_for_a_landing_write_stops_the_rest_and_tells_the_victim() {
    let rig = Rig::new();
    let ((mut loser, mut victim), (_winner, mut usurper)) =
        (registered(&rig, 1), registered(&rig, 2));
    assert_eq!(run(&mut victim, ACQUIRE, 0, 1, &[1, 0]), 0);
    loser.request_event(4);
    rig.lun.hold(|| victim.submit(Sqe::io(WRITE, 0, 512), &[1; 512]));
    victim.submit(Sqe::io(WRITE, 1, 512).cid(1), &[]);
    let r2t = victim.r2t();

    submit(&mut usurper, ACQUIRE, 2, 1, &[2, 1]);
    assert!(usurper.is_silent());
    rig.lun.release();
    usurper.answer().ok();
    victim.answer().ok();
    victim.send(&victim.data_pdu(&r2t, 0, &[1; 512]));
    assert_eq!(victim.answer().status, 0x1b);
    assert_eq!((victim.write(1, &[1; 512]), rig.lun.writes_landed()), (CONFLICT, 1));

    assert_eq!(loser.admin.answer().ok().result, 0x80_0006);
    let notice = loser.log(0x80, 0, 64).ok().data;
    assert_eq!((number(&notice, 0, 8), notice[8], number(&notice, 12, 4)), (1, 1, 1));
    assert_eq!(loser.log(0x80, 0, 64).ok().data, [0; 64]);
}

#[test]
fn a_masked_notice_raises_no_event() {
    let rig = Rig::new();
    let ((mut told, _queue), (_other, mut holder)) = (registered(&rig, 1), registered(&rig, 2));
    told.set_feature(0x82, 1 << 2).ok();
    told.request_event(1);
    assert_eq!(run(&mut holder, ACQUIRE, 0, 3, &[2, 0]), 0);
    assert_eq!(run(&mut holder, RELEASE, 0, 3, &[2]), 0);
    assert!(told.admin.is_silent());
    assert_eq!(run(&mut holder, RELEASE, 1, 0, &[2]), 0);
    told.admin.answer().ok();
    assert_eq!(told.log(0x80, 0, 64).ok().data[8], 3);
}
