use crate::fixture::{Fixture, TARGET};
use crate::initiator::{Initiator, NO_TAG, Pdu};

const DATA: [u8; 512] = [9; 512];

#[test]
fn aborts_and_resets_answer_only_after_a_running_write_has_landed() {
    for function in [1, 2, 4, 5, 6] {
        let fixture = Fixture::new();
        let mut host = fixture.session("a");
        let tag = fixture.slow_write(&mut host, &DATA);
        assert_eq!(host.manage(function, tag), 0);
        assert_eq!(fixture.session("b").read(0, 512), DATA);
        assert!(host.ping().is_empty(), "an aborted command has no status");
    }
}

#[test]
fn an_aborted_write_ignores_its_late_data() {
    let fixture = Fixture::new();
    let mut host = fixture.session_with("a", "ImmediateData=No");
    let tag = host.start_write(0, &DATA);
    let r2t = host.receive();
    assert_eq!(host.manage(1, tag), 0);
    host.send(&Initiator::data_out(tag, r2t.word(20), 0, &DATA));
    assert_eq!(host.read(0, 512), [0; 512]);
}

#[test]
fn management_says_what_it_cannot_do() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    assert_eq!([1, 3, 8].map(|function| host.manage(function, 77)), [1, 5, 4]);
    host.lun = 5;
    assert_eq!(host.manage(5, NO_TAG), 2);
}

#[test]
fn aborting_a_command_that_was_never_sent_fills_its_gap() {
    let fixture = Fixture::new();
    let mut host = fixture.session("a");
    let unsent = host.number(Initiator::scsi(0x81, &[0], 0, &[]));
    assert_eq!(host.manage(1, unsent.tag()), 0);
    host.command(&[0], 0).good();
}

#[test]
fn a_lun_reset_reaches_other_sessions() {
    let fixture = Fixture::new();
    let (mut resetter, mut other) = (fixture.session("a"), fixture.session("b"));
    let mut waiting = fixture.session_with("c", "ImmediateData=No");
    waiting.start_write(1, &DATA);
    let r2t = waiting.receive();
    other.command(&[0x16], 0).good();
    fixture.slow_write(&mut other, &DATA);
    assert_eq!(resetter.manage(5, NO_TAG), 0);
    assert_eq!(resetter.command(&[0], 0).sense(), (6, 0x2903));
    assert_eq!(resetter.read(0, 512), DATA);
    waiting.unread.push_back(r2t);
    assert_eq!(waiting.finish().status(), 0x40);
    assert_eq!(waiting.command(&[0], 0).sense(), (6, 0x2903));
    assert_eq!(waiting.read(1, 512), [0; 512]);
}

#[test]
fn a_cold_reset_ends_every_session() {
    let fixture = Fixture::new();
    let (mut resetter, mut other) = (fixture.session("a"), fixture.session("b"));
    assert_eq!(resetter.manage(7, NO_TAG), 0);
    assert!(resetter.is_closed() && other.is_closed());
}

#[test]
fn a_new_login_with_the_same_isid_waits_for_the_old_sessions_writes() {
    let fixture = Fixture::new();
    let (mut old, mut second_path) = (fixture.session("a"), fixture.connect("a"));
    second_path.isid += 1;
    second_path.login("");
    fixture.slow_write(&mut old, &DATA);
    assert_eq!(fixture.session("a").read(0, 512), DATA);
    assert!(old.is_closed() && second_path.ping().is_empty());
}

#[test]
fn logout_waits_for_writes_and_releases_reserve6() {
    let fixture = Fixture::new();
    let (mut host, mut other) = (fixture.session("a"), fixture.session("b"));
    host.command(&[0x16], 0).good();
    assert_eq!(other.command(&[0], 0).status(), 0x18);
    fixture.slow_write(&mut host, &DATA);
    host.request(Pdu::new(0x06, 0x80, &[]));
    assert_eq!(host.try_receive().unwrap().answer(), (0x26, 0));
    assert_eq!(other.read(0, 512), DATA);
    assert!(host.is_closed());
}

#[test]
fn unexport_and_shutdown_return_only_after_writes_have_landed() {
    use block::Lun;
    for stop in [false, true] {
        let fixture = Fixture::new();
        let mut host = fixture.session("a");
        fixture.slow_write(&mut host, &DATA);
        let (server, lun) = (fixture.server.clone(), fixture.lun.clone());
        let landed = poller::block_on(async move {
            if stop {
                server.shutdown().await
            } else {
                server.unexport(TARGET).await
            }
            lun.extent(0).await.unwrap().mapped
        });
        assert!(landed.unwrap() && host.is_closed());
        let mut late = fixture.connect("a");
        assert!(if stop { late.is_closed() } else { late.login("").login_status() == 0x0203 });
    }
}

#[test]
fn preempt_and_abort_fences_a_host_and_outlives_the_server() {
    let fixture = Fixture::new();
    let (mut survivor, mut victim) = (fixture.session("a"), fixture.session("b"));
    survivor.reserve_out(0, 0, 0, 0xa).good();
    victim.reserve_out(0, 0, 0, 0xb).good();
    victim.reserve_out(1, 5, 0xb, 0).good();
    fixture.slow_write(&mut victim, &DATA);
    survivor.reserve_out(5, 5, 0xa, 0xb).good();
    assert_eq!(survivor.read(0, 512), DATA);
    victim.finish().good();
    assert_eq!(victim.write(1, &DATA).sense(), (6, 0x2a05));
    assert_eq!(victim.write(1, &DATA).status(), 0x18);

    let fixture =
        Fixture::with(fixture.lun.clone(), "127.0.0.1:0", std::time::Duration::from_secs(60));
    assert_eq!(fixture.session("b").write(1, &DATA).status(), 0x18);
    let mut survivor = fixture.session("a");
    survivor.write(1, &DATA).good();
    let status = survivor.command(&[0x5e, 3, 0, 0, 0, 0, 0, 1, 0], 256).good();
    assert_eq!((status[3], status[15], &status[20..22]), (3, 0xa, &[1, 5][..]));
    assert!(status[36..].starts_with(b"iqn.2026-12.test:a,i,0x800000010000\0"));
}
