//! A lookup is a chain of loads that each miss the processor's caches. So the reads of one turn go
//! through it in step beforehand, and their misses overlap. Nothing rests on this.

use std::ops::Range;

use parking_lot::Mutex;
use poller::{PerCore, Volley};

use crate::cache::{Cache, PageKey, SlcKey, Space};
use crate::format::{FANOUT, Fbn, pointers};
use crate::lun::Lun;

/// Of each read.
const MOST_BLOCKS: u64 = 64;

struct Wish {
    l1: SlcKey,
    slots: Range<usize>,
    volume: Space,
}

#[derive(Default)]
pub struct Warmer(PerCore<Mutex<(Vec<Wish>, Vec<PageKey>)>>);

impl Warmer {
    pub fn note(&self, lun: &Lun, blocks: Range<u64>) {
        let (attributes, first) = (lun.attributes(), Fbn(blocks.start));
        let count = MOST_BLOCKS.min(blocks.end - blocks.start) as usize;
        self.0.mine().lock().0.push(Wish {
            l1: SlcKey(attributes.space, first.l1()),
            slots: first.slot()..FANOUT.min(first.slot() + count),
            volume: attributes.volume.space,
        });
    }

    /// Does the work for all the reads that this core has noted.
    pub fn warm(&self, cache: &Cache) {
        let (wishes, keys) = &mut *self.0.mine().lock();
        if wishes.is_empty() {
            return;
        }
        let volley = &mut Volley::default();
        wishes.iter().for_each(|wish| cache.slc.aim_at(wish.l1, volley));
        volley.fire();
        for Wish { l1, slots, .. } in &*wishes {
            cache.slc.with(*l1, |entry| {
                pointers(&entry.page)[slots.clone()].iter().for_each(|it| volley.add(it));
            });
        }
        volley.fire();
        keys.clear();
        for Wish { l1, slots, volume } in wishes.drain(..) {
            let key = |pointer| PageKey::of_volume(volume, &pointer);
            cache.slc.with(l1, |entry| {
                keys.extend(pointers(&entry.page)[slots].iter().copied().map(key));
            });
        }
        keys.iter().for_each(|key| cache.pages.aim_at_place(*key, volley));
        volley.fire();
        keys.iter().for_each(|key| cache.pages.aim_at_outcome(*key, volley));
        volley.fire();
    }
}
