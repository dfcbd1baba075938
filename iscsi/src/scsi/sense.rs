//! How a command fails: its status, and its sense data (SPC-4 §4.5).

use block::Denied;
use block::reservations::{Notice, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Check(Sense),
    Busy,
    Conflict,
    Aborted,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Failure::Check(_) => 0x02,
            Failure::Busy => 0x08,
            Failure::Conflict => 0x18,
            Failure::Aborted => 0x40,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    code: u16,
    information: Option<u32>,
    /// The byte of the CDB that is at fault.
    field: Option<u8>,
}

const fn sense(key: u8, code: u16) -> Sense {
    Sense { key, code, information: None, field: None }
}

impl Sense {
    pub const NONE: Sense = sense(0x0, 0x0000);
    pub const UNRECOVERED_READ: Sense = sense(0x3, 0x1100);
    pub const INVALID_INFORMATION_UNIT: Sense = sense(0x5, 0x0e03);
    pub const PARAMETER_LIST_LENGTH: Sense = sense(0x5, 0x1a00);
    pub const INVALID_OPCODE: Sense = sense(0x5, 0x2000);
    pub const OUT_OF_RANGE: Sense = sense(0x5, 0x2100);
    pub const INVALID_FIELD: Sense = sense(0x5, 0x2400);
    pub const NO_SUCH_LUN: Sense = sense(0x5, 0x2500);
    pub const INVALID_PARAMETER: Sense = sense(0x5, 0x2600);
    pub const INVALID_RELEASE: Sense = sense(0x5, 0x2604);
    pub const TOO_MANY_TARGETS: Sense = sense(0x5, 0x2606);
    pub const UNSUPPORTED_TARGET: Sense = sense(0x5, 0x2607);
    pub const TOO_MANY_SEGMENTS: Sense = sense(0x5, 0x2608);
    pub const UNSUPPORTED_SEGMENT: Sense = sense(0x5, 0x2609);
    pub const SAVING_UNSUPPORTED: Sense = sense(0x5, 0x3900);
    pub const TOO_MANY_REGISTRANTS: Sense = sense(0x5, 0x5504);
    pub const NEW_NEXUS: Sense = sense(0x6, 0x2900);
    pub const CAPACITY_CHANGED: Sense = sense(0x6, 0x2a09);
    pub const LUNS_CHANGED: Sense = sense(0x6, 0x3f0e);
    pub const WRITE_PROTECTED: Sense = sense(0x7, 0x2700);
    pub const NO_SPACE: Sense = sense(0x7, 0x2707);
    pub const COPY_ABORTED: Sense = sense(0xa, 0x0000);
    pub const COPY_TARGET_UNREACHABLE: Sense = sense(0xa, 0x0d02);
    pub const COPY_INEXACT_SEGMENT: Sense = sense(0xa, 0x260a);
    pub const DAMAGED_IN_TRANSIT: Sense = sense(0xb, 0x4705);

    pub fn invalid_field_at(byte: u8) -> Sense {
        Sense { field: Some(byte), ..Sense::INVALID_FIELD }
    }

    pub fn miscompare(offset: usize) -> Sense {
        Sense { information: u32::try_from(offset).ok(), ..sense(0xe, 0x1d00) }
    }

    pub fn fixed(self) -> [u8; 18] {
        let mut data = [0; 18];
        data[0] = if self.information.is_some() { 0xf0 } else { 0x70 };
        data[2] = self.key;
        data[3..7].copy_from_slice(&self.information.unwrap_or(0).to_be_bytes());
        data[7] = 10;
        data[12..14].copy_from_slice(&self.code.to_be_bytes());
        if let Some(byte) = self.field {
            (data[15], data[17]) = (0xc0, byte);
        }
        data
    }

    pub fn descriptor(self) -> [u8; 8] {
        let [code, qualifier] = self.code.to_be_bytes();
        [0x72, self.key, code, qualifier, 0, 0, 0, 0]
    }
}

impl From<Notice> for Sense {
    fn from(notice: Notice) -> Sense {
        let code = match notice {
            Notice::Reset => 0x2903,
            Notice::ReservationPreempted => 0x2a03,
            Notice::ReservationReleased => 0x2a04,
            Notice::RegistrationPreempted => 0x2a05,
        };
        sense(0x6, code)
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Failure {
        Failure::Check(sense)
    }
}

impl From<block::Error> for Failure {
    fn from(error: block::Error) -> Failure {
        Failure::Check(match error {
            block::Error::OutOfRange => Sense::OUT_OF_RANGE,
            block::Error::ReadOnly => Sense::WRITE_PROTECTED,
            block::Error::NoSpace => Sense::NO_SPACE,
            block::Error::Miscompare { offset } => Sense::miscompare(offset),
            block::Error::Damaged => Sense::UNRECOVERED_READ,
            block::Error::Deleted => Sense::NO_SUCH_LUN,
            block::Error::Offline => return Failure::Busy,
        })
    }
}

impl From<Denied> for Failure {
    fn from(denied: Denied) -> Failure {
        match denied {
            Denied::Conflict => Failure::Conflict,
            Denied::Aborted => Failure::Aborted,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Failure {
        match refusal {
            Refusal::Conflict => Failure::Conflict,
            Refusal::WrongType => Sense::INVALID_RELEASE.into(),
            Refusal::ZeroVictim => Sense::INVALID_PARAMETER.into(),
            Refusal::TooMany => Sense::TOO_MANY_REGISTRANTS.into(),
            Refusal::Store(error) => error.into(),
        }
    }
}
