//! A FlexVol as a consistency point changes it: its VVBNs, and how many parents each has.
//!
//! Counts are lazy. A snapshot adds one reference to a root, and a block's children gain theirs
//! only when that block is copied. So a block is private only if its whole path from the root is.

use std::ops::Range;
use std::sync::Arc;

use poller::{PAGE_SIZE, Page};
use raid::Pvbn;
use rustc_hash::FxHashMap;
use zerocopy::little_endian::U16;

use super::Metafile;
use super::free_log::FreeLog;
use super::references::Reference;
use crate::alloc::{AA_VVBNS, Hbps, Mechanism, Stream, Writer};
use crate::cache::{Class, PageKey, Space, VolumeAttributes};
use crate::error::{Damaged, Fault};
use crate::format::{
    BlockPointer, ContainerEntry, FileKind, Owner, Record, VolumeId, VolumeRecord, Vvbn,
};
use crate::loads::VolumeView;
use crate::store::Store;

const PAGES_PER_AA: u64 = AA_VVBNS as u64 / ContainerEntry::PER_PAGE;

/// How far the allocator has got through one AA.
#[derive(Default)]
struct Cursor {
    area: u32,
    /// The pages of the container map that it has yet to look at.
    pages: Range<u64>,
    /// What is left of the last one, in falling order.
    free: Vec<Vvbn>,
    /// VVBNs handed out that the AA's score does not yet show.
    taken: i32,
}

pub struct FlexVol {
    pub id: VolumeId,
    pub attributes: Arc<VolumeAttributes>,
    pub container: Metafile,
    /// The VVBNs used in each AA.
    pub scores: Metafile,
    /// A stack of references that are waiting to be dropped.
    pub reap: Metafile,
    pub frees: FreeLog,
    /// Its trees are those of the last CP until [`FlexVol::flush`].
    pub record: VolumeRecord,
    /// Filled after the first CP that allocates. Until then, AAs come from the end of `top`.
    hbps: Option<Box<Hbps>>,
    top: Vec<u32>,
    cursor: Cursor,
    /// This CP's changes of count.
    changes: Vec<Reference>,
    /// Their sums for indirect blocks, which are asked after before they are applied.
    indirect_changes: FxHashMap<Vvbn, i64>,
}

/// A block that the cleaner has copied.
#[derive(Clone, Copy)]
pub struct Move {
    pub vvbn: Vvbn,
    pub from: Pvbn,
    pub to: Pvbn,
}

pub(super) fn container_page(vvbn: Vvbn) -> u64 {
    ContainerEntry::place(vvbn.0).0
}

pub(super) fn entry_in(page: &mut [u8; PAGE_SIZE], vvbn: Vvbn) -> &mut ContainerEntry {
    &mut ContainerEntry::all_mut(page)[ContainerEntry::place(vvbn.0).1]
}

impl FlexVol {
    pub fn new(id: VolumeId, space: Space, record: VolumeRecord) -> FlexVol {
        FlexVol {
            id,
            attributes: Arc::new(VolumeAttributes::new(space)),
            container: Metafile::container(id, space, record.container),
            scores: Metafile::new(id, FileKind::Scores, record.scores),
            reap: Metafile::new(id, FileKind::Reap, record.reap),
            frees: FreeLog::new(id, record.frees),
            top: record.top.iter().rev().map(|area| area.get()).collect(),
            record,
            hbps: None,
            cursor: Cursor::default(),
            changes: Vec::new(),
            indirect_changes: FxHashMap::default(),
        }
    }

    /// The volume as readers see it. It finds every block but those that this CP moves.
    pub fn view<'a>(&self, store: &'a Store) -> VolumeView<'a> {
        VolumeView { store, space: self.attributes.space, container: self.record.container }
    }

    pub fn metafile_blocks(&self) -> u64 {
        self.files().iter().map(|file| file.tree.root.fill()).sum()
    }

    pub fn files(&self) -> [&Metafile; 4] {
        [&self.container, &self.scores, &self.reap, &self.frees.file]
    }

    /// Writes a block of a LUN, with one reference. `fill` counts the data blocks that it stands for.
    pub async fn write(
        &mut self,
        writer: &mut Writer,
        (page, checksum): (Page, u64),
        level: u8,
        fill: u64,
    ) -> Result<BlockPointer, Fault> {
        while self.cursor.free.is_empty() {
            Box::pin(self.find_free(writer)).await?;
        }
        let vvbn = self.cursor.free.pop().expect("one was just found");
        self.cursor.taken += 1;
        let (stream, class) = if level == 0 {
            (Stream::Data, Class::Data)
        } else {
            (Stream::Metadata, Class::Indirect)
        };
        let pvbn = writer
            .put(stream, page.clone(), Owner::Volume { volume: self.id, vvbn }, checksum)
            .await?;
        *self.container.record_mut(writer, vvbn.0).await? = ContainerEntry::new(pvbn, 1);
        let pointer = BlockPointer::new(checksum, vvbn, pvbn, writer.cp, fill);
        writer.store.cache.offer(PageKey::of_volume(self.attributes.space, &pointer), &page, class);
        Ok(pointer)
    }

    /// Moves the cursor to the next page of the container map.
    async fn find_free(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        self.container.spill(writer).await?;
        if self.cursor.pages.is_empty() {
            self.count_taken(writer).await?;
            self.cursor.area = self.pick_area(writer).await?;
            self.fold(writer, self.cursor.area).await?;
            let first = u64::from(self.cursor.area) * PAGES_PER_AA;
            self.cursor.pages = first..first + PAGES_PER_AA;
        }
        let index = self.cursor.pages.next().expect("an AA has pages");
        let page = self.container.read(&writer.store, index).await?;
        let free = ContainerEntry::all(&page)
            .iter()
            .enumerate()
            .filter(|(_, entry)| entry.references() == 0);
        let vvbn = |(slot, _)| Vvbn(index * ContainerEntry::PER_PAGE + slot as u64);
        self.cursor.free.extend(free.map(vvbn).rev());
        Ok(())
    }

    /// The VVBN space grows so that it is never more than half used.
    async fn pick_area(&mut self, writer: &mut Writer) -> Result<u32, Damaged> {
        let areas = self.record.areas.get();
        if self.record.used.get() * 2 >= areas * u64::from(AA_VVBNS) {
            self.record.areas += 1;
            match &mut self.hbps {
                Some(hbps) => hbps.add(areas as u32, AA_VVBNS),
                None => self.top.push(areas as u32),
            }
        }
        loop {
            let area = match &self.hbps {
                _ if writer.areas.without == Some(Mechanism::Hbps) => {
                    Some((poller::random() % self.record.areas.get()) as u32)
                }
                Some(hbps) => hbps.pick(),
                None => self.top.pop().filter(|area| u64::from(*area) < self.record.areas.get()),
            };
            let Some(area) = area else {
                self.refill(&writer.store).await?;
                continue;
            };
            let used: U16 = self.scores.record(&writer.store, area.into()).await?;
            let free = AA_VVBNS - u32::from(used.get());
            // The best AA is about half free at the least, but the TopAA is only a hint.
            if free >= AA_VVBNS / 4 || writer.areas.without == Some(Mechanism::Hbps) {
                let space = self.record.areas.get() * u64::from(AA_VVBNS);
                writer.areas.tally.picked.add(free.into(), AA_VVBNS.into());
                writer.areas.tally.picked_from.add(space - self.record.used.get(), space);

                return Ok(area);
            }
            assert!(self.hbps.is_none(), "HBPS picked an AA that is nearly full");
        }
    }

    /// Refills the HBPS between CPs, so that a CP seldom has to.
    pub async fn refill_if_low(&mut self, store: &Store) -> Result<(), Damaged> {
        let allocates = self.cursor.pages.end > 0;
        if self.hbps.as_ref().map_or(allocates, |hbps| hbps.runs_low()) {
            self.refill(store).await
        } else {
            Ok(())
        }
    }

    async fn refill(&mut self, store: &Store) -> Result<(), Damaged> {
        let mut hbps = Hbps::new();
        let add = |area: u64, used: U16| hbps.add(area as u32, AA_VVBNS - u32::from(used.get()));
        self.scores.scan(store, self.record.areas.get(), add).await?;
        self.hbps = Some(hbps);
        Ok(())
    }

    pub(super) async fn count_taken(&mut self, writer: &mut Writer) -> Result<(), Damaged> {
        let taken = std::mem::take(&mut self.cursor.taken);
        if taken == 0 { Ok(()) } else { self.count(writer, self.cursor.area, taken).await }
    }

    pub(super) async fn count(
        &mut self,
        writer: &mut Writer,
        area: u32,
        change: i32,
    ) -> Result<(), Damaged> {
        let used: &mut U16 = self.scores.record_mut(writer, area.into()).await?;
        let old = u32::from(used.get());
        let new = old
            .checked_add_signed(change)
            .filter(|new| *new <= AA_VVBNS)
            .expect("an AA's score is right");
        used.set(new as u16);
        self.record.used =
            self.record.used.get().checked_add_signed(change.into()).expect("so is the sum").into();
        let began = poller::now();
        self.hbps.iter_mut().for_each(|hbps| hbps.update(area, AA_VVBNS - old, AA_VVBNS - new));
        writer.areas.tally.cache_time += poller::now() - began;
        Ok(())
    }

    /// Notes one more parent, or one fewer, for a block at `level`.
    pub fn reference(&mut self, pointer: &BlockPointer, level: u8, gain: bool) {
        if pointer.is_block() {
            self.changes.push(Reference::new(pointer.vvbn(), gain));
            if level > 0 {
                *self.indirect_changes.entry(pointer.vvbn()).or_default() +=
                    if gain { 1 } else { -1 };
            }
        }
    }

    pub fn may_be_shared(&self, pointer: &BlockPointer) -> bool {
        pointer.is_block() && pointer.birth() <= self.record.last_shared.get()
    }

    /// Fetches what [`FlexVol::is_shared`] will need for these.
    pub async fn prefetch_counts(
        &self,
        store: &Store,
        pointers: &[BlockPointer],
    ) -> Result<(), Damaged> {
        let asked = pointers.iter().filter(|pointer| self.may_be_shared(pointer));
        self.container
            .read_many(store, asked.map(|pointer| container_page(pointer.vvbn())))
            .await
            .map(drop)
    }

    /// Whether an indirect block has another parent.
    pub async fn is_shared(&self, store: &Store, pointer: &BlockPointer) -> Result<bool, Damaged> {
        if !self.may_be_shared(pointer) {
            return Ok(false);
        }
        let entry: ContainerEntry = self.container.record(store, pointer.vvbn().0).await?;
        Ok(entry.references() as i64 + self.indirect_changes.get(&pointer.vvbn()).unwrap_or(&0) > 1)
    }

    pub(super) fn take_references(&mut self) -> Vec<Reference> {
        self.indirect_changes = FxHashMap::default();
        std::mem::take(&mut self.changes)
    }

    /// Points the container map at the cleaner's copies. A copy of a block that the map does not
    /// know is dropped, and the original stays live, which keeps its AA from being freed.
    pub async fn apply_moves(
        &mut self,
        writer: &mut Writer,
        mut moves: Vec<Move>,
    ) -> Result<(), Fault> {
        let page_of = |moved: &Move| container_page(moved.vvbn);
        super::sort(&mut moves, page_of, &mut writer.slice).await;
        let apply = |writer: &mut Writer, page: &mut [u8; PAGE_SIZE], moves: &[Move]| {
            for &Move { vvbn, from, to } in moves {
                let entry = entry_in(page, vvbn);
                if entry.pvbn() == Some(from) {
                    *entry = ContainerEntry::new(to, entry.references());
                    writer.freed.push(from);
                } else {
                    tracing::error!(?from, ?vvbn, "a live block is not in its container map");
                    writer.freed.push(to);
                }
            }
        };
        self.container.update(writer, (&moves, true), page_of, apply).await
    }

    /// Writes the volume's metafiles, and brings its record up to date.
    pub async fn flush(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        for file in [&mut self.container, &mut self.scores, &mut self.reap] {
            file.flush(writer).await?;
        }
        (self.record.container, self.record.scores) = (self.container.tree, self.scores.tree);
        self.frees.store(writer).await?;
        (self.record.reap, self.record.frees) = (self.reap.tree, self.frees.record());
        let best = self.hbps.iter().flat_map(|hbps| hbps.listed());
        self.record.top.iter_mut().zip(best).for_each(|(slot, area)| slot.set(*area));
        Ok(())
    }
}
