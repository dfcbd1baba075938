//! The Identify command (Base §5.15).

use block::{Info, Lun, MAX_TRANSFER};
use poller::PAGE_SIZE;
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

use super::events::{DISCOVERY_NOTICES, MAX_REQUESTS, NAMESPACE_NOTICES};
use super::{Admin, VERSION};
use crate::controller::ERROR_ENTRIES;
use crate::io::RETRY_DELAYS;
use crate::queue::{DEPTH, IN_CAPSULE};
use crate::session::Session;
use crate::wire::command::{ALL_NAMESPACES, Completion, Sqe};
use crate::wire::data::{IdentifyController, IdentifyNamespace};
use crate::wire::{Status, padded};

pub const LEN: usize = 4096;
pub const FIRMWARE: &str = env!("CARGO_PKG_VERSION");

const NAMESPACE: u8 = 0;
const CONTROLLER: u8 = 1;
const ACTIVE_NAMESPACES: u8 = 2;
const DESCRIPTORS: u8 = 3;
/// These two are from NVMe 2.0. Linux and nvme-cli ask every controller, and all ours are zero.
const COMMAND_SET_NAMESPACE: u8 = 5;
const COMMAND_SET_CONTROLLER: u8 = 6;

/// Hosts are told of at least this many identifiers, so that namespaces can be added later.
const NAMESPACE_IDS: u32 = 1024;

pub fn data<L: Lun>(session: &Session<L>, admin: &Admin, sqe: &Sqe) -> Result<Vec<u8>, Status> {
    let (namespaces, nsid) = (session.namespaces.borrow(), sqe.nsid.get());
    let highest = namespaces.keys().next_back().map_or(0, |last| *last).max(NAMESPACE_IDS);
    match sqe.dword(10) as u8 {
        CONTROLLER => {
            let first = namespaces.values().next().map_or(Uuid::nil(), |first| first.info.uuid);
            Ok(controller(admin, first, highest).as_bytes().to_vec())
        }
        _ if admin.is_discovery() => Err(Status::INVALID_FIELD),
        NAMESPACE => match namespaces.get(&nsid) {
            Some(found) => Ok(namespace(&found.info).as_bytes().to_vec()),
            None if (1..=highest).contains(&nsid) => Ok(Vec::new()),
            None => Err(Status::INVALID_NAMESPACE),
        },
        ACTIVE_NAMESPACES if nsid >= ALL_NAMESPACES - 1 => Err(Status::INVALID_NAMESPACE),
        ACTIVE_NAMESPACES => {
            Ok(namespaces.range(nsid + 1..).flat_map(|(nsid, _)| nsid.to_le_bytes()).collect())
        }
        DESCRIPTORS => {
            let uuid = session.namespace(nsid)?.info.uuid;
            let (as_nguid, as_uuid) = ([2, 16, 0, 0], [3, 16, 0, 0]);
            Ok([&as_nguid[..], uuid.as_bytes(), &as_uuid, uuid.as_bytes()].concat())
        }
        COMMAND_SET_NAMESPACE | COMMAND_SET_CONTROLLER if sqe.dword(11) >> 24 == 0 => {
            Ok(Vec::new())
        }
        _ => Err(Status::INVALID_FIELD),
    }
}

fn controller(admin: &Admin, serial: Uuid, highest_nsid: u32) -> IdentifyController {
    let common = IdentifyController {
        sn: padded(&serial.simple().to_string(), b' '),
        mn: padded("Stroop", b' '),
        fr: padded(FIRMWARE, b' '),
        mdts: (MAX_TRANSFER / PAGE_SIZE).ilog2() as u8,
        cntlid: admin.controller.id.into(),
        ver: VERSION.into(),
        // 128-bit host identifiers.
        ctratt: 1.into(),
        aerl: MAX_REQUESTS as u8 - 1,
        // Long log pages, read by offset.
        lpa: 1 << 2,
        kas: 1.into(),
        maxcmd: (DEPTH as u16).into(),
        // No alignment, offsets into the capsule, and the transport's own descriptor.
        sgls: (1 | 1 << 20 | 1 << 21).into(),
        subnqn: padded(&admin.controller.parties.subsystem, 0),
        ioccsz: ((size_of::<Sqe>() + IN_CAPSULE) as u32 / 16).into(),
        iorcsz: (size_of::<Completion>() as u32 / 16).into(),
        msdbd: 1,
        ..IdentifyController::new_zeroed()
    };
    if admin.is_discovery() {
        return IdentifyController { cntrltype: 2, oaes: DISCOVERY_NOTICES.into(), ..common };
    }
    IdentifyController {
        cntrltype: 1,
        // Several ports, and several controllers.
        cmic: 3,
        oaes: NAMESPACE_NOTICES.into(),
        crdt: RETRY_DELAYS.map(|delay| ((delay.as_millis() / 100) as u16).into()),
        acl: 3,
        // One slot, which is read-only.
        frmw: 1 | 1 << 1,
        // And the effects log.
        lpa: common.lpa | 1 << 1,
        elpe: ERROR_ENTRIES as u8 - 1,
        sqes: 0x66,
        cqes: 0x44,
        nn: highest_nsid.into(),
        // Compare, Dataset Management, Write Zeroes, the Select field, and reservations.
        oncs: 0b11_1101.into(),
        fuses: 1.into(),
        // No volatile write cache, and Flush takes the identifier of all namespaces.
        vwc: 0b110,
        ..common
    }
}

fn namespace(info: &Info) -> IdentifyNamespace {
    let blocks = (info.size / u64::from(info.block_size)).into();
    let less_one = |bytes: usize| ((bytes / info.block_size as usize - 1) as u16).into();
    let (atomic, physical) = (less_one(MAX_TRANSFER), less_one(PAGE_SIZE));
    let boundary = info.boundary.map_or(0.into(), |bytes| less_one(bytes as usize));
    IdentifyNamespace {
        nsze: blocks,
        ncap: blocks,
        nuse: blocks,
        // The atomic units and the preferred sizes are given. Linux needs both to see a physical
        // block larger than the logical one.
        nsfeat: 1 << 1 | 1 << 4,
        nmic: 1,
        // Persistence, all six types, and Ignore Existing Key as from NVMe 1.3.
        rescap: 0xff,
        // Deallocated blocks read as zeros, and Write Zeroes deallocates.
        dlfeat: 1 | 1 << 3,
        nawun: atomic,
        nawupf: atomic,
        nacwu: atomic,
        nabsn: boundary,
        nabspf: boundary,
        noiob: (info.boundary.map_or(0, |bytes| bytes / info.block_size) as u16).into(),
        nvmcap: u128::from(info.size).into(),
        npwg: physical,
        npwa: physical,
        npdg: physical,
        npda: physical,
        nows: physical,
        nsattr: info.read_only.into(),
        nguid: info.uuid.into_bytes(),
        lbads: info.block_size.ilog2() as u8,
        ..IdentifyNamespace::new_zeroed()
    }
}
