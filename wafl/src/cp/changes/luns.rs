//! Making, resizing and deleting LUNs.

use poller::Page;

use super::{Administration, random_uuid};
use crate::catalog::LunEntry;
use crate::cp::guarantee::with_metadata;
use crate::cp::lun_tree::TreeUpdate;
use crate::error::Error;
use crate::format::{BLOCK, BlockPointer, LunId, LunRecord, Tree, pointers_mut};
use crate::write::Generation;

pub const MAX_LUN_BYTES: u64 = 1 << 50;

fn check_size(size: u64) -> Result<(), Error> {
    if size == 0 || size > MAX_LUN_BYTES || !size.is_multiple_of(BLOCK) {
        return Err(Error::Invalid(format!(
            "a LUN's size is a multiple of 4 KiB, up to 1 PiB, not {size} bytes"
        )));
    }
    Ok(())
}

impl Administration<'_> {
    /// It leaves room for a new volume too.
    pub(super) fn check_new_lun(&self, volume: &str, name: &str) -> Result<(), Error> {
        let catalog = &self.metadata.catalog;
        match catalog.lun(volume, None, name) {
            Some(_) => Err(Error::Exists(format!("the LUN {volume}/{name}"))),
            None => self.check_room(1 + usize::from(catalog.volume(volume).is_none())),
        }
    }

    pub(super) async fn create_lun(
        &mut self,
        volume: &str,
        name: String,
        (size, block_size): (u64, u32),
        reserved: bool,
    ) -> Result<(), Error> {
        check_size(size)?;
        if ![512, 4096].contains(&block_size) {
            return Err(Error::Invalid(format!(
                "a LUN's block size is 512 or 4096, not {block_size}"
            )));
        }
        self.check_new_lun(volume, &name)?;
        if reserved {
            self.check_promises(with_metadata(size / BLOCK), None).await?;
        }
        let found = self.metadata.catalog.volume(volume);
        let volume = found.map_or_else(|| self.create_volume(volume), Ok)?;
        let entry =
            LunEntry { reserved, ..LunEntry::new(volume, name, random_uuid(), size, block_size) };
        self.add(entry, Tree::for_blocks(size / BLOCK)).await
    }

    pub(super) async fn add(&mut self, entry: LunEntry, tree: Tree) -> Result<(), Error> {
        let id = LunId(self.next_id());
        self.metadata.catalog.luns.insert(id, entry);
        let record = LunRecord { tree, ..LunRecord::default() };
        Ok(self.metadata.set_lun(self.writer, id, record).await?)
    }

    pub(super) async fn remove(&mut self, id: LunId) -> Result<(), Error> {
        self.replace_tree(id, Tree::default()).await?;
        self.metadata.catalog.luns.remove(&id);
        Ok(())
    }

    /// Gives up a LUN's reference to its tree, and has it take over the caller's to `tree`.
    pub(super) async fn replace_tree(&mut self, id: LunId, tree: Tree) -> Result<(), Error> {
        let (volume, old) =
            (self.entry(id)?.volume, self.metadata.lun(&self.writer.store, id).await?);
        let volume = self.metadata.touch(volume).expect("a LUN has a volume");
        volume.release(self.writer, old.tree.root, old.tree.height).await?;
        self.metadata.changed.replaced.insert(id);
        let record = LunRecord { tree, ..LunRecord::default() };
        Ok(self.metadata.set_lun(self.writer, id, record).await?)
    }

    /// What a LUN would need promised on top of what it has, if its size became `size`.
    pub(super) fn growth(&self, id: LunId, size: u64) -> u64 {
        let entry = &self.metadata.catalog.luns[&id];
        if entry.reserved { with_metadata(size.saturating_sub(entry.size) / BLOCK) } else { 0 }
    }

    pub(super) async fn resize(&mut self, id: LunId, size: u64) -> Result<(), Error> {
        check_size(size)?;
        self.check_promises(self.growth(id, size), None).await?;
        let entry = self.entry(id)?;
        let (volume, old) = (entry.volume, std::mem::replace(&mut entry.size, size));
        let mut record = self.metadata.lun(&self.writer.store, id).await?;
        let volume = self.metadata.touch(volume).expect("a LUN has a volume");
        if size < old {
            // The path to the new end may be among the blocks that this CP has written.
            self.writer.drain().await?;
            let dirty = &Generation::unmapping(size / BLOCK..old / BLOCK);
            TreeUpdate::new(volume, self.writer, None, dirty).apply(&mut record).await?;
            self.metadata.changed.replaced.insert(id);
        }
        let volume = self.metadata.touch(self.metadata.catalog.luns[&id].volume).expect("as above");
        while !record.tree.covers(0, size / BLOCK - 1) {
            let Tree { root, height, .. } = record.tree;
            let mut above = BlockPointer::HOLE;
            if !root.is_hole() {
                let mut page = Page::zeroed();
                pointers_mut(page.make_mut())[0] = root;
                let checksum = raid::checksum(&page[..]);
                above =
                    volume.write(self.writer, (page, checksum), height + 1, root.fill()).await?;
            }
            record.tree = Tree::new(above, height + 1);
        }
        Ok(self.metadata.set_lun(self.writer, id, record).await?)
    }
}
