//! The PDUs of the TCP transport (Fabrics §7.4.10).

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use poller::Payload;
use zerocopy::little_endian::{U16, U32};

use super::command::{Completion, Sqe};
use super::layout;

pub const IC_REQUEST: u8 = 0;
pub const IC_RESPONSE: u8 = 1;
pub const HOST_TERMINATE: u8 = 2;
pub const TERMINATE: u8 = 3;
pub const COMMAND: u8 = 4;
pub const RESPONSE: u8 = 5;
pub const HOST_DATA: u8 = 6;
pub const CONTROLLER_DATA: u8 = 7;
pub const R2T: u8 = 9;

/// These two are flags of a header, and also the bits by which digests are negotiated.
pub const HEADER_DIGEST: u8 = 1;
pub const DATA_DIGEST: u8 = 2;
pub const LAST: u8 = 4;
pub const SUCCESS: u8 = 8;

pub const DIGEST_LEN: usize = 4;

layout! {
    Header[8] {
        kind: u8,
        flags: u8,
        hlen: u8,
        pdo: u8,
        plen: U32,
    }
}

layout! {
    /// ICReq and ICResp.
    Initialize[128] {
        header: Header,
        version: U16,
        /// In dwords, less one.
        alignment: u8,
        digests: u8,
        /// MAXR2T from the host, and MAXH2CDATA from the controller.
        limit: U32,
        reserved: [u8; 112],
    }
}

layout! {
    Terminate[24] {
        header: Header,
        status: U16,
        information: U32,
        reserved: [u8; 10],
    }
}

layout! {
    CommandCapsule[72] {
        header: Header,
        sqe: Sqe,
    }
}

layout! {
    ResponseCapsule[24] {
        header: Header,
        completion: Completion,
    }
}

layout! {
    /// H2CData, C2HData and R2T.
    Transfer[24] {
        header: Header,
        cid: U16,
        tag: U16,
        offset: U32,
        len: U32,
        reserved: U32,
    }
}

/// What ICReq settled.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    pub digests: u8,
    /// Where the data of a C2HData PDU starts.
    pub data_offset: u8,
}

impl Framing {
    pub fn new(request: &Initialize) -> Result<Framing, Violation> {
        if request.version != 0 {
            return Err(Violation::Unsupported { name: "PFV", at: 8 });
        }
        if request.alignment > 31 {
            return Err(Violation::Field { name: "HPDA", at: 10 });
        }
        let digests = request.digests & (HEADER_DIGEST | DATA_DIGEST);
        let header = size_of::<Transfer>() + Framing { digests, data_offset: 0 }.header_digest();
        let data_offset = header.next_multiple_of((usize::from(request.alignment) + 1) * 4) as u8;
        Ok(Framing { digests, data_offset })
    }

    /// The length of the header digest, which is zero if there is none.
    pub fn header_digest(self) -> usize {
        if self.digests & HEADER_DIGEST == 0 { 0 } else { DIGEST_LEN }
    }

    pub fn data_digest(self) -> usize {
        if self.digests & DATA_DIGEST == 0 { 0 } else { DIGEST_LEN }
    }

    /// The header of a response capsule or an R2T, which have one length and no data.
    pub fn bare_header(self, kind: u8) -> Header {
        let hlen = size_of::<Transfer>();
        let plen = (hlen + self.header_digest()) as u32;
        let flags = self.digests & HEADER_DIGEST;
        Header { kind, flags, hlen: hlen as u8, pdo: 0, plen: plen.into() }
    }

    /// The lengths of the padding and of the data that follow a host's header and its digest.
    pub fn body(self, header: &Header) -> Result<(usize, usize), Violation> {
        let head = usize::from(header.hlen) + self.header_digest();
        let (pdo, plen) = (usize::from(header.pdo), header.plen.get() as usize);
        if plen == head {
            return Ok((0, 0));
        }
        let bad_length = Violation::Field { name: "PLEN", at: 4 };
        if plen < head {
            return Err(bad_length);
        }
        if (header.flags ^ self.digests) & DATA_DIGEST != 0 {
            return Err(Violation::Field { name: "DDGSTF", at: 1 });
        }
        let padding = pdo.checked_sub(head).ok_or(Violation::Field { name: "PDO", at: 3 })?;
        let len = plen.checked_sub(pdo + self.data_digest()).filter(|len| *len > 0);
        Ok((padding, len.ok_or(bad_length)?))
    }
}

pub fn header_digest(bytes: &[u8]) -> [u8; DIGEST_LEN] {
    (crc_fast::checksum(Crc32Iscsi, bytes) as u32).to_le_bytes()
}

pub fn data_digest(payload: &Payload, range: std::ops::Range<usize>) -> [u8; DIGEST_LEN] {
    let mut digest = crc_fast::Digest::new(Crc32Iscsi);
    payload.chunks_in(range).for_each(|chunk| digest.update(chunk));
    (digest.finalize() as u32).to_le_bytes()
}

/// A fatal transport error (Fabrics §7.4.7). `at` is the offset of a field in its header.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Violation {
    #[error("a PDU has an invalid {name}")]
    Field { name: &'static str, at: u32 },
    #[error("{0}")]
    Sequence(&'static str),
    #[error("a header digest is wrong")]
    HeaderDigest { received: u32 },
    #[error("data is out of order, or outside the range that was asked for")]
    OutOfRange,
    #[error("a PDU carries more than the {0} bytes of data allowed")]
    TooLong(usize),
    #[error("the host asks for an unsupported {name}")]
    Unsupported { name: &'static str, at: u32 },
}

impl Violation {
    /// The C2HTermReq, which `quoted` bytes of the offending header are to follow.
    pub fn pdu(self, quoted: usize) -> Terminate {
        let (status, information) = match self {
            Violation::Field { at, .. } => (1, at),
            Violation::Sequence(_) => (2, 0),
            Violation::HeaderDigest { received } => (3, received),
            Violation::OutOfRange => (4, 0),
            Violation::TooLong(_) => (5, 0),
            Violation::Unsupported { at, .. } => (6, at),
        };
        let hlen = size_of::<Terminate>();
        let plen = ((hlen + quoted) as u32).into();
        Terminate {
            header: Header { kind: TERMINATE, flags: 0, hlen: hlen as u8, pdo: 0, plen },
            status: status.into(),
            information: information.into(),
            reserved: [0; 10],
        }
    }
}
