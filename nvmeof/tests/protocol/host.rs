//! A blocking NVMe/TCP host.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::rig::{A_WHILE, NQN, PATIENCE};

/// Do Not Retry, in a status without its phase tag.
pub const DNR: u16 = 1 << 14;
pub const WRITE: u8 = 1;
pub const READ: u8 = 2;
pub const COMPARE: u8 = 5;
pub const IN_CAPSULE: usize = 32 << 10;

/// The little-endian number in `len` bytes at `at`.
pub fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes[at..at + len].iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

pub fn text(field: &[u8]) -> &str {
    str::from_utf8(field).unwrap().trim_end_matches([' ', '\0'])
}

fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..at + value.len()].copy_from_slice(value);
}

fn crc32c(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| crc >> 1 ^ if crc & 1 == 0 { 0 } else { 0x82f6_3b78 };
    (!bytes.iter().fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), step))).to_le_bytes()
}

pub fn host_nqn(host: u8) -> String {
    format!("nqn.2026-12.test:host{host}")
}

#[derive(Clone, Copy)]
pub struct Options {
    pub nqn: &'static str,
    pub host: u8,
    pub digests: u8,
    pub hpda: u8,
    pub flow_control: bool,
    pub keep_alive_ms: u32,
}

impl Default for Options {
    fn default() -> Options {
        Options { nqn: NQN, host: 1, digests: 0, hpda: 0, flow_control: true, keep_alive_ms: 0 }
    }
}

#[derive(Clone, Copy)]
pub struct Sqe(pub [u8; 64]);

impl Sqe {
    pub fn new(opcode: u8, nsid: u32) -> Sqe {
        let mut sqe = Sqe([0; 64]).dword(1, nsid);
        (sqe.0[0], sqe.0[1]) = (opcode, 0x40);
        sqe.sgl(0x5a, 0)
    }

    /// A command on `len` bytes of namespace 1.
    pub fn io(opcode: u8, lba: u64, len: usize) -> Sqe {
        let sqe = Sqe::new(opcode, 1).dword(10, lba as u32).dword(11, (lba >> 32) as u32);
        sqe.dword(12, len as u32 / 512 - 1).sgl(0x5a, len)
    }

    pub fn dword(mut self, index: usize, value: u32) -> Sqe {
        put(&mut self.0, index * 4, &value.to_le_bytes());
        self
    }

    pub fn sgl(mut self, kind: u8, len: usize) -> Sqe {
        self.0[39] = kind;
        self.dword(8, len as u32)
    }

    pub fn cid(mut self, cid: u16) -> Sqe {
        put(&mut self.0, 2, &cid.to_le_bytes());
        self
    }

    pub fn fuse(mut self, half: u8) -> Sqe {
        self.0[1] |= half;
        self
    }
}

pub struct Pdu {
    pub header: Vec<u8>,
    pub data: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Answer {
    pub cid: u16,
    pub status: u16,
    pub result: u64,
    pub head: u16,
    pub data: Vec<u8>,
}

impl Answer {
    #[track_caller]
    pub fn ok(self) -> Answer {
        assert_eq!(self.status, 0, "status {:#x}", self.status);
        self
    }
}

pub struct Queue {
    pub stream: TcpStream,
    pub options: Options,
    pub ic_response: Vec<u8>,
}

impl Queue {
    /// Before any ICReq.
    pub fn raw(address: SocketAddr) -> Queue {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Queue { stream, options: Options::default(), ic_response: Vec::new() }
    }

    pub fn ic_request(options: Options) -> [u8; 128] {
        let mut request = [0; 128];
        (request[2], request[4], request[10], request[11]) =
            (128, 128, options.hpda, options.digests);
        request
    }

    /// Before any Connect.
    pub fn open(address: SocketAddr, options: Options) -> Queue {
        let mut queue = Queue::raw(address);
        queue.send(&Queue::ic_request(options));
        Queue { ic_response: queue.pdu().header, options, ..queue }
    }

    pub fn connect_command(&self, id: u16, controller: u16) -> (Sqe, Vec<u8>) {
        let attributes = if self.options.flow_control { 0 } else { 4 << 16 };
        let sqe = Sqe::new(0x7f, 1).dword(10, u32::from(id) << 16).dword(11, 127 | attributes);
        let mut data = vec![0; 1024];
        data[..16].fill(self.options.host);
        put(&mut data, 16, &controller.to_le_bytes());
        put(&mut data, 256, self.options.nqn.as_bytes());
        put(&mut data, 512, host_nqn(self.options.host).as_bytes());
        (sqe.dword(12, self.options.keep_alive_ms), data)
    }

    pub fn connect(&mut self, id: u16, controller: u16) -> Answer {
        let (sqe, data) = self.connect_command(id, controller);
        self.put(sqe, &data)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    fn frame(&self, kind: u8, fields: &[u8], data: &[u8]) -> Vec<u8> {
        let digests = self.options.digests & if data.is_empty() { 1 } else { 3 };
        let head = 8 + fields.len() + usize::from(digests & 1) * 4;
        let plen = head + data.len() + usize::from(digests & 2) * 2;
        let pdo = if data.is_empty() { 0 } else { head as u8 };
        let common = [kind, digests, 8 + fields.len() as u8, pdo];
        let mut pdu = [&common, &(plen as u32).to_le_bytes(), fields].concat();
        pdu.extend((digests & 1 != 0).then(|| crc32c(&pdu)).into_iter().flatten());
        pdu.extend(data);
        pdu.extend((digests & 2 != 0).then(|| crc32c(data)).into_iter().flatten());
        pdu
    }

    pub fn capsule(&self, sqe: Sqe, data: &[u8]) -> Vec<u8> {
        self.frame(4, &if data.is_empty() { sqe } else { sqe.sgl(0x01, data.len()) }.0, data)
    }

    pub fn data_pdu(&self, r2t: &Pdu, offset: usize, data: &[u8]) -> Vec<u8> {
        let range = [offset as u32, data.len() as u32, 0].map(u32::to_le_bytes);
        self.frame(6, &[&r2t.header[8..12], range.as_flattened()].concat(), data)
    }

    pub fn submit(&mut self, sqe: Sqe, data: &[u8]) {
        self.send(&self.capsule(sqe, data));
    }

    fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The next PDU, with its digests and alignment checked.
    pub fn pdu(&mut self) -> Pdu {
        let mut bytes = self.take(8);
        bytes.extend(self.take(number(&bytes, 4, 4) as usize - 8));
        let (kind, flags, hlen, pdo) = (bytes[0], bytes[1], bytes[2] as usize, bytes[3] as usize);
        let header = bytes[..hlen].to_vec();
        if kind == 1 || kind == 3 {
            return Pdu { header, data: bytes[hlen..].to_vec() };
        }
        assert_eq!(flags & 3, self.options.digests & if kind == 7 { 3 } else { 1 });
        assert!(flags & 1 == 0 || bytes[hlen..hlen + 4] == crc32c(&header));
        if kind != 7 {
            assert_eq!(bytes.len(), 24 + usize::from(flags & 1) * 4);
            return Pdu { header, data: Vec::new() };
        }
        assert_eq!(pdo % (usize::from(self.options.hpda + 1) * 4), 0);
        let (data, digest) = bytes[pdo..].split_at(number(&header, 16, 4) as usize);
        assert!(if flags & 2 == 0 { digest.is_empty() } else { digest == crc32c(data) });
        Pdu { header, data: data.to_vec() }
    }

    pub fn r2t(&mut self) -> Pdu {
        let r2t = self.pdu();
        assert_eq!((r2t.header[0], number(&r2t.header, 12, 4)), (9, 0));
        r2t
    }

    pub fn answer(&mut self) -> Answer {
        let mut data = Vec::new();
        loop {
            let pdu = self.pdu();
            let field = |at| number(&pdu.header, at, 2) as u16;
            if pdu.header[0] == 5 {
                let result = number(&pdu.header, 8, 8);
                return Answer {
                    cid: field(20),
                    status: field(22) >> 1,
                    head: field(16),
                    result,
                    data,
                };
            }
            assert_eq!((pdu.header[0], number(&pdu.header, 12, 4)), (7, data.len() as u64));
            data.extend(&pdu.data);
            if pdu.header[1] & 8 != 0 {
                assert!(pdu.header[1] & 4 != 0 && !self.options.flow_control);
                return Answer { cid: field(8), data, ..Answer::default() };
            }
        }
    }

    pub fn run(&mut self, sqe: Sqe) -> Answer {
        self.submit(sqe, &[]);
        self.answer()
    }

    /// Runs a command that sends `data`: in its capsule if that fits, and otherwise in pieces.
    pub fn put(&mut self, sqe: Sqe, data: &[u8]) -> Answer {
        if data.len() <= IN_CAPSULE {
            self.submit(sqe, data);
        } else {
            self.submit(sqe, &[]);
            self.supply(data);
        }
        self.answer()
    }

    /// Answers the next R2T, which must ask for all of `data`.
    pub fn supply(&mut self, data: &[u8]) {
        const PIECE: usize = 100_000;
        let r2t = self.r2t();
        assert_eq!(number(&r2t.header, 16, 4), data.len() as u64);
        for (index, piece) in data.chunks(PIECE).enumerate() {
            self.send(&self.data_pdu(&r2t, index * PIECE, piece));
        }
    }

    pub fn read(&mut self, lba: u64, len: usize) -> Vec<u8> {
        self.run(Sqe::io(READ, lba, len)).ok().data
    }

    pub fn write(&mut self, lba: u64, data: &[u8]) -> u16 {
        self.put(Sqe::io(WRITE, lba, data.len()), data).status
    }

    /// Whether nothing arrives for a while.
    pub fn is_silent(&mut self) -> bool {
        self.stream.set_read_timeout(Some(A_WHILE)).unwrap();
        let silent = self.stream.peek(&mut [0]).is_err_and(|e| e.kind() == ErrorKind::WouldBlock);
        self.stream.set_read_timeout(Some(PATIENCE)).unwrap();
        silent
    }

    /// Waits for the end, and says whether it came before any more bytes.
    pub fn is_closed(&mut self) -> bool {
        self.stream
            .read(&mut [0])
            .map_or_else(|e| e.kind() == ErrorKind::ConnectionReset, |n| n == 0)
    }

    /// The status and information of the C2HTermReq that must come next, and end the connection.
    pub fn termination(&mut self) -> (u64, u64) {
        let Pdu { header, data } = self.pdu();
        assert!(header[0] == 3 && (8..=128).contains(&data.len()) && self.is_closed());
        (number(&header, 8, 2), number(&header, 10, 4))
    }
}

/// An enabled controller.
pub struct Controller {
    pub admin: Queue,
    pub id: u16,
}

impl Controller {
    pub fn connect(address: SocketAddr, options: Options) -> Controller {
        let mut admin = Queue::open(address, options);
        let id = admin.connect(0, 0xffff).ok().result as u16;
        let mut controller = Controller { admin, id };
        controller.enable();
        controller
    }

    pub fn configure(value: u32) -> Sqe {
        Sqe::new(0x7f, 0).dword(11, 0x14).dword(12, value)
    }

    pub fn enable(&mut self) {
        self.admin.run(Controller::configure(0x46_0001)).ok();
        assert_eq!(self.status(), 1);
    }

    pub fn status(&mut self) -> u64 {
        self.admin.run(Sqe::new(0x7f, 4).dword(11, 0x1c)).ok().result
    }

    pub fn try_queue(&self, id: u16) -> (Queue, Answer) {
        let mut queue = Queue::open(self.admin.stream.peer_addr().unwrap(), self.admin.options);
        let answer = queue.connect(id, self.id);
        (queue, answer)
    }

    pub fn queue(&self, id: u16) -> Queue {
        let (queue, answer) = self.try_queue(id);
        answer.ok();
        queue
    }

    pub fn identify(&mut self, cns: u32, nsid: u32) -> Answer {
        self.admin.run(Sqe::new(6, nsid).dword(10, cns).sgl(0x5a, 4096))
    }

    pub fn log(&mut self, page: u32, offset: u32, len: usize) -> Answer {
        let sqe = Sqe::new(2, u32::MAX).dword(10, page | (len as u32 / 4 - 1) << 16);
        self.admin.run(sqe.dword(12, offset).sgl(0x5a, len))
    }

    pub fn set_feature(&mut self, id: u32, value: u32) -> Answer {
        self.admin.run(Sqe::new(9, 1).dword(10, id).dword(11, value))
    }

    pub fn feature(&mut self, id: u32) -> Answer {
        self.admin.run(Sqe::new(0x0a, 1).dword(10, id))
    }

    pub fn keep_alive(&mut self) {
        self.admin.run(Sqe::new(0x18, 0)).ok();
    }

    /// Leaves an Asynchronous Event Request outstanding.
    pub fn request_event(&mut self, cid: u16) {
        self.admin.submit(Sqe::new(0x0c, 0).cid(cid), &[]);
    }
}
