//! iSCSI logins and PDUs, and the SCSI commands in them.

use std::rc::Rc;

use bench::initiator::Protocol;
use fastrand::Rng;

use crate::peer::{Answers, Peer, crc, fuzz};
use crate::{mangle, mutate, renumber};

const NO_TAG: [u8; 4] = [0xff; 4];
const OPERATIONAL: &str = "MaxRecvDataSegmentLength=8192 MaxBurstLength=16384 \
    FirstBurstLength=4096 MaxOutstandingR2T=2 DefaultTime2Wait=2 DefaultTime2Retain=0 \
    ErrorRecoveryLevel=0 MaxConnections=1 ImmediateData=Yes InitialR2T=No X-test.key=1";

enum Data {
    In(u32),
    Out(usize),
    /// A parameter list, by its first bytes and its length.
    List(&'static [u8], usize),
}

const KEYS: Data = Data::List(&[0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1], 24);
const UNMAP: &[u8] = &[0, 22, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 40];
/// One target descriptor and one segment descriptor.
const COPY: &[u8] = &[
    1, 0, 0, 32, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0, 0xe4, 0, 0, 0, 1, 3, 0, 16, 0, 0, 0, 0, 0, 0,
    0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 2, 0, 0, 24, 0, 0, 0, 0, 0, 0, 0, 8,
];

#[rustfmt::skip]
const COMMANDS: &[(&[u8], Data)] = &[
    (&[0x00], Data::In(0)),                                                  // TEST UNIT READY
    (&[0x03, 0, 0, 0, 252], Data::In(252)),                                  // REQUEST SENSE
    (&[0x08, 0, 0, 9, 2], Data::In(1024)),                                   // READ(6)
    (&[0x12, 0, 0, 0, 96], Data::In(96)),                                    // INQUIRY
    (&[0x12, 1, 0xb0, 0, 64], Data::In(64)),
    (&[0x16], Data::In(0)),                                                  // RESERVE(6)
    (&[0x17], Data::In(0)),                                                  // RELEASE(6)
    (&[0x1a, 0, 0x3f, 0, 255], Data::In(255)),                               // MODE SENSE(6)
    (&[0x1b, 0, 0, 0, 1], Data::In(0)),                                      // START STOP UNIT
    (&[0x25], Data::In(8)),                                                  // READ CAPACITY(10)
    (&[0x28, 0, 0, 0, 0, 3, 0, 0, 20], Data::In(10240)),                     // READ(10)
    (&[0x2a, 0, 0, 0, 0, 3, 0, 0, 40], Data::Out(20480)),                    // WRITE(10)
    (&[0x2e, 2, 0, 0, 0, 3, 0, 0, 1], Data::Out(512)),                       // WRITE AND VERIFY(10)
    (&[0x2f, 2, 0, 0, 0, 3, 0, 0, 2], Data::Out(1024)),                      // VERIFY(10)
    (&[0x35], Data::In(0)),                                                  // SYNCHRONIZE CACHE(10)
    (&[0x37, 0, 0x18, 0, 0, 0, 0, 0, 32], Data::In(32)),                     // READ DEFECT DATA(10)
    (&[0x41, 0, 0, 0, 0, 7, 0, 0, 30], Data::Out(512)),                      // WRITE SAME(10)
    (&[0x42, 0, 0, 0, 0, 0, 0, 0, 24], Data::List(UNMAP, 24)),               // UNMAP
    (&[0x5a, 0x10, 0x0a, 0, 0, 0, 0, 1, 0], Data::In(256)),                  // MODE SENSE(10)
    (&[0x5e, 3, 0, 0, 0, 0, 0, 4, 0], Data::In(1024)),                       // READ FULL STATUS
    (&[0x5f, 6, 0, 0, 0, 0, 0, 0, 24], KEYS),                                // REGISTER AND IGNORE
    (&[0x5f, 1, 5, 0, 0, 0, 0, 0, 24], KEYS),                                // RESERVE
    (&[0x5f, 3, 0, 0, 0, 0, 0, 0, 24], KEYS),                                // CLEAR
    (&[0x5f, 5, 5, 0, 0, 0, 0, 0, 24], KEYS),                                // PREEMPT AND ABORT
    (&[0x83, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 76], Data::List(COPY, 76)), // EXTENDED COPY
    (&[0x84, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 64], Data::In(64)),         // RECEIVE COPY STATUS
    (&[0x88, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 8], Data::In(4096)),        // READ(16)
    (&[0x89, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1], Data::Out(1024)),       // COMPARE AND WRITE
    (&[0x8b, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2], Data::Out(1024)),       // ORWRITE(16)
    (&[0x90, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2], Data::In(0)),           // PRE-FETCH(16)
    (&[0x93, 9, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 50], Data::In(0)),          // WRITE SAME(16)
    (&[0x9c, 0, 0, 0, 0, 0, 0, 0, 0, 8, 0, 0, 0, 8], Data::Out(4096)),       // WRITE ATOMIC(16)
    (&[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32], Data::In(32)),      // READ CAPACITY(16)
    (&[0x9e, 0x12, 0, 0, 0, 0, 0, 0, 0, 8, 0, 0, 0, 72], Data::In(72)),      // GET LBA STATUS
    (&[0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 64], Data::In(64)),                     // REPORT LUNS
    (&[0xa3, 0x0c, 0x81, 0x28, 0, 0, 0, 0, 1, 0], Data::In(256)),            // REPORT OPERATION CODES
    (&[0xaa, 0, 0, 0, 0, 2, 0, 0, 0, 3], Data::Out(1536)),                   // WRITE(12)
];

struct Initiator {
    peer: Peer,
    digests: bool,
    /// The chance that a PDU's header is damaged.
    noise: f64,
    tag: u32,
    number: u32,
    /// The name of the LUN, for a copy.
    designator: Vec<u8>,
}

fn word(pdu: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(*pdu[at..].first_chunk().unwrap())
}

fn text(keys: &str, dice: &mut Rng) -> Vec<u8> {
    let mut text = keys.split_whitespace().flat_map(|pair| pair.bytes().chain([0])).collect();
    match dice.u8(..12) {
        0 => mangle(&mut text, dice),
        1 | 2 => renumber(&mut text, dice),
        _ => {}
    }
    text
}

impl Initiator {
    /// A request for LUN 1, with bytes 20 to 23 as given.
    fn header(&mut self, opcode: u8, flags: u8, field: [u8; 4]) -> [u8; 48] {
        let mut header = [0; 48];
        (header[0], header[1], header[9]) = (opcode, flags, 1);
        self.tag += 1;
        header[16..28].copy_from_slice(
            [self.tag.to_be_bytes(), field, self.number.to_be_bytes()].as_flattened(),
        );
        self.number += u32::from(opcode & 0x40 == 0);
        header
    }

    async fn send(&self, mut header: [u8; 48], data: &[u8], wait: bool, dice: &mut Rng) {
        header[4..8].copy_from_slice(&(data.len() as u32).to_be_bytes());
        if dice.f64() < self.noise {
            mutate(&mut header, dice);
        }
        let mut data = data.to_vec();
        data.resize(data.len().next_multiple_of(4), 0);
        let digest = |part: &[u8]| {
            crc(part).into_iter().take(4 * usize::from(self.digests && !part.is_empty()))
        };
        let parts = [&header[..], &data].map(|part| part.iter().copied().chain(digest(part)));
        let mut pdu = parts.into_iter().flatten().collect();
        if dice.f64() < self.noise / 4.0 {
            mangle(&mut pdu, dice);
        }
        self.peer.send(&pdu, wait).await;
    }

    /// Sends a request, and then the data that the target asks for.
    async fn run(&mut self, header: [u8; 48], data: &[u8], wait: bool, dice: &mut Rng) {
        self.send(header, data, wait, dice).await;
        let digest = 4 * usize::from(self.digests);
        let length = |header: &[u8]| match word(header, 4) as usize & 0xff_ffff {
            0 => 48 + digest,
            data => 48 + data.next_multiple_of(4) + 2 * digest,
        };
        while let Some(pdu) = self.peer.next(length) {
            match pdu[0] {
                0x21 => self.peer.answers.count(pdu[3] == 0),
                0x25 if self.designator.is_empty() => {
                    let naa = pdu[48..].windows(20).find(|bytes| bytes[..4] == [1, 3, 0, 16]);
                    self.designator = naa.unwrap_or_default().to_vec();
                }
                0x31 if dice.u8(..10) > 0 => {
                    let mut header = *pdu.first_chunk().unwrap();
                    (header[0], header[1]) = (0x05, 0x80);
                    header[36..40].fill(0);
                    if dice.u8(..8) == 0 {
                        mutate(&mut header[16..], dice);
                    }
                    self.send(header, &vec![0; word(&pdu, 44) as usize], true, dice).await;
                }
                _ => {}
            }
        }
    }

    async fn log_in(&mut self, target: &str, dice: &mut Rng) {
        let (host, digests) = (dice.u8(..2), dice.bool());
        let mut keys = match dice.u8(..10) {
            0 => format!("InitiatorName=iqn.2026-01.test:{host} SessionType=Discovery"),
            _ => format!("InitiatorName=iqn.2026-01.test:{host} TargetName={target}"),
        };
        if dice.bool() {
            let (header, keys) = (self.header(0x43, 0x81, [0; 4]), std::mem::take(&mut keys));
            self.run(header, &text(&format!("{keys} AuthMethod=CHAP,None"), dice), true, dice)
                .await;
        }
        let digest = if digests { "CRC32C" } else { "None" };
        let keys = format!("{keys} HeaderDigest={digest} DataDigest={digest} {OPERATIONAL}");
        let mut keys = text(&keys, dice);
        if dice.u8(..4) == 0 {
            let (header, rest) = (self.header(0x43, 0x44, [0; 4]), keys.split_off(keys.len() / 2));
            self.run(header, &std::mem::replace(&mut keys, rest), true, dice).await;
        }
        let header = self.header(0x43, 0x87, [0; 4]);
        self.run(header, &keys, true, dice).await;
        self.digests = digests;
    }

    async fn command(&mut self, (cdb, data): &(&[u8], Data), intact: bool, dice: &mut Rng) {
        let (flags, length, mut data) = match *data {
            Data::In(length) => (0xc1, length, Vec::new()),
            Data::Out(length) => {
                (0xa1, length as u32, vec![7; length.min(dice.choice([0, 4096]).unwrap())])
            }
            Data::List(start, length) => {
                (0xa1, length as u32, [start, &vec![0; length - start.len()]].concat())
            }
        };
        if cdb[0] == 0x83 {
            data[20..][..self.designator.len()].copy_from_slice(&self.designator);
        }
        let mut header = self.header(0x01, flags, length.to_be_bytes());
        header[32..][..cdb.len()].copy_from_slice(cdb);
        match dice.u8(..10) {
            _ if intact => {}
            0..4 => mutate(&mut header[32..][..cdb.len().max(6)], dice),
            4 | 5 => mutate(&mut data, dice),
            6 if dice.bool() => mutate(&mut header[20..24], dice),
            _ => {}
        }
        self.run(header, &data, intact || dice.u8(..4) > 0, dice).await;
    }
}

async fn converse(target: &str, answers: &Rc<Answers>, dice: &mut Rng) {
    let peer = Peer::connect(Protocol::Iscsi, answers).await;
    let noise = dice.choice([0.0, 0.0, 0.03, 0.2]).unwrap();
    let mut host =
        Initiator { peer, digests: false, noise, tag: 0, number: 1, designator: Vec::new() };
    host.log_in(target, dice).await;
    host.command(&(&[0x12, 1, 0x83, 0, 255], Data::In(255)), true, dice).await;
    for _ in 0..40 {
        let earlier = host.tag.saturating_sub(dice.u32(..3)).to_be_bytes();
        let (header, data) = match dice.u8(..60) {
            _ if host.peer.is_closed() => return,
            0 | 1 => (host.header(0x40, 0x80, NO_TAG), vec![1; dice.usize(..100)]),
            2 | 3 => (
                host.header(0x04, 0x80, NO_TAG),
                text("SendTargets=All MaxRecvDataSegmentLength=512", dice),
            ),
            4..8 => (host.header(0x42, 0x80 | dice.u8(1..10), earlier), Vec::new()),
            8 => (host.header(dice.u8(..0x20) | 0x40, dice.u8(..), earlier), Vec::new()),
            _ => {
                host.command(dice.choice(COMMANDS).unwrap(), false, dice).await;
                continue;
            }
        };
        host.run(header, &data, true, dice).await;
    }
    let logout = host.header(0x46, 0x80 | dice.u8(..4), [0; 4]);
    host.run(logout, &[], dice.bool(), dice).await;
}

#[test]
fn malformed_iscsi_logins_pdus_and_scsi_commands_harm_only_their_own_connection() {
    fuzz(Protocol::Iscsi, 500, converse);
}
