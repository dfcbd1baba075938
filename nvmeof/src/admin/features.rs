//! Get Features and Set Features (Base §5.21). None is saved across a reset.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use block::Lun;

use super::Admin;
use crate::queue::{Capsule, Command, DONE, Reply};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::command::{ALL_NAMESPACES, Sqe};

const ARBITRATION: u8 = 0x01;
const POWER_MANAGEMENT: u8 = 0x02;
const TEMPERATURE_THRESHOLD: u8 = 0x04;
const ERROR_RECOVERY: u8 = 0x05;
const NUMBER_OF_QUEUES: u8 = 0x07;
const WRITE_ATOMICITY: u8 = 0x0a;
const EVENT_CONFIGURATION: u8 = 0x0b;
const KEEP_ALIVE_TIMER: u8 = 0x0f;
const HOST_BEHAVIOUR: u8 = 0x16;
const HOST_IDENTIFIER: u8 = 0x81;
const NOTICE_MASK: u8 = 0x82;
const RESERVATION_PERSISTENCE: u8 = 0x83;

const HOST_BEHAVIOUR_LEN: usize = 512;
const SAVE: u32 = 1 << 31;
const PER_NAMESPACE: u64 = 2;
const CHANGEABLE: u64 = 4;

#[derive(Clone)]
pub struct Features {
    pub keep_alive_ms: u32,
    pub io_queues: u16,
    pub events: u32,
    notice_masks: BTreeMap<u32, u32>,
}

impl Features {
    pub fn new(keep_alive_ms: u32, io_queues: u16) -> Features {
        Features { keep_alive_ms, io_queues, events: 0, notice_masks: BTreeMap::new() }
    }

    pub fn masked_notices(&self, nsid: u32) -> u32 {
        self.notice_masks.get(&nsid).copied().unwrap_or(0)
    }

    fn value(&self, id: u8, sqe: &Sqe) -> Result<u32, Status> {
        Ok(match id {
            // No limit to a burst.
            ARBITRATION => 7,
            POWER_MANAGEMENT | ERROR_RECOVERY | WRITE_ATOMICITY => 0,
            // There is no sensor, so the upper threshold is the highest and the lower is zero.
            TEMPERATURE_THRESHOLD if sqe.dword(11) >> 20 & 3 == 0 => 0xffff,
            TEMPERATURE_THRESHOLD => 1 << 20,
            NUMBER_OF_QUEUES => u32::from(self.io_queues - 1) * 0x1_0001,
            EVENT_CONFIGURATION => self.events,
            KEEP_ALIVE_TIMER => self.keep_alive_ms,
            NOTICE_MASK => self.masked_notices(sqe.nsid.get()),
            RESERVATION_PERSISTENCE => 1,
            _ => return Err(Status::INVALID_FIELD),
        })
    }
}

/// The feature that a command names, and its capabilities.
fn feature(admin: &Admin, sqe: &Sqe) -> Result<(u8, u64), Status> {
    let id = sqe.dword(10) as u8;
    let capabilities = match id {
        EVENT_CONFIGURATION | KEEP_ALIVE_TIMER => CHANGEABLE,
        _ if admin.is_discovery() => return Err(Status::INVALID_FIELD),
        NUMBER_OF_QUEUES | HOST_BEHAVIOUR => CHANGEABLE,
        NOTICE_MASK => CHANGEABLE | PER_NAMESPACE,
        RESERVATION_PERSISTENCE => PER_NAMESPACE,
        HOST_IDENTIFIER => 0,
        _ => admin.defaults.value(id, sqe).map(|_| 0)?,
    };
    Ok((id, capabilities))
}

pub async fn get<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
) -> Result<Reply, Status> {
    let sqe = command.sqe;
    let (id, capabilities) = feature(admin, &sqe)?;
    let current = match sqe.dword(10) >> 8 & 7 {
        0 => true,
        1 | 2 => false,
        3 => return Ok(Reply::Value(capabilities)),
        _ => return Err(Status::INVALID_FIELD),
    };
    if capabilities & PER_NAMESPACE != 0 {
        session.namespace(sqe.nsid.get())?;
    }
    let controller = &admin.controller;
    match id {
        HOST_BEHAVIOUR => {
            let enabled = current && controller.delays_retries.load(Ordering::Relaxed);
            command.prepare(HOST_BEHAVIOUR_LEN, || Ok(vec![enabled.into()])).await
        }
        HOST_IDENTIFIER if sqe.dword(11) & 1 == 0 => Err(Status::INVALID_FIELD),
        HOST_IDENTIFIER => command.prepare(16, || Ok(controller.parties.host_id.into())).await,
        _ if current => Ok(Reply::Value(admin.features.borrow().value(id, &sqe)?.into())),
        _ => Ok(Reply::Value(admin.defaults.value(id, &sqe)?.into())),
    }
}

pub async fn set<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let sqe = command.sqe;
    let ((id, capabilities), value, nsid) = (feature(admin, &sqe)?, sqe.dword(11), sqe.nsid.get());
    if sqe.dword(10) & SAVE != 0 {
        return Err(Status::NOT_SAVEABLE);
    }
    if capabilities & PER_NAMESPACE != 0 && nsid != ALL_NAMESPACES {
        session.namespace(nsid)?;
    }
    match id {
        NUMBER_OF_QUEUES => return set_queues(session, admin, &sqe),
        EVENT_CONFIGURATION => {
            admin.features.borrow_mut().events = value;
            admin.deliver();
        }
        KEEP_ALIVE_TIMER => {
            admin.features.borrow_mut().keep_alive_ms = value;
            super::restart_timer(session, admin);
        }
        HOST_BEHAVIOUR => {
            let mut enable = [0];
            command.receive(capsule, HOST_BEHAVIOUR_LEN).await?.0.read_at(0, &mut enable);
            if enable[0] > 1 {
                return Err(Status::INVALID_FIELD);
            }
            admin.controller.delays_retries.store(enable[0] == 1, Ordering::Relaxed);
        }
        // Connect has set it.
        HOST_IDENTIFIER => return Err(Status::SEQUENCE_ERROR),
        NOTICE_MASK => {
            let namespaces = session.namespaces.borrow();
            let chosen =
                namespaces.keys().filter(|other| [**other, ALL_NAMESPACES].contains(&nsid));
            admin
                .features
                .borrow_mut()
                .notice_masks
                .extend(chosen.map(|nsid| (*nsid, value & 0xe)));
        }
        _ if admin.defaults.value(id, &sqe)? != value => return Err(Status::NOT_CHANGEABLE),
        _ => {}
    }
    Ok(DONE)
}

fn set_queues<L: Lun>(session: &Session<L>, admin: &Admin, sqe: &Sqe) -> Result<Reply, Status> {
    let (submission, completion) = (sqe.dword(11) as u16, (sqe.dword(11) >> 16) as u16);
    if submission.max(completion) == u16::MAX {
        return Err(Status::INVALID_FIELD);
    }
    if session.registry.has_io_queues(&admin.controller) {
        return Err(Status::SEQUENCE_ERROR);
    }
    let count = (submission.min(completion) + 1).min(admin.defaults.io_queues);
    admin.features.borrow_mut().io_queues = count;
    admin.publish_io_queues();
    Ok(Reply::Value(admin.features.borrow().value(NUMBER_OF_QUEUES, sqe)?.into()))
}
