//! All of a pool's metafiles, as they hang from the superblock.

use std::collections::{BTreeMap, BTreeSet};

use poller::PAGE_SIZE;

use super::space_map::SpaceMap;
use super::{FlexVol, Metafile};
use crate::alloc::Writer;
use crate::catalog::Catalog;
use crate::error::{Damaged, Error, Fault};
use crate::format::{
    AreaRecord, BLOCK, FileKind, LogPosition, LunId, LunRecord, Superblock, Tree, VolumeId,
    VolumeRecord,
};
use crate::store::Store;

const POOL: VolumeId = VolumeId(0);

pub struct Metadata {
    pub space: SpaceMap,
    pub catalog: Catalog,
    pub volumes: BTreeMap<VolumeId, FlexVol>,
    /// What this CP has changed, and must publish.
    pub changed: Changed,
    volume_file: Metafile,
    lun_file: Metafile,
    catalog_file: Metafile,
    catalog_bytes: u64,
}

#[derive(Default)]
pub struct Changed {
    pub catalog: bool,
    pub volumes: BTreeSet<VolumeId>,
    pub trees: BTreeMap<LunId, Tree>,
    /// LUNs whose new trees are more than their old ones with the dirty blocks.
    pub replaced: BTreeSet<LunId>,
}

impl Metadata {
    /// Reads the catalog and the volumes' records.
    pub async fn load(store: &Store, superblock: &Superblock) -> Result<Metadata, Error> {
        let file = |kind: FileKind, tree: Tree| Metafile::new(POOL, kind, tree);
        let (catalog_file, catalog_bytes) =
            (file(FileKind::Catalog, superblock.catalog), superblock.catalog_bytes.get());
        let pages = catalog_file.read_many(store, 0..catalog_bytes.div_ceil(BLOCK)).await?;
        let text: Vec<u8> =
            pages.iter().flat_map(|page| **page).take(catalog_bytes as usize).collect();
        let catalog =
            if text.is_empty() { Ok(Catalog::default()) } else { serde_json::from_slice(&text) };
        let catalog: Catalog = catalog
            .map_err(|error| Error::Unreadable(format!("its catalog is malformed: {error}")))?;
        let volume_file = file(FileKind::Volumes, superblock.volumes);
        let mut volumes = BTreeMap::new();
        for &id in catalog.volumes.keys() {
            let record = volume_file.record(store, id.0.into()).await?;
            let mut volume = FlexVol::new(id, store.cache.new_space(), record);
            volume.frees.replay(store).await?;
            volumes.insert(id, volume);
        }
        Ok(Metadata {
            space: SpaceMap::load(store, superblock).await?,
            catalog,
            volumes,
            changed: Changed::default(),
            volume_file,
            lun_file: file(FileKind::Luns, superblock.luns),
            catalog_file,
            catalog_bytes,
        })
    }

    pub async fn read_areas(&self, store: &Store) -> Result<Vec<AreaRecord>, Damaged> {
        let count = store.array.geometry().areas();
        let mut records = Vec::with_capacity(count as usize);
        self.space.areas.scan(store, count.into(), |_, record| records.push(record)).await?;
        Ok(records)
    }

    /// The pool's own metafiles.
    pub fn files(&self) -> [&Metafile; 6] {
        [
            &self.space.bitmap,
            &self.space.areas,
            &self.volume_file,
            &self.lun_file,
            &self.catalog_file,
            &self.space.frees.file,
        ]
    }

    /// The blocks of all the metafiles together.
    pub fn blocks(&self) -> u64 {
        let own: u64 = self.files().iter().map(|file| file.tree.root.fill()).sum();
        own + self.volumes.values().map(FlexVol::metafile_blocks).sum::<u64>()
    }

    /// A volume that is about to be changed.
    pub fn touch(&mut self, id: VolumeId) -> Option<&mut FlexVol> {
        let volume = self.volumes.get_mut(&id)?;
        self.changed.volumes.insert(id);
        Some(volume)
    }

    /// Forgets deleted volumes once earlier CPs have freed all their blocks.
    pub async fn bury_volumes(&mut self, writer: &mut Writer) -> Result<(), Damaged> {
        let deleted = self.catalog.volumes.iter().filter(|(_, entry)| entry.deleted);
        let empty = deleted.map(|(id, _)| *id).filter(|id| self.volumes[id].metafile_blocks() == 0);
        for id in empty.collect::<Vec<VolumeId>>() {
            *self.volume_file.record_mut(writer, id.0.into()).await? = VolumeRecord::default();
            self.catalog.volumes.remove(&id);
            self.volumes.remove(&id);
            self.changed.catalog = true;
        }
        Ok(())
    }

    /// A metafile that is about to be changed.
    pub fn file(&mut self, volume: VolumeId, kind: FileKind) -> Option<&mut Metafile> {
        Some(match kind {
            FileKind::Bitmap => &mut self.space.bitmap,
            FileKind::Areas => &mut self.space.areas,
            FileKind::Volumes => &mut self.volume_file,
            FileKind::Luns => &mut self.lun_file,
            FileKind::Catalog => &mut self.catalog_file,
            FileKind::Frees if volume == POOL => &mut self.space.frees.file,
            FileKind::Frees => &mut self.touch(volume)?.frees.file,
            FileKind::Container => &mut self.touch(volume)?.container,
            FileKind::Scores => &mut self.touch(volume)?.scores,
            FileKind::Reap => &mut self.touch(volume)?.reap,
        })
    }

    pub async fn lun(&self, store: &Store, id: LunId) -> Result<LunRecord, Damaged> {
        self.lun_file.record(store, id.0.into()).await
    }

    pub async fn set_lun(
        &mut self,
        writer: &mut Writer,
        id: LunId,
        record: LunRecord,
    ) -> Result<(), Damaged> {
        *self.lun_file.record_mut(writer, id.0.into()).await? = record;
        self.changed.trees.insert(id, record.tree);
        Ok(())
    }

    /// Writes everything that is dirty, children before parents, and gives the new superblock.
    pub async fn flush(
        &mut self,
        writer: &mut Writer,
        log: LogPosition,
    ) -> Result<Superblock, Fault> {
        for id in &self.changed.volumes {
            let volume = self.volumes.get_mut(id).expect("a changed volume exists");
            volume.flush(writer).await?;
            *self.volume_file.record_mut(writer, id.0.into()).await? = volume.record;
        }
        if self.changed.catalog {
            self.store_catalog(writer).await?;
        }
        for file in [&mut self.volume_file, &mut self.lun_file, &mut self.catalog_file] {
            file.flush(writer).await?;
        }
        self.space.flush(writer).await?;
        let [bitmap, areas, volumes, luns, catalog, _] = self.files().map(|file| file.tree);
        let (catalog_bytes, frees) = (self.catalog_bytes.into(), self.space.frees.record());
        let mut superblock = Superblock {
            bitmap,
            areas,
            volumes,
            luns,
            catalog,
            catalog_bytes,
            log,
            frees,
            ..Superblock::default()
        };
        writer.areas.summarise(&mut superblock);
        Ok(superblock)
    }

    /// Dirties only the blocks whose text has changed.
    async fn store_catalog(&mut self, writer: &mut Writer) -> Result<(), Damaged> {
        let mut text = serde_json::to_vec(&self.catalog).expect("a catalog is plain data");
        let before = std::mem::replace(&mut self.catalog_bytes, text.len() as u64);
        text.resize(text.len().max(before as usize).next_multiple_of(PAGE_SIZE), 0);
        for (index, block) in (0..).zip(text.chunks(PAGE_SIZE)) {
            if self.catalog_file.read(&writer.store, index).await?[..] != *block {
                self.catalog_file.edit(writer, index).await?.copy_from_slice(block);
            }
            writer.slice.pause().await;
        }
        Ok(())
    }
}
