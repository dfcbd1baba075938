//! The space that is promised to LUNs made with a reservation.
//!
//! Such a LUN can always be written in full. A block that it holds alone is freed when it is
//! overwritten, and so needs no promise. Every other block of it does.

use super::Metadata;
use crate::error::Damaged;
use crate::format::{BLOCK, VolumeId};
use crate::store::Store;

/// What `blocks` of data take with their indirect blocks and container map.
pub fn with_metadata(blocks: u64) -> u64 {
    blocks + blocks / 64
}

impl Metadata {
    /// In blocks. `snapshot` asks what it would be if that volume had one taken now.
    pub async fn promised(
        &self,
        store: &Store,
        snapshot: Option<VolumeId>,
    ) -> Result<u64, Damaged> {
        let mut promised = 0;
        for (id, entry) in self.catalog.luns.iter().filter(|(_, entry)| entry.reserved) {
            let record = self.lun(store, *id).await?;
            let alone = match self.shares(entry.volume) {
                _ if snapshot == Some(entry.volume) => 0,
                true => record.unshared.get(),
                false => record.tree.root.fill(),
            };
            promised += with_metadata(entry.size / BLOCK - alone);
        }
        Ok(promised)
    }

    /// Whether any block of a volume may have two parents.
    pub fn shares(&self, id: VolumeId) -> bool {
        let record = &self.volumes[&id].record;
        record.last_shared > 0
            && (record.reap_len > 0
                || !self.catalog.volumes[&id].snapshots.is_empty()
                || self.catalog.luns_of(id, None).any(|(_, lun)| lun.cloned))
    }
}
