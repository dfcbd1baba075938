//! Turns the blocks that a scrub could not mend into ranges of LUNs.
//!
//! Identifiers may be lost along with the blocks, so only the trees can say what is gone. Each of
//! their blocks that lies in a troubled AA is read from the drives, whatever the cache holds.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

use raid::{AaNumber, Findings, Pvbn};
use serde::{Deserialize, Serialize};

use super::Pace;
use crate::cache::Class;
use crate::cp::{BITS_PER_PAGE, bit_of};
use crate::error::Fault;
use crate::format::{BLOCK, BlockPointer, FANOUT, FANOUT_BITS, pointers};
use crate::home::{Home, LunState};
use crate::loads::{Attempt, Loads, Stop, VolumeView, load};
use crate::lun::Lun;
use crate::store::Pin;

const MOST_RANGES: usize = 10_000;

/// Bytes of a LUN that fail when they are read, until they are written or unmapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// `VOLUME/LUN`, or `VOLUME/LUN@SNAPSHOT`.
    pub lun: String,
    pub offset: u64,
    pub bytes: u64,
}

/// The AAs with stripes that could not be mended or verified, and the live blocks lost in each.
#[derive(Default)]
pub struct Trouble(RefCell<BTreeMap<AaNumber, u64>>);

/// Blocks of a LUN that hang from one pointer.
struct Suspect {
    blocks: Range<u64>,
    /// Where to read it, and its checksum. Without them it is known to be lost.
    place: Option<(Pvbn, u64, Pin)>,
}

impl Trouble {
    pub fn lost_blocks(&self) -> u64 {
        self.0.borrow().values().sum()
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }

    /// Takes in what a sweep of `area` found, and says how many live blocks are lost there.
    pub async fn note(&self, home: &Home, area: AaNumber, findings: &Findings) -> u64 {
        let (store, mut live) = (&*home.shared.store, 0);
        let (first, delayed) = (store.array.geometry().area(area).first, &home.delayed);
        let dead = if findings.lost.is_empty() { Vec::new() } else { delayed.offsets(area.0) };
        for &pvbn in findings.lost.iter().filter(|it| !dead.contains(&((it.0 - first.0) as u32))) {
            let (byte, bit) = bit_of(pvbn);
            let is_live = load(store, |loads| {
                let pointer =
                    loads.metafile_pointer(store, &home.bitmap.get(), 0, pvbn.0 / BITS_PER_PAGE)?;
                Ok(loads.metafile_block(store, &pointer)?[byte] & bit != 0)
            });
            live += u64::from(is_live.await.unwrap_or(true));
        }
        match live + findings.doubtful {
            0 => self.0.borrow_mut().remove(&area),
            _ => self.0.borrow_mut().insert(area, live),
        };
        live
    }

    /// Walks the trees of the volumes that may have lost something, now or before.
    pub async fn locate(&self, home: &Home, pace: &mut Pace<'_>) -> Result<Vec<Damage>, Fault> {
        let mut damage = Vec::new();
        let luns = home.shared.directory.read().luns.clone();
        for lun in luns {
            let has_lost =
                home.volumes.borrow().get(&lun.volume_id()).is_some_and(|it| it.has_lost);
            if has_lost || !self.0.borrow().is_empty() {
                self.walk(home, &lun, pace, &mut damage).await?;
            }
        }
        Ok(damage)
    }

    async fn walk(
        &self,
        home: &Home,
        lun: &Lun,
        pace: &mut Pace<'_>,
        damage: &mut Vec<Damage>,
    ) -> Result<(), Fault> {
        let store = &home.shared.store;
        let at = lun.snapshot().map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
        let name = format!("{}/{}{at}", lun.volume(), lun.name());
        let mut next = 0;
        while damage.len() < MOST_RANGES {
            pace.rest().await?;
            // A restore or a resize may come between any two steps.
            let attempt = |loads: &mut Loads| {
                let luns = home.luns.borrow();
                let end = lun.attributes().info().size / BLOCK;
                match luns.get(&lun.id()).filter(|_| next < end) {
                    Some(state) => Ok(Some((self.examine(home, state, next, loads)?, end))),
                    None => Ok(None),
                }
            };
            let Ok(Some(((suspects, after), end))) = load(store, attempt).await else { break };
            for Suspect { blocks, place } in suspects {
                let blocks = blocks.start.max(next)..blocks.end.min(end);
                let is_sound = match &place {
                    _ if blocks.is_empty() => true,
                    Some((pvbn, checksum, _)) => store.recover(*pvbn, *checksum).await.is_ok(),
                    None => false,
                };
                if is_sound {
                    continue;
                }
                let (offset, bytes) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
                match damage.last_mut() {
                    Some(last) if last.lun == name && last.offset + last.bytes == offset => {
                        last.bytes += bytes
                    }
                    _ => damage.push(Damage { lun: name.clone(), offset, bytes }),
                }
                next = blocks.end;
            }
            next = next.max(after);
            poller::yield_now().await;
        }
        // A block that cannot be read while drives are away is not lost.
        home.fault().map_or(Ok(()), Err)
    }

    /// Goes down to the L1 that starts at block `first`, or to the hole or loss above it. Gives the
    /// suspects on the way and in it, parents first, and the first block after it.
    fn examine(
        &self,
        home: &Home,
        state: &LunState,
        first: u64,
        loads: &mut Loads,
    ) -> Attempt<(Vec<Suspect>, u64)> {
        let (view, mut pointer, mut suspects) = (home.view(state), state.tree.root, Vec::new());
        for level in (1..=state.tree.height).rev() {
            let shift = FANOUT_BITS * level;
            let blocks = first..((first >> shift) + 1) << shift;
            let page = match view.block(loads, &pointer, Class::Indirect) {
                _ if pointer.is_hole() => return Ok((suspects, blocks.end)),
                Err(Stop::Damaged) => {
                    suspects.push(Suspect { blocks: blocks.clone(), place: None });
                    return Ok((suspects, blocks.end));
                }
                page => page?,
            };
            if first.is_multiple_of(1 << shift) {
                suspects.extend(self.suspect(&view, loads, &pointer, blocks)?);
            }
            if level > 1 {
                pointer = pointers(&page)[(first >> (shift - FANOUT_BITS)) as usize % FANOUT];
                continue;
            }
            for (fbn, child) in (first..).zip(pointers(&page)) {
                suspects.extend(self.suspect(&view, loads, child, fbn..fbn + 1)?);
            }
        }
        Ok((suspects, first + FANOUT as u64))
    }

    /// Finds a block as a read would: by its shortcut, and otherwise by the container map.
    fn suspect(
        &self,
        view: &VolumeView,
        loads: &mut Loads,
        pointer: &BlockPointer,
        blocks: Range<u64>,
    ) -> Attempt<Option<Suspect>> {
        if !pointer.is_block() {
            return Ok(pointer.is_lost().then_some(Suspect { blocks, place: None }));
        }
        let pinned = |pvbn, cp| Some((pvbn, pointer.checksum(), view.store.pin(pvbn, cp)?));
        let place = match pinned(pointer.pvbn(), pointer.birth()) {
            Some(place) => Some(place),
            None => match view.translate(loads, pointer.vvbn()) {
                Err(Stop::Suspend) => return Err(Stop::Suspend),
                found => found.ok().and_then(|(pvbn, cp)| pinned(pvbn, cp)),
            },
        };
        let is_troubled = |(_, _, pin): &(_, _, Pin)| self.0.borrow().contains_key(&pin.area);
        Ok(place.as_ref().is_none_or(is_troubled).then_some(Suspect { blocks, place }))
    }
}
