//! A metafile as a consistency point changes it (*WAFL* §3.2).
//!
//! Changed blocks, and all their ancestors, are copies that only the CP sees. Dirtying a block frees
//! its old place. Flushing writes the copies from the bottom up, and yields a new tree.

use poller::{PAGE_SIZE, Page};
use raid::Pvbn;
use rustc_hash::FxHashMap;

use crate::alloc::{Stream, Writer};
use crate::cache::{Class, PageKey, SlcKey, Space};
use crate::error::{Damaged, Fault};
use crate::format::{
    BlockPointer, FANOUT, FANOUT_BITS, FileKind, Owner, Record, Tree, VolumeId, Vvbn, pointers,
    pointers_mut,
};
use crate::loads::{Attempt, Loads, in_slc, load};
use crate::store::Store;

/// How many blocks to fetch at once.
pub const PREFETCH: usize = 64;

pub struct Metafile {
    /// Up to date only while nothing is dirty.
    pub tree: Tree,
    volume: VolumeId,
    kind: FileKind,
    /// By level and index.
    dirty: FxHashMap<(u8, u64), Page>,
    /// For a container map: where the SLC keeps its pages, and those written since it was told.
    slc: Option<(Space, Vec<(u64, BlockPointer)>)>,
}

impl Metafile {
    pub fn new(volume: VolumeId, kind: FileKind, tree: Tree) -> Metafile {
        Metafile { tree, volume, kind, dirty: FxHashMap::default(), slc: None }
    }

    pub fn container(volume: VolumeId, space: Space, tree: Tree) -> Metafile {
        Metafile {
            slc: Some((space, Vec::new())),
            ..Metafile::new(volume, FileKind::Container, tree)
        }
    }

    pub fn owner(&self, level: u8, index: u64) -> Owner {
        Owner::Metafile { volume: self.volume, kind: self.kind, level, index }
    }

    pub fn dirty_blocks(&self) -> usize {
        self.dirty.len()
    }

    pub fn is_dirty(&self, index: u64) -> bool {
        self.dirty.contains_key(&(0, index))
    }

    /// The pages of a container map that were written since the last call, oldest first.
    pub fn take_written(&mut self) -> Vec<(u64, BlockPointer)> {
        self.slc.as_mut().map(|(_, written)| std::mem::take(written)).unwrap_or_default()
    }

    /// The pointer to a node that is not dirty.
    fn pointer(
        &self,
        store: &Store,
        loads: &mut Loads,
        level: u8,
        index: u64,
    ) -> Attempt<BlockPointer> {
        for above in level + 1..=self.tree.height {
            let shift = FANOUT_BITS * (above - 1 - level);
            if let Some(parent) = self.dirty.get(&(above, index >> shift >> FANOUT_BITS)) {
                let subtree =
                    Tree::new(pointers(parent)[(index >> shift) as usize % FANOUT], above - 1);
                return loads.metafile_pointer(store, &subtree, level, index % (1 << shift));
            }
        }
        loads.metafile_pointer(store, &self.tree, level, index)
    }

    fn clean_node(
        &self,
        store: &Store,
        loads: &mut Loads,
        level: u8,
        index: u64,
    ) -> Attempt<(BlockPointer, Page)> {
        let pointer = self.pointer(store, loads, level, index)?;
        let place =
            self.slc.as_ref().filter(|_| level == 0).map(|(space, _)| SlcKey(*space, index));
        let cached = place
            .and_then(|place| in_slc(store, place, PageKey::of_metafile(store.space, &pointer)));
        Ok((pointer, cached.map_or_else(|| loads.metafile_block(store, &pointer), Ok)?))
    }

    fn page(&self, store: &Store, loads: &mut Loads, index: u64) -> Attempt<Page> {
        match self.dirty.get(&(0, index)) {
            Some(page) => Ok(page.clone()),
            None => Ok(self.clean_node(store, loads, 0, index)?.1),
        }
    }

    pub async fn read(&self, store: &Store, index: u64) -> Result<Page, Damaged> {
        load(store, |loads| self.page(store, loads, index)).await
    }

    /// Reads several blocks at once, which also brings them into the cache.
    pub async fn read_many(
        &self,
        store: &Store,
        indexes: impl Iterator<Item = u64> + Clone,
    ) -> Result<Vec<Page>, Damaged> {
        load(store, |loads| {
            let pages: Vec<Attempt<Page>> =
                indexes.clone().map(|index| self.page(store, loads, index)).collect();
            pages.into_iter().collect()
        })
        .await
    }

    pub async fn record<R: Record>(&self, store: &Store, number: u64) -> Result<R, Damaged> {
        let (index, slot) = R::place(number);
        Ok(R::all(&*self.read(store, index).await?)[slot])
    }

    /// Calls `visit` with each of the first `count` records, and yields between blocks.
    pub async fn scan<R: Record>(
        &self,
        store: &Store,
        count: u64,
        mut visit: impl FnMut(u64, R),
    ) -> Result<(), Damaged> {
        let (pages, mut slice) = (count.div_ceil(R::PER_PAGE), poller::Slice::begin());
        for first in (0..pages).step_by(PREFETCH) {
            let batch = first..pages.min(first + PREFETCH as u64);
            for (index, page) in batch.clone().zip(self.read_many(store, batch).await?) {
                (index * R::PER_PAGE..count)
                    .zip(R::all(&page))
                    .for_each(|(number, record)| visit(number, *record));
                slice.pause().await;
            }
        }
        Ok(())
    }

    pub async fn record_mut<R: Record>(
        &mut self,
        writer: &mut Writer,
        number: u64,
    ) -> Result<&mut R, Damaged> {
        let (index, slot) = R::place(number);
        Ok(&mut R::all_mut(self.edit(writer, index).await?)[slot])
    }

    pub async fn edit(
        &mut self,
        writer: &mut Writer,
        index: u64,
    ) -> Result<&mut [u8; PAGE_SIZE], Damaged> {
        if !self.is_dirty(index) {
            Box::pin(self.make_dirty(writer, 0, index)).await?;
        }
        Ok(self.dirty.get_mut(&(0, index)).expect("it was made dirty").make_mut())
    }

    /// Has a node written elsewhere, if it is what lies at `pvbn`.
    pub async fn relocate(
        &mut self,
        writer: &mut Writer,
        level: u8,
        index: u64,
        pvbn: Pvbn,
    ) -> Result<(), Damaged> {
        if self.dirty.contains_key(&(level, index)) {
            return Ok(());
        }
        let pointer =
            load(&writer.store, |loads| self.pointer(&writer.store, loads, level, index)).await?;
        if pointer.is_block() && pointer.pvbn() == pvbn {
            self.make_dirty(writer, level, index).await?;
        }
        Ok(())
    }

    async fn make_dirty(
        &mut self,
        writer: &mut Writer,
        level: u8,
        index: u64,
    ) -> Result<(), Damaged> {
        while !self.tree.covers(level, index) {
            let mut root = Page::zeroed();
            pointers_mut(root.make_mut())[0] = self.tree.root;
            self.tree.height += 1;
            self.dirty.insert((self.tree.height, 0), root);
        }
        for at in (level..=self.tree.height).rev() {
            let index = index >> (FANOUT_BITS * (at - level));
            if self.dirty.contains_key(&(at, index)) {
                continue;
            }
            let store = &*writer.store;
            let (pointer, page) =
                load(store, |loads| self.clean_node(store, loads, at, index)).await?;
            if pointer.is_block() {
                store.cache.pages.remove(PageKey::of_metafile(store.space, &pointer));
                writer.freed.push(pointer.pvbn());
            }
            self.dirty.insert((at, index), page);
        }
        Ok(())
    }

    /// Writes the dirty blocks out early if they take too much memory.
    pub async fn spill(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        if self.dirty.len() > writer.spill_at {
            Box::pin(self.flush(writer)).await?;
            writer.drain().await?;
        }
        Ok(())
    }

    /// Writes the dirty blocks. Nothing may read them back until the writer has drained.
    pub async fn flush(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        // The space map must write exactly the blocks that it has already counted.
        let sparse = !matches!(self.kind, FileKind::Bitmap | FileKind::Areas);
        let mut nodes: Vec<(u8, u64)> = self.dirty.keys().copied().collect();
        nodes.sort_unstable();
        writer.expect(Stream::Metadata, nodes.len());
        if !sparse || (self.kind, self.volume) == (FileKind::Frees, VolumeId(0)) {
            writer.areas.tally.space_map += nodes.len() as u64;
        }
        for (level, index) in nodes {
            let page = self.dirty.remove(&(level, index)).expect("it was listed");
            let pointer = if sparse && page.is_zero() {
                writer.unexpect(Stream::Metadata);
                BlockPointer::HOLE
            } else {
                let below = if level == 0 {
                    0
                } else {
                    pointers(&page).iter().map(BlockPointer::fill).sum()
                };
                let checksum = raid::checksum(&page[..]);
                let pvbn = writer
                    .put(Stream::Metadata, page.clone(), self.owner(level, index), checksum)
                    .await?;
                let pointer = BlockPointer::new(checksum, Vvbn(0), pvbn, writer.cp, below + 1);
                let store = &writer.store;
                store.cache.insert(
                    PageKey::of_metafile(store.space, &pointer),
                    page,
                    Class::Indirect,
                );
                pointer
            };
            if let (0, Some((_, written))) = (level, &mut self.slc) {
                written.push((index, pointer));
            }
            if level == self.tree.height {
                self.tree.root = pointer;
            } else {
                let parent = self
                    .dirty
                    .get_mut(&(level + 1, index >> FANOUT_BITS))
                    .expect("ancestors are dirty");
                pointers_mut(parent.make_mut())[index as usize % FANOUT] = pointer;
            }
        }
        Ok(())
    }

    /// Applies `change` to each of `items`, which are sorted by the block that `index` says they
    /// belong in. Blocks are fetched ahead, and written out early if `may_spill`.
    pub async fn update<T>(
        &mut self,
        writer: &mut Writer,
        (items, may_spill): (&[T], bool),
        index: impl Fn(&T) -> u64,
        mut change: impl FnMut(&mut Writer, &mut [u8; PAGE_SIZE], &[T]),
    ) -> Result<(), Fault> {
        let mut groups = items.chunk_by(|a, b| index(a) == index(b));
        loop {
            let batch: Vec<&[T]> = groups.by_ref().take(PREFETCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            drop(self.read_many(&writer.store, batch.iter().map(|group| index(&group[0]))).await?);
            for group in batch {
                let page = self.edit(writer, index(&group[0])).await?;
                change(writer, page, group);
                writer.slice.pause().await;
            }
            if may_spill {
                self.spill(writer).await?;
            }
        }
    }
}
