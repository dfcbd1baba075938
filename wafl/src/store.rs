//! What every core needs to read a pool's blocks: its drives, the cache, and which AAs may be read.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use futures_util::future::try_join_all;
use poller::Page;
use raid::{AaNumber, Array, Geometry, MAX_GROUPS, Pvbn};

use crate::cache::{Cache, Space};
use crate::error::Damaged;
use crate::format::{Arrangement, BlockPointer, Identifier, IdentifierBlock};
use crate::gate::Gate;

pub struct Store {
    pub array: Array,
    pub cache: Arc<Cache>,
    pub space: Space,
    /// For each group, the number of its first AA, and its gates.
    groups: [OnceLock<(u32, Arc<[AreaGate]>)>; MAX_GROUPS],
}

#[derive(Default)]
struct AreaGate {
    gate: Gate,
    /// The stripes that published CPs have written.
    filled: AtomicU32,
}

/// Keeps an AA from being reused (invariant 4).
pub struct Pin {
    gates: Arc<[AreaGate]>,
    index: u32,
    pub area: AaNumber,
    /// The CP in which it was opened. Zero until its record has been read.
    pub opened: u64,
}

impl Pin {
    /// Whether a LUN's shortcut from `birth` is known to hold.
    pub fn vouches_for(&self, birth: u64) -> bool {
        (1..=birth).contains(&self.opened)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.gates[self.index as usize].gate.unpin();
    }
}

/// A tetris, as its identifier blocks describe it.
pub struct Written {
    pub stripes: u32,
    pub identifier_blocks: Vec<Pvbn>,
    /// Every other block but padding, live or not, in the order of their addresses.
    pub blocks: Vec<(Pvbn, Identifier)>,
}

impl Store {
    pub fn new(array: Array, cache: Arc<Cache>) -> Store {
        let groups = [const { OnceLock::new() }; MAX_GROUPS];
        let store = Store { groups, space: cache.new_space(), array, cache };
        let geometry = store.array.geometry();
        (0..geometry.groups()).for_each(|group| store.add_gates(geometry, group));
        store
    }

    pub fn add_gates(&self, geometry: &Geometry, group: usize) {
        let areas = geometry.areas_of(group);
        self.groups[group]
            .get_or_init(|| (areas.start, areas.map(|_| AreaGate::default()).collect()));
    }

    /// `None` in a group that no CP has yet taken in.
    fn find(&self, area: AaNumber) -> Option<(&Arc<[AreaGate]>, u32)> {
        let mut groups = self.groups.iter().map_while(OnceLock::get);
        let (first, gates) = groups.find(|(first, gates)| area.0 < first + gates.len() as u32)?;
        Some((gates, area.0 - first))
    }

    fn gate(&self, area: AaNumber) -> &AreaGate {
        let (gates, index) = self.find(area).expect("an AA of the pool");
        &gates[index as usize]
    }

    /// Pins the AA of an address that a metafile gave in `cp`, unless the AA has been emptied since.
    pub fn pin(&self, pvbn: Pvbn, cp: u64) -> Option<Pin> {
        self.pin_area(self.area_of(pvbn)?).filter(|pin| pin.opened <= cp)
    }

    /// Pins the AA that a LUN's pointer leads to, if its shortcut is known to hold.
    pub fn pin_shortcut(&self, pointer: &BlockPointer) -> Option<Pin> {
        self.pin_area(self.area_of(pointer.pvbn())?).filter(|pin| pin.vouches_for(pointer.birth()))
    }

    pub fn area_of(&self, pvbn: Pvbn) -> Option<AaNumber> {
        let geometry = self.array.geometry();
        (pvbn.0 < geometry.blocks()).then(|| geometry.area_of(pvbn))
    }

    /// Pins an AA unless it is free.
    pub fn pin_area(&self, area: AaNumber) -> Option<Pin> {
        let (gates, index) = self.find(area)?;
        let opened = gates[index as usize].gate.pin()?;
        Some(Pin { gates: gates.clone(), index, area, opened })
    }

    /// Pins a free AA, unless something is still reading it.
    pub fn claim_free(&self, area: AaNumber) -> Option<Pin> {
        let (gates, index) = self.find(area)?;
        let pin = || Pin { gates: gates.clone(), index, area, opened: 0 };
        gates[index as usize].gate.try_claim().then(pin)
    }

    pub fn mark_free(&self, area: AaNumber) {
        self.gate(area).gate.mark_free();
        self.set_filled(area, 0);
    }

    /// Starts a free AA's next life, unless something is still reading its last.
    pub fn try_open(&self, area: AaNumber, cp: u64) -> bool {
        self.gate(area).gate.try_open(cp)
    }

    pub fn set_opened(&self, area: AaNumber, cp: u64) {
        self.gate(area).gate.set_opened(cp);
    }

    pub fn set_filled(&self, area: AaNumber, stripes: u32) {
        self.gate(area).filled.store(stripes, Release);
    }

    pub fn filled(&self, pin: &Pin) -> u32 {
        self.gate(pin.area).filled.load(Acquire)
    }

    /// The fail-safe read, of a block whose AA is pinned: parity mends what the drive gets wrong.
    pub async fn recover(&self, pvbn: Pvbn, checksum: u64) -> Result<Page, Damaged> {
        let verify = |page: &Page| raid::checksum(&page[..]) == checksum;
        self.array.recover(pvbn, verify).await.map_err(|_| Damaged)
    }

    /// Reads the identifiers of the tetris that begins at `stripe`.
    pub async fn read_identifiers(&self, pin: &Pin, stripe: u32) -> Result<Written, Damaged> {
        let (area, pool) = (self.array.geometry().area(pin.area), self.array.uuid());
        let read = |pvbn: Pvbn| async move {
            let verify = |page: &Page| IdentifierBlock::view(page).belongs(pool, pvbn, pin.opened);
            self.array.recover(pvbn, verify).await.map_err(|_| Damaged)
        };
        let mut pages = vec![read(area.pvbn(stripe, 0)).await?];
        let head = IdentifierBlock::view(&pages[0]);
        let (stripes, arrangement) = (head.stripes.get(), head.arrangement().ok_or(Damaged)?);
        if stripes == 0 || stripes > area.stripes - stripe {
            return Err(Damaged);
        }
        let address =
            |slot: usize| area.pvbn(stripe + slot as u32 % stripes, slot as u32 / stripes);
        let slots = (stripes * area.width) as usize;
        let (own, each): (Vec<usize>, _) = match arrangement {
            Arrangement::Down => {
                ((0..IdentifierBlock::needed(slots)).collect(), IdentifierBlock::CAPACITY)
            }
            Arrangement::Across => {
                ((0..slots).step_by(stripes as usize).collect(), stripes as usize - 1)
            }
        };
        pages.extend(try_join_all(own[1..].iter().map(|slot| read(address(*slot)))).await?);
        let identifiers = pages
            .iter()
            .flat_map(|page| IdentifierBlock::view(page).identifiers.into_iter().take(each));
        let others = (0..slots).filter(|slot| own.binary_search(slot).is_err()).map(address);
        let blocks = others.zip(identifiers).filter(|(_, id)| id.owner().is_some()).collect();
        Ok(Written { stripes, identifier_blocks: own.into_iter().map(address).collect(), blocks })
    }
}
