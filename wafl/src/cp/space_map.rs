//! The pool's bitmap and its table of AAs: the two metafiles that describe their own blocks.

use poller::PAGE_SIZE;
use raid::Pvbn;

use super::Metafile;
use crate::alloc::{Stream, Writer};
use crate::error::Fault;
use crate::format::AreaRecord;

pub const BITS_PER_PAGE: u64 = PAGE_SIZE as u64 * 8;

pub struct SpaceMap {
    /// One bit for each PVBN, set while it is live.
    pub bitmap: Metafile,
    pub areas: Metafile,
}

/// A PVBN's byte within its page of the bitmap, and its bit there.
pub fn bit_of(pvbn: Pvbn) -> (usize, u8) {
    ((pvbn.0 % BITS_PER_PAGE / 8) as usize, 1 << (pvbn.0 % 8))
}

impl SpaceMap {
    /// Records the writer's allocations and frees, and the frees that doing so causes.
    pub async fn settle(&mut self, writer: &mut Writer, may_spill: bool) -> Result<(), Fault> {
        loop {
            let (allocated, freed) =
                (std::mem::take(&mut writer.allocated), std::mem::take(&mut writer.freed));
            self.mark(writer, allocated, true, may_spill).await?;
            self.mark(writer, freed, false, may_spill).await?;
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

    async fn mark(
        &mut self,
        writer: &mut Writer,
        mut blocks: Vec<Pvbn>,
        live: bool,
        may_spill: bool,
    ) -> Result<(), Fault> {
        super::sort(&mut blocks, |pvbn| pvbn.0 / BITS_PER_PAGE, &mut writer.slice).await;
        let change = |writer: &mut Writer, page: &mut [u8; PAGE_SIZE], blocks: &[Pvbn]| {
            for &pvbn in blocks {
                let (byte, bit) = bit_of(pvbn);
                assert!((page[byte] & bit != 0) != live, "{pvbn:?} was allocated or freed twice");
                page[byte] ^= bit;
            }
            let geometry = writer.store.array.geometry();
            let mut rest = blocks;
            while let Some(first) = rest.first() {
                let number = geometry.area_of(*first);
                let area = geometry.area(number);
                let inside = area.first.0..area.first.0 + u64::from(area.blocks());
                let run = rest.iter().take_while(|pvbn| inside.contains(&pvbn.0)).count();
                writer.areas.count(number, if live { run as i32 } else { -(run as i32) });
                rest = &rest[run..];
            }
        };
        self.bitmap
            .update(writer, (&blocks, may_spill), |pvbn| pvbn.0 / BITS_PER_PAGE, change)
            .await
    }

    /// Writes both files, last of all in a CP. Their own new places are chosen and marked first,
    /// which may dirty more of their blocks, and so on until nothing changes.
    pub async fn flush(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        self.settle(writer, true).await?;
        let mut places = Vec::new();
        loop {
            let (marked, needed) =
                (places.len(), self.bitmap.dirty_blocks() + self.areas.dirty_blocks());
            if marked == needed {
                break;
            }
            places = writer.foresee(Stream::Metadata, needed).await?;
            writer.allocated.extend(&places[marked..]);
            self.settle(writer, false).await?;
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
