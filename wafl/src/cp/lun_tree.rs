//! Folds one generation of dirty blocks into a LUN's tree, by copying the paths to them.

use poller::{Page, Volley};

use super::FlexVol;
use crate::alloc::Writer;
use crate::cache::{SlcKey, Space};
use crate::error::Fault;
use crate::format::{BlockPointer, FANOUT, FANOUT_BITS, LunRecord, pointers, pointers_mut};
use crate::write::Generation;

pub struct TreeUpdate<'a> {
    volume: &'a mut FlexVol,
    writer: &'a mut Writer,
    /// Where the SLC keeps the LUN's L1s.
    lun: Option<Space>,
    dirty: &'a Generation,
    /// The new pointer to each L1 that had dirty blocks, in order.
    pub l1s: Vec<(u64, BlockPointer)>,
    /// [`LunRecord::unshared`], as it goes.
    unshared: u64,
}

impl<'a> TreeUpdate<'a> {
    pub fn new(
        volume: &'a mut FlexVol,
        writer: &'a mut Writer,
        lun: Option<Space>,
        dirty: &'a Generation,
    ) -> TreeUpdate<'a> {
        TreeUpdate { volume, writer, lun, dirty, l1s: Vec::new(), unshared: 0 }
    }

    pub async fn apply(&mut self, record: &mut LunRecord) -> Result<(), Fault> {
        self.unshared = record.unshared.get();
        self.update(std::slice::from_mut(&mut record.tree.root), record.tree.height, 0).await?;
        record.unshared.set(self.unshared.min(record.tree.root.fill()));
        Ok(())
    }

    /// Updates those of `nodes` that have changes below them. They are at `level`, numbered from
    /// `first`, and the caller owns one reference to each.
    async fn update(
        &mut self,
        nodes: &mut [BlockPointer],
        level: u8,
        first: u64,
    ) -> Result<(), Fault> {
        let shift = FANOUT_BITS * (level - 1);
        let (mut from, end) = (first << shift, (first + nodes.len() as u64) << shift);
        let (mut slots, mut old) = (Vec::new(), Vec::new());
        while let Some(changed) = self.dirty.next_changed(from).filter(|l1| *l1 < end) {
            let index = changed >> shift;
            let (slot, l1s) = ((index - first) as usize, index << shift..(index + 1) << shift);
            from = l1s.end;
            if self.dirty.wipes(&l1s) {
                self.forget(&nodes[slot]);
                self.volume.release(self.writer, std::mem::take(&mut nodes[slot]), level).await?;
            }
            if nodes[slot].is_hole() && !self.dirty.has_leaf_in(l1s) {
                continue;
            }
            slots.push(slot);
            old.push((nodes[slot], self.lun.filter(|_| level == 1).map(|lun| SlcKey(lun, index))));
        }
        let olds: Vec<BlockPointer> = old.iter().map(|(pointer, _)| *pointer).collect();
        self.volume.prefetch_counts(&self.writer.store, &olds).await?;
        for (slot, page) in slots.into_iter().zip(self.volume.read_nodes(self.writer, &old).await?)
        {
            let index = first + slot as u64;
            let mut page = self.take_over(&nodes[slot], level, page).await?;
            let children = pointers_mut(page.make_mut());
            if level == 1 {
                self.write_blocks(children, index).await?;
            } else {
                Box::pin(self.update(children, level - 1, index << FANOUT_BITS)).await?;
            }
            nodes[slot] = if page.is_zero() {
                BlockPointer::HOLE
            } else {
                let (fill, checksum) = (
                    pointers(&page).iter().map(BlockPointer::fill).sum(),
                    raid::checksum(&page[..]),
                );
                self.volume.write(self.writer, (page, checksum), level, fill).await?
            };
            if level == 1 {
                self.l1s.push((index, nodes[slot]));
            }
            self.writer.slice.pause().await;
        }
        Ok(())
    }

    /// Takes a subtree that leaves the LUN out of the count. Part of a new one may be old.
    fn forget(&mut self, pointer: &BlockPointer) {
        if !self.volume.may_be_shared(pointer) {
            self.unshared = self.unshared.saturating_sub(pointer.fill());
        }
    }

    /// Trades our reference to a node for one to each of its children.
    async fn take_over(
        &mut self,
        pointer: &BlockPointer,
        level: u8,
        page: Option<Page>,
    ) -> Result<Page, Fault> {
        let page = page.unwrap_or_else(|| {
            let mut lost = Page::recycled();
            *pointers_mut(lost.make_mut()) = [BlockPointer::LOST; FANOUT];
            lost
        });
        if self.volume.is_shared(&self.writer.store, pointer).await? {
            pointers(&page).iter().for_each(|child| self.volume.reference(child, level - 1, true));
        }
        self.volume.reference(pointer, level, false);
        Ok(page)
    }

    async fn write_blocks(
        &mut self,
        children: &mut [BlockPointer; FANOUT],
        l1: u64,
    ) -> Result<(), Fault> {
        let volley = &mut Volley::default();
        for (slot, block) in self.dirty.changes_in(l1) {
            volley.add(&children[slot]);
            block.inspect(|block| block.page.aim_at_count(volley));
        }
        volley.fire();
        for (slot, block) in self.dirty.changes_in(l1) {
            self.forget(&children[slot]);
            self.unshared += u64::from(block.is_some());
            self.volume.reference(&children[slot], 0, false);
            children[slot] = match block {
                Some(block) => {
                    self.volume
                        .write(self.writer, (block.page.clone(), block.checksum), 0, 1)
                        .await?
                }
                None => BlockPointer::HOLE,
            };
        }
        Ok(())
    }
}
