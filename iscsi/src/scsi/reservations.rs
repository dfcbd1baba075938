//! PERSISTENT RESERVE IN and OUT (SPC-4 §6.15 and §6.16). The rules are in `block`.

use block::Lun;
use block::reservations::{Action, Host, Registrant, Type};

use super::command::field;
use super::{Failure, Request, Sense, Transport};

const LIST_LEN: usize = 24;
const SPECIFY_INITIATORS: u8 = 0x08;

const TYPES: [(u8, Type); 6] = [
    (1, Type::WriteExclusive),
    (3, Type::ExclusiveAccess),
    (5, Type::WriteExclusiveRegistrantsOnly),
    (6, Type::ExclusiveAccessRegistrantsOnly),
    (7, Type::WriteExclusiveAllRegistrants),
    (8, Type::ExclusiveAccessAllRegistrants),
];

/// RESERVE(6) is handled compatibly, ALL_TG_PT is taken, reservations always outlive a loss of
/// power, TEST UNIT READY passes any of them, and there are all six types.
const CAPABILITIES: [u8; 8] = [0, 8, 0x15, 0x91, 0xea, 0x01, 0, 0];

fn type_code(kind: Option<Type>) -> u8 {
    TYPES.iter().find(|(_, known)| Some(*known) == kind).map_or(0, |(code, _)| *code)
}

/// §7.6.4. An NVMe host has none, so it shows its Host Identifier under "no specific protocol".
fn transport_id(host: &Host) -> Vec<u8> {
    match host {
        Host::Nvme(id) => [&[0x0f, 0, 0, 0, 0, 0, 0, 0][..], id.as_bytes()].concat(),
        Host::Iscsi { initiator, isid, .. } => {
            let mut name = format!("{initiator},i,0x{isid:012x}").into_bytes();
            name.resize((name.len() + 1).next_multiple_of(4), 0);
            [&[0x45, 0], &(name.len() as u16).to_be_bytes(), &name[..]].concat()
        }
    }
}

fn full_status(registrant: &Registrant, kind: Option<Type>) -> Vec<u8> {
    let id = transport_id(&registrant.host);
    let held = [u8::from(registrant.holder), type_code(kind.filter(|_| registrant.holder))];
    let (key, port) = (registrant.key.to_be_bytes(), 1u16.to_be_bytes());
    [&key[..], &[0; 4], &held, &[0; 4], &port, &(id.len() as u32).to_be_bytes(), &id].concat()
}

impl<L: Lun, T: Transport> Request<'_, L, T> {
    pub(super) fn reserve_in(&self, action: u8) -> Result<Vec<u8>, Failure> {
        let unit = self.device.attachment.unit();
        if unit.is_reserved_exclusively() {
            return Err(Failure::Conflict);
        }
        let state = unit.reservations();
        let mut registrants = state.registrants.iter();
        let body: Vec<u8> = match action {
            0 => registrants.flat_map(|registrant| registrant.key.to_be_bytes()).collect(),
            1 => registrants.find(|registrant| registrant.holder).map_or_else(Vec::new, |holder| {
                let key =
                    if state.kind.is_some_and(Type::is_all_registrants) { 0 } else { holder.key };
                [key.to_be_bytes(), [0, 0, 0, 0, 0, type_code(state.kind), 0, 0]].concat()
            }),
            2 => return Ok(CAPABILITIES.to_vec()),
            _ => registrants.flat_map(|registrant| full_status(registrant, state.kind)).collect(),
        };
        Ok([&state.generation.to_be_bytes(), &(body.len() as u32).to_be_bytes(), &body[..]]
            .concat())
    }

    pub(super) async fn reserve_out(
        &mut self,
        action: u8,
        scope_and_type: u8,
        list_len: usize,
    ) -> Result<(), Failure> {
        let list = self.parameters(list_len, poller::PAGE_SIZE).await?;
        if list.get(20).is_some_and(|flags| flags & SPECIFY_INITIATORS != 0) {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        if list.len() != LIST_LEN {
            return Err(Sense::PARAMETER_LIST_LENGTH.into());
        }
        let (key, other) = (field(&list, 0..8), field(&list, 8..16));
        // The only scope is the whole LUN, whose code is zero.
        let kind = TYPES.iter().find(|(code, _)| *code == scope_and_type).map(|(_, kind)| *kind);
        let kind = kind.ok_or(Sense::invalid_field_at(2));
        let action = match action {
            0 => Action::SetKey { key: Some(key), new: other },
            1 => Action::Reserve { key, kind: kind? },
            2 => Action::Release { key, kind: kind? },
            3 => Action::Clear { key },
            4 | 5 => Action::Preempt { key, victim: other, kind: kind?, abort: action == 5 },
            _ => Action::SetKey { key: None, new: other },
        };
        Ok(self.device.attachment.apply(action).await?)
    }
}
