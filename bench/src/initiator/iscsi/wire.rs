//! The bytes of iSCSI (RFC 7143 §11), as an initiator sends and reads them.

use poller::Payload;
use poller::net::{Inbox, Outbox};
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::initiator::Result;
use crate::initiator::link::{digest, violation};

/// Opcodes.
pub const NOP_OUT: u8 = 0x00;
pub const SCSI_COMMAND: u8 = 0x01;
pub const LOGIN_REQUEST: u8 = 0x03;
pub const DATA_OUT: u8 = 0x05;
pub const NOP_IN: u8 = 0x20;
pub const SCSI_RESPONSE: u8 = 0x21;
pub const LOGIN_RESPONSE: u8 = 0x23;
pub const DATA_IN: u8 = 0x25;
pub const R2T: u8 = 0x31;
pub const ASYNC_MESSAGE: u8 = 0x32;
pub const IMMEDIATE: u8 = 0x40;

pub const FINAL: u8 = 0x80;
pub const NO_TAG: u32 = u32::MAX;

/// The longest data segment that this initiator takes.
pub const MAX_SEGMENT: usize = 256 << 10;

/// The basic header segment.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub opcode: u8,
    pub flags: u8,
    pub response: u8,
    pub status: u8,
    /// TotalAHSLength in the first byte, then DataSegmentLength.
    pub lengths: U32,
    /// ISID and TSIH in a login.
    pub lun: [u8; 8],
    pub task: U32,
    /// The target transfer tag, or a command's expected transfer length.
    pub transfer: U32,
    /// CmdSN going out, and StatSN coming in.
    pub number: U32,
    /// ExpStatSN going out, and ExpCmdSN coming in.
    pub expected: U32,
    /// A command's CDB. Otherwise MaxCmdSN, DataSN, the buffer offset, and the length wanted.
    pub tail: [U32; 4],
}

const _: () = assert!(size_of::<Header>() == 48);

/// What takes a segment of `len` bytes to a whole number of words.
pub fn padding(len: usize) -> &'static [u8] {
    &[0; 3][..len.next_multiple_of(4) - len]
}

/// Whether PDUs carry both digests, or neither.
#[derive(Clone, Copy)]
pub struct Framing {
    pub digests: bool,
}

impl Framing {
    pub fn send(self, outbox: &Outbox, mut header: Header, data: Payload) {
        header.lengths = (data.len() as u32).into();
        outbox.bytes(header.as_bytes());
        if self.digests {
            outbox.bytes(&digest([header.as_bytes()]));
        }
        if !data.is_empty() {
            let padding = padding(data.len());
            let sum = self.digests.then(|| digest(data.chunks().chain([padding])));
            outbox.payload(data);
            outbox.bytes(padding);
            outbox.bytes(sum.as_ref().map_or(&[], |sum| sum));
        }
    }

    pub async fn header(self, inbox: &mut Inbox) -> Result<Header> {
        let bytes = inbox.array::<48>().await?;
        if self.digests && inbox.array().await? != digest([&bytes[..]]) {
            return Err(violation("a header digest is wrong"));
        }
        let header: Header = transmute!(bytes);
        if header.lengths.get() as usize > MAX_SEGMENT {
            return Err(violation(
                "it sent an oversized PDU, or does not speak iSCSI on this port",
            ));
        }
        Ok(header)
    }

    /// A data segment other than a read's data.
    pub async fn segment(self, inbox: &mut Inbox, header: &Header) -> Result<Vec<u8>> {
        let len = header.lengths.get() as usize;
        if len == 0 {
            return Ok(Vec::new());
        }
        let bytes = inbox.payload(len).await?.to_vec();
        let sum = self.digests.then(|| digest([&bytes[..], padding(len)]));
        end_segment(inbox, len, sum).await?;
        Ok(bytes)
    }
}

/// Takes the padding after `len` bytes of data, and checks their digest if they have one.
pub async fn end_segment(inbox: &mut Inbox, len: usize, sum: Option<[u8; 4]>) -> Result<()> {
    inbox.skip(padding(len).len()).await?;
    if len > 0 && sum.is_some() && sum != Some(inbox.array().await?) {
        return Err(violation("a data digest is wrong"));
    }
    Ok(())
}
