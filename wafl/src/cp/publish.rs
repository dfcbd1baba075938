//! Shows a finished consistency point to readers.
//!
//! The roots change in one step. The SLC then catches up in slices, while the frozen dirty blocks
//! still cover for each entry that has not. Only after that may emptied AAs be reused, since an
//! old page of a container map may point into them.

use std::collections::BTreeMap;
use std::rc::Rc;

use poller::Page;
use rustc_hash::FxHashSet;

use super::ConsistencyPoint;
use super::metadata::Changed;
use crate::cache::{Entry, PageKey, SlcKey, Space};
use crate::catalog::{VolumeEntry, VolumeInfo};
use crate::format::{BLOCK, BlockPointer, LunId, VolumeId};
use crate::home::{LunState, VolumeState};
use crate::loads::in_slc;
use crate::lun::Lun;
use crate::snapshot_schedule;
use crate::store::Store;
use crate::write::Generation;

/// Points an SLC entry at a block that the CP wrote, or drops it if that has left the cache.
fn refresh(
    store: &Store,
    place: SlcKey,
    (key, pointer): (PageKey, &BlockPointer),
    dirty: u128,
    version: u64,
) {
    let page = match pointer.is_hole() {
        true => store.cache.slc.with(place, |_| Page::zeroed()),
        false => store.cache.pages.remove(key).or_else(|| in_slc(store, place, key)),
    };
    match page {
        Some(page) => store.cache.slc.insert(place, Entry { page, key, dirty, version }),
        None => store.cache.slc.remove(place),
    }
}

impl ConsistencyPoint {
    pub(super) async fn publish(&mut self, promised: u64) {
        let changed = std::mem::take(&mut self.metadata.changed);
        let gone = self.switch_roots(&changed);
        let store = self.writer.store.clone();
        for id in &changed.volumes {
            let volume = self.metadata.volumes.get_mut(id).expect("a changed volume exists");
            // Of a page that was written twice, only the last copy counts.
            for (index, pointer) in BTreeMap::from_iter(volume.container.take_written()) {
                let block = (PageKey::of_metafile(store.space, &pointer), &pointer);
                refresh(&store, SlcKey(volume.attributes.space, index), block, 0, 0);
                self.writer.slice.pause().await;
            }
        }
        self.l1s.retain(|id, _| !changed.replaced.contains(id));
        for (id, l1s) in std::mem::take(&mut self.l1s) {
            for (index, pointer) in l1s {
                self.clean_l1(id, index, &pointer);
                self.writer.slice.pause().await;
            }
        }
        self.writer.areas.publish(&store, self.metadata.space.areas.tree);
        self.lend();
        self.home.note_allocation(&self.writer.areas);
        let space = self.space(promised);
        self.home.admission.published(space);
        if space.reaping {
            self.home.schedule.want();
        }
        if !gone.is_empty() {
            store.cache.slc.purge(|space| gone.contains(&space)).await;
        }
    }

    /// Says which LUNs have gone.
    fn switch_roots(&self, changed: &Changed) -> FxHashSet<Space> {
        let (home, catalog) = (&self.home, &self.metadata.catalog);
        let (mut luns, mut volumes) = (home.luns.borrow_mut(), home.volumes.borrow_mut());
        // A change of the catalog may touch the settings of any volume.
        let stale: Vec<VolumeId> = match changed.catalog {
            true => catalog.volumes.keys().copied().collect(),
            false => changed.volumes.iter().copied().collect(),
        };
        if changed.catalog {
            volumes.clear();
        }
        volumes.extend(stale.into_iter().map(|id| (id, self.volume_state(id))));
        home.bitmap.set(self.metadata.space.bitmap.tree);
        let mut gone = FxHashSet::default();
        for (&id, &tree) in &changed.trees {
            let Some(entry) = catalog.luns.get(&id) else {
                if let Some(state) = luns.remove(&id) {
                    state.lun.attributes().invalidate();
                    gone.insert(state.lun.attributes().space);
                }
                continue;
            };
            let state = luns.entry(id).or_insert_with(|| {
                let (name, volume) =
                    (&catalog.volumes[&entry.volume].name, &volumes[&entry.volume].attributes);
                LunState::new(Lun::new(home.shared.clone(), id, entry, name, volume.clone()))
            });
            state.tree = tree;
            state.lun.set_used_blocks(tree.root.fill());
            let frozen = Rc::get_mut(&mut state.frozen).expect("the CP has let go of it");
            frozen.forget_wipes();
            if changed.replaced.contains(&id) {
                *frozen = Generation::default();
                state.lun.attributes().invalidate();
            }
        }
        if changed.catalog {
            catalog.luns.iter().for_each(|(id, entry)| luns[id].lun.set_settings(entry));
            let mut directory = home.shared.directory.write();
            directory.luns = catalog.luns.keys().map(|id| luns[id].lun.clone()).collect();
            directory.volumes = catalog.volumes().map(|(_, it)| it.clone()).collect();
            directory.history = catalog.history.iter().cloned().collect();
            home.schedules_served.set(snapshot_schedule::served(catalog));
            home.maintenance.scrub_due.set(catalog.scrub_due);
            home.maintenance.last_scrub.replace(catalog.last_scrub.clone());
            home.maintenance.wake();
        }
        gone
    }

    fn volume_state(&self, id: VolumeId) -> VolumeState {
        let (volume, entry) = (&self.metadata.volumes[&id], &self.metadata.catalog.volumes[&id]);
        let (&VolumeEntry { uuid, quota, schedule, .. }, record) = (entry, &volume.record);
        let (name, used_bytes) = (entry.name.clone(), record.used.get() * BLOCK);
        VolumeState {
            attributes: volume.attributes.clone(),
            container: record.container,
            shares: self.metadata.shares(id),
            has_lost: record.lost > 0,
            reaping: record.reap_len > 0,
            info: (!entry.deleted).then_some(VolumeInfo {
                name,
                uuid,
                used_bytes,
                quota,
                schedule,
            }),
        }
    }

    /// Clears an L1's dirty bits (*Read paths* §4.4), but for those of newer writes.
    fn clean_l1(&self, id: LunId, index: u64, pointer: &BlockPointer) {
        let mut luns = self.home.luns.borrow_mut();
        let Some(state) = luns.get_mut(&id) else { return };
        Rc::get_mut(&mut state.frozen).expect("the CP has let go of it").forget_leaf(index);
        if !state.open.wipes(&(index..index + 1)) {
            let attributes = state.lun.attributes();
            let block = (PageKey::of_volume(attributes.volume.space, pointer), pointer);
            let place = SlcKey(attributes.space, index);
            refresh(&self.writer.store, place, block, state.open.mask(index), attributes.version());
        }
    }
}
