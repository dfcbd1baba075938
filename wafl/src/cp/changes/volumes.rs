//! Making and deleting FlexVols.

use super::{Administration, random_uuid};
use crate::catalog::VolumeEntry;
use crate::cp::FlexVol;
use crate::error::Error;
use crate::format::{VolumeId, VolumeRecord};

impl Administration<'_> {
    pub(super) fn create_volume(&mut self, name: &str) -> Result<VolumeId, Error> {
        if self.metadata.catalog.volume(name).is_some() {
            return Err(Error::Exists(format!("the volume {name}")));
        }
        self.check_room(1)?;
        let id = VolumeId(self.next_id());
        let entry = VolumeEntry { name: name.into(), uuid: random_uuid(), ..Default::default() };
        self.metadata.catalog.volumes.insert(id, entry);
        let space = self.writer.store.cache.new_space();
        self.metadata.volumes.insert(id, FlexVol::new(id, space, VolumeRecord::default()));
        self.metadata.changed.volumes.insert(id);
        Ok(id)
    }

    /// Its name is free at once. It stays, unseen, until all its blocks have been freed.
    pub(super) fn delete_volume(&mut self, name: &str) -> Result<(), Error> {
        let (id, entry) = self.volume(name)?;
        if !entry.snapshots.is_empty() || self.metadata.catalog.luns_of(id, None).next().is_some() {
            return Err(Error::Invalid(format!(
                "the volume {name} is not empty: delete its LUNs and snapshots first"
            )));
        }
        self.volume(name)?.1.deleted = true;
        Ok(())
    }
}
