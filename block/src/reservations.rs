//! The rules of persistent reservations, which SCSI (SPC-4 §5.13) and NVMe (Base 2.0 §8.19) share.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The most hosts that may be registered with one LUN.
pub const MAX_REGISTRANTS: usize = 128;
const VERSION: u32 = 1;

/// Whoever can register and hold a reservation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Host {
    /// A Host Identifier, which all the controllers of one host share.
    Nvme(Uuid),
    /// An I_T nexus.
    Iscsi { initiator: String, isid: u64, target: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    WriteExclusive,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

impl Type {
    /// Whether every registrant is a holder.
    pub fn is_all_registrants(self) -> bool {
        matches!(self, Type::WriteExclusiveAllRegistrants | Type::ExclusiveAccessAllRegistrants)
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, Type::WriteExclusive | Type::ExclusiveAccess)
    }

    fn lets_anyone_read(self) -> bool {
        matches!(
            self,
            Type::WriteExclusive
                | Type::WriteExclusiveRegistrantsOnly
                | Type::WriteExclusiveAllRegistrants
        )
    }
}

/// In each, `key` is the key that the host claims to have, and `None` skips that check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// NVMe's Register. Repeating it with the same key is allowed.
    Register {
        new: u64,
    },
    /// NVMe's Replace. Without `key`, the host need not be registered yet.
    Replace {
        key: Option<u64>,
        new: u64,
    },
    /// NVMe's Unregister.
    Unregister {
        key: Option<u64>,
    },
    /// SCSI's REGISTER, in which zero stands for "not registered" on both sides.
    SetKey {
        key: Option<u64>,
        new: u64,
    },
    Reserve {
        key: u64,
        kind: Type,
    },
    Release {
        key: u64,
        kind: Type,
    },
    Clear {
        key: u64,
    },
    Preempt {
        key: u64,
        victim: u64,
        kind: Type,
        abort: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("reservation conflict")]
    Conflict,
    #[error("the reservation to be released is of another type")]
    WrongType,
    #[error("a key of zero names nobody to preempt")]
    ZeroVictim,
    #[error("the LUN already has {MAX_REGISTRANTS} registrants")]
    TooMany,
    #[error("cannot store the reservations: {0}")]
    Store(crate::Error),
}

/// What a host is told of another's action: a unit attention, or a reservation notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Only iSCSI hosts get this one.
    Reset,
    RegistrationPreempted,
    ReservationReleased,
    ReservationPreempted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registrant {
    pub host: Host,
    pub key: u64,
    /// Whether it holds the reservation.
    pub holder: bool,
}

/// A LUN's registrants and reservation. There is a `kind` exactly when there is a holder.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservations {
    pub generation: u32,
    pub kind: Option<Type>,
    pub registrants: Vec<Registrant>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    reservations: Reservations,
}

/// What an action means for hosts.
#[derive(Default)]
pub(crate) struct Effects {
    pub notices: Vec<(Host, Notice)>,
    pub aborted: Vec<Host>,
}

impl Reservations {
    pub(crate) fn encode(&self) -> String {
        serde_json::to_string(&Stored { version: VERSION, reservations: self.clone() })
            .expect("plain data serialises")
    }

    pub(crate) fn decode(text: &str) -> Option<Reservations> {
        let stored: Stored = serde_json::from_str(text).ok()?;
        (stored.version == VERSION).then_some(stored.reservations)
    }

    pub fn registrant(&self, host: &Host) -> Option<&Registrant> {
        self.registrants.iter().find(|registrant| registrant.host == *host)
    }

    pub(crate) fn may_write(&self, host: &Host) -> bool {
        self.kind.is_none_or(|kind| {
            self.registrant(host).is_some_and(|own| own.holder || kind.admits_registrants())
        })
    }

    pub(crate) fn may_read(&self, host: &Host) -> bool {
        self.kind.is_some_and(Type::lets_anyone_read) || self.may_write(host)
    }

    /// After an error, `self` must be thrown away.
    pub(crate) fn apply(&mut self, host: &Host, action: Action) -> Result<Effects, Refusal> {
        let own = self.registrant(host).map(|own| own.key);
        let holds = self.registrant(host).is_some_and(|own| own.holder);
        let entitled = match action {
            Action::Register { new } => own.is_none_or(|own| own == new),
            Action::Replace { key, .. } => key.is_none() || key == own,
            Action::Unregister { key } => own.is_some() && (key.is_none() || key == own),
            Action::SetKey { key, .. } => key.is_none_or(|key| key == own.unwrap_or(0)),
            Action::Reserve { key, .. }
            | Action::Release { key, .. }
            | Action::Clear { key }
            | Action::Preempt { key, .. } => own == Some(key),
        };
        if !entitled {
            return Err(Refusal::Conflict);
        }
        let mut effects = Effects::default();
        match action {
            Action::Unregister { .. } | Action::SetKey { new: 0, .. } => {
                self.registrants.retain(|registrant| registrant.host != *host);
                if !self.registrants.iter().any(|registrant| registrant.holder) {
                    self.release(host, &mut effects);
                }
            }
            Action::Register { new } | Action::Replace { new, .. } | Action::SetKey { new, .. } => {
                self.register(host, new)?;
            }
            Action::Reserve { kind, .. } => match self.kind {
                None => self.reserve(host, kind),
                Some(held) if holds && held == kind => {}
                Some(_) => return Err(Refusal::Conflict),
            },
            Action::Release { .. } if !holds => {}
            Action::Release { kind, .. } if self.kind != Some(kind) => {
                return Err(Refusal::WrongType);
            }
            Action::Release { .. } => self.release(host, &mut effects),
            Action::Clear { .. } => {
                self.tell_others(host, Notice::ReservationPreempted, &mut effects);
                self.registrants.clear();
                self.kind = None;
            }
            Action::Preempt { victim, kind, abort, .. } => {
                let removed = self.preempt(host, victim, kind, &mut effects)?;
                effects.aborted = if abort { removed } else { Vec::new() };
            }
        }
        if !matches!(action, Action::Reserve { .. } | Action::Release { .. }) {
            self.generation = self.generation.wrapping_add(1);
        }
        Ok(effects)
    }

    fn register(&mut self, host: &Host, key: u64) -> Result<(), Refusal> {
        if let Some(own) = self.registrants.iter_mut().find(|own| own.host == *host) {
            own.key = key;
        } else if self.registrants.len() < MAX_REGISTRANTS {
            let holder = self.kind.is_some_and(Type::is_all_registrants);
            self.registrants.push(Registrant { host: host.clone(), key, holder });
        } else {
            return Err(Refusal::TooMany);
        }
        Ok(())
    }

    fn reserve(&mut self, host: &Host, kind: Type) {
        self.kind = Some(kind);
        for registrant in &mut self.registrants {
            registrant.holder = kind.is_all_registrants() || registrant.host == *host;
        }
    }

    fn release(&mut self, host: &Host, effects: &mut Effects) {
        self.registrants.iter_mut().for_each(|registrant| registrant.holder = false);
        if self.kind.take().is_some_and(Type::admits_registrants) {
            self.tell_others(host, Notice::ReservationReleased, effects);
        }
    }

    /// Gives the other hosts whose registrations it removed.
    fn preempt(
        &mut self,
        host: &Host,
        victim: u64,
        kind: Type,
        effects: &mut Effects,
    ) -> Result<Vec<Host>, Refusal> {
        let shared = self.kind.is_some_and(Type::is_all_registrants);
        let everyone = shared && victim == 0;
        let takes_over = everyone
            || !shared && self.registrants.iter().any(|other| other.holder && other.key == victim);
        let goes = |other: &mut Registrant| {
            (everyone || other.key == victim) && !(takes_over && other.host == *host)
        };
        let mut removed: Vec<Host> =
            self.registrants.extract_if(.., goes).map(|gone| gone.host).collect();
        if takes_over {
            if self.kind != Some(kind) {
                self.tell_others(host, Notice::ReservationReleased, effects);
            }
            self.reserve(host, kind);
        } else if removed.is_empty() {
            return Err(if victim == 0 { Refusal::ZeroVictim } else { Refusal::Conflict });
        } else if self.registrants.is_empty() {
            self.kind = None;
        }
        removed.retain(|gone| gone != host);
        let told = removed.iter().map(|gone| (gone.clone(), Notice::RegistrationPreempted));
        effects.notices.extend(told);
        Ok(removed)
    }

    fn tell_others(&self, host: &Host, notice: Notice, effects: &mut Effects) {
        let others = self.registrants.iter().filter(|other| other.host != *host);
        effects.notices.extend(others.map(|other| (other.host.clone(), notice)));
    }
}
