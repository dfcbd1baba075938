//! What one initiator port sees of a target: its LUNs, and its unit attentions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use block::reservations::Host;
use block::{Attachment, Info, Lun, Ticket, Unit, WriteGuard};
use poller::PAGE_SIZE;

use super::copy::CopyStatus;
use super::{Failure, Sense};

const MAX_LUN: u16 = 0x3fff;
const FLAT_SPACE: u16 = 0x4000;

pub struct Nexus<L> {
    host: Host,
    /// The target port's name.
    pub(super) port: String,
    devices: RefCell<BTreeMap<u16, Rc<Device<L>>>>,
    luns_changed: Cell<bool>,
    /// Commands that read into memory of their own hold this, so only one does at a time.
    pub(super) scratch: tokio::sync::Mutex<()>,
}

/// One LUN of a nexus.
pub(super) struct Device<L> {
    pub attachment: Attachment<L>,
    pub last_copy: Cell<Option<CopyStatus>>,
    /// The size that the initiator knows of, or `None` before its first command.
    known_size: Cell<Option<u64>>,
    removed: Cell<bool>,
}

impl<L: Lun> Device<L> {
    pub async fn begin_write(&self, ticket: Ticket) -> Result<WriteGuard<'_>, Failure> {
        let guard = self.attachment.begin_write(ticket).await?;
        if self.removed.get() { Err(Sense::NO_SUCH_LUN.into()) } else { Ok(guard) }
    }
}

/// The number in a single-level LUN address (SAM-5 §4.7). Linux writes numbers above 255 into the
/// bus field of the peripheral form, so both forms are taken alike.
fn number(address: u64) -> Option<u16> {
    (address << 16 == 0 && address >> 63 == 0).then_some((address >> 48) as u16 & MAX_LUN)
}

impl<L: Lun> Nexus<L> {
    pub fn new(host: Host, port: String) -> Nexus<L> {
        Nexus {
            host,
            port,
            devices: RefCell::default(),
            luns_changed: Cell::new(false),
            scratch: tokio::sync::Mutex::new(()),
        }
    }

    /// With `announce`, a change raises a unit attention.
    pub fn set_luns(&self, luns: &BTreeMap<u16, Unit<L>>, announce: bool) {
        let mut devices = self.devices.borrow_mut();
        let mut changed = false;
        devices.retain(|number, device| {
            let stays = luns.get(number).is_some_and(|unit| unit.is(device.attachment.unit()));
            device.removed.set(!stays);
            changed |= !stays;
            stays
        });
        for (number, unit) in luns.range(..=MAX_LUN) {
            devices.entry(*number).or_insert_with(|| {
                changed = true;
                Rc::new(Device {
                    attachment: unit.attach(self.host.clone()),
                    last_copy: Cell::new(None),
                    known_size: Cell::new(None),
                    removed: Cell::new(false),
                })
            });
        }
        self.luns_changed.update(|pending| pending || changed && announce);
    }

    /// Ends the nexus, and with it any RESERVE(6).
    pub fn close(&self) {
        self.set_luns(&BTreeMap::new(), false);
    }

    pub fn unit(&self, address: u64) -> Option<Unit<L>> {
        self.device(address).map(|device| device.attachment.unit().clone())
    }

    pub fn units(&self) -> Vec<Unit<L>> {
        self.devices.borrow().values().map(|device| device.attachment.unit().clone()).collect()
    }

    pub(super) fn device(&self, address: u64) -> Option<Rc<Device<L>>> {
        self.devices.borrow().get(&number(address)?).cloned()
    }

    pub(super) fn find(&self, chosen: impl Fn(&Info) -> bool) -> Option<Rc<Device<L>>> {
        self.devices
            .borrow()
            .values()
            .find(|device| chosen(&device.attachment.lun().info()))
            .cloned()
    }

    #[inline]
    pub(super) fn take_attention(&self, device: &Device<L>, info: &Info) -> Option<Sense> {
        match device.known_size.replace(Some(info.size)) {
            None => Some(Sense::NEW_NEXUS),
            Some(size) if size != info.size => Some(Sense::CAPACITY_CHANGED),
            _ if self.luns_changed.take() => Some(Sense::LUNS_CHANGED),
            _ => device.attachment.take_notice().map(Sense::from),
        }
    }

    /// A bound on INQUIRY, REQUEST SENSE and REPORT LUNS.
    pub(super) fn longest_report(&self) -> usize {
        PAGE_SIZE.max(8 + 8 * self.devices.borrow().len())
    }

    pub(super) fn report_luns(&self, select: u8) -> Result<Vec<u8>, Sense> {
        let mut list = Vec::new();
        match select {
            0 | 2 => {
                self.luns_changed.set(false);
                for &number in self.devices.borrow().keys() {
                    let address = if number > 0xff { FLAT_SPACE | number } else { number };
                    list.extend((u64::from(address) << 48).to_be_bytes());
                }
            }
            // Only the well-known LUNs, of which there are none.
            1 => {}
            _ => return Err(Sense::invalid_field_at(2)),
        }
        Ok([&(list.len() as u32).to_be_bytes(), &[0; 4], &list[..]].concat())
    }
}
