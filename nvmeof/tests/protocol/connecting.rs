//! Discovery, Connect and access control.

use stroop_nvmeof::{DISCOVERY_NQN, Hosts};

use crate::host::*;
use crate::rig::*;

fn discovery(rig: &Rig, host: u8) -> Controller {
    Controller::connect(rig.address, Options { nqn: DISCOVERY_NQN, host, ..Options::default() })
}

#[test]
fn discovery_is_read_in_pieces_and_offers_the_address_that_was_reached() {
    let rig = Rig::new();
    rig.export("nqn.2026-12.test:private", &[], Hosts::Listed(vec![host_nqn(2)]));
    assert_eq!(number(&discovery(&rig, 1).log(0x70, 0, 16).ok().data, 8, 8), 1);

    let mut controller = discovery(&rig, 2);
    assert_eq!(number(&controller.log(0x70, 0, 16).ok().data, 8, 8), 2);
    for (offset, nqn) in [(1024, NQN), (2048, "nqn.2026-12.test:private")] {
        let entry = controller.log(0x70, offset, 1024).ok().data;
        assert_eq!(entry[..3], [3, 1, 2]);
        assert_eq!(entry[3] & 3, 0, "a secure channel is not specified");
        assert_eq!(text(&entry[32..64]), rig.address.port().to_string());
        assert_eq!((text(&entry[256..512]), text(&entry[512..768])), (nqn, "127.0.0.1"));
    }
    assert_eq!(controller.log(0x70, 4096, 1024).status, 0x02 | DNR);
    assert_eq!(controller.identify(1, 0).ok().data[111], 2);
    assert_ne!(controller.try_queue(1).1.status, 0);
}

#[test]
fn an_export_moves_the_discovery_generation_and_raises_an_event() {
    let rig = Rig::new();
    let mut controller = discovery(&rig, 1);
    let before = controller.log(0x70, 0, 16).ok().data;
    controller.set_feature(0x0b, 1 << 31).ok();
    controller.request_event(5);
    assert!(controller.admin.is_silent());
    rig.export("nqn.2026-12.test:another", &[], Hosts::Any);
    assert_eq!(controller.admin.answer().ok().result, 0x70_f002);
    assert!(number(&controller.log(0x70, 0, 16).ok().data, 0, 8) > number(&before, 0, 8));
}

#[test]
fn queues_on_any_core_find_their_own_controller() {
    let rig = Rig::new();
    let mut controllers = [1, 1, 2].map(|host| rig.controller_of(host));
    let mut ids = Vec::new();
    for controller in &mut controllers {
        assert!(!ids.contains(&controller.id));
        ids.push(controller.id);
        assert_eq!(number(&controller.identify(1, 0).ok().data, 78, 2), u64::from(controller.id));
    }
    let queues = controllers.iter().flat_map(|c| (1..=3).map(|id| c.queue(id)));
    let mut queues: Vec<Queue> = queues.collect();
    for index in 0..queues.len() {
        assert_eq!(queues[index].write(0, &[index as u8; 512]), 0);
        assert_eq!(queues[(index + 4) % 9].read(0, 512), [index as u8; 512]);
    }
    assert_eq!(controllers[0].try_queue(1).1.status, 0x0c);
    let mut stranger = Queue::open(rig.address, Options { host: 2, ..Options::default() });
    assert_eq!(stranger.connect(4, controllers[0].id).status, 0x182);
}

#[test]
fn a_subsystem_that_is_not_there_yet_may_be_tried_again() {
    let rig = Rig::new();
    let options = Options { nqn: "nqn.2026-12.test:later", ..Options::default() };
    let refused = Queue::open(rig.address, options).connect(0, 0xffff);
    assert_eq!((refused.status, refused.result), (0x182, 1 << 16 | 256));
    rig.export(options.nqn, &[], Hosts::Any);
    Queue::open(rig.address, options).connect(0, 0xffff).ok();
}

#[test]
fn a_host_with_no_name_may_use_only_what_is_open_to_any() {
    let rig = Rig::new();
    let status = || {
        let mut queue = Queue::open(rig.address, Options::default());
        let (sqe, mut data) = queue.connect_command(0, 0xffff);
        data[512..768].fill(0);
        queue.put(sqe, &data).status
    };
    assert_eq!(status(), 0);
    rig.export(NQN, &[(1, &rig.lun)], Hosts::Listed(vec![host_nqn(1)]));
    assert_eq!(status(), 0x184 | DNR);
}

#[test]
fn a_bad_connect_names_its_field_and_ends_the_connection() {
    let rig = Rig::new();
    let attempt = |change: fn(Sqe, &mut [u8]) -> Sqe| {
        let mut queue = Queue::open(rig.address, Options::default());
        let (sqe, mut data) = queue.connect_command(0, 0xffff);
        let answer = queue.put(change(sqe, &mut data), &data);
        assert!(queue.is_closed());
        (answer.status, answer.result)
    };
    assert_eq!(attempt(|sqe, _| sqe.dword(10, 1)), (0x180 | DNR, 0));
    assert_eq!(attempt(|sqe, _| sqe.dword(11, 0)), (0x182 | DNR, 44));
    assert_eq!(attempt(|sqe, _| sqe.dword(11, 128)), (0x182 | DNR, 44));
    let unterminated = |sqe, data: &mut [u8]| {
        data[512..768].fill(b'x');
        sqe
    };
    assert_eq!(attempt(unterminated), (0x182 | DNR, 1 << 16 | 512));
}

#[test]
fn commands_are_refused_before_connect_and_before_the_controller_is_enabled() {
    let rig = Rig::new();
    let mut admin = Queue::open(rig.address, Options::default());
    assert_eq!(admin.run(Sqe::io(READ, 0, 512)).status, 0x0c | DNR);
    let (sqe, data) = admin.connect_command(0, 0xffff);
    admin.submit(sqe.sgl(0x5a, 1024), &[]);
    admin.supply(&data);
    let id = admin.answer().ok().result as u16;
    assert_eq!(admin.connect(0, 0xffff).status, 0x0c | DNR);
    let mut controller = Controller { admin, id };
    assert_eq!(controller.identify(1, 0).status, 0x0c | DNR);
    assert_eq!(controller.try_queue(1).1.status, 0x0c);
    controller.enable();
    controller.queue(1);
}

#[test]
fn a_host_that_loses_access_is_cut_off_and_the_others_stay() {
    let rig = Rig::new();
    let (mut kept, mut lost) = (rig.controller_of(1), rig.controller_of(2));
    let (mut kept_io, mut lost_io) = (kept.queue(1), lost.queue(1));
    rig.export(NQN, &[(1, &rig.lun)], Hosts::Listed(vec![host_nqn(1)]));
    assert!(lost.admin.is_closed() && lost_io.is_closed());
    assert_eq!(Queue::open(rig.address, lost.admin.options).connect(0, 0xffff).status, 0x184 | DNR);
    kept.keep_alive();
    assert_eq!(kept_io.write(0, &[1; 512]), 0);
}
