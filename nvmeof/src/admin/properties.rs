//! A controller's properties, and through them enabling, reset and shutdown (Base §3.1, §7.6).

use std::sync::atomic::Ordering;

use block::Lun;

use super::{Admin, VERSION};
use crate::queue::{Command, DEPTH, DONE, Reply};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::command::Sqe;

const CAP: u32 = 0x00;
const VS: u32 = 0x08;
const CC: u32 = 0x14;
const CSTS: u32 = 0x1c;

/// The queue size, contiguous queues, 30 s to become ready, and the NVM command set.
const CAPABILITIES: u64 = (DEPTH as u64 - 1) | 1 << 16 | 60 << 24 | 1 << 37;

const ENABLE: u32 = 1;
/// The command set, page size and arbitration, of which only the first choices are offered.
const CHOICES: u32 = 0x3ff0;
const SHUTDOWN: u32 = 3 << 14;

const READY: u32 = 1;
const FATAL: u32 = 2;
const SHUTTING_DOWN: u32 = 1 << 2;
const SHUT_DOWN: u32 = 2 << 2;

impl Admin {
    pub(super) fn is_ready(&self) -> bool {
        self.status.get() & READY != 0 && self.configuration.get() & ENABLE != 0
    }

    /// Says how many I/O queues may connect from now on.
    pub(super) fn publish_io_queues(&self) {
        let serving = self.is_ready() && self.status.get() == READY && !self.is_discovery();
        let count = if serving { self.features.borrow().io_queues } else { 0 };
        self.controller.io_queues.store(count, Ordering::Relaxed);
    }
}

/// Whether it is eight bytes wide, and its offset.
fn property(sqe: &Sqe) -> (u32, u32) {
    (sqe.dword(10) & 7, sqe.dword(11))
}

pub fn get(admin: &Admin, sqe: &Sqe) -> Result<u64, Status> {
    match property(sqe) {
        (1, CAP) => Ok(CAPABILITIES),
        (0, VS) => Ok(VERSION.into()),
        (0, CC) => Ok(admin.configuration.get().into()),
        (0, CSTS) => Ok(admin.status.get().into()),
        _ => Err(Status::INVALID_FIELD),
    }
}

pub async fn set<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
) -> Result<Reply, Status> {
    if property(&command.sqe) != (0, CC) {
        return Err(Status::INVALID_FIELD);
    }
    let new = command.sqe.dword(12);
    let old = admin.configuration.replace(new);
    if old & ENABLE != 0 && new & ENABLE == 0 {
        admin.events.reset();
        admin.features.replace(admin.defaults.clone());
        admin.controller.delays_retries.store(false, Ordering::Relaxed);
        super::restart_timer(session, admin);
        end_io(session, admin, command).await?;
        if admin.configuration.get() & ENABLE == 0 {
            admin.status.set(0);
        }
    } else if old & SHUTDOWN == 0 && new & SHUTDOWN != 0 {
        admin.status.set(admin.status.get() & READY | SHUTTING_DOWN);
        end_io(session, admin, command).await?;
        if admin.status.get() & SHUTTING_DOWN != 0 {
            admin.status.set(admin.status.get() & READY | SHUT_DOWN);
        }
    } else if old & ENABLE == 0 && new & ENABLE != 0 {
        admin.status.set(if new & CHOICES == 0 { READY } else { FATAL });
        admin.publish_io_queues();
    }
    Ok(DONE)
}

/// Closes the I/O queues, and waits until none of their commands can still land.
async fn end_io<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
) -> Result<(), Status> {
    admin.publish_io_queues();
    for link in session.registry.close_io_queues(&admin.controller) {
        command.wait(link.ended()).await?;
    }
    Ok(())
}
