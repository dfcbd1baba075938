use std::io::Write;

use crate::fixture::{Fixture, noise};
use crate::initiator::{Initiator, NO_TAG, Pdu, cdb10};

const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";

#[test]
fn data_survives_every_mix_of_bursts_segments_and_digests() {
    let fixture = Fixture::new();
    let lengths =
        [(512, 512, 512), (8192, 16384, 5001), (65536, 262_144, 8192), (65536, 1 << 20, 1 << 21)];
    for mix in 0..16 {
        let pick = |bit: u64, on, off| if mix >> bit & 1 == 1 { on } else { off };
        for (first, max, segment) in lengths {
            let keys = format!(
                "ImmediateData={} InitialR2T={} HeaderDigest={} DataDigest={} MaxBurstLength={max}
                 FirstBurstLength={first} MaxRecvDataSegmentLength={segment}",
                pick(0, "Yes", "No"),
                pick(1, "Yes", "No"),
                pick(2, "CRC32C", "None"),
                pick(3, "CRC32C", "None"),
            );
            let mut host = fixture.session_with("a", &keys);
            for len in [512, first, first + 512, (max + first + 1024).min(1 << 20)] {
                let data = noise(mix + (len + max) as u64, len);
                host.write(3, &data).good();
                assert!(host.read(3, len) == data, "{len} bytes with {keys}");
            }
        }
    }
}

#[test]
fn a_pdu_may_be_split_at_any_byte_and_carry_additional_headers() {
    let fixture = Fixture::new();
    let mut host = fixture.session_with("a", "DataDigest=CRC32C");
    let data = noise(1, 512);
    let write = host.number(Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &data));
    let mut bytes = host.encode(&write);
    bytes[4] = 2;
    bytes.splice(48..48, [0, 5, 2, 0, 0, 0, 0, 0]);
    for byte in bytes {
        host.stream.write_all(&[byte]).unwrap();
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
    host.finish().good();
    assert_eq!(host.read(0, 512), data);
}

#[test]
fn residuals_tell_of_overflow_and_underflow_both_ways() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    let data = noise(2, 1024);
    assert_eq!(host.command_out(&cdb10(0x2a, 0, 1), &data).residual(), -512);
    assert_eq!(host.command_out(&cdb10(0x2a, 2, 2), &data[512..]).residual(), 512);
    assert_eq!(host.read(0, 2048), [&data[..512], &[0; 512], &data[512..], &[0; 512]].concat());
    for (expected, residual) in [(0, 512), (200, 312), (512, 0), (4096, -3584)] {
        let reply = host.command(&cdb10(0x28, 0, 1), expected);
        assert_eq!(reply.residual(), residual);
        assert_eq!(reply.good(), data[..expected.min(512)]);
    }
}

#[test]
fn commands_outside_the_window_are_ignored() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    let next = host.cmd_sn;
    for outside in [next.wrapping_sub(1), next.wrapping_add(128)] {
        host.send(&Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &[1; 512]).with(24, outside));
    }
    assert!(host.ping().is_empty());
    let reply = host.command(&cdb10(0x28, 0, 1), 512);
    assert_eq!(
        (reply.0.word(28), reply.0.word(32)),
        (next.wrapping_add(1), next.wrapping_add(128))
    );
    assert_eq!(reply.good(), [0; 512]);
}

#[test]
fn a_full_window_takes_no_more_commands_but_still_answers_pings() {
    let fixture = Fixture::new();
    let mut host = fixture.session_with("a", "ImmediateData=No");
    (0..=128).for_each(|lba| _ = host.start_write(lba, &[7; 512]));
    let r2ts = [host.ping(), host.ping()].concat();
    assert_eq!(r2ts.len(), 128);
    host.unread.extend(r2ts);
    (0..128).for_each(|_| _ = host.finish().good());
    host.cmd_sn = host.cmd_sn.wrapping_sub(1);
    assert_eq!(host.read(127, 1024), [[7; 512], [0; 512]].concat());
}

#[test]
fn writes_to_the_sectors_of_one_block_all_survive() {
    let fixture = Fixture::new();
    let (mut hosts, data) = ([fixture.session("a"), fixture.session("b")], noise(3, 4096));
    for (lba, sector) in data.chunks(512).enumerate() {
        hosts[lba % 2].start_write(lba as u32, sector);
    }
    (0..8).for_each(|lba| _ = hosts[lba % 2].finish().good());
    assert_eq!(hosts[0].read(0, 4096), data);
}

#[test]
fn an_ordered_command_waits_for_older_ones() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    let write = fixture.slow_write(&mut host, &[5; 512]);
    host.request(Initiator::scsi(0xc2, &cdb10(0x28, 0, 1), 512, &[]));
    assert_eq!(host.finish().0.tag(), write);
    assert_eq!(host.finish().good(), [5; 512]);
}

#[test]
fn damaged_data_fails_its_write_and_the_session_goes_on() {
    let fixture = Fixture::new();
    let mut host = fixture.session_with("a", &format!("{DIGESTS} ImmediateData=No"));
    for wrong_digest in [true, false] {
        let tag = host.start_write(0, &[1; 512]);
        let data = Initiator::data_out(tag, host.receive().word(20), 0, &[1; 512]);
        let mut bytes = host.encode(&data.with(36, u32::from(!wrong_digest)));
        bytes[100] ^= u8::from(wrong_digest);
        host.stream.write_all(&bytes).unwrap();
        assert!(!wrong_digest || host.receive().answer() == (0x3f, 2));
        assert_eq!(host.finish().sense(), (0xb, 0x4705));
        assert_eq!(host.read(0, 512), [0; 512]);
    }
}

#[test]
fn a_damaged_command_ends_its_connection_and_writes_nothing() {
    let fixture = Fixture::new();
    let mut bystander = fixture.session("b");
    for (byte, rejected) in [(37, false), (100, true)] {
        let mut host = fixture.session_with("a", DIGESTS);
        let write = host.number(Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &[1; 512]));
        let mut bytes = host.encode(&write);
        bytes[byte] ^= 1;
        host.stream.write_all(&bytes).unwrap();
        assert!(!rejected || host.receive().answer() == (0x3f, 2));
        assert!(host.is_closed());
        assert_eq!(bystander.read(0, 1024), [0; 1024]);
    }
}

#[test]
fn data_that_breaks_the_rules_ends_the_connection_and_writes_nothing() {
    let fixture = Fixture::new();
    let breaches: [fn(u32, u32) -> Pdu; 6] = [
        |tag, r2t| Initiator::data_out(tag, r2t, 512, &[1; 512]),
        |tag, r2t| Initiator::data_out(tag, r2t, 0, &[1; 512]),
        |tag, r2t| Initiator::data_out(tag, r2t, 0, &[1; 1536]),
        |tag, _| Initiator::data_out(tag, NO_TAG, 0, &[1; 1024]),
        |tag, r2t| Initiator::data_out(tag, r2t, 0, &[]).with(4, (256 << 10) + 1),
        |_, _| Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &[1; 512]).with(0, 0x41a1_0000),
    ];
    for breach in breaches {
        let mut host = fixture.session_with("a", "ImmediateData=No");
        let tag = host.start_write(0, &[1; 1024]);
        let r2t = host.receive().word(20);
        host.send(&breach(tag, r2t));
        assert!(host.receive().answer() == (0x3f, 4) && host.is_closed());
    }
    assert_eq!(fixture.session("a").read(0, 2048), [0; 2048]);
}
