//! Labels and small LUNs of a pool that is not open, as the next start would find them.

use std::collections::BTreeMap;
use std::sync::Arc;

use poller::Page;
use raid::{Array, Found};

use crate::cache::{Cache, Class};
use crate::cp::Metadata;
use crate::error::{Damaged, Error};
use crate::format::{FANOUT_BITS, LunId, pointers};
use crate::loads::load;
use crate::store::Store;
use crate::{home, nvlog};

const CACHE_BYTES: u64 = 16 << 20;

/// A LUN's blocks, by number, without its holes.
pub type Blocks = BTreeMap<u64, Page>;

/// A volume that has the label that was asked for.
pub struct Peek {
    pub volume: String,
    pub label: serde_json::Value,
    /// By snapshot and name. Those that were not wanted have no blocks here.
    pub luns: BTreeMap<(Option<String>, String), Blocks>,
}

/// Reads into memory the LUNs whose names are `wanted`, in volumes that have the label `key`.
pub async fn peek(found: Found, key: &str, wanted: fn(&str) -> bool) -> Result<Vec<Peek>, Error> {
    let (array, root) = Array::open_read_only(found).await?;
    let superblock = home::superblock_of(&root)?;
    let store = &Store::new(array.clone(), Arc::new(Cache::new(CACHE_BYTES, 1)));
    let metadata = &Metadata::load(store, &superblock).await.map_err(Error::offline)?;
    let unreadable = |damaged: Damaged| Error::from(damaged).offline();
    metadata.read_areas(store).await.map_err(unreadable)?;
    let catalog = &metadata.catalog;
    let mut contents = BTreeMap::new();
    for (id, entry) in &catalog.luns {
        if wanted(&entry.name) && catalog.volumes[&entry.volume].labels.contains_key(key) {
            contents.insert(*id, read(store, metadata, *id).await.map_err(unreadable)?);
        }
    }
    let replay = nvlog::replay(&array, &superblock.log, |lun, step| {
        if let Some(blocks) = contents.get_mut(&lun) {
            blocks.retain(|fbn, _| !step.range().contains(fbn));
            blocks.extend(step.range().zip(step.blocks().iter().map(|block| block.page.clone())));
        }
    });
    replay.await?;
    let labelled = catalog.volumes.iter().filter_map(|(id, volume)| {
        let luns = catalog.luns.iter().filter(|(_, lun)| lun.volume == *id).map(|(id, lun)| {
            ((lun.snapshot.clone(), lun.name.clone()), contents.remove(id).unwrap_or_default())
        });
        let label = volume.labels.get(key)?.clone();
        Some(Peek { volume: volume.name.clone(), label, luns: luns.collect() })
    });
    Ok(labelled.collect())
}

async fn read(store: &Store, metadata: &Metadata, id: LunId) -> Result<Blocks, Damaged> {
    let volume = &metadata.volumes[&metadata.catalog.luns[&id].volume];
    let tree = metadata.lun(store, id).await?.tree;
    let (mut blocks, mut nodes) = (Blocks::new(), vec![(tree.root, tree.height, 0)]);
    while let Some((pointer, level, index)) = nodes.pop() {
        if pointer.is_hole() {
            continue;
        }
        let page = load(store, |loads| volume.view(store).block(loads, &pointer, Class::Indirect));
        let page = page.await?;
        if level == 0 {
            blocks.insert(index, page);
        } else {
            let children = pointers(&page).iter().zip(index << FANOUT_BITS..);
            nodes.extend(children.map(|(child, at)| (*child, level - 1, at)));
        }
    }
    Ok(blocks)
}
