//! The ends of a volume's move between pools.

use super::Administration;
use crate::catalog::{LunEntry, VolumeEntry, is_hidden};
use crate::cp::guarantee::with_metadata;
use crate::error::Error;
use crate::format::{BLOCK, LunId, LunRecord, VolumeId};
use crate::manifest::Manifest;

impl Administration<'_> {
    /// Those of its snapshots too, oldest first.
    fn all_luns(&self, volume: VolumeId) -> Vec<(LunId, LunEntry)> {
        let inside = self.metadata.catalog.luns.iter().filter(|(_, lun)| lun.volume == volume);
        inside.map(|(id, lun)| (*id, lun.clone())).collect()
    }

    pub(super) fn describe(&mut self, name: &str) -> Result<Manifest, Error> {
        let (id, volume) = self.volume(name).map(|(id, entry)| (id, entry.clone()))?;
        let luns = self.all_luns(id).into_iter().map(|(_, lun)| lun);
        Ok(Manifest { volume, luns: luns.filter(|lun| !is_hidden(&lun.name)).collect() })
    }

    fn check_numbers(&self, luns: usize) -> Result<(), Error> {
        match self.metadata.catalog.last_id.checked_add(luns as u32 + 1) {
            Some(_) => Ok(()),
            None => Err(Error::Invalid("this pool has used up its 2^32 LUN numbers".into())),
        }
    }

    /// Hands a LUN's tree to a new number, since a handle never changes its names or its identity.
    async fn renumber(&mut self, old: LunId, entry: LunEntry) -> Result<(), Error> {
        let (new, record) =
            (LunId(self.next_id()), self.metadata.lun(&self.writer.store, old).await?);
        self.metadata.catalog.luns.remove(&old);
        self.metadata.catalog.luns.insert(new, entry);
        self.metadata.set_lun(self.writer, old, LunRecord::default()).await?;
        Ok(self.metadata.set_lun(self.writer, new, record).await?)
    }

    pub(super) async fn rename_volume(&mut self, old: &str, new: String) -> Result<(), Error> {
        let id = self.volume(old)?.0;
        if self.metadata.catalog.volume(&new).is_some() {
            return Err(Error::Exists(format!("the volume {new}")));
        }
        let luns = self.all_luns(id);
        self.check_numbers(luns.len())?;
        self.volume(old)?.1.name = new;
        for (id, entry) in luns {
            self.renumber(id, entry).await?;
        }
        Ok(())
    }

    pub(super) async fn adopt(&mut self, name: &str, manifest: Manifest) -> Result<(), Error> {
        let (volume, entry) = self.volume(name)?;
        if !entry.snapshots.is_empty() {
            return Err(Error::Invalid(format!("the volume {name} has snapshots of its own")));
        }
        let has_snapshots = !manifest.volume.snapshots.is_empty();
        let (mut pairs, mut promise) = (Vec::new(), 0);
        for lun in manifest.luns {
            let staged = self.find(name, None, &Manifest::staged_name(lun.uuid))?;
            let size = self.entry(staged)?.size;
            if size != lun.size {
                return Err(Error::Invalid(format!("the LUN {} has been resized", lun.name)));
            }
            let unshared = self.metadata.lun(&self.writer.store, staged).await?.unshared.get();
            let alone = if has_snapshots { 0 } else { unshared };
            promise += if lun.reserved { with_metadata(size / BLOCK - alone) } else { 0 };
            pairs.push((staged, LunEntry { volume, ..lun }));
        }
        self.check_numbers(pairs.len())?;
        self.check_promises(promise, None).await?;
        if has_snapshots {
            self.begin_sharing(volume).await?;
        }
        for (id, _) in self.all_luns(volume) {
            if !pairs.iter().any(|(staged, _)| *staged == id) {
                self.remove(id).await?;
            }
        }
        for (staged, entry) in pairs {
            self.renumber(staged, entry).await?;
        }
        let mut entry = VolumeEntry { name: name.into(), ..manifest.volume };
        entry.snapshots.iter_mut().for_each(|snapshot| snapshot.cp = self.writer.cp);
        *self.volume(name)?.1 = entry;
        Ok(())
    }
}
