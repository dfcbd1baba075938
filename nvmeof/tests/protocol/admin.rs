//! Identify, features, log pages and events.

use block::Lun;
use stroop_nvmeof::Hosts;

use crate::host::*;
use crate::rig::*;

#[test]
fn identify_controller_says_what_linux_requires_and_what_is_accepted() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    let data = controller.identify(1, 0).ok().data;
    let field = |at, len| number(&data, at, len);
    assert_eq!((text(&data[4..24]), text(&data[768..1024])), ("0123456789abcdef0011", NQN));
    assert_eq!(data[76], 3, "CMIC: multipath without ANA");
    assert_eq!(4096 << data[77], MIB, "MDTS");
    assert_eq!((field(320, 2), field(514, 2)), (1, 128), "KAS and MAXCMD");
    assert_eq!((field(520, 2), field(522, 2)), (0x3d, 1), "ONCS and FUSES");
    assert_eq!(data[525] & 1, 0, "no volatile write cache");
    assert_eq!(field(536, 4), 0x30_0001, "SGLS");
    assert_eq!((field(1796, 4), field(1800, 2)), (1, 0), "IORCSZ and ICDOFF");

    let mut queue = controller.queue(1);
    let most = field(1792, 4) as usize * 16 - 64;
    queue.submit(Sqe::io(WRITE, 0, most), &noise(1, most));
    queue.answer().ok();
    queue.send(&queue.capsule(Sqe::io(WRITE, 0, most + 512), &noise(1, most + 512))[..72]);
    assert_eq!(queue.termination(), (5, 0));
}

#[test]
fn a_namespace_shows_its_luns_identity_and_a_4_kib_physical_block() {
    let rig = Rig::new();
    let large = TestLun::new(2, 4096);
    rig.export(NQN, &[(1, &rig.lun), (7, &large)], Hosts::Any);
    let mut controller = rig.controller();
    for (nsid, info) in [(1, rig.lun.info()), (7, large.info())] {
        let data = controller.identify(0, nsid).ok().data;
        let bytes = |at| (number(&data, at, 2) + 1) << data[130];
        assert_eq!((number(&data, 0, 8) << data[130], 1 << data[130]), (SIZE, info.block_size));
        assert_eq!((data[24], data[30]), (0x12, 1), "NSFEAT and NMIC");
        assert_eq!((bytes(36), bytes(64)), (MIB as u64, 4096), "NAWUPF and NPWG");
        let uuid = &info.uuid.as_bytes()[..];
        assert_eq!(&data[104..120], uuid);
        let descriptors = [&[2, 16, 0, 0], uuid, &[3, 16, 0, 0], uuid, &[0; 4]].concat();
        assert_eq!(controller.identify(3, nsid).ok().data[..44], descriptors);
    }
    assert_eq!(controller.identify(2, 0).ok().data[..12], [1, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(controller.identify(2, 1).ok().data[..8], [7, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(controller.identify(0, 2).ok().data, [0; 4096]);
    assert_eq!(controller.identify(0, 0).status, 0x0b | DNR);
    assert_eq!(controller.identify(0x55, 0).status, 0x02 | DNR);
}

#[test]
fn a_boundary_of_atomic_writes_is_shown_only_where_there_is_one() {
    let rig = Rig::new();
    let parted =
        TestLun::of(block::Info { boundary: Some(16 << 20), ..TestLun::new(2, 512).info() });
    rig.export(NQN, &[(1, &rig.lun), (2, &parted)], Hosts::Any);
    let mut controller = rig.controller();
    for (nsid, fields) in [(1, [0; 4]), (2, [32767, 0, 32767, 32768])] {
        let data = controller.identify(0, nsid).ok().data;
        assert_eq!([40, 42, 44, 46].map(|at| number(&data, at, 2)), fields, "NABSN to NOIOB");
    }
}

#[test]
fn adding_resizing_and_removing_a_namespace_raise_an_event_and_fill_the_log() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    let mut queue = controller.queue(1);
    controller.set_feature(0x0b, 1 << 8).ok();
    let added = TestLun::new(2, 512);
    let grown = TestLun::of(block::Info { size: 2 * SIZE, ..added.info() });
    let beyond = Sqe::io(READ, SIZE / 512, 512).dword(1, 2);
    for (second, status) in [(Some(&added), 0x80 | DNR), (Some(&grown), 0), (None, 0x0b | DNR)] {
        controller.request_event(9);
        let luns: Vec<_> = [(1, &rig.lun)].into_iter().chain(second.map(|lun| (2, lun))).collect();
        rig.export(NQN, &luns, Hosts::Any);
        assert_eq!(queue.run(beyond).status, status);
        let event = controller.admin.answer().ok();
        assert_eq!((event.cid, event.result), (9, 0x04_0002));
        assert_eq!(controller.log(4, 0, 4096).ok().data[..8], [2, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(controller.log(4, 0, 4096).ok().data, [0; 4096]);
    }
}

#[test]
fn an_event_is_not_repeated_until_its_log_has_been_read() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    controller.set_feature(0x0b, 1 << 8).ok();
    controller.request_event(1);
    controller.request_event(2);
    rig.export(NQN, &[], Hosts::Any);
    controller.admin.answer().ok();
    rig.export(NQN, &[(3, &rig.lun)], Hosts::Any);
    assert!(controller.admin.is_silent());
    assert_eq!(controller.log(4, 0, 8).ok().data, [1, 0, 0, 0, 3, 0, 0, 0]);
}

#[test]
fn event_requests_are_limited_and_can_be_aborted() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    (1..=5).for_each(|cid| controller.request_event(cid));
    let excess = controller.admin.answer();
    assert_eq!((excess.cid, excess.status), (5, 0x105 | DNR));
    let aborted = controller.admin.run(Sqe::new(8, 0).dword(10, 3 << 16));
    assert_eq!((aborted.cid, aborted.status), (3, 0x07));
    assert_eq!(controller.admin.answer().ok().result, 0);
    assert_eq!(controller.admin.run(Sqe::new(8, 0).dword(10, 2 << 16 | 1)).ok().result, 1);
}

#[test]
fn features_are_set_selected_and_forgotten_by_a_reset() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    assert_eq!(controller.set_feature(7, 0x0fff_0fff).ok().result, 0x003f_003f);
    assert_eq!(controller.set_feature(7, 0x0001_0001).ok().result, 0x0001_0001);
    assert_eq!(controller.set_feature(7, u32::MAX).status, 0x02 | DNR);
    let _queue = controller.queue(2);
    assert_eq!(controller.set_feature(7, 0).status, 0x0c | DNR);

    controller.set_feature(0x0f, 600_000).ok();
    let selected = [0, 1, 3].map(|select| controller.feature(0x0f | select << 8).ok().result);
    assert_eq!(selected, [600_000, 0, 4]);
    assert_eq!(controller.set_feature(0x0f | 1 << 31, 1).status, 0x10d | DNR);
    assert_eq!(controller.set_feature(0x83, 0).status, 0x10e | DNR);
    assert_eq!(controller.feature(0x06).status, 0x02 | DNR, "there is no cache to turn on");
    let host_id = Sqe::new(0x0a, 0).dword(10, 0x81).dword(11, 1).sgl(0x5a, 16);
    assert_eq!(controller.admin.run(host_id).ok().data, [1; 16]);

    controller.admin.run(Controller::configure(0)).ok();
    controller.enable();
    assert_eq!([7, 0x0f].map(|id| controller.feature(id).ok().result), [0x003f_003f, 0]);
}

#[test]
fn the_logs_tell_of_errors_traffic_and_effects() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    let mut queue = controller.queue(3);
    queue.write(0, &noise(1, MIB));
    drop(queue);
    let mut queue = controller.queue(4);
    queue.read(0, 512);
    queue.read(0, 512);
    rig.lun.memory.set_failure(Some(block::Error::Damaged));
    (0..70).for_each(|n| drop(queue.run(Sqe::io(READ, 100 + n, 512).cid(77))));

    let errors = controller.log(1, 0, 4096).ok().data;
    let newest = [(0, 8), (8, 2), (10, 2), (12, 2), (16, 8), (24, 4)]
        .map(|(at, len)| number(&errors, at, len));
    assert_eq!(newest, [70, 4, 77, u64::from(0x281 | DNR) << 1, 169, 1]);
    assert_eq!(number(&errors, 63 * 64, 8), 7);
    let health = controller.log(2, 0, 512).ok().data;
    assert_eq!([32, 48, 64, 80, 160, 176].map(|at| number(&health, at, 8)), [1, 3, 2, 1, 70, 70]);
    let effects = controller.log(5, 0, 4096).ok().data;
    assert_eq!([6, 0x80, 256 + 1, 256 + 2].map(|opcode| effects[opcode * 4]), [1, 0, 3, 1]);
    assert_eq!(text(&controller.log(3, 8, 8).ok().data), env!("CARGO_PKG_VERSION"));
    assert_eq!(controller.log(0x70, 0, 16).status, 0x109 | DNR);
}
