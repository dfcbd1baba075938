//! Turns the blocks that a scrub could not mend into ranges of LUNs.

use std::ops::Range;

use poller::Slice;
use raid::{AaNumber, Pvbn};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::cache::Class;
use crate::cp::{BITS_PER_PAGE, bit_of};
use crate::format::{BLOCK, FANOUT_BITS, Owner, VolumeId, Vvbn, pointers};
use crate::home::{Home, LunState};
use crate::loads::{Attempt, Loads, Stop, load};

const MOST_BLOCKS: usize = 1 << 16;
const MOST_RANGES: usize = 100;

/// Bytes of a LUN that fail when they are read, until they are written or unmapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// `VOLUME/LUN`, or `VOLUME/LUN@SNAPSHOT`.
    pub lun: String,
    pub offset: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Lost {
    /// The live ones.
    pub blocks: u64,
    vvbns: FxHashSet<(VolumeId, Vvbn)>,
}

impl Lost {
    /// Notes which of an AA's lost blocks are live, and whose they are.
    pub async fn identify(&mut self, home: &Home, area: AaNumber, lost: Vec<Pvbn>) {
        let store = &*home.shared.store;
        let Some(pin) = store.pin_area(area).filter(|_| !lost.is_empty()) else { return };
        let mut live = FxHashSet::default();
        for pvbn in lost {
            let (byte, bit) = bit_of(pvbn);
            let is_live = load(store, |loads| {
                let pointer =
                    loads.metafile_pointer(store, &home.bitmap.get(), 0, pvbn.0 / BITS_PER_PAGE)?;
                Ok(loads.metafile_block(store, &pointer)?[byte] & bit != 0)
            });
            if is_live.await.unwrap_or(true) {
                live.insert(pvbn);
            }
        }
        self.blocks += live.len() as u64;
        let mut stripe = 0;
        while stripe < store.filled(&pin)
            && self.vvbns.len() < MOST_BLOCKS
            && let Ok(tetris) = store.read_identifiers(&pin, stripe).await
        {
            stripe += tetris.stripes;
            for (_, identifier) in tetris.blocks.iter().filter(|(pvbn, _)| live.contains(pvbn)) {
                if let Some(Owner::Volume { volume, vvbn }) = identifier.owner() {
                    self.vvbns.insert((volume, vvbn));
                }
            }
        }
    }

    /// Walks the trees of the volumes that have lost something, now or before.
    pub async fn locate(&self, home: &Home) -> Vec<Damage> {
        let (mut damage, mut slice) = (Vec::<Damage>::new(), Slice::begin());
        let luns = home.shared.directory.read().luns.clone();
        for lun in luns {
            let volume = lun.volume_id();
            if self.blocks == 0 && !home.volumes.borrow()[&volume].has_lost {
                continue;
            }
            let at = lun.snapshot().map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
            let (name, end) = (
                format!("{}/{}{at}", lun.volume(), lun.name()),
                lun.attributes().info.size / BLOCK,
            );
            let mut next = 0;
            while next < end && damage.len() <= MOST_RANGES {
                let attempt = |loads: &mut Loads| {
                    self.examine(
                        home,
                        home.luns.borrow().get(&lun.id()).ok_or(Stop::Damaged)?,
                        next,
                        loads,
                    )
                };
                let Ok((bad, after)) = load(&home.shared.store, attempt).await else { break };
                for blocks in bad.into_iter().filter(|blocks| blocks.start < end) {
                    let (offset, bytes) =
                        (blocks.start * BLOCK, (blocks.end.min(end) - blocks.start) * BLOCK);
                    match damage.last_mut() {
                        Some(last) if last.lun == name && last.offset + last.bytes == offset => {
                            last.bytes += bytes
                        }
                        _ => damage.push(Damage { lun: name.clone(), offset, bytes }),
                    }
                }
                next = after;
                slice.pause().await;
            }
        }
        damage.truncate(MOST_RANGES);
        damage
    }

    /// Looks at the L1 that starts at block `first`, or at the hole or loss above it. Gives the
    /// blocks there that cannot be read, and the first block after it.
    fn examine(
        &self,
        home: &Home,
        state: &LunState,
        first: u64,
        loads: &mut Loads,
    ) -> Attempt<(Vec<Range<u64>>, u64)> {
        let (view, mut pointer) = (home.view(state), state.tree.root);
        for level in (1..=state.tree.height).rev() {
            let shift = FANOUT_BITS * level;
            let end = ((first >> shift) + 1) << shift;
            let page = match view.block(loads, &pointer, Class::Indirect) {
                _ if pointer.is_hole() => return Ok((Vec::new(), end)),
                Err(Stop::Damaged) => return Ok((std::iter::once(first..end).collect(), end)),
                page => page?,
            };
            if level > 1 {
                pointer = pointers(&page)
                    [(first >> (shift - FANOUT_BITS)) as usize % pointers(&page).len()];
                continue;
            }
            let mut bad = Vec::new();
            for (fbn, child) in (first..).zip(pointers(&page)).filter(|(_, child)| !child.is_hole())
            {
                let unmapped = match view.translate(loads, child.vvbn()) {
                    Err(Stop::Suspend) => return Err(Stop::Suspend),
                    found => {
                        found.is_err() && view.store.pin(child.pvbn(), child.birth()).is_none()
                    }
                };
                if child.is_lost()
                    || unmapped
                    || self.vvbns.contains(&(state.lun.volume_id(), child.vvbn()))
                {
                    bad.push(fbn..fbn + 1);
                }
            }
            return Ok((bad, end));
        }
        unreachable!("a LUN's tree has an L1")
    }
}
