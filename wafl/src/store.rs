//! What every core needs to read a pool's blocks: its drives, the cache, and which AAs may be read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use poller::Page;
use raid::{AaNumber, Array, Pvbn};

use crate::cache::{Cache, Space};
use crate::error::Damaged;
use crate::format::{Identifier, IdentifierBlock};
use crate::gate::Gate;

pub struct Store {
    pub array: Array,
    pub cache: Arc<Cache>,
    pub space: Space,
    areas: Arc<[AreaGate]>,
}

#[derive(Default)]
struct AreaGate {
    gate: Gate,
    /// The stripes that published CPs have written.
    filled: AtomicU32,
}

/// Keeps an AA from being reused (invariant 4).
pub struct Pin {
    areas: Arc<[AreaGate]>,
    pub area: AaNumber,
    pub opened: u64,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.areas[self.area.0 as usize].gate.unpin();
    }
}

/// A tetris, as its identifier blocks describe it.
pub struct Written {
    pub stripes: u32,
    pub identifier_blocks: Vec<Pvbn>,
    /// Every block that has an owner, live or not, in the order of their addresses.
    pub blocks: Vec<(Pvbn, Identifier)>,
}

impl Store {
    /// Until the AA table has been read, every address passes for current.
    pub fn new(array: Array, cache: Arc<Cache>) -> Store {
        Store {
            areas: (0..array.geometry().areas()).map(|_| AreaGate::default()).collect(),
            space: cache.new_space(),
            array,
            cache,
        }
    }

    /// Pins the AA of an address that was true in `cp`, unless the AA has been emptied since.
    pub fn pin(&self, pvbn: Pvbn, cp: u64) -> Option<Pin> {
        self.pin_area(self.area_of(pvbn)?).filter(|pin| pin.opened <= cp)
    }

    pub fn area_of(&self, pvbn: Pvbn) -> Option<AaNumber> {
        let geometry = self.array.geometry();
        (pvbn.0 < geometry.blocks()).then(|| geometry.area_of(pvbn))
    }

    /// Pins an AA unless it is free.
    pub fn pin_area(&self, area: AaNumber) -> Option<Pin> {
        let opened = self.areas[area.0 as usize].gate.pin()?;
        Some(Pin { areas: self.areas.clone(), area, opened })
    }

    pub fn mark_free(&self, area: AaNumber) {
        self.areas[area.0 as usize].gate.mark_free();
        self.set_filled(area, 0);
    }

    /// Starts a free AA's next life, unless something is still reading its last.
    pub fn try_open(&self, area: AaNumber, cp: u64) -> bool {
        self.areas[area.0 as usize].gate.try_open(cp)
    }

    pub fn set_opened(&self, area: AaNumber, cp: u64) {
        self.areas[area.0 as usize].gate.set_opened(cp);
    }

    pub fn set_filled(&self, area: AaNumber, stripes: u32) {
        self.areas[area.0 as usize].filled.store(stripes, SeqCst);
    }

    pub fn filled(&self, pin: &Pin) -> u32 {
        self.areas[pin.area.0 as usize].filled.load(SeqCst)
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
        let stripes = IdentifierBlock::view(&pages[0]).stripes.get();
        if stripes == 0 || stripes > area.stripes - stripe {
            return Err(Damaged);
        }
        let address =
            |slot: usize| area.pvbn(stripe + slot as u32 % stripes, slot as u32 / stripes);
        let slots = (stripes * area.width) as usize;
        let first = IdentifierBlock::needed(slots);
        pages.extend(
            futures_util::future::try_join_all((1..first).map(|slot| read(address(slot)))).await?,
        );
        let identifiers = pages.iter().flat_map(|page| IdentifierBlock::view(page).identifiers);
        let owned =
            (first..slots).map(address).zip(identifiers).filter(|(_, id)| id.owner().is_some());
        Ok(Written {
            stripes,
            identifier_blocks: (0..first).map(address).collect(),
            blocks: owned.collect(),
        })
    }
}
