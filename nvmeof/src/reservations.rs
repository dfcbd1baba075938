//! The reservation commands (Base §6.10 to §6.13). Their rules are `block`'s, and shared with SCSI.

use block::Lun;
use block::reservations::{Action, Host, Reservations, Type};
use zerocopy::little_endian::U64;
use zerocopy::{FromZeros, IntoBytes};

use crate::queue::{Capsule, Command, DONE, Reply};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::command::{Sqe, nvm};
use crate::wire::data::{RegisteredController, ReservationStatus};

/// In the order of their codes, which start at 1.
const TYPES: [Type; 6] = [
    Type::WriteExclusive,
    Type::ExclusiveAccess,
    Type::WriteExclusiveRegistrantsOnly,
    Type::ExclusiveAccessRegistrantsOnly,
    Type::WriteExclusiveAllRegistrants,
    Type::ExclusiveAccessAllRegistrants,
];
const IGNORE_KEY: u32 = 1 << 3;
const EXTENDED: u32 = 1;
const NO_CONTROLLER: u16 = u16::MAX;

/// Register, Acquire and Release.
pub async fn change<L: Lun>(
    session: &Session<L>,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    let len = if command.sqe.opcode == nvm::RELEASE { 8 } else { 16 };
    let mut keys = [U64::ZERO; 2];
    command.receive(capsule, len).await?.0.read_at(0, &mut keys.as_mut_bytes()[..len]);
    let action = action(&command.sqe, keys.map(U64::get)).ok_or(Status::INVALID_FIELD)?;
    command.check_open()?;
    namespace.attachment.apply(action).await?;
    Ok(DONE)
}

fn action(sqe: &Sqe, [key, other]: [u64; 2]) -> Option<Action> {
    let fields = sqe.dword(10);
    let checked = (fields & IGNORE_KEY == 0).then_some(key);
    let kind =
        usize::from((fields >> 8) as u8).checked_sub(1).and_then(|at| TYPES.get(at).copied());
    Some(match (sqe.opcode, fields & 7) {
        // Reservations always persist, so CPTPL changes nothing. This value of it is reserved.
        (nvm::REGISTER, _) if fields >> 30 == 1 => return None,
        (nvm::REGISTER, 0) => Action::Register { new: other },
        (nvm::REGISTER, 1) => Action::Unregister { key: checked },
        (nvm::REGISTER, 2) => Action::Replace { key: checked, new: other },
        (nvm::ACQUIRE, 0) => Action::Reserve { key: checked?, kind: kind? },
        (nvm::ACQUIRE, code @ (1 | 2)) => {
            Action::Preempt { key: checked?, victim: other, kind: kind?, abort: code == 2 }
        }
        (nvm::RELEASE, 0) => Action::Release { key: checked?, kind: kind? },
        (nvm::RELEASE, 1) => Action::Clear { key: checked? },
        _ => return None,
    })
}

pub async fn report<L: Lun>(session: &Session<L>, command: &mut Command) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    // The short form has no room for the 128-bit identifiers that Fabrics hosts have.
    if command.sqe.dword(11) & EXTENDED == 0 {
        return Err(Status::HOST_ID_INCONSISTENT);
    }
    let len = (command.sqe.dword(10) as usize + 1) * 4;
    command.prepare(len, || Ok(describe(session, namespace.attachment.unit().reservations()))).await
}

fn describe<L: Lun>(session: &Session<L>, reservations: Reservations) -> Vec<u8> {
    let rtype = TYPES.iter().position(|kind| Some(*kind) == reservations.kind);
    let status = ReservationStatus {
        generation: reservations.generation.into(),
        rtype: rtype.map_or(0, |at| at as u8 + 1),
        regctl: (reservations.registrants.len() as u16).into(),
        ptpls: 1,
        ..ReservationStatus::new_zeroed()
    };
    let mut bytes = status.as_bytes().to_vec();
    for registrant in reservations.registrants {
        let mut entry = RegisteredController {
            cntlid: NO_CONTROLLER.into(),
            rcsts: registrant.holder.into(),
            rkey: registrant.key.into(),
            ..RegisteredController::new_zeroed()
        };
        if let (Host::Nvme(id), Some(binding)) = (registrant.host, session.queue.binding.get()) {
            let controller =
                session.registry.controller_of(&binding.controller.parties.subsystem, id);
            (entry.hostid, entry.cntlid) =
                (id.into_bytes(), controller.unwrap_or(NO_CONTROLLER).into());
        }
        bytes.extend(entry.as_bytes());
    }
    bytes
}
