//! Submission and completion queue entries (Base §4.2 and §4.6).

use zerocopy::little_endian::{U16, U32, U64};

use super::layout;

/// The namespace identifier that stands for all of them.
pub const ALL_NAMESPACES: u32 = u32::MAX;

pub const FABRICS: u8 = 0x7f;

/// The kinds of Fabrics command.
pub mod fabrics {
    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
}

pub mod admin {
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const EVENT_REQUEST: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
}

pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const REGISTER: u8 = 0x0d;
    pub const REPORT: u8 = 0x0e;
    pub const ACQUIRE: u8 = 0x11;
    pub const RELEASE: u8 = 0x15;
}

pub const FUSED_FIRST: u8 = 1;
pub const FUSED_SECOND: u8 = 2;

/// A data block at an offset in the capsule.
pub const SGL_IN_CAPSULE: u8 = 0x01;
/// Data that travels in PDUs of its own.
pub const SGL_TRANSPORT: u8 = 0x5a;

layout! {
    Sgl[16] {
        address: U64,
        len: U32,
        reserved: [u8; 3],
        kind: u8,
    }
}

layout! {
    Sqe[64] {
        opcode: u8,
        flags: u8,
        cid: U16,
        nsid: U32,
        unused: [u8; 16],
        sgl: Sgl,
        dwords: [U32; 6],
    }
}

impl Sqe {
    /// Command dword `number`, from 10 to 15.
    pub fn dword(&self, number: usize) -> u32 {
        self.dwords[number - 10].get()
    }

    /// Dword `number` and the next, as one value.
    pub fn qword(&self, number: usize) -> u64 {
        u64::from(self.dword(number)) | u64::from(self.dword(number + 1)) << 32
    }

    pub fn fuse(&self) -> u8 {
        self.flags & 3
    }

    /// Which Fabrics command it is, if any.
    pub fn fabrics(&self) -> Option<u8> {
        (self.opcode == FABRICS).then_some(self.nsid.get() as u8)
    }
}

layout! {
    Completion[16] {
        result: U64,
        sq_head: U16,
        sqid: U16,
        cid: U16,
        /// Shifted left by one, past the phase tag.
        status: U16,
    }
}
