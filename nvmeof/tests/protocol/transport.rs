//! Framing, digests and malformed PDUs.

use std::io::{Read, Write};
use std::net::Shutdown;

use crate::host::*;
use crate::rig::*;

fn with_digests(rig: &Rig, digests: u8) -> Controller {
    Controller::connect(rig.address, Options { digests, ..Options::default() })
}

#[test]
fn data_of_every_size_survives_every_choice_of_digests_and_alignment() {
    let rig = Rig::new();
    for (digests, hpda) in [(0, 0), (1, 3), (2, 31), (3, 0), (3, 6)] {
        let options = Options { digests, hpda, flow_control: hpda != 0, ..Options::default() };
        let controller = Controller::connect(rig.address, options);
        let response = &controller.admin.ic_response;
        assert_eq!((response[0], response[10], response[11]), (1, 0, digests));
        assert_eq!(number(response, 12, 4), MIB as u64);
        let mut queue = controller.queue(1);
        for len in [512, 4096, IN_CAPSULE, IN_CAPSULE + 512, MIB] {
            let data = noise((len + usize::from(digests + hpda)) as u64, len);
            assert_eq!(queue.write(3, &data), 0);
            assert!(queue.read(3, len) == data);
        }
    }
}

#[test]
fn the_success_flag_replaces_the_response_only_without_flow_control() {
    let rig = Rig::new();
    for flow_control in [true, false] {
        let controller =
            Controller::connect(rig.address, Options { flow_control, ..Options::default() });
        let (mut queue, connected) = controller.try_queue(1);
        assert_eq!(connected.head, if flow_control { 1 } else { 0xffff });
        queue.submit(Sqe::io(READ, 0, 512), &[]);
        assert_eq!(queue.pdu().header[1], if flow_control { 4 } else { 4 | 8 });
        assert_eq!(queue.is_silent(), !flow_control);
    }
}

#[test]
fn the_queue_head_wraps_at_the_size_that_connect_gave() {
    let rig = Rig::new();
    let mut queue = Queue::open(rig.address, Options::default());
    let (sqe, data) = queue.connect_command(0, 0xffff);
    queue.put(sqe.dword(11, 2), &data).ok();
    let heads = [0; 4].map(|_| queue.run(Sqe::new(0x7f, 4).dword(11, 8)).ok().head);
    assert_eq!(heads, [2, 0, 1, 2]);
}

#[test]
fn pdus_may_be_split_at_any_byte_or_come_many_at_once() {
    let rig = Rig::new();
    let controller = with_digests(&rig, 3);
    let mut queue = controller.queue(1);
    let data = noise(1, 512);
    let trickle = |queue: &mut Queue, pdu: Vec<u8>| {
        for byte in pdu {
            queue.send(&[byte]);
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    };
    let capsule = queue.capsule(Sqe::io(WRITE, 0, 512), &data);
    trickle(&mut queue, capsule);
    queue.answer().ok();
    queue.submit(Sqe::io(WRITE, 1, 512), &[]);
    let r2t = queue.r2t();
    let pieces = [queue.data_pdu(&r2t, 0, &data[..100]), queue.data_pdu(&r2t, 100, &data[100..])];
    trickle(&mut queue, pieces.concat());
    queue.answer().ok();

    let writes = (2..128).flat_map(|n| queue.capsule(Sqe::io(WRITE, n, 512).cid(n as u16), &data));
    queue.send(&writes.collect::<Vec<u8>>());
    let mut answered: Vec<u16> = (2..128).map(|_| queue.answer().ok().cid).collect();
    answered.sort();
    assert!(answered.into_iter().eq(2..128));
    assert!(queue.read(0, 128 * 512) == data.repeat(128));
}

#[test]
fn a_wrong_data_digest_fails_only_its_command_and_writes_nothing() {
    let rig = Rig::new();
    let controller = with_digests(&rig, 2);
    let mut queue = controller.queue(1);
    let mut capsule = queue.capsule(Sqe::io(WRITE, 0, 512), &[7; 512]);
    capsule[100] ^= 1;
    queue.send(&capsule);
    assert_eq!(queue.answer().status, 0x22);

    queue.submit(Sqe::io(WRITE, 0, 1024), &[]);
    let r2t = queue.r2t();
    let mut first = queue.data_pdu(&r2t, 0, &[7; 512]);
    first[100] ^= 1;
    queue.send(&[first, queue.data_pdu(&r2t, 512, &[7; 512])].concat());
    assert_eq!(queue.answer().status, 0x22);
    assert_eq!(queue.read(0, 1024), [0; 1024]);
}

#[test]
fn a_malformed_icreq_is_answered_with_its_fault() {
    let rig = Rig::new();
    for (at, value, fault) in
        [(0, 4, (2, 0)), (2, 72, (1, 2)), (4, 0, (1, 4)), (8, 1, (6, 8)), (10, 32, (1, 10))]
    {
        let (mut queue, mut request) =
            (Queue::raw(rig.address), Queue::ic_request(Options::default()));
        request[at] = value;
        queue.send(&request);
        assert_eq!(queue.termination(), fault);
    }
}

#[test]
fn a_malformed_pdu_closes_only_its_own_connection() {
    let rig = Rig::new();
    let mut controller = rig.controller();
    let mut bystander = controller.queue(2);
    let in_capsule = [
        (0, 8, (1, 0)),
        (0, 0, (2, 0)),
        (1, 1, (1, 1)),
        (1, 2, (1, 1)),
        (2, 24, (1, 2)),
        (3, 8, (1, 3)),
        (7, 255, (5, 0)),
    ];
    for (at, value, fault) in in_capsule {
        let mut queue = controller.queue(1);
        let mut pdu = queue.capsule(Sqe::io(WRITE, 0, 512), &[7; 512]);
        pdu[at] = value;
        queue.send(&pdu);
        assert_eq!(queue.termination(), fault, "byte {at}");
    }
    let in_data =
        [(8, 9, (1, 8)), (10, 99, (1, 10)), (11, 255, (1, 10)), (12, 4, (4, 0)), (16, 1, (1, 16))];
    for (at, value, fault) in in_data {
        let mut queue = controller.queue(1);
        queue.submit(Sqe::io(WRITE, 0, 512), &[]);
        let r2t = queue.r2t();
        let mut pdu = queue.data_pdu(&r2t, 0, &[7; 512]);
        pdu[at] = value;
        queue.send(&pdu);
        assert_eq!(queue.termination(), fault, "byte {at}");
    }
    let mut queue = controller.queue(1);
    queue.submit(Sqe::io(WRITE, 0, 512), &[]);
    let r2t = queue.r2t();
    queue.send(&queue.data_pdu(&r2t, 0, &[7; 1024]));
    assert_eq!(queue.termination(), (4, 0));

    controller.keep_alive();
    assert_eq!(bystander.read(0, 512), [0; 512]);
}

#[test]
fn a_wrong_header_digest_is_fatal() {
    let rig = Rig::new();
    let controller = with_digests(&rig, 1);
    let mut queue = controller.queue(1);
    let mut pdu = queue.capsule(Sqe::io(READ, 0, 512), &[]);
    pdu[48] ^= 1;
    queue.send(&pdu);
    assert_eq!(queue.termination(), (3, number(&pdu, 72, 4)));
}

/// Well-framed commands with random fields, and then streams with random damage.
#[test]
fn no_command_or_stream_of_bytes_brings_the_server_down() {
    let rig = Rig::new();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let controller = rig.controller_of(round as u8);
        let io = controller.queue(1);
        let mut queues = [controller.admin, io];
        let queue = &mut queues[round % 2];
        let mut stream = Vec::new();
        for _ in 0..100 {
            let opcode =
                random.choice([0, 1, 2, 5, 6, 8, 9, 10, 12, 13, 14, 17, 21, 24, 0x7f]).unwrap();
            let len = random.choice([8, 16, 512, 1024, 4096]).unwrap();
            let mut sqe =
                Sqe::new(opcode, 1).sgl(0x5a, len).fuse(random.u8(..16).saturating_sub(12));
            for _ in 0..random.u8(..5) {
                let edges = [
                    0,
                    1,
                    2,
                    4,
                    7,
                    0x14,
                    0x70,
                    0x81,
                    0x3ff_0002,
                    !1,
                    !0,
                    random.u32(..),
                    random.u32(..0x200),
                ];
                let index = random.choice([1, 6, 7, 8, 10, 10, 10, 11, 11, 12, 13]).unwrap();
                sqe = sqe.dword(index, random.choice(edges).unwrap());
            }
            stream.extend(queue.capsule(sqe, &noise(1, if random.bool() { len } else { 0 })));
        }
        for _ in 0..round / 100 * 20 {
            let at = random.usize(..stream.len());
            stream[at] = random.u8(..);
        }
        // The server may close at any point.
        let _ = queue.stream.write_all(&stream);
        let _ = queue.stream.peek(&mut [0]);
        let _ = queue.stream.shutdown(Shutdown::Write);
        let _ = queue.stream.read_to_end(&mut Vec::new());
    }
    rig.controller().keep_alive();
    eventually(rig.start(|server| async move { server.shutdown().await }));
}
