//! The Basic Header Segment (RFC 7143 §11.2).

use zerocopy::byteorder::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub const HEADER_LEN: usize = 48;
/// The task tag or transfer tag that names nothing.
pub const NO_TAG: u32 = u32::MAX;

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const MANAGEMENT: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

pub mod flag {
    pub const FINAL: u8 = 0x80;
    /// Login.
    pub const TRANSIT: u8 = 0x80;
    /// Login and Text.
    pub const CONTINUE: u8 = 0x40;
    /// SCSI Command.
    pub const READ: u8 = 0x40;
    pub const WRITE: u8 = 0x20;
    /// SCSI Response and Data-In.
    pub const OVERFLOW: u8 = 0x04;
    pub const UNDERFLOW: u8 = 0x02;
    pub const STATUS: u8 = 0x01;
}

/// Why a PDU is rejected (§11.17.1).
#[derive(Clone, Copy)]
pub enum Reason {
    DataDigest = 0x02,
    ProtocolError = 0x04,
    NotSupported = 0x05,
    TooManyImmediate = 0x06,
    InvalidField = 0x09,
}

/// Fields are named for their use in most PDUs.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    code: u8,
    pub flags: u8,
    pub response: u8,
    /// In a login request, the lowest version.
    pub status: u8,
    ahs_words: u8,
    data_len: [u8; 3],
    /// In a login, the ISID and the TSIH.
    pub lun: U64,
    pub task_tag: U32,
    /// In a command, the expected length. In a management request, the task referred to.
    pub transfer_tag: U32,
    /// CmdSN or StatSN.
    pub sn: U32,
    /// ExpStatSN or ExpCmdSN.
    pub expected_sn: U32,
    /// In a management request, RefCmdSN. A command's CDB takes this field and all the rest.
    pub max_cmd_sn: U32,
    /// DataSN or R2TSN. In a login response, the status.
    pub data_sn: U32,
    pub offset: U32,
    /// The residual, or the length that an R2T asks for.
    pub count: U32,
}

const _: () = assert!(size_of::<Header>() == HEADER_LEN);

impl Header {
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Header {
        Header { code: opcode, flags, task_tag: task_tag.into(), ..Header::new_zeroed() }
    }

    pub fn opcode(&self) -> u8 {
        self.code & 0x3f
    }

    pub fn is_immediate(&self) -> bool {
        self.code & 0x40 != 0
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn ahs_len(&self) -> usize {
        usize::from(self.ahs_words) * 4
    }

    pub fn data_len(&self) -> usize {
        let [high, middle, low] = self.data_len;
        u32::from_be_bytes([0, high, middle, low]) as usize
    }

    pub fn set_data_len(&mut self, len: usize) {
        self.data_len.copy_from_slice(&(len as u32).to_be_bytes()[1..]);
    }

    pub fn cdb(&self) -> [u8; 16] {
        *self.as_bytes().last_chunk().expect("a header is longer than a CDB")
    }
}
