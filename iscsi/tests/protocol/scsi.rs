use std::time::Duration;

use block::memory::MemoryLun;
use block::{Error, Info, Lun, Unit};

use crate::fixture::{Fixture, SIZE, info, noise};
use crate::initiator::{Initiator, cdb10, cdb16};

fn vpd(host: &mut Initiator, page: u8) -> Vec<u8> {
    let data = host.command(&[0x12, 1, page, 4, 0], 1024).good();
    assert_eq!((data[1], usize::from(data[3]) + 4), (page, data.len()));
    data
}

fn unmap_list(lba: u64, count: u32) -> Vec<u8> {
    [&[0, 22, 0, 16, 0, 0, 0, 0][..], &lba.to_be_bytes(), &count.to_be_bytes(), &[0; 4]].concat()
}

/// Copies `count` of the source's blocks between the LUNs that two designators name.
fn copy_list(names: [&[u8]; 2], from: u64, to: u64, count: u16) -> Vec<u8> {
    let mut list = vec![1, 0, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0];
    for name in names {
        list.extend([&[0xe4, 0, 0, 0], name, &[0; 28][name.len()..]].concat());
    }
    list.extend([2, 0, 0, 24, 0, 0, 0, 1, 0, 0]);
    [&list[..], &count.to_be_bytes(), &from.to_be_bytes(), &to.to_be_bytes()].concat()
}

#[test]
fn linux_finds_identity_discard_4k_blocks_and_no_write_cache() {
    let fixture = Fixture::new();
    let (mut host, uuid) = (fixture.session("a"), fixture.lun.info().uuid);
    assert_eq!(vpd(&mut host, 0)[4..], [0, 0x80, 0x83, 0x86, 0xb0, 0xb1, 0xb2]);
    assert_eq!(vpd(&mut host, 0x80)[4..], *uuid.simple().to_string().as_bytes());
    assert_eq!(vpd(&mut host, 0x83)[16..36], [&[1, 2, 0, 16], &uuid.as_bytes()[..]].concat());
    let limits = vpd(&mut host, 0xb0);
    assert_eq!((&limits[6..12], &limits[28..32]), (&[0, 8, 0, 0, 8, 0][..], &[0, 0, 0, 8][..]));
    assert_eq!(vpd(&mut host, 0xb2)[5..7], [0xe4, 2]);
    let capacity = host.command(&cdb16(0x9e, 0x10, 0, 32), 32).good();
    assert_eq!(capacity[..8], (SIZE / 512 - 1).to_be_bytes());
    assert_eq!(capacity[8..15], [0, 0, 2, 0, 0, 3, 0xc0]);
    let caching = host.command(&[0x1a, 8, 8, 0, 255], 255).good();
    assert_eq!(caching[..7], [23, 0, 0x10, 0, 8, 18, 0]);
}

#[test]
fn a_lun_past_two_tebibytes_sends_hosts_to_the_long_commands() {
    let lun = MemoryLun::new(Info { size: 1 << 50, ..info(512) });
    let fixture = Fixture::with(lun, "127.0.0.1:0", Duration::from_secs(60));
    let (mut host, last) = (fixture.session("a"), (1 << 41) - 1);
    assert_eq!(host.command(&[0x25], 8).good()[..4], [0xff; 4]);
    host.command_out(&cdb16(0x8a, 0, last, 1), &[3; 512]).good();
    assert_eq!(host.command(&cdb16(0x88, 0, last, 1), 512).good(), [3; 512]);
    for lba in [last, u64::MAX] {
        assert_eq!(host.command(&cdb16(0x88, 0, lba, 2), 1024).sense(), (5, 0x2100));
    }
    assert_eq!(host.command(&cdb16(0x88, 0, 0, 2049), 2049 * 512).sense(), (5, 0x2400));
}

#[test]
fn luns_that_come_and_go_raise_a_unit_attention() {
    let mut fixture = Fixture::new();
    let mut host = fixture.session("a");
    fixture.change(|export| _ = export.luns.insert(300, Unit::new(MemoryLun::new(info(4096)))));
    assert_eq!(host.command(&[0], 0).sense(), (6, 0x3f0e));
    let luns = host.command(&[0xa0, 0, 0, 0, 0, 0, 0, 0, 1, 0], 256).good();
    assert_eq!((luns[3], &luns[16..18]), (16, &[0x41, 0x2c][..]));
    fixture.change(|export| _ = export.luns.remove(&0));
    assert_eq!(host.command(&[0], 0).sense(), (5, 0x2500));
    assert_eq!(host.command(&[0x12, 0, 0, 0, 36], 36).good()[0], 0x7f);
    host.lun = 0x412c;
    let pending = [(); 3].map(|()| host.command(&[0x03, 0, 0, 0, 18], 18).good()[12]);
    assert_eq!(pending, [0x29, 0x3f, 0]);
}

#[test]
fn a_resize_raises_a_unit_attention() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    fixture.lun.set_size(2 * SIZE);
    assert_eq!(host.command(&[0x25], 8).sense(), (6, 0x2a09));
    assert_eq!(host.command(&[0x25], 8).good()[..4], ((2 * SIZE / 512 - 1) as u32).to_be_bytes());
}

#[test]
fn a_write_that_awaits_data_does_not_land_on_a_withdrawn_lun() {
    let mut fixture = Fixture::new();
    let mut host = fixture.session_with("a", "ImmediateData=No");
    host.start_write(0, &[1; 512]);
    let r2t = host.receive();
    fixture.change(|export| export.luns.clear());
    host.unread.push_back(r2t);
    assert_eq!(host.finish().sense(), (5, 0x2500));
}

#[test]
fn each_failure_of_the_pool_has_its_own_status() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    for (error, sense) in [(Error::NoSpace, (7, 0x2707)), (Error::Damaged, (3, 0x1100))] {
        fixture.lun.set_failure(Some(error));
        assert_eq!(host.write(0, &[1; 512]).sense(), sense);
    }
    fixture.lun.set_failure(Some(Error::Offline));
    assert_eq!(host.write(0, &[1; 512]).status(), 0x08);
}

#[test]
fn atomic_commands_are_kept_from_crossing_a_boundary() {
    let lun = MemoryLun::new(Info { boundary: Some(1 << 20), ..info(512) });
    let fixture = Fixture::with(lun, "127.0.0.1:0", Duration::from_secs(60));
    let mut host = fixture.session("a");
    let limits = vpd(&mut host, 0xb0);
    assert_eq!((limits[5], &limits[44..56]), (1, &[0, 0, 0, 32].repeat(3)[..]));
    host.command_out(&cdb16(0x9c, 0, 2016, 32), &[1; 32 * 512]).good();
    for (opcode, lba, count, blocks) in
        [(0x9c, 2032, 32, 32), (0x9c, 2016, 64, 64), (0x89, 2047, 2, 4)]
    {
        let answer = host.command_out(&cdb16(opcode, 0, lba, count), &vec![2; blocks * 512]);
        assert_eq!(answer.sense(), (5, 0x2400));
    }
}

#[test]
fn a_read_only_lun_says_so_and_refuses_every_change() {
    let lun = MemoryLun::new(Info { read_only: true, ..info(512) });
    let fixture = Fixture::with(lun, "127.0.0.1:0", Duration::from_secs(60));
    let mut host = fixture.session("a");
    assert_eq!(host.command(&[0x1a, 8, 0x3f, 0, 4], 4).good()[2], 0x90);
    for opcode in [0x89, 0x8a, 0x8b, 0x8e, 0x93, 0x9c] {
        assert_eq!(host.command_out(&cdb16(opcode, 0, 0, 1), &[1; 512]).sense(), (7, 0x2700));
    }
    assert_eq!(host.command_out(&cdb10(0x42, 0, 24), &unmap_list(0, 8)).sense(), (7, 0x2700));
    assert_eq!(host.read(0, 512), [0; 512]);
}

#[test]
fn unmap_and_write_same_of_zeros_make_holes() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    host.command_out(&cdb16(0x93, 0, 0, 4096), &[6; 512]).good();
    host.command_out(&cdb10(0x42, 0, 24), &unmap_list(8, 8)).good();
    host.command_out(&cdb16(0x93, 0, 24, 16), &[0; 512]).good();
    let status = host.command(&cdb16(0x9e, 0x12, 1, 256), 256).good();
    let word = |bytes: &[u8]| u32::from_be_bytes(bytes.try_into().unwrap());
    let runs: Vec<_> =
        status[8..].chunks(16).map(|r| (word(&r[4..8]), word(&r[8..12]), r[12])).collect();
    let rest = (SIZE / 512 - 4096) as u32;
    assert_eq!(
        runs,
        [(1, 7, 0), (8, 8, 1), (16, 8, 0), (24, 16, 1), (40, 4056, 0), (4096, rest, 1)]
    );
    assert_eq!(host.read(4095, 1024), [[6; 512], [0; 512]].concat());
}

#[test]
fn a_miscompare_names_the_first_byte_that_differs_and_writes_nothing() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    let mut both = [[0; 1024], [1; 1024]].concat();
    both[700] = 1;
    let reply = host.command_out(&cdb16(0x89, 0, 0, 2), &both);
    assert_eq!((reply.sense(), &reply.0.data[5..9]), ((0xe, 0x1d00), &700u32.to_be_bytes()[..]));
    host.command_out(&cdb16(0x8f, 6, 0, 5000), &[0; 512]).good();
}

#[test]
fn racing_orwrites_lose_no_bit() {
    let fixture = Fixture::new();
    let mut hosts = [fixture.session("a"), fixture.session("b")];
    fixture.lun.set_delay(Duration::from_millis(5));
    (0..8).for_each(|bit| _ = hosts[bit % 2].start_out(&cdb16(0x8b, 0, 7, 2), &[1 << bit; 1024]));
    (0..8).for_each(|bit| _ = hosts[bit % 2].finish().good());
    assert_eq!(hosts[0].read(7, 1024), [0xff; 1024]);
}

#[test]
fn a_copy_may_overlap_itself_and_cross_block_sizes_but_not_a_reservation() {
    let mut fixture = Fixture::new();
    fixture.change(|export| _ = export.luns.insert(1, Unit::new(MemoryLun::new(info(4096)))));
    let (mut host, mut other) = (fixture.session("a"), fixture.session("b"));
    other.lun = 1;
    let (small, large) =
        (vpd(&mut host, 0x83)[4..16].to_vec(), vpd(&mut other, 0x83)[16..36].to_vec());
    let data = noise(4, 2 << 20);
    host.write(0, &data[..1 << 20]).good();
    host.write(2048, &data[1 << 20..]).good();
    let mut copy = |names, from, to, count| {
        host.command_out(&cdb16(0x83, 0, 0, 108), &copy_list(names, from, to, count))
    };
    copy([&small, &small], 0, 3, 4096).good();
    copy([&small, &small], 3, 1, 4096).good();
    copy([&small, &large], 1, 10, 4096).good();
    assert_eq!(copy([&small, &large], 0, 0, 1).sense(), (0xa, 0x260a));
    assert_eq!(other.command(&[0], 0).sense(), (6, 0x2900));
    let halves = [10, 266].map(|lba| other.command(&cdb10(0x28, lba, 256), 1 << 20).good());
    assert!(halves.concat() == data);
    other.command(&[0x16], 0).good();
    assert_eq!(copy([&small, &large], 0, 0, 8).status(), 0x18);
    assert_eq!(copy([&large, &small], 0, 0, 8).status(), 0x18);
}

#[test]
fn random_commands_and_parameter_lists_all_get_a_status() {
    let fixture = Fixture::new();
    let (mut host, mut random) = (fixture.session("a"), fastrand::Rng::with_seed(5));
    let list = host.command(&[0xa3, 0x0c, 0, 0, 0, 0, 0, 0, 16, 0], 4096).good();
    let name = vpd(&mut host, 0x83)[4..16].to_vec();
    let commands: Vec<&[u8]> = list[4..].chunks(8).collect();
    let mut good = 0;
    for _ in 0..6000 {
        let command = commands[random.usize(..commands.len())];
        let (mut cdb, mut data) = match command[0] {
            0x83 => (cdb16(0x83, 0, 0, 108), copy_list([&name, &name], 0, 8, 8)),
            0x42 => (cdb10(0x42, 0, 24), unmap_list(0, 8)),
            0x5f => (vec![0x5f, command[3], 1, 0, 0, 0, 0, 0, 24], vec![0; 24]),
            opcode => (vec![opcode, command[3]], vec![0; 512 * random.usize(..3)]),
        };
        cdb.resize(16, 0);
        for _ in 0..random.usize(..5) {
            let value = [1, 2, 0xff, random.u8(..)][random.usize(..4)];
            let bytes =
                if data.is_empty() || random.bool() { &mut cdb[1..] } else { &mut data[..] };
            bytes[random.usize(..bytes.len())] = value;
        }
        let reply = match data.is_empty() {
            true => host.command(&cdb, random.usize(..5000)),
            false => host.command_out(&cdb, &data),
        };
        assert!(matches!(reply.status(), 0x00 | 0x02 | 0x18), "{cdb:02x?}");
        good += usize::from(reply.status() == 0);
    }
    assert!(good > 1000);
}
