//! Get Log Page (Base §5.14), and the discovery log (Fabrics §5.3).

use std::net::SocketAddr;

use block::Lun;
use zerocopy::little_endian::U32;
use zerocopy::{FromZeros, IntoBytes};

use super::Admin;
use super::events::Event;
use super::identify::FIRMWARE;
use crate::controller::{ERROR_ENTRIES, Tally};
use crate::queue::{Command, DEPTH, Reply};
use crate::session::Session;
use crate::wire::command::{ALL_NAMESPACES, Sqe, admin, nvm};
use crate::wire::data::{DiscoveryEntry, DiscoveryHeader, ErrorEntry, Health};
use crate::wire::{Status, padded};

const ERRORS: u8 = 0x01;
const HEALTH: u8 = 0x02;
const FIRMWARE_SLOTS: u8 = 0x03;
pub const CHANGED_NAMESPACES: u8 = 0x04;
const EFFECTS: u8 = 0x05;
pub const DISCOVERY: u8 = 0x70;
pub const RESERVATION: u8 = 0x80;

const RETAIN_EVENT: u32 = 1 << 15;

pub async fn get<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
) -> Result<Reply, Status> {
    let sqe = command.sqe;
    let dwords = (sqe.dword(10) >> 16 | sqe.dword(11) << 16) as usize + 1;
    let offset = usize::try_from(sqe.qword(12)).ok().filter(|offset| offset.is_multiple_of(4));
    let offset = offset.ok_or(Status::INVALID_FIELD)?;
    let build =
        || page(session, admin, &sqe)?.get(offset..).map(Vec::from).ok_or(Status::INVALID_FIELD);
    command.prepare(dwords * 4, build).await
}

fn page<L: Lun>(session: &Session<L>, admin: &Admin, sqe: &Sqe) -> Result<Vec<u8>, Status> {
    let sized = |mut bytes: Vec<u8>, len: usize| {
        bytes.resize(len, 0);
        bytes
    };
    let (bytes, event) = match sqe.dword(10) as u8 {
        DISCOVERY if admin.is_discovery() => (discovery(session, admin), Some(Event::Discovery)),
        _ if admin.is_discovery() => return Err(Status::INVALID_LOG_PAGE),
        ERRORS => {
            let entries =
                admin.controller.errors.lock().newest_first.make_contiguous().as_bytes().to_vec();
            (sized(entries, ERROR_ENTRIES * size_of::<ErrorEntry>()), None)
        }
        HEALTH if ![0, ALL_NAMESPACES].contains(&sqe.nsid.get()) => {
            return Err(Status::INVALID_FIELD);
        }
        HEALTH => (health(session, admin).as_bytes().to_vec(), None),
        FIRMWARE_SLOTS => {
            let active_slot = 1u64.to_le_bytes();
            (sized([active_slot, padded(FIRMWARE, b' ')].concat(), 512), None)
        }
        CHANGED_NAMESPACES => {
            let list = admin.events.take_changed().into_iter().flat_map(u32::to_le_bytes);
            (sized(list.collect(), 4096), Some(Event::Namespaces))
        }
        EFFECTS => (effects(), None),
        RESERVATION => (admin.events.take_notice().as_bytes().to_vec(), Some(Event::Reservation)),
        _ => return Err(Status::INVALID_LOG_PAGE),
    };
    if let Some(event) = event.filter(|_| sqe.dword(10) & RETAIN_EVENT == 0) {
        admin.events.clear(event);
        admin.deliver();
    }
    Ok(bytes)
}

fn health<L: Lun>(session: &Session<L>, admin: &Admin) -> Health {
    let [reads, writes] = session.registry.usage(&admin.controller.parties.subsystem);
    let units = |tally: &Tally| u128::from(tally.sectors().div_ceil(1000)).into();
    let errors = admin.controller.errors.lock();
    Health {
        available_spare: 100,
        data_units_read: units(&reads),
        data_units_written: units(&writes),
        host_reads: u128::from(reads.commands()).into(),
        host_writes: u128::from(writes.commands()).into(),
        media_errors: u128::from(errors.media).into(),
        error_entries: u128::from(errors.count).into(),
        ..Health::new_zeroed()
    }
}

fn effects() -> Vec<u8> {
    use {admin::*, nvm::*};
    const SUPPORTED: u32 = 1;
    const CHANGES_BLOCKS: u32 = 2;
    let mut page = [U32::ZERO; 1024];
    let (of_admin, of_io) = page.split_at_mut(256);
    for opcode in
        [GET_LOG_PAGE, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, EVENT_REQUEST, KEEP_ALIVE]
    {
        of_admin[usize::from(opcode)].set(SUPPORTED);
    }
    for opcode in [FLUSH, READ, COMPARE, REGISTER, REPORT, ACQUIRE, RELEASE] {
        of_io[usize::from(opcode)].set(SUPPORTED);
    }
    for opcode in [WRITE, WRITE_ZEROES, DATASET_MANAGEMENT] {
        of_io[usize::from(opcode)].set(SUPPORTED | CHANGES_BLOCKS);
    }
    page.as_bytes().to_vec()
}

/// Offers each subsystem that the host may use, at each of its portals.
fn discovery<L: Lun>(session: &Session<L>, admin: &Admin) -> Vec<u8> {
    let (generation, subsystems) = session.registry.discover(&admin.controller.parties.host);
    let header = DiscoveryHeader {
        genctr: generation.into(),
        numrec: ((subsystems.len() * session.portals.len()) as u64).into(),
        ..DiscoveryHeader::new_zeroed()
    };
    let entry = |nqn: &str, port: u16, local: &SocketAddr| DiscoveryEntry {
        subnqn: padded(nqn, 0),
        // TCP.
        trtype: 3,
        adrfam: if local.is_ipv4() { 1 } else { 2 },
        // An NVM subsystem.
        subtype: 2,
        // SQ flow control may be turned off. A secure channel is left "not specified", since some
        // versions of nvme-cli take "not required" as a reason to ask for TLS.
        treq: 1 << 2,
        portid: port.into(),
        // Controllers are made on demand.
        cntlid: u16::MAX.into(),
        asqsz: (DEPTH as u16).into(),
        trsvcid: padded(&local.port().to_string(), b' '),
        traddr: padded(&local.ip().to_string(), b' '),
        ..DiscoveryEntry::new_zeroed()
    };
    let mut bytes = header.as_bytes().to_vec();
    for nqn in subsystems {
        for (port, portal) in (1..).zip(&session.portals) {
            bytes.extend(entry(&nqn, port, portal).as_bytes());
        }
    }
    bytes
}
