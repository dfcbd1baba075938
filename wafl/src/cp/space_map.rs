//! The pool's bitmap, its log of frees and its table of AAs: the metafiles that describe their own
//! blocks.
//!
//! A block is live if its bit is set and the log does not free it. An AA's frees are folded before
//! it is written again, so each is checked against the bitmap before any block can be lost by it.

use std::collections::BTreeSet;

use poller::PAGE_SIZE;
use raid::{AaNumber, Pvbn};

use super::Metafile;
use super::free_log::{FreeLog, MOST_WAITING};
use crate::alloc::{Mechanism, Stream, Writer};
use crate::error::{Damaged, Fault};
use crate::format::{AreaRecord, FileKind, FreeEntry, Superblock, VolumeId};
use crate::store::Store;

pub const BITS_PER_PAGE: u64 = PAGE_SIZE as u64 * 8;
/// One free may wait for so many blocks of the pool. A page of the bitmap then gains over a hundred
/// at each fold, and more would save little.
const BLOCKS_PER_WAITING: u64 = 256;

pub struct SpaceMap {
    pub bitmap: Metafile,
    pub areas: Metafile,
    pub frees: FreeLog,
    /// AAs with no live block, whose frees may still wait.
    emptied: BTreeSet<AaNumber>,
}

/// How far a CP has got.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Early,
    /// The log has been stored, so frees go straight to the bitmap.
    Logged,
    /// The last blocks have their places, so nothing may be written early.
    Placed,
}

/// A PVBN's byte within its page of the bitmap, and its bit there.
pub fn bit_of(pvbn: Pvbn) -> (usize, u8) {
    ((pvbn.0 % BITS_PER_PAGE / 8) as usize, 1 << (pvbn.0 % 8))
}

impl SpaceMap {
    pub async fn load(store: &Store, superblock: &Superblock) -> Result<SpaceMap, Damaged> {
        let mut frees = FreeLog::new(VolumeId(0), superblock.frees);
        frees.replay(store).await?;
        Ok(SpaceMap {
            bitmap: Metafile::new(VolumeId(0), FileKind::Bitmap, superblock.bitmap),
            areas: Metafile::new(VolumeId(0), FileKind::Areas, superblock.areas),
            frees,
            emptied: BTreeSet::new(),
        })
    }

    /// Records the writer's allocations and frees, and the frees that doing so causes.
    pub async fn settle(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        self.settle_in(writer, Phase::Early).await
    }

    /// Brings the bitmap up to date for these AAs.
    pub async fn fold(&mut self, writer: &mut Writer, areas: &[AaNumber]) -> Result<(), Fault> {
        let blocks = areas.iter().flat_map(|area| self.take(writer, *area)).collect();
        self.mark(writer, blocks, false, true).await
    }

    fn take(&mut self, writer: &Writer, area: AaNumber) -> impl Iterator<Item = Pvbn> + use<> {
        let first = writer.store.array.geometry().area(area).first.0;
        self.frees.take(area.0).into_iter().map(move |offset| Pvbn(first + u64::from(offset)))
    }

    async fn settle_in(&mut self, writer: &mut Writer, phase: Phase) -> Result<(), Fault> {
        loop {
            let (allocated, mut freed) =
                (std::mem::take(&mut writer.allocated), std::mem::take(&mut writer.freed));
            let delays = phase == Phase::Early && writer.areas.without != Some(Mechanism::FreeLog);
            self.count(writer, &allocated, 1, false).await?;
            self.mark(writer, allocated, true, phase != Phase::Placed).await?;
            self.count(writer, &freed, -1, delays).await?;
            if delays {
                freed.clear();
            }
            if phase == Phase::Early {
                freed.extend(self.take_due(writer).await);
            }
            self.mark(writer, freed, false, phase != Phase::Placed).await?;
            for area in writer.areas.take_unsaved() {
                let record = writer.areas.record(area);
                *self.areas.record_mut::<AreaRecord>(writer, area.0.into()).await? = record;
                writer.slice.pause().await;
            }
            if writer.allocated.is_empty() && writer.freed.is_empty() {
                return Ok(());
            }
        }
    }

    /// Changes the AAs' counts of live blocks by `sign` for each of `blocks`.
    async fn count(
        &mut self,
        writer: &mut Writer,
        blocks: &[Pvbn],
        sign: i32,
        log: bool,
    ) -> Result<(), Fault> {
        let store = writer.store.clone();
        let (geometry, mut entries) = (store.array.geometry(), Vec::with_capacity(blocks.len()));
        let mut last = (AaNumber(0), 0..0);
        for batch in blocks.chunks(2048) {
            for pvbn in batch {
                if !last.1.contains(&pvbn.0) {
                    let number = geometry.area_of(*pvbn);
                    let area = geometry.area(number);
                    last = (number, area.first.0..area.first.0 + u64::from(area.blocks()));
                }
                entries.push(FreeEntry::new(last.0.0, (pvbn.0 - last.1.start) as u32));
            }
            writer.slice.pause().await;
        }
        super::sort(&mut entries, |entry| entry.area().into(), &mut writer.slice).await;
        let runs = || entries.chunk_by(|a, b| a.area() == b.area());
        writer.areas.learn(&store, runs().map(|run| AaNumber(run[0].area()))).await?;
        for run in runs() {
            let area = AaNumber(run[0].area());
            if writer.areas.count(geometry, area, sign * run.len() as i32) == 0 {
                self.emptied.insert(area);
            }
            if log {
                self.frees.add(area.0, run.iter().map(|entry| entry.offset().expect("a free")));
            }
            writer.slice.pause().await;
        }
        Ok(())
    }

    /// The frees that can wait no longer.
    async fn take_due(&mut self, writer: &mut Writer) -> Vec<Pvbn> {
        let most = (writer.store.array.geometry().blocks() / BLOCKS_PER_WAITING).min(MOST_WAITING);
        let mut blocks = Vec::new();
        while let Some(area) =
            self.emptied.pop_first().or_else(|| self.frees.pick(most).map(AaNumber))
        {
            blocks.extend(self.take(writer, area));
            writer.slice.pause().await;
        }
        blocks
    }

    /// The last frees of a CP come after its log is stored, and may empty an AA. So each CP begins
    /// with this, and `restarted` says that the list of such AAs has been lost.
    pub async fn fold_emptied(
        &mut self,
        writer: &mut Writer,
        restarted: bool,
    ) -> Result<(), Fault> {
        if restarted {
            let areas = self.frees.delayed.areas().into_iter().map(AaNumber);
            writer.areas.learn(&writer.store, areas.clone()).await?;
            self.emptied.extend(areas.filter(|area| writer.areas.record(*area).live == 0));
        }
        let areas = Vec::from_iter(std::mem::take(&mut self.emptied));
        self.fold(writer, &areas).await
    }

    async fn mark(
        &mut self,
        writer: &mut Writer,
        mut blocks: Vec<Pvbn>,
        live: bool,
        may_spill: bool,
    ) -> Result<(), Fault> {
        super::sort(&mut blocks, |pvbn| pvbn.0 / BITS_PER_PAGE, &mut writer.slice).await;
        let change = |_: &mut Writer, page: &mut [u8; PAGE_SIZE], blocks: &[Pvbn]| {
            for &pvbn in blocks {
                let (byte, bit) = bit_of(pvbn);
                assert!((page[byte] & bit != 0) != live, "{pvbn:?} was allocated or freed twice");
                page[byte] ^= bit;
            }
        };
        self.bitmap
            .update(writer, (&blocks, may_spill), |pvbn| pvbn.0 / BITS_PER_PAGE, change)
            .await
    }

    /// Writes all three files, last of all in a CP. The new places of the bitmap and the table are
    /// chosen and marked first, which may dirty more of their blocks, and so on until nothing changes.
    pub async fn flush(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        self.settle(writer).await?;
        self.frees.store(writer).await?;
        self.settle_in(writer, Phase::Logged).await?;
        let mut places = Vec::new();
        loop {
            let (marked, needed) =
                (places.len(), self.bitmap.dirty_blocks() + self.areas.dirty_blocks());
            if marked == needed {
                break;
            }
            places = writer.foresee(Stream::Metadata, needed).await?;
            writer.allocated.extend(&places[marked..]);
            self.settle_in(writer, Phase::Placed).await?;
        }
        self.bitmap.flush(writer).await?;
        self.areas.flush(writer).await?;
        assert!(
            std::mem::take(&mut writer.allocated) == places,
            "the space map is not where it says"
        );
        Ok(())
    }
}
