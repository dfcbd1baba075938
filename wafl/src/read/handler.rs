//! How WAFL finds a LUN's blocks: in the open generation, then the frozen one, then the tree.

use std::ops::Range;

use block::Extent;
use poller::Page;

use super::iobuffer::{IoBuffer, IoBuffers};
use crate::cache::{Class, Entry, SlcKey};
use crate::format::{BLOCK, FANOUT, Fbn, pointers};
use crate::home::{Home, LunState};
use crate::loads::{Attempt, Loads, Stop};

/// The most L1s that one look at a LUN's allocation covers.
const EXTENT_L1S: u64 = 1024;

impl LunState {
    /// If the block is dirty: its contents, or `None` for a hole, and the log's commit for it.
    fn dirty(&self, fbn: Fbn) -> Option<(Option<&Page>, u64)> {
        self.open.get(fbn).or_else(|| self.frozen.get(fbn))
    }
}

impl Home {
    /// An L1 that was not wiped. It is left in the SLC, for TopSpin.
    fn l1(&self, state: &LunState, index: u64, loads: &mut Loads) -> Attempt<Page> {
        let (cache, attributes) = (&self.shared.store.cache, state.lun.attributes());
        let (place, version) = (SlcKey(attributes.space, index), attributes.version());
        if let Some(Some(page)) =
            cache.slc.with(place, |entry| (entry.version == version).then(|| entry.page.clone()))
        {
            return Ok(page);
        }
        let view = self.view(state);
        let pointer = view.pointer(loads, &state.tree, 1, index)?;
        let (key, page) = (view.key(&pointer), view.block(loads, &pointer, Class::Indirect)?);
        let dirty = state.open.mask(index) | state.frozen.mask(index);
        cache.pages.remove(key);
        cache.slc.insert(place, Entry { page: page.clone(), key, dirty, version });
        Ok(page)
    }

    /// Fills `buffers` for a read, as of this instant. `fetched` is what an earlier run read from
    /// the drives. If any block is dirty, it gives the log's commit for the newest.
    pub(super) fn resolve(
        &self,
        state: &LunState,
        blocks: Range<u64>,
        (loads, fetched): (&mut Loads, &[IoBuffer]),
        buffers: &mut IoBuffers,
    ) -> Attempt<Option<u64>> {
        let (view, mut fetched) = (self.view(state), fetched.iter().peekable());
        let mut l1: Option<(u64, Attempt<Page>)> = None;
        let mut newest = None;
        let mut add = |fbn: Fbn| {
            if let Some((page, commit)) = state.dirty(fbn) {
                newest = newest.max(Some(commit));
                buffers.push(page.cloned().unwrap_or_else(Page::zeroed));
                return Ok(());
            }
            l1.take_if(|(index, _)| *index != fbn.l1());
            let (_, page) = l1.get_or_insert_with(|| (fbn.l1(), self.l1(state, fbn.l1(), loads)));
            let pointer = &pointers(page.as_ref().map_err(|stop| *stop)?)[fbn.slot()];
            if pointer.is_lost() {
                return Err(Stop::Damaged);
            }
            let key = view.key(pointer);
            let earlier = fetched
                .next_if(|buffer| buffer.key == key)
                .or_else(|| fetched.clone().find(|buffer| buffer.key == key));
            match earlier.and_then(|buffer| buffer.page.clone()).or_else(|| loads.held(key)?.ok()) {
                Some(page) => buffers.push(page),
                None => buffers.resolve(
                    view.store,
                    view.space,
                    pointer,
                    || view.translate(loads, pointer.vvbn()),
                    Stop::Damaged,
                )?,
            }
            Ok(())
        };
        // It goes on past a suspension, to ask for everything that is absent at once.
        let mut outcome = Ok(());
        for fbn in blocks.map(Fbn) {
            match add(fbn) {
                Err(Stop::Damaged) => return Err(Stop::Damaged),
                added => outcome = outcome.and(added),
            }
        }
        outcome.map(|()| newest)
    }

    /// One block, for a write that needs what is there.
    pub fn read_block(&self, state: &LunState, fbn: Fbn, loads: &mut Loads) -> Attempt<Page> {
        if let Some((page, _)) = state.dirty(fbn) {
            return Ok(page.cloned().unwrap_or_else(Page::zeroed));
        }
        let pointer = pointers(&*self.l1(state, fbn.l1(), loads)?)[fbn.slot()];
        self.view(state).block(loads, &pointer, Class::Data)
    }

    pub fn extent(&self, state: &LunState, offset: u64, loads: &mut Loads) -> Attempt<Extent> {
        let (first, fanout) = (Fbn(offset / BLOCK), FANOUT as u64);
        let limit =
            (state.lun.attributes().info().size / BLOCK).min((first.l1() + EXTENT_L1S) * fanout);
        let (mut end, mut extent_mapped) = (first, None);
        while end.0 < limit {
            let (mapped, blocks) = self.mapping(state, end, loads)?;
            if *extent_mapped.get_or_insert(mapped) != mapped {
                break;
            }
            end.0 = limit.min(end.0 + blocks);
        }
        Ok(Extent { mapped: extent_mapped == Some(true), len: end.0 * BLOCK - offset })
    }

    /// Whether a block holds data, and how many from it on are known to be alike.
    fn mapping(&self, state: &LunState, fbn: Fbn, loads: &mut Loads) -> Attempt<(bool, u64)> {
        let untouched = state.open.mask(fbn.l1()) | state.frozen.mask(fbn.l1()) == 0;
        let rest = if untouched { (FANOUT - fbn.slot()) as u64 } else { 1 };
        if let Some((page, _)) = state.dirty(fbn) {
            return Ok((page.is_some(), rest));
        }
        let l1 = self.view(state).pointer(loads, &state.tree, 1, fbn.l1())?;
        if l1.is_hole() || l1.is_lost() || l1.fill() == FANOUT as u64 {
            return Ok((!l1.is_hole(), rest));
        }
        Ok((!pointers(&*self.l1(state, fbn.l1(), loads)?)[fbn.slot()].is_hole(), 1))
    }
}
