use std::io::Write;
use std::sync::mpsc;
use std::time::Duration;

use block::memory::MemoryLun;
use poller::net::Allowance;

use crate::fixture::{Fixture, info, noise};
use crate::initiator::{Initiator, NO_TAG, Pdu, cdb10};

fn impatient() -> Fixture {
    Fixture::with(MemoryLun::new(info(512)), "127.0.0.1:0", Duration::from_secs(1))
}

/// Takes the whole shared pool, until the sender is dropped.
fn hoard(fixture: &Fixture) -> tokio::sync::oneshot::Sender<()> {
    let (buffers, (release, released)) = (fixture.buffers.clone(), tokio::sync::oneshot::channel());
    let (report, taken) = mpsc::channel();
    fixture.runtime.cores()[0].spawn(move || async move {
        let (mut credits, moment) = (Vec::new(), Duration::from_millis(1));
        while let Some(credit) =
            poller::timeout(moment, Allowance::new(&buffers).take(128 << 10)).await
        {
            credits.push(credit);
        }
        report.send(()).unwrap();
        released.await.unwrap_or_default();
    });
    taken.recv().unwrap();
    release
}

#[test]
fn peers_that_stall_are_cut_off_and_an_idle_session_is_not() {
    let fixture = impatient();
    let mut idle = fixture.session("idle");
    let mut in_login = fixture.connect("a");
    in_login.stream.write_all(&[0x43, 0x87]).unwrap();
    let mut in_discovery = fixture.connect("b");
    in_discovery.login("SessionType=Discovery");
    let mut after_r2t = fixture.session_with("c", "ImmediateData=No");
    after_r2t.start_write(0, &[1; 512]);
    after_r2t.receive();
    let mut in_data = fixture.session("d");
    in_data.request(Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &[1; 100]).with(4, 512));
    for mut host in [in_login, in_discovery, after_r2t, in_data] {
        assert!(host.is_closed());
    }
    assert_eq!(idle.read(0, 512), [0; 512]);
}

#[test]
fn a_peer_that_never_reads_is_cut_off_while_others_work() {
    let fixture = impatient();
    let (mut deaf, mut other) = (fixture.session("a"), fixture.session("b"));
    for _ in 0..100 {
        deaf.request(Initiator::scsi(0xc1, &cdb10(0x28, 0, 2048), 1 << 20, &[]));
    }
    assert!(other.read(0, 1 << 20) == [0; 1 << 20]);
    // The target stops taking these, and so the sockets fill long before a gigabyte is sent.
    deaf.stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let ping = deaf.encode(&Pdu::new(0x40, 0x80, &[0; 8192]).with(20, NO_TAG));
    assert!((0..1 << 17).any(|_| deaf.stream.write_all(&ping).is_err()));
    std::thread::sleep(Duration::from_secs(2));
    let statuses = std::iter::from_fn(|| deaf.try_receive()).filter(|pdu| pdu.header[1] & 1 != 0);
    assert!(statuses.count() < 100);
    other.command(&[0], 0).good();
}

#[test]
fn with_no_shared_buffers_left_dropped_data_is_asked_for_again() {
    let fixture = Fixture::new();
    let mut host = fixture.session_with("a", "InitialR2T=No DataDigest=CRC32C");
    let _hoard = hoard(&fixture);
    fixture.lun.set_delay(Duration::from_millis(20));
    let data = noise(6, 16 << 16);
    (0..).zip(data.chunks(1 << 16)).for_each(|(n, piece)| _ = host.start_write(n * 128, piece));
    (0..16).for_each(|_| _ = host.finish().good());
    assert!(host.r2ts.contains(&0));
    assert!((0..16).flat_map(|n| host.read(n * 128, 1 << 16)).eq(data));
}

#[test]
fn a_write_that_waits_for_a_buffer_holds_up_no_ping_and_can_be_aborted() {
    let fixture = Fixture::new();
    let (mut host, data) = (fixture.session("a"), noise(7, 1 << 20));
    let hoard = hoard(&fixture);
    host.start_write(0, &data);
    let second = host.start_write(2048, &data);
    std::thread::sleep(Duration::from_secs(1));
    assert!(host.ping().is_empty());
    assert_eq!(host.manage(1, second), 0);
    drop(hoard);
    host.finish().good();
    assert!(host.read(0, 1 << 20) == data && host.read(2048, 512) == [0; 512]);
}

#[test]
fn a_window_of_the_longest_writes_does_not_deadlock() {
    let fixture = Fixture::new();
    let (mut host, data) = (fixture.session("a"), noise(8, 1 << 20));
    (0..128).for_each(|n| _ = host.start_write(n % 4 * 2048, &data));
    (0..128).for_each(|_| _ = host.finish().good());
    assert!((0..4).all(|n| host.read(n * 2048, 1 << 20) == data));
}

#[test]
fn a_busy_server_gives_new_sessions_a_narrower_window() {
    let fixture = Fixture::new();
    let mut hosts: Vec<Initiator> = (0..64).map(|n| fixture.session(&format!("h{n}"))).collect();
    let windows = [0, 31, 63].map(|n| {
        let reply = hosts[n].command(&cdb10(0x28, 0, 1), 512).0;
        reply.word(32).wrapping_sub(reply.word(28)) + 1
    });
    assert_eq!(windows, [128, 128, 64]);
}

#[test]
fn immediate_commands_are_limited() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    for _ in 0..17 {
        host.request(Initiator::scsi(0xa1, &cdb10(0x2a, 0, 1), 512, &[]).with(0, 0x41a1_0000));
    }
    let answers = [host.ping(), host.ping()].concat();
    assert_eq!(answers.iter().filter(|pdu| pdu.answer() == (0x3f, 6)).count(), 1);
}

#[test]
fn mangled_pdus_never_stop_the_server() {
    let fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..400 {
        let mut host = fixture.connect("a");
        let login = crate::initiator::text(&format!("{} InitialR2T=No", host.names()));
        let mut pdus = vec![Pdu::new(0x43, 0x87, &login).with(24, host.cmd_sn)];
        let requests = [
            Initiator::scsi(0x81, &[0], 0, &[]),
            Initiator::scsi(0x21, &cdb10(0x2a, 0, 2), 1024, &[1; 512]),
            Initiator::scsi(0xc2, &cdb10(0x28, 0, 2), 1024, &[]),
            Pdu::new(0x04, 0x80, b"SendTargets=\0").with(20, NO_TAG),
            Pdu::new(0x42, 0x81, &[]).with(20, 3),
        ];
        pdus.extend(requests.map(|request| host.number(request)));
        pdus.push(Initiator::data_out(2, NO_TAG, 512, &[1; 512]));
        for _ in 0..3 {
            pdus[random.usize(..7)].header[random.usize(..48)] ^= 1 << random.u8(..8);
        }
        let bytes: Vec<u8> = pdus.iter().flat_map(|pdu| host.encode(pdu)).collect();
        host.stream.write_all(&bytes).unwrap();
        drop(host.stream.shutdown(std::net::Shutdown::Write));
        while !host.is_closed() {}
    }
    fixture.session("b").read(0, 512);
}
