//! REPORT SUPPORTED OPERATION CODES (SPC-4 §6.35).

use super::Sense;

const X: u8 = 0xff;

/// For each command, the bits of its CDB that are looked at. The first byte is its opcode, and in
/// those that have one the second is its service action.
#[rustfmt::skip]
const USAGE: &[&[u8]] = &[
    &[0x00, 0, 0, 0, 0, 0],                                  // TEST UNIT READY
    &[0x03, 0x01, 0, 0, X, 0],                               // REQUEST SENSE
    &[0x08, 0x1f, X, X, X, 0],                               // READ(6)
    &[0x0a, 0x1f, X, X, X, 0],                               // WRITE(6)
    &[0x12, 0x01, X, X, X, 0],                               // INQUIRY
    &[0x16, 0, 0, 0, 0, 0],                                  // RESERVE(6)
    &[0x17, 0, 0, 0, 0, 0],                                  // RELEASE(6)
    &[0x1a, 0x08, X, X, X, 0],                               // MODE SENSE(6)
    &[0x1b, 0x01, 0, 0, 0xf1, 0],                            // START STOP UNIT
    &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0],                      // READ CAPACITY(10)
    &[0x28, 0xf8, X, X, X, X, 0, X, X, 0],                   // READ(10)
    &[0x2a, 0xf8, X, X, X, X, 0, X, X, 0],                   // WRITE(10)
    &[0x2e, 0xf2, X, X, X, X, 0, X, X, 0],                   // WRITE AND VERIFY(10)
    &[0x2f, 0xf6, X, X, X, X, 0, X, X, 0],                   // VERIFY(10)
    &[0x34, 0x02, X, X, X, X, 0, X, X, 0],                   // PRE-FETCH(10)
    &[0x35, 0x02, X, X, X, X, 0, X, X, 0],                   // SYNCHRONIZE CACHE(10)
    &[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 0],                   // READ DEFECT DATA(10)
    &[0x41, 0xe8, X, X, X, X, 0, X, X, 0],                   // WRITE SAME(10)
    &[0x42, 0, 0, 0, 0, 0, 0, X, X, 0],                      // UNMAP
    &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0],                   // MODE SENSE(10)
    &[0x5e, 0x00, 0, 0, 0, 0, 0, X, X, 0],                   // READ KEYS
    &[0x5e, 0x01, 0, 0, 0, 0, 0, X, X, 0],                   // READ RESERVATION
    &[0x5e, 0x02, 0, 0, 0, 0, 0, X, X, 0],                   // REPORT CAPABILITIES
    &[0x5e, 0x03, 0, 0, 0, 0, 0, X, X, 0],                   // READ FULL STATUS
    &[0x5f, 0x00, 0, 0, 0, X, X, X, X, 0],                   // REGISTER
    &[0x5f, 0x01, X, 0, 0, X, X, X, X, 0],                   // RESERVE
    &[0x5f, 0x02, X, 0, 0, X, X, X, X, 0],                   // RELEASE
    &[0x5f, 0x03, 0, 0, 0, X, X, X, X, 0],                   // CLEAR
    &[0x5f, 0x04, X, 0, 0, X, X, X, X, 0],                   // PREEMPT
    &[0x5f, 0x05, X, 0, 0, X, X, X, X, 0],                   // PREEMPT AND ABORT
    &[0x5f, 0x06, 0, 0, 0, X, X, X, X, 0],                   // REGISTER AND IGNORE EXISTING KEY
    &[0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], // EXTENDED COPY(LID1)
    &[0x84, 0x00, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], // RECEIVE COPY STATUS(LID1)
    &[0x84, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], // RECEIVE COPY OPERATING PARAMETERS
    &[0x88, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // READ(16)
    &[0x89, 0xf8, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0], // COMPARE AND WRITE
    &[0x8a, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // WRITE(16)
    &[0x8b, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // ORWRITE(16)
    &[0x8e, 0xf2, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // WRITE AND VERIFY(16)
    &[0x8f, 0xf6, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // VERIFY(16)
    &[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // PRE-FETCH(16)
    &[0x91, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // SYNCHRONIZE CACHE(16)
    &[0x93, 0xe9, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // WRITE SAME(16)
    &[0x9c, 0xf8, X, X, X, X, X, X, X, X, 0, 0, X, X, 0, 0], // WRITE ATOMIC(16)
    &[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], // READ CAPACITY(16)
    &[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], // GET LBA STATUS
    &[0xa0, 0, X, 0, 0, 0, X, X, X, X, 0, 0],                // REPORT LUNS
    &[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 0],          // REPORT SUPPORTED OPERATION CODES
    &[0xa8, 0xf8, X, X, X, X, X, X, X, X, 0, 0],             // READ(12)
    &[0xaa, 0xf8, X, X, X, X, X, X, X, X, 0, 0],             // WRITE(12)
    &[0xae, 0xf2, X, X, X, X, X, X, X, X, 0, 0],             // WRITE AND VERIFY(12)
    &[0xaf, 0xf6, X, X, X, X, X, X, X, X, 0, 0],             // VERIFY(12)
    &[0xb7, 0x1f, 0, 0, 0, 0, X, X, X, X, 0, 0],             // READ DEFECT DATA(12)
];

/// A command timeouts descriptor that states no times.
const TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub fn has_actions(opcode: u8) -> bool {
    matches!(opcode, 0x5e | 0x5f | 0x83 | 0x84 | 0x9e | 0xa3)
}

fn action_of(usage: &[u8]) -> Option<u8> {
    has_actions(usage[0]).then_some(usage[1])
}

pub fn report(options: u8, opcode: u8, action: u16) -> Result<Vec<u8>, Sense> {
    let timed = options & 0x80 != 0;
    let timeouts = if timed { &TIMEOUTS[..] } else { &[] };
    let known = USAGE.iter().any(|usage| usage[0] == opcode);
    match (options & 7, has_actions(opcode)) {
        (0, _) => {
            let mut list = Vec::new();
            for usage in USAGE {
                let action = action_of(usage);
                let flags = u8::from(timed) << 1 | u8::from(action.is_some());
                list.extend([usage[0], 0, 0, action.unwrap_or(0), 0, flags, 0, usage.len() as u8]);
                list.extend(timeouts);
            }
            return Ok([&(list.len() as u32).to_be_bytes(), &list[..]].concat());
        }
        (1, false) | (2, true) | (3, _) => {}
        (2, false) if !known => {}
        _ => return Err(Sense::invalid_field_at(2)),
    }
    let asked = |usage: &&&[u8]| {
        usage[0] == opcode && action_of(usage).is_none_or(|own| u16::from(own) == action)
    };
    Ok(match USAGE.iter().find(asked) {
        Some(usage) => {
            [&[0, u8::from(timed) << 7 | 3, 0, usage.len() as u8], *usage, timeouts].concat()
        }
        None => vec![0, 1, 0, 0],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::command::Command;

    #[test]
    fn exactly_the_listed_commands_are_decoded() {
        for opcode in 0..=u8::MAX {
            for action in 0..if has_actions(opcode) { 32 } else { 1 } {
                let mut cdb = [0; 16];
                (cdb[0], cdb[1]) = (opcode, action);
                let listed =
                    USAGE.iter().any(|u| u[0] == opcode && action_of(u).unwrap_or(0) == action);
                assert_eq!(Command::decode(&cdb).is_ok(), listed, "{opcode:#x}/{action:#x}");
            }
        }
    }
}
