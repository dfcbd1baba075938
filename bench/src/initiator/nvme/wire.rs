//! The bytes of NVMe/TCP, as a host sends and reads them.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// PDU types.
pub const IC_REQUEST: u8 = 0;
pub const IC_RESPONSE: u8 = 1;
pub const C2H_TERMINATE: u8 = 3;
pub const CAPSULE_COMMAND: u8 = 4;
pub const CAPSULE_RESPONSE: u8 = 5;
pub const H2C_DATA: u8 = 6;
pub const C2H_DATA: u8 = 7;
pub const R2T: u8 = 9;

/// PDU flags. The first two are also the bits of ICReq's DGST.
pub const HEADER_DIGEST: u8 = 1;
pub const DATA_DIGEST: u8 = 2;
pub const LAST: u8 = 4;
pub const SUCCESS: u8 = 8;

/// Command flags.
pub const FUSED_FIRST: u8 = 1;
pub const FUSED_SECOND: u8 = 2;
const USES_SGL: u8 = 0x40;

/// SGL descriptor types.
pub const IN_CAPSULE: u8 = 0x01;
const BY_TRANSPORT: u8 = 0x5a;

/// Begins every PDU.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub kind: u8,
    pub flags: u8,
    pub header_len: u8,
    pub data_offset: u8,
    pub len: U32,
}

/// Follows the header in ICReq and ICResp.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Initialize {
    pub version: U16,
    pub alignment: u8,
    pub digests: u8,
    /// MAXR2T in a request, and MAXH2CDATA in a response.
    pub limit: U32,
    pub reserved: [u8; 112],
}

/// A submission queue entry.
#[derive(Clone, Copy, Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Command {
    pub opcode: u8,
    pub flags: u8,
    pub id: U16,
    /// FCTYPE in a Fabrics command.
    pub nsid: U32,
    reserved: [u8; 24],
    pub sgl_len: U32,
    sgl_reserved: [u8; 3],
    pub sgl_type: u8,
    /// Dwords 10 to 15.
    dwords: [U32; 6],
}

impl Command {
    pub fn new<const N: usize>(opcode: u8, nsid: u32, dwords: [u32; N]) -> Command {
        Command {
            opcode,
            flags: USES_SGL,
            nsid: nsid.into(),
            sgl_type: BY_TRANSPORT,
            dwords: std::array::from_fn(|index| dwords.get(index).copied().unwrap_or(0).into()),
            ..Command::default()
        }
    }
}

/// A completion queue entry.
#[derive(FromBytes)]
#[repr(C)]
pub struct Completion {
    pub value: U64,
    _queue: [u8; 4],
    pub id: U16,
    pub status: U16,
}

/// Follows the header in C2HData, H2CData and R2T.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Transfer {
    pub id: U16,
    pub tag: U16,
    pub offset: U32,
    pub len: U32,
    pub reserved: [u8; 4],
}

const _: () = assert!(size_of::<Header>() == 8 && size_of::<Initialize>() == 120);
const _: () = assert!(size_of::<Command>() == 64);
const _: () = assert!(size_of::<Completion>() == 16 && size_of::<Transfer>() == 16);
