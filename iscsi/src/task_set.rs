//! A session's commands in flight, as its reader and its management functions see them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use poller::{Payload, Signal};

use crate::pdu::NO_TAG;

/// A sequence of data PDUs that the initiator owes: the unsolicited one, or the answer to an R2T.
#[derive(Clone, Copy, Default)]
pub struct Burst {
    pub transfer_tag: u32,
    pub data_sn: u32,
    /// The offset of the next byte.
    pub at: usize,
    pub end: usize,
    /// How often the watchdog has seen it unfinished.
    pub ticks: u32,
}

impl Burst {
    pub fn is_open(&self) -> bool {
        self.at < self.end
    }
}

#[derive(Clone, Copy)]
pub struct Label {
    pub task_tag: u32,
    pub lun: u64,
    /// Whether it has the ORDERED attribute.
    pub ordered: bool,
}

/// What one command shares with the reader. Slots are reused, and only the reader opens them.
#[derive(Default)]
pub struct Slot {
    /// The command, and its place in the order of arrival.
    occupant: Cell<Option<(Label, u64)>>,
    pub aborted: Cell<bool>,
    /// Some of its data was lost or changed on the way.
    pub damaged: Cell<bool>,
    pub burst: Cell<Burst>,
    /// Where the burst goes. If there is no room, it is dropped.
    pub buffer: RefCell<Option<Payload>>,
    /// The burst has ended, or the command has been aborted.
    pub changed: Signal,
}

#[derive(Default)]
pub struct TaskSet {
    slots: RefCell<Vec<Rc<Slot>>>,
    vacant: RefCell<Vec<Rc<Slot>>>,
    arrivals: Cell<u64>,
    ordered: Cell<usize>,
    transfers: Cell<u32>,
    /// A command has ended, or has been aborted.
    changed: Signal,
}

impl TaskSet {
    pub fn open(&self, label: Label) -> Rc<Slot> {
        let slot = self.vacant.borrow_mut().pop().unwrap_or_else(|| {
            let slot = Rc::<Slot>::default();
            self.slots.borrow_mut().push(slot.clone());
            slot
        });
        slot.occupant.set(Some((label, self.arrivals.replace(self.arrivals.get() + 1))));
        slot.aborted.set(false);
        slot.damaged.set(false);
        self.ordered.set(self.ordered.get() + usize::from(label.ordered));
        slot
    }

    pub fn close(&self, slot: &Rc<Slot>) {
        let (label, _) = slot.occupant.take().expect("a slot is closed once");
        self.ordered.set(self.ordered.get() - usize::from(label.ordered));
        slot.burst.take();
        *slot.buffer.borrow_mut() = None;
        self.vacant.borrow_mut().push(slot.clone());
        self.changed.notify();
    }

    pub fn len(&self) -> usize {
        self.slots.borrow().len() - self.vacant.borrow().len()
    }

    pub fn has_ordered(&self) -> bool {
        self.ordered.get() > 0
    }

    /// A fresh tag for an R2T.
    pub fn transfer_tag(&self) -> u32 {
        self.transfers.replace((self.transfers.get() + 1) % NO_TAG)
    }

    /// The command of that tag, unless it has been aborted.
    pub fn find(&self, task_tag: u32) -> Option<Rc<Slot>> {
        let tagged = |slot: &Slot| slot.occupant.get().is_some_and(|(l, _)| l.task_tag == task_tag);
        self.slots.borrow().iter().find(|slot| tagged(slot) && !slot.aborted.get()).cloned()
    }

    /// Waits for the older commands that the ORDERED attribute puts first (SAM-5 §8.6).
    pub async fn turn_of(&self, slot: &Slot) {
        let Some((own, arrival)) = slot.occupant.get() else { return };
        let blocks = |other: &Label| other.lun == own.lun && (own.ordered || other.ordered);
        self.changed.until(|| slot.aborted.get() || !self.any_before(arrival, blocks)).await;
    }

    /// Aborts the chosen commands. Says whether there were any, and gives a mark for
    /// [`TaskSet::ended`].
    pub fn abort(&self, chosen: impl Fn(&Label) -> bool) -> (bool, u64) {
        let mut found = false;
        for slot in self.slots.borrow().iter() {
            if slot.occupant.get().is_some_and(|(label, _)| chosen(&label)) {
                slot.aborted.set(true);
                slot.changed.notify();
                found = true;
            }
        }
        self.changed.notify();
        (found, self.arrivals.get())
    }

    /// Waits until the chosen commands that arrived before `mark` have ended.
    pub async fn ended(&self, mark: u64, chosen: impl Fn(&Label) -> bool) {
        self.changed.until(|| !self.any_before(mark, &chosen)).await;
    }

    /// Ages every unfinished burst, and gives the age of the oldest.
    pub fn tick(&self) -> u32 {
        let slots = self.slots.borrow();
        let ages = slots.iter().filter(|slot| slot.burst.get().is_open()).map(|slot| {
            slot.burst.update(|burst| Burst { ticks: burst.ticks + 1, ..burst });
            slot.burst.get().ticks
        });
        ages.max().unwrap_or(0)
    }

    fn any_before(&self, mark: u64, chosen: impl Fn(&Label) -> bool) -> bool {
        let slots = self.slots.borrow();
        let mut occupants = slots.iter().filter_map(|slot| slot.occupant.get());
        occupants.any(|(label, arrival)| arrival < mark && chosen(&label))
    }
}
