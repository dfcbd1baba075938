//! CDBs become typed commands (SPC-4 §6 and SBC-3 §5).

use std::ops::Range;

use block::{Access, Info};

use super::{Sense, opcodes};

/// The big-endian number in `range` of `bytes`.
pub fn field(bytes: &[u8], range: Range<usize>) -> u64 {
    bytes[range].iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

#[derive(Clone, Copy)]
pub struct Blocks {
    pub lba: u64,
    pub count: u64,
}

impl Blocks {
    /// Their offset and length in bytes, if they are inside the LUN.
    #[inline]
    pub fn locate(self, info: &Info) -> Result<(u64, u64), Sense> {
        let shift = info.block_size.trailing_zeros();
        match self.lba.checked_add(self.count) {
            Some(end) if end <= info.size >> shift => Ok((self.lba << shift, self.count << shift)),
            _ => Err(Sense::OUT_OF_RANGE),
        }
    }
}

/// What VERIFY compares the blocks with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compare {
    Nothing,
    Data,
    OneBlock,
}

#[derive(Clone, Copy)]
pub enum Command {
    Read(Blocks),
    /// Also WRITE AND VERIFY, since every write is checksummed and durable.
    Write(Blocks),
    WriteAtomic(Blocks),
    Verify(Blocks, Compare),
    CompareAndWrite(Blocks),
    OrWrite(Blocks),
    WriteSame {
        blocks: Blocks,
        unmap: bool,
        has_data: bool,
    },
    Unmap {
        list_len: usize,
    },
    ExtendedCopy {
        list_len: usize,
    },
    /// A command that has nothing to do here but to be checked.
    Check(Blocks, Access),
    Reserve6 {
        wanted: bool,
    },
    ReserveOut {
        action: u8,
        scope_and_type: u8,
        list_len: usize,
    },
    /// A command that returns up to so many bytes about the LUN.
    Report(Report, usize),
}

#[derive(Clone, Copy)]
pub enum Report {
    Sense { descriptor: bool },
    Inquiry { page: Option<u8> },
    Luns { select: u8 },
    Capacity { long: bool },
    Mode(ModeRequest),
    LbaStatus { lba: u64 },
    Defects { long: bool, lists: u8 },
    Opcodes { options: u8, opcode: u8, action: u16 },
    Reservations { action: u8 },
    CopyStatus { list: u8 },
    CopyLimits,
}

#[derive(Clone, Copy)]
pub struct ModeRequest {
    pub long_header: bool,
    pub block_descriptor: bool,
    pub long_lba: bool,
    /// Current, changeable, default or saved.
    pub control: u8,
    pub page: u8,
    pub subpage: u8,
}

impl Command {
    #[inline]
    pub fn decode(cdb: &[u8; 16]) -> Result<Command, Sense> {
        let (opcode, flags) = (cdb[0], cdb[1]);
        let number = |range| field(cdb, range);
        let len = |range| field(cdb, range) as usize;
        let report = |report, range| Command::Report(report, len(range));
        let forbid = |byte: u8, mask: u8| match cdb[usize::from(byte)] & mask {
            0 => Ok(()),
            _ => Err(Sense::invalid_field_at(byte)),
        };
        // The group code gives the layout, and the place of the control byte.
        let (blocks, control) = match opcode >> 5 {
            0 => {
                let count = if cdb[4] == 0 { 256 } else { cdb[4].into() };
                (Blocks { lba: number(1..4) & 0x1f_ffff, count }, 5)
            }
            1 | 2 => (Blocks { lba: number(2..6), count: number(7..9) }, 9),
            4 => (Blocks { lba: number(2..10), count: number(10..14) }, 15),
            5 => (Blocks { lba: number(2..6), count: number(6..10) }, 11),
            _ => return Err(Sense::INVALID_OPCODE),
        };
        // No LUN has protection information.
        let unprotected = || forbid(1, 0xe0).map(|()| blocks);
        let no_blocks = Blocks { lba: 0, count: 0 };
        let command = match (opcode, flags & 0x1f) {
            (0x08, _) => Command::Read(blocks),
            (0x28 | 0xa8 | 0x88, _) => Command::Read(unprotected()?),
            (0x0a, _) => Command::Write(blocks),
            (0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e, _) => Command::Write(unprotected()?),
            (0x9c, _) if number(10..12) != 0 => return Err(Sense::invalid_field_at(10)),
            (0x9c, _) => Command::WriteAtomic(unprotected()?),
            (0x2f | 0xaf | 0x8f, _) => match flags >> 1 & 3 {
                0 => Command::Verify(unprotected()?, Compare::Nothing),
                1 => Command::Verify(unprotected()?, Compare::Data),
                3 => Command::Verify(unprotected()?, Compare::OneBlock),
                _ => return Err(Sense::invalid_field_at(1)),
            },
            (0x89, _) => {
                Command::CompareAndWrite(Blocks { count: cdb[13].into(), ..unprotected()? })
            }
            (0x8b, _) => Command::OrWrite(unprotected()?),
            (0x41 | 0x93, _) => {
                forbid(1, if opcode == 0x41 { 0xf7 } else { 0xf6 })?;
                Command::WriteSame { blocks, unmap: flags & 8 != 0, has_data: flags & 1 == 0 }
            }
            (0x42, _) => forbid(1, 1).map(|()| Command::Unmap { list_len: len(7..9) })?,
            (0x83, 0) => Command::ExtendedCopy { list_len: len(10..14) },
            (0x00, _) => Command::Check(no_blocks, Access::Status),
            (0x1b, _) if cdb[4] & 0xf1 == 1 => Command::Check(no_blocks, Access::Status),
            (0x1b, _) => Command::Check(no_blocks, Access::Write),
            (0x34 | 0x90, _) => Command::Check(blocks, Access::Read),
            (0x35 | 0x91, _) => Command::Check(blocks, Access::Write),
            (0x16 | 0x17, _) => {
                forbid(1, 0x1f).map(|()| Command::Reserve6 { wanted: opcode == 0x16 })?
            }
            (0x5f, action @ 0..=6) => {
                Command::ReserveOut { action, scope_and_type: cdb[2], list_len: len(5..9) }
            }
            (0x5e, action @ 0..=3) => report(Report::Reservations { action }, 7..9),
            (0x03, _) => report(Report::Sense { descriptor: flags & 1 != 0 }, 4..5),
            (0x12, _) if flags & 1 != 0 => report(Report::Inquiry { page: Some(cdb[2]) }, 3..5),
            (0x12, _) => forbid(2, 0xff).map(|()| report(Report::Inquiry { page: None }, 3..5))?,
            (0xa0, _) => report(Report::Luns { select: cdb[2] }, 6..10),
            (0x25, _) => Command::Report(Report::Capacity { long: false }, 8),
            (0x9e, 0x10) => report(Report::Capacity { long: true }, 10..14),
            (0x9e, 0x12) => report(Report::LbaStatus { lba: blocks.lba }, 10..14),
            (0x1a | 0x5a, _) => {
                let long_header = opcode == 0x5a;
                let request = ModeRequest {
                    long_header,
                    block_descriptor: flags & 0x08 == 0,
                    long_lba: long_header && flags & 0x10 != 0,
                    control: cdb[2] >> 6,
                    page: cdb[2] & 0x3f,
                    subpage: cdb[3],
                };
                report(Report::Mode(request), if long_header { 7..9 } else { 4..5 })
            }
            (0x37, _) => report(Report::Defects { long: false, lists: cdb[2] & 0x1f }, 7..9),
            (0xb7, lists) => report(Report::Defects { long: true, lists }, 6..10),
            (0xa3, 0x0c) => {
                let action = number(4..6) as u16;
                report(Report::Opcodes { options: cdb[2], opcode: cdb[3], action }, 6..10)
            }
            (0x84, 0) => report(Report::CopyStatus { list: cdb[2] }, 10..14),
            (0x84, 3) => report(Report::CopyLimits, 10..14),
            _ if opcodes::has_actions(opcode) => return Err(Sense::invalid_field_at(1)),
            _ => return Err(Sense::INVALID_OPCODE),
        };
        // Neither ACA nor linked commands are supported.
        forbid(control, 0x05).map(|()| command)
    }

    /// Whether it is answered in spite of a unit attention, and for a LUN that does not exist.
    pub fn is_always_answered(&self) -> bool {
        matches!(
            self,
            Command::Report(Report::Sense { .. } | Report::Inquiry { .. } | Report::Luns { .. }, _)
        )
    }

    /// What reservations must allow it (SPC-4 §5.13.1 and SBC-3 §4.17).
    pub fn access(&self) -> Option<Access> {
        Some(match self {
            Command::Read(_) | Command::Verify(..) => Access::Read,
            Command::Write(_)
            | Command::WriteAtomic(_)
            | Command::CompareAndWrite(_)
            | Command::OrWrite(_)
            | Command::WriteSame { .. }
            | Command::Unmap { .. }
            | Command::ExtendedCopy { .. } => Access::Write,
            Command::Check(_, access) => *access,
            Command::Reserve6 { .. } => return None,
            Command::Report(
                Report::Mode(_) | Report::LbaStatus { .. } | Report::Defects { .. },
                _,
            ) => Access::Read,
            Command::ReserveOut { .. } | Command::Report(..) => Access::Status,
        })
    }
}
