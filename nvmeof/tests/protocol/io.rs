//! The NVM command set.

use std::time::{Duration, Instant};

use block::{Error, Info, Lun};
use stroop_nvmeof::Hosts;

use crate::host::*;
use crate::rig::*;

const WRITE_ZEROES: u8 = 8;

fn dataset(queue: &mut Queue, attributes: u32, ranges: &[(u64, u32)]) -> u16 {
    let encode = |(lba, blocks): &(u64, u32)| {
        (u128::from(*lba) << 64 | u128::from(*blocks) << 32).to_le_bytes()
    };
    let sqe = Sqe::new(9, 1).dword(10, ranges.len() as u32 - 1).dword(11, attributes);
    queue.put(sqe, &ranges.iter().flat_map(encode).collect::<Vec<u8>>()).status
}

#[test]
fn write_zeroes_and_deallocation_clear_exactly_their_ranges() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    let mut expected = noise(1, 64 * 512);
    queue.write(0, &expected);
    assert_eq!(dataset(&mut queue, 3, &[(0, 64)]), 0, "hints change nothing");
    assert_eq!(dataset(&mut queue, 4, &[(0, 8), (SIZE / 512, 1)]), 0x80 | DNR);
    assert_eq!(dataset(&mut queue, 4, &[(30, 2), (32, 9), (0, 0), (20, 1)]), 0);
    queue.run(Sqe::io(WRITE_ZEROES, 3, 1024).sgl(0x5a, 0)).ok();
    for blocks in [3..5, 20..21, 30..41] {
        expected[blocks.start * 512..blocks.end * 512].fill(0);
    }
    assert!(queue.read(0, expected.len()) == expected);

    queue.run(Sqe::io(WRITE_ZEROES, 0, 32 * MIB).sgl(0x5a, 0)).ok();
    assert!(queue.read(0, MIB) == vec![0; MIB]);
    queue.run(Sqe::new(0, 1)).ok();
    queue.run(Sqe::new(0, u32::MAX)).ok();
}

#[test]
fn a_range_list_may_be_padded_as_linux_pads_it_but_not_cut_short() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    queue.write(0, &[1; 1024]);
    let list = [1u128 << 32, 2 << 32].map(u128::to_le_bytes).concat().repeat(128);
    let deallocate = Sqe::new(9, 1).dword(11, 4);
    assert_eq!(queue.put(deallocate.dword(10, 2), &list[..32]).status, 0x0f | DNR);
    queue.put(deallocate, &list).ok();
    assert_eq!(queue.read(0, 1024), [[0; 512], [1; 512]].concat());
}

#[test]
fn compare_finds_one_changed_byte() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    for len in [512, IN_CAPSULE, MIB] {
        let mut data = noise(2, len);
        queue.write(1, &data);
        queue.put(Sqe::io(COMPARE, 1, len), &data).ok();
        data[len - 1] ^= 1;
        assert_eq!(queue.put(Sqe::io(COMPARE, 1, len), &data).status, 0x285 | DNR);
    }
}

fn compare_and_write(queue: &mut Queue, expected: &[u8], data: &[u8]) -> [u16; 2] {
    let halves = [(COMPARE, 1, expected), (WRITE, 2, data)];
    let inside = data.len() <= IN_CAPSULE;
    for (opcode, half, bytes) in halves {
        let sqe = Sqe::io(opcode, 0, bytes.len()).fuse(half).cid(half.into());
        queue.submit(sqe, if inside { bytes } else { &[] });
    }
    halves.iter().filter(|_| !inside).for_each(|half| queue.supply(half.2));
    let answers = [queue.answer(), queue.answer()];
    assert_eq!((answers[0].cid, answers[1].cid), (1, 2));
    answers.map(|answer| answer.status)
}

#[test]
fn fused_compare_and_write_writes_only_on_a_match() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    for len in [512, IN_CAPSULE, MIB] {
        let (old, new) = (noise(1, len), noise(2, len));
        queue.write(0, &old);
        assert_eq!(compare_and_write(&mut queue, &new, &new), [0x285 | DNR, 0x09 | DNR]);
        assert!(queue.read(0, len) == old);
        assert_eq!(compare_and_write(&mut queue, &old, &new), [0, 0]);
        assert!(queue.read(0, len) == new);
    }
}

#[test]
fn hosts_that_count_by_compare_and_write_lose_no_step() {
    let rig = Rig::new();
    std::thread::scope(|threads| {
        for host in 1..=3 {
            let controller = rig.controller_of(host);
            threads.spawn(move || {
                let (mut queue, mut steps) = (controller.queue(1), 0);
                while steps < 50 {
                    let seen = queue.read(0, 512);
                    steps += u8::from(
                        compare_and_write(&mut queue, &seen, &[seen[0] + 1; 512]) == [0, 0],
                    );
                }
            });
        }
    });
    assert_eq!(rig.controller().queue(1).read(0, 512), [150; 512]);
}

#[test]
fn a_broken_fused_pair_writes_nothing() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    let (first, second) = (Sqe::io(COMPARE, 0, 512).fuse(1), Sqe::io(WRITE, 0, 512).fuse(2));
    assert_eq!(queue.put(second, &[1; 512]).status, 0x0a | DNR);
    queue.submit(first, &[0; 512]);
    assert_eq!(queue.run(Sqe::new(0, 1)).status, 0x0a | DNR);
    queue.answer().ok();
    for (second, data, status) in [(second.dword(10, 1), &[1; 512][..], 0x02), (second, &[], 0x11)]
    {
        queue.submit(first, &[0; 512]);
        queue.submit(second, data);
        assert_eq!([queue.answer().status, queue.answer().status], [status | DNR, 0x09 | DNR]);
    }
    assert_eq!(queue.read(0, 1024), [0; 1024]);
}

#[test]
fn a_bad_command_gets_its_own_status_before_any_data_is_asked_for() {
    let rig = Rig::new();
    let frozen = TestLun::of(Info { read_only: true, ..TestLun::new(2, 512).info() });
    rig.export(NQN, &[(1, &rig.lun), (2, &frozen)], Hosts::Any);
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    let write = Sqe::io(WRITE, 0, 512);
    for (sqe, status) in [
        (Sqe::new(0x66, 1), 0x01),
        (Sqe::io(WRITE, 0, MIB + 512), 0x02),
        (write.dword(1, 3), 0x0b),
        (write.sgl(0x5a, 1024), 0x0f),
        (write.sgl(0x01, 512), 0x0f),
        (Sqe::io(READ, 0, 512).sgl(0x40, 512), 0x11),
        (write.dword(1, 2), 0x20),
        (Sqe::io(WRITE, SIZE / 512 - 1, 1024), 0x80),
        (Sqe::io(READ, u64::MAX, 512), 0x80),
        (Sqe::io(READ, 1 << 55, 512), 0x80),
    ] {
        assert_eq!(queue.run(sqe).status, status | DNR);
    }
    assert_eq!(queue.put(write.dword(6, 4), &[1; 512]).status, 0x16 | DNR);
    assert_eq!(rig.lun.writes_landed(), 0);
    rig.lun.memory.set_failure(Some(Error::NoSpace));
    assert_eq!(queue.write(0, &[1; 512]), 0x81 | DNR);
}

#[test]
fn an_offline_pool_gives_a_retry_delay_or_else_a_late_answer() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    rig.lun.memory.set_failure(Some(Error::Offline));
    let start = Instant::now();
    assert_eq!(controller.queue(1).write(0, &[1; 512]), 0x82);
    assert!(start.elapsed() >= Duration::from_secs(2));

    let identity = controller.identify(1, 0).ok().data;
    assert_eq!([128, 130, 132].map(|at| number(&identity, at, 2)), [20, 150, 600]);
    let mut enable = [0; 512];
    enable[0] = 1;
    controller.admin.put(Sqe::new(9, 0).dword(10, 0x16), &enable).ok();
    let mut queue = controller.queue(2);
    assert_eq!(queue.write(0, &[1; 512]), 0x82 | 1 << 11);
    rig.lun.memory.set_failure(None);
    assert_eq!(queue.write(0, &[1; 512]), 0);
}

#[test]
fn more_large_writes_than_there_are_buffers_all_finish() {
    let rig = Rig::new();
    let controller = rig.controller();
    let mut queue = controller.queue(1);
    // In-capsule data comes between the commands, and so must get past those that wait.
    for cid in 0..32 {
        queue.submit(Sqe::io(WRITE, u64::from(cid) * 2048, MIB).cid(cid), &[]);
        queue.submit(Sqe::io(COMPARE, 100_000, IN_CAPSULE).cid(100 + cid), &[0; IN_CAPSULE]);
    }
    let (mut asked, mut answered) = (Vec::new(), 0);
    while answered < 64 {
        let pdu = queue.pdu();
        if pdu.header[0] == 9 {
            assert!(!asked.contains(&pdu.header[8]), "one R2T for each command");
            asked.push(pdu.header[8]);
            queue.send(&queue.data_pdu(&pdu, 0, &vec![pdu.header[8]; MIB]));
        } else {
            assert_eq!(number(&pdu.header, 22, 2), 0);
            answered += 1;
        }
    }
    (0..32).for_each(|n| assert!(queue.read(n * 2048, MIB) == vec![n as u8; MIB]));
}
