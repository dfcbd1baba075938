//! A blocking initiator that shares no code with the target. Numbers are those of RFC 7143 §11.

use std::collections::{BTreeMap, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::fixture::TARGET;

pub const NO_TAG: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub struct Pdu {
    pub header: [u8; 48],
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8, data: &[u8]) -> Pdu {
        let mut header = [0; 48];
        header[..2].copy_from_slice(&[opcode, flags]);
        Pdu { header, data: data.to_vec() }.with(4, data.len() as u32)
    }

    pub fn with(mut self, at: usize, word: u32) -> Pdu {
        self.header[at..at + 4].copy_from_slice(&word.to_be_bytes());
        self
    }

    pub fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.header[at..at + 4].try_into().unwrap())
    }

    pub fn tag(&self) -> u32 {
        self.word(16)
    }

    /// Its opcode, and its response or reason.
    pub fn answer(&self) -> (u8, u8) {
        (self.header[0], self.header[2])
    }

    pub fn login_status(&self) -> u32 {
        assert_eq!(self.header[0], 0x23);
        self.word(36) >> 16
    }

    pub fn keys(&self) -> BTreeMap<String, String> {
        let pairs = str::from_utf8(&self.data).unwrap().split_terminator('\0');
        pairs.map(|pair| pair.split_once('=').unwrap()).map(|(k, v)| (k.into(), v.into())).collect()
    }
}

pub fn text(keys: &str) -> Vec<u8> {
    keys.split_whitespace().flat_map(|pair| pair.bytes().chain([0])).collect()
}

pub fn cdb10(opcode: u8, lba: u32, count: usize) -> Vec<u8> {
    [&[opcode, 0][..], &lba.to_be_bytes(), &[0], &(count as u16).to_be_bytes(), &[0]].concat()
}

pub fn cdb16(opcode: u8, flags: u8, lba: u64, count: u32) -> Vec<u8> {
    [&[opcode, flags][..], &lba.to_be_bytes(), &count.to_be_bytes(), &[0, 0]].concat()
}

/// The PDU that carried a command's status, and the data that the command read.
#[derive(Debug)]
pub struct Reply(pub Pdu, pub Vec<u8>);

impl Reply {
    pub fn status(&self) -> u8 {
        self.0.header[3]
    }

    #[track_caller]
    pub fn good(self) -> Vec<u8> {
        assert_eq!(self.status(), 0, "{:02x?}", self.0);
        self.1
    }

    #[track_caller]
    pub fn sense(&self) -> (u8, u16) {
        assert_eq!(self.status(), 2);
        (self.0.data[4], u16::from_be_bytes([self.0.data[14], self.0.data[15]]))
    }

    /// Negative for an underflow.
    pub fn residual(&self) -> i64 {
        let sign = i64::from(self.0.header[1] >> 2 & 1) - i64::from(self.0.header[1] >> 1 & 1);
        sign * i64::from(self.0.word(44))
    }
}

pub struct Initiator {
    pub stream: TcpStream,
    pub name: String,
    pub isid: u32,
    pub lun: u16,
    pub cmd_sn: u32,
    /// PDUs that were received too soon.
    pub unread: VecDeque<Pdu>,
    /// The offset of every R2T that was answered.
    pub r2ts: Vec<usize>,
    settled: BTreeMap<String, String>,
    segment: usize,
    stat_sn: Option<u32>,
    next_tag: u32,
    writes: BTreeMap<u32, Vec<u8>>,
}

fn crc(bytes: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

impl Initiator {
    pub fn connect(address: SocketAddr, host: &str) -> Initiator {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Initiator {
            stream,
            name: format!("iqn.2026-12.test:{host}"),
            isid: 0x8000_0001,
            lun: 0,
            // So that every test passes the wrap-around.
            cmd_sn: u32::MAX - 1,
            unread: VecDeque::new(),
            r2ts: Vec::new(),
            settled: BTreeMap::new(),
            segment: 8192,
            stat_sn: None,
            next_tag: 0,
            writes: BTreeMap::new(),
        }
    }

    fn is(&self, key: &str, value: &str) -> bool {
        self.settled.get(key).is_some_and(|settled| settled == value)
    }

    fn length(&self, key: &str, default: usize) -> usize {
        self.settled.get(key).map_or(default, |value| value.parse().unwrap())
    }

    pub fn encode(&self, pdu: &Pdu) -> Vec<u8> {
        let mut data = pdu.data.clone();
        data.resize(data.len().next_multiple_of(4), 0);
        let mut bytes = pdu.header.to_vec();
        bytes.extend(self.is("HeaderDigest", "CRC32C").then(|| crc(&pdu.header)).iter().flatten());
        bytes.extend(&data);
        if self.is("DataDigest", "CRC32C") && !data.is_empty() {
            bytes.extend(crc(&data));
        }
        bytes
    }

    pub fn send(&mut self, pdu: &Pdu) {
        self.stream.write_all(&self.encode(pdu)).unwrap();
    }

    fn checked(&mut self, len: usize, digest: &str) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len + if len > 0 && self.is(digest, "CRC32C") { 4 } else { 0 }];
        if let Err(error) = self.stream.read_exact(&mut bytes) {
            assert!(matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset));
            return None;
        }
        let sent = bytes.split_off(len);
        assert!(sent.is_empty() || sent == crc(&bytes));
        Some(bytes)
    }

    /// `None` once the target has closed the connection.
    pub fn try_receive(&mut self) -> Option<Pdu> {
        let header = self.checked(48, "HeaderDigest")?.try_into().unwrap();
        let mut pdu = Pdu { header, data: Vec::new() };
        let len = pdu.word(4) as usize;
        assert!(len <= self.segment);
        pdu.data = self.checked(len.next_multiple_of(4), "DataDigest")?[..len].to_vec();
        if header[0] != 0x31 && (header[0] != 0x25 || header[1] & 1 != 0) {
            let last = self.stat_sn.replace(pdu.word(24));
            assert!(last.is_none_or(|last| pdu.word(24) == last.wrapping_add(1)));
        }
        Some(pdu)
    }

    pub fn receive(&mut self) -> Pdu {
        self.unread.pop_front().or_else(|| self.try_receive()).expect("the connection is open")
    }

    pub fn is_closed(&mut self) -> bool {
        self.try_receive().is_none()
    }

    /// Gives a request its LUN, tag and number.
    pub fn number(&mut self, pdu: Pdu) -> Pdu {
        let cmd_sn = self.cmd_sn;
        self.cmd_sn = cmd_sn.wrapping_add(u32::from(pdu.header[0] & 0x40 == 0));
        self.next_tag += 1;
        pdu.with(8, u32::from(self.lun) << 16).with(16, self.next_tag).with(24, cmd_sn)
    }

    pub fn request(&mut self, pdu: Pdu) -> u32 {
        let pdu = self.number(pdu);
        self.send(&pdu);
        pdu.tag()
    }

    pub fn login_step(&mut self, flags: u8, text: &[u8]) -> Pdu {
        self.send(&Pdu::new(0x43, flags, text).with(8, self.isid).with(24, self.cmd_sn));
        self.receive()
    }

    pub fn names(&self) -> String {
        format!("InitiatorName={} TargetName={TARGET}", self.name)
    }

    /// Goes from the operational stage straight to full feature.
    pub fn login(&mut self, keys: &str) -> Pdu {
        let offer = text(&format!("{} {keys}", self.names()));
        let response = self.login_step(0x87, &offer);
        let declared = Pdu::new(0, 0, &offer).keys().remove("MaxRecvDataSegmentLength");
        self.segment = declared.and_then(|length| length.parse().ok()).unwrap_or(8192);
        self.settled = response.keys();
        response
    }

    /// Gives what came before the answer.
    pub fn ping(&mut self) -> Vec<Pdu> {
        let tag = self.request(Pdu::new(0x40, 0x80, b"hello").with(20, NO_TAG));
        let mut before = Vec::new();
        loop {
            let pdu = self.try_receive().unwrap();
            if pdu.header[0] == 0x20 {
                assert_eq!((pdu.tag(), &pdu.data[..]), (tag, &b"hello"[..]));
                return before;
            }
            before.push(pdu);
        }
    }

    pub fn scsi(flags: u8, cdb: &[u8], expected: usize, immediate: &[u8]) -> Pdu {
        let mut pdu = Pdu::new(0x01, flags, immediate).with(20, expected as u32);
        pdu.header[32..32 + cdb.len()].copy_from_slice(cdb);
        pdu
    }

    pub fn data_out(tag: u32, transfer_tag: u32, offset: usize, data: &[u8]) -> Pdu {
        Pdu::new(0x05, 0x80, data).with(16, tag).with(20, transfer_tag).with(40, offset as u32)
    }

    fn send_burst(&mut self, tag: u32, transfer_tag: u32, from: usize, to: usize) {
        // An odd size, so that segments need padding and end inside blocks.
        const SEGMENT: usize = 20_001;
        for (data_sn, at) in (0..).zip((from..to).step_by(SEGMENT)) {
            let end = to.min(at + SEGMENT);
            let mut pdu = Initiator::data_out(tag, transfer_tag, at, &self.writes[&tag][at..end]);
            pdu.header[1] = if end == to { 0x80 } else { 0 };
            self.send(&pdu.with(36, data_sn));
        }
    }

    /// Sends a command with as much of its data as may go unasked.
    pub fn start_out(&mut self, cdb: &[u8], data: &[u8]) -> u32 {
        let first = data.len().min(self.length("FirstBurstLength", 65536));
        let more = self.is("InitialR2T", "No");
        let immediate = match self.is("ImmediateData", "No") {
            true => 0,
            false => first.min(if more { 5000 } else { first }),
        };
        let unasked = if more { first } else { immediate };
        let flags = if unasked > immediate { 0x21 } else { 0xa1 };
        let tag = self.request(Initiator::scsi(flags, cdb, data.len(), &data[..immediate]));
        self.writes.insert(tag, data.to_vec());
        self.send_burst(tag, NO_TAG, immediate, unasked);
        tag
    }

    pub fn start_write(&mut self, lba: u32, data: &[u8]) -> u32 {
        self.start_out(&cdb10(0x2a, lba, data.len() / 512), data)
    }

    /// Answers R2Ts, and gathers data, until a status comes.
    pub fn finish(&mut self) -> Reply {
        let max_burst = self.length("MaxBurstLength", 262_144);
        let (mut data, mut data_sn, mut burst) = (Vec::new(), 0, 0);
        loop {
            let pdu = self.receive();
            let (offset, len) = (pdu.word(40) as usize, pdu.word(44) as usize);
            match pdu.header[0] {
                0x21 => return Reply(pdu, data),
                0x31 => {
                    assert!(len > 0 && len <= max_burst);
                    self.r2ts.push(offset);
                    self.send_burst(pdu.tag(), pdu.word(20), offset, offset + len);
                }
                0x25 => {
                    burst += pdu.data.len();
                    assert!((offset, pdu.word(36)) == (data.len(), data_sn) && burst <= max_burst);
                    data.extend(&pdu.data);
                    data_sn += 1;
                    match pdu.header[1] & 0x81 {
                        0x81 => return Reply(pdu, data),
                        0x80 => burst = 0,
                        flags => assert_eq!(flags, 0),
                    }
                }
                _ => panic!("unexpected {pdu:02x?}"),
            }
        }
    }

    pub fn command(&mut self, cdb: &[u8], expected: usize) -> Reply {
        self.request(Initiator::scsi(if expected > 0 { 0xc1 } else { 0x81 }, cdb, expected, &[]));
        self.finish()
    }

    pub fn command_out(&mut self, cdb: &[u8], data: &[u8]) -> Reply {
        self.start_out(cdb, data);
        self.finish()
    }

    pub fn write(&mut self, lba: u32, data: &[u8]) -> Reply {
        self.start_write(lba, data);
        self.finish()
    }

    #[track_caller]
    pub fn read(&mut self, lba: u32, len: usize) -> Vec<u8> {
        self.command(&cdb10(0x28, lba, len / 512), len).good()
    }

    /// Gives the response code. Nothing else may come first.
    pub fn manage(&mut self, function: u8, task: u32) -> u8 {
        let request = Pdu::new(0x42, 0x80 | function, &[]).with(20, task);
        self.request(request.with(32, self.cmd_sn.wrapping_sub(1)));
        let (opcode, response) = self.try_receive().unwrap().answer();
        assert_eq!(opcode, 0x22);
        response
    }

    pub fn reserve_out(&mut self, action: u8, kind: u8, key: u64, other: u64) -> Reply {
        let list = [key.to_be_bytes(), other.to_be_bytes(), [0; 8]].concat();
        self.command_out(&[0x5f, action, kind, 0, 0, 0, 0, 0, 24, 0], &list)
    }
}
