use std::time::Duration;

use base64::prelude::*;
use block::memory::MemoryLun;
use md5::{Digest, Md5};
use sha2::Sha256;
use stroop_iscsi::{Chap, Export, Hosts};

use crate::fixture::{Fixture, TARGET, info};
use crate::initiator::{Initiator, NO_TAG, Pdu, text};

const SECRET: &str = "initiator-secret";
const TARGET_SECRET: &str = "target-own-secret";

fn guarded() -> Fixture {
    let mutual = Some(("storage".into(), TARGET_SECRET.into()));
    let mut fixture = Fixture::new();
    fixture.change(|e| e.chap = Some(Chap { user: "db".into(), secret: SECRET.into(), mutual }));
    fixture
}

fn hash(algorithm: &str, id: u8, secret: &str, challenge: &[u8]) -> Vec<u8> {
    let message = [&[id], secret.as_bytes(), challenge].concat();
    if algorithm == "5" { Md5::digest(message).to_vec() } else { Sha256::digest(message).to_vec() }
}

/// Gives the target's challenge as it was sent, and the response that `secret` makes to it.
fn challenge(host: &mut Initiator, algorithm: &str, secret: &str) -> (String, Vec<u8>) {
    let first = host.login_step(0x81, &text(&format!("{} AuthMethod=None,CHAP", host.names())));
    assert_eq!((first.header[1], &first.keys()["AuthMethod"][..]), (0, "CHAP"));
    let keys = host.login_step(0, &text(&format!("CHAP_A=8,{algorithm},5"))).keys();
    assert_eq!(keys["CHAP_A"], algorithm);
    let bytes = hex::decode(&keys["CHAP_C"][2..]).unwrap();
    (keys["CHAP_C"].clone(), hash(algorithm, keys["CHAP_I"].parse().unwrap(), secret, &bytes))
}

#[test]
fn every_key_is_answered_by_its_own_rule() {
    let fixture = Fixture::new();
    let response = fixture.connect("a").login(
        "HeaderDigest=MD5,CRC32C,None DataDigest=None,CRC32C MaxConnections=8 InitialR2T=No
         ImmediateData=No MaxBurstLength=16776192 FirstBurstLength=0x40000 DefaultTime2Wait=2
         DefaultTime2Retain=20 MaxOutstandingR2T=0 DataPDUInOrder=No DataSequenceInOrder=Maybe
         ErrorRecoveryLevel=2 IFMarker=Yes X-com.example.key=1 MaxRecvDataSegmentLength=4096",
    );
    let expected = text(
        "HeaderDigest=CRC32C DataDigest=None MaxConnections=1 InitialR2T=No ImmediateData=No
         MaxBurstLength=1048576 FirstBurstLength=65536 DefaultTime2Wait=2 DefaultTime2Retain=0
         MaxOutstandingR2T=Reject DataPDUInOrder=Yes DataSequenceInOrder=Reject IFMarker=No
         ErrorRecoveryLevel=0 X-com.example.key=NotUnderstood MaxRecvDataSegmentLength=262144
         TargetPortalGroupTag=1",
    );
    assert_eq!(response.keys(), Pdu::new(0, 0, &expected).keys());
    assert!(response.header[1] == 0x87 && response.word(12) != 0);
}

#[test]
fn login_text_may_span_pdus() {
    let fixture = Fixture::new();
    let mut host = fixture.connect("a");
    let offer = text(&format!("{} MaxBurstLength=4096", host.names()));
    for piece in offer[..offer.len() - 3].chunks(7) {
        let response = host.login_step(0x44, piece);
        assert!(response.login_status() == 0 && response.data.is_empty());
    }
    assert_eq!(host.login_step(0x87, &offer[offer.len() - 3..]).keys()["MaxBurstLength"], "4096");
    assert!(host.ping().is_empty());
}

#[test]
fn each_bad_login_gets_its_own_status_and_disturbs_nobody() {
    let mut fixture = Fixture::new();
    fixture.change(|e| e.hosts = Hosts::Listed(vec!["IQN.2026-12.TEST:A".into()]));
    let mut bystander = fixture.session("a");
    let names = bystander.names();
    let login = |flags, keys: &str| Pdu::new(0x43, flags, &text(keys)).with(8, bystander.isid);
    let cases = [
        (login(0x87, &fixture.connect("stranger").names()), 0x0202),
        (login(0x87, &format!("{names}x")), 0x0203),
        (login(0x87, &format!("TargetName={TARGET}")), 0x0207),
        (login(0x87, &format!("{names} SessionType=Odd")), 0x0209),
        (login(0x87, &format!("{names} no-equals-sign")), 0x0200),
        (login(0x85, &names), 0x0200),
        (login(0x81, &format!("{names} AuthMethod=CHAP")), 0x0201),
        (login(0x87, &names).with(0, 0x4387_0101), 0x0205),
        (login(0x87, &names).with(12, 999), 0x020a),
        (login(0x87, &names).with(12, 1), 0x0206),
        (login(0x87, "").with(4, 8193), 0x0200),
    ];
    for (request, status) in cases {
        let mut host = fixture.connect("a");
        host.send(&request);
        assert_eq!(host.receive().login_status(), status);
        assert!(host.is_closed());
    }
    bystander.command(&[0], 0).good();
}

#[test]
fn chap_proves_both_sides_with_either_hash_and_either_encoding() {
    let fixture = guarded();
    for algorithm in ["5", "7"] {
        let mut host = fixture.connect("a");
        let response = match challenge(&mut host, algorithm, SECRET).1 {
            response if algorithm == "5" => format!("0x{}", hex::encode(response)),
            response => format!("0b{}", BASE64_STANDARD.encode(response)),
        };
        let proof = format!("CHAP_N=db CHAP_R={response} CHAP_I=9 CHAP_C=0x102");
        let keys = host.login_step(0x83, &text(&proof)).keys();
        let expected = format!("0x{}", hex::encode(hash(algorithm, 9, TARGET_SECRET, &[1, 2])));
        assert_eq!((&keys["CHAP_N"][..], &keys["CHAP_R"]), ("storage", &expected));
        host.command(&[0x12, 0, 0, 0, 36], 36).good();
    }
}

#[test]
fn a_wrong_secret_a_wrong_user_and_a_reflected_challenge_are_refused() {
    let fixture = guarded();
    let mut seen = Vec::new();
    for (user, secret, reflect) in
        [("db", "wrong", false), ("web", SECRET, false), ("db", SECRET, true)]
    {
        let mut host = fixture.connect("a");
        let (theirs, response) = challenge(&mut host, "5", secret);
        let ours = if reflect { &theirs } else { "0x01" };
        let proof =
            format!("CHAP_N={user} CHAP_R=0x{} CHAP_I=1 CHAP_C={ours}", hex::encode(response));
        let refusal = host.login_step(0x81, &text(&proof));
        assert!(refusal.login_status() == 0x0201 && refusal.data.is_empty() && host.is_closed());
        assert!(!seen.contains(&theirs));
        seen.push(theirs);
    }
}

#[test]
fn chap_cannot_be_skipped() {
    let fixture = guarded();
    for (flags, keys) in [(0x87, ""), (0x83, ""), (0x83, "AuthMethod=None")] {
        let mut host = fixture.connect("a");
        let offer = text(&format!("{} {keys}", host.names()));
        assert_eq!(host.login_step(flags, &offer).login_status(), 0x0201);
    }
    let mut host = fixture.connect("a");
    challenge(&mut host, "5", SECRET);
    assert_eq!(host.login_step(0x83, &[]).login_status(), 0x0201);
}

#[test]
fn debug_output_holds_no_secret() {
    let shown = format!("{:?}", guarded().export.chap);
    assert!(shown.contains("db") && !shown.contains(SECRET) && !shown.contains(TARGET_SECRET));
}

fn send_targets(fixture: &Fixture, host: &str) -> Vec<u8> {
    let mut host = fixture.connect(host);
    host.login("SessionType=Discovery MaxRecvDataSegmentLength=512");
    let tag = host.request(Pdu::new(0x04, 0x80, b"SendTargets=All\0").with(20, NO_TAG));
    let mut list = Vec::new();
    loop {
        let response = host.receive();
        list.extend(&response.data);
        if response.header[1] == 0x80 {
            return list;
        }
        let more = host.number(Pdu::new(0x04, 0x80, &[]).with(20, response.word(20)));
        host.send(&more.with(16, tag));
    }
}

#[test]
fn discovery_lists_what_the_initiator_may_use_at_the_address_that_it_reached() {
    for (listen, reached) in [("127.0.0.1:0", "127.0.0.1"), ("[::1]:0", "[::1]")] {
        let fixture = Fixture::with(MemoryLun::new(info(512)), listen, Duration::from_secs(60));
        let port = fixture.address.port();
        let entry =
            |name: &str| text(&format!("TargetName={name} TargetAddress={reached}:{port},1"));
        let mut all = entry(TARGET);
        for iqn in (10..40).map(|number| format!("{TARGET}-{number}")) {
            all.extend(entry(&iqn));
            let hosts = Hosts::Listed(vec!["iqn.2026-12.test:a".into()]);
            fixture.server.export(Export { iqn, hosts, ..fixture.export.clone() });
        }
        assert_eq!(send_targets(&fixture, "a"), all);
        assert_eq!(send_targets(&fixture, "b"), entry(TARGET));
    }
}

#[test]
fn a_discovery_session_reaches_no_lun() {
    let fixture = guarded();
    let mut host = fixture.connect("a");
    assert_eq!(host.login("SessionType=Discovery").login_status(), 0);
    host.request(Initiator::scsi(0x81, &[0], 0, &[]));
    assert!(host.receive().answer() == (0x3f, 4) && host.is_closed());
}

#[test]
fn hosts_that_lose_access_are_cut_off_and_others_stay() {
    let mut fixture = Fixture::new();
    let (mut kept, mut dropped) = (fixture.session("a"), fixture.session("b"));
    fixture.change(|export| export.hosts = Hosts::Listed(vec![kept.name.clone()]));
    assert!(dropped.is_closed());
    kept.command(&[0], 0).good();
    fixture.change(|export| export.chap = guarded().export.chap);
    assert!(kept.is_closed());
}

#[test]
fn a_login_that_began_before_access_was_lost_does_not_finish() {
    let mut fixture = Fixture::new();
    let mut host = fixture.connect("a");
    assert_eq!(host.login_step(0x81, &text(&host.names())).login_status(), 0);
    fixture.change(|export| export.hosts = Hosts::Listed(Vec::new()));
    assert_eq!(host.login_step(0x87, &[]).login_status(), 0x0301);
}
