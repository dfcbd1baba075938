//! How a command ends (Base §4.6.1).

use block::Denied;
use block::reservations::Refusal;

/// The status field of a completion, without its phase tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16);

const DO_NOT_RETRY: u16 = 1 << 14;

const fn lasting(code: u16) -> Status {
    Status(code | DO_NOT_RETRY)
}

impl Status {
    pub const SUCCESS: Status = Status(0);
    pub const INVALID_OPCODE: Status = lasting(0x01);
    pub const INVALID_FIELD: Status = lasting(0x02);
    pub const ABORT_REQUESTED: Status = Status(0x07);
    pub const QUEUE_DELETED: Status = Status(0x08);
    pub const FAILED_FUSED: Status = lasting(0x09);
    pub const MISSING_FUSED: Status = lasting(0x0a);
    pub const INVALID_NAMESPACE: Status = lasting(0x0b);
    pub const SEQUENCE_ERROR: Status = lasting(0x0c);
    pub const SGL_LENGTH_INVALID: Status = lasting(0x0f);
    pub const SGL_TYPE_INVALID: Status = lasting(0x11);
    pub const SGL_OFFSET_INVALID: Status = lasting(0x16);
    pub const HOST_ID_INCONSISTENT: Status = lasting(0x18);
    pub const PREEMPTED: Status = Status(0x1b);
    pub const WRITE_PROTECTED: Status = lasting(0x20);
    pub const TRANSIENT_TRANSPORT: Status = Status(0x22);
    pub const LBA_OUT_OF_RANGE: Status = lasting(0x80);
    pub const CAPACITY_EXCEEDED: Status = lasting(0x81);
    pub const NOT_READY: Status = Status(0x82);
    pub const RESERVATION_CONFLICT: Status = lasting(0x83);
    pub const EVENT_LIMIT_EXCEEDED: Status = lasting(0x105);
    pub const INVALID_LOG_PAGE: Status = lasting(0x109);
    pub const NOT_SAVEABLE: Status = lasting(0x10d);
    pub const NOT_CHANGEABLE: Status = lasting(0x10e);
    pub const INCOMPATIBLE_FORMAT: Status = lasting(0x180);
    pub const CONTROLLER_BUSY: Status = Status(0x181);
    pub const INVALID_PARAMETERS: Status = lasting(0x182);
    pub const INVALID_HOST: Status = lasting(0x184);
    pub const UNRECOVERED_READ: Status = lasting(0x281);
    pub const COMPARE_FAILURE: Status = lasting(0x285);

    pub fn retriable(self) -> Status {
        Status(self.0 & !DO_NOT_RETRY)
    }

    /// Asks the host to retry after the delay at `index` of Identify's three.
    pub fn delayed(self, index: usize) -> Status {
        Status(self.0 | (index as u16 + 1) << 11)
    }
}

impl From<block::Error> for Status {
    fn from(error: block::Error) -> Status {
        match error {
            block::Error::OutOfRange => Status::LBA_OUT_OF_RANGE,
            block::Error::ReadOnly => Status::WRITE_PROTECTED,
            block::Error::NoSpace => Status::CAPACITY_EXCEEDED,
            block::Error::Miscompare { .. } => Status::COMPARE_FAILURE,
            block::Error::Damaged => Status::UNRECOVERED_READ,
            block::Error::Offline => Status::NOT_READY,
            block::Error::Deleted => Status::INVALID_NAMESPACE,
        }
    }
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Status {
        match denied {
            Denied::Conflict => Status::RESERVATION_CONFLICT,
            Denied::Aborted => Status::PREEMPTED,
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Status {
        match refusal {
            Refusal::Conflict => Status::RESERVATION_CONFLICT,
            Refusal::WrongType | Refusal::ZeroVictim => Status::INVALID_FIELD,
            Refusal::TooMany => Status::CAPACITY_EXCEEDED,
            Refusal::Store(error) => error.into(),
        }
    }
}
