//! Thin provisioning: UNMAP, WRITE SAME and GET LBA STATUS (SBC-3 §4.7).

use block::{Lun, MAX_TRANSFER};
use poller::Payload;

use super::command::{Blocks, field};
use super::io::repeated;
use super::{Failure, Request, Sense, Transport};

pub const MAX_UNMAP_BLOCKS: u32 = 1 << 20;
pub const MAX_UNMAP_RANGES: u32 = 256;
pub const MAX_WRITE_SAME_BLOCKS: u64 = 1 << 15;
const MAX_STATUS_RANGES: usize = 64;

pub fn is_zero(data: &Payload) -> bool {
    data.chunks().all(|chunk| *chunk == [0; poller::PAGE_SIZE][..chunk.len()])
}

impl<L: Lun, T: Transport> Request<'_, L, T> {
    pub(super) async fn unmap(&mut self, list_len: usize) -> Result<(), Failure> {
        self.writable()?;
        let list = self.parameters(list_len, u16::MAX.into()).await?;
        let descriptors = match list.split_at_checked(8) {
            Some((header, rest)) => &rest[..rest.len().min(field(header, 2..4) as usize)],
            None if list.is_empty() => return Ok(()),
            None => return Err(Sense::PARAMETER_LIST_LENGTH.into()),
        };
        let ranges = (descriptors.chunks_exact(16))
            .map(|range| Blocks { lba: field(range, 0..8), count: field(range, 8..12) });
        let places: Vec<_> =
            ranges.clone().map(|range| range.locate(&self.info)).collect::<Result<_, _>>()?;
        if places.len() > MAX_UNMAP_RANGES as usize
            || ranges.map(|range| range.count).sum::<u64>() > MAX_UNMAP_BLOCKS.into()
        {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        for (offset, len) in places.into_iter().filter(|(_, len)| *len > 0) {
            self.pace(0).await?;
            let _guard = self.begin_write().await?;
            self.lun().unmap(offset, len, self.trace).await?;
        }
        Ok(())
    }

    pub(super) async fn write_same(
        &mut self,
        mut blocks: Blocks,
        unmap: bool,
        has_data: bool,
    ) -> Result<(), Failure> {
        self.writable()?;
        let block_size = self.info.block_size;
        if blocks.count == 0 {
            blocks.count =
                (self.info.size / u64::from(block_size)).saturating_sub(blocks.lba).max(1);
        }
        let (offset, len) = blocks.locate(&self.info)?;
        if blocks.count > MAX_WRITE_SAME_BLOCKS {
            return Err(Sense::INVALID_FIELD.into());
        }
        let block = self.receive_exactly(if has_data { block_size as usize } else { 0 }).await?;
        if unmap || is_zero(&block) {
            self.pace(0).await?;
            let _guard = self.begin_write().await?;
            return Ok(self.lun().unmap(offset, len, self.trace).await?);
        }
        for done in (0..len).step_by(MAX_TRANSFER) {
            let data = repeated(&block, (len - done).min(MAX_TRANSFER as u64) as usize);
            self.pace(data.len() as u64).await?;
            let _guard = self.begin_write().await?;
            self.lun().write(offset + done, data, self.trace).await?;
        }
        Ok(())
    }

    pub(super) async fn lba_status(&self, lba: u64, room: usize) -> Result<Vec<u8>, Failure> {
        let (mut offset, block_size) = Blocks { lba, count: 1 }.locate(&self.info)?;
        let mut ranges = Vec::new();
        for _ in 0..(room.saturating_sub(8) / 16).clamp(1, MAX_STATUS_RANGES) {
            let extent = self.lun().extent(offset).await?;
            let count = u32::try_from(extent.len / block_size).unwrap_or(u32::MAX);
            ranges.extend((offset / block_size).to_be_bytes());
            ranges.extend(count.to_be_bytes());
            ranges.extend([u8::from(!extent.mapped), 0, 0, 0]);
            offset += u64::from(count) * block_size;
            if offset >= self.info.size {
                break;
            }
        }
        Ok([&(ranges.len() as u32 + 4).to_be_bytes(), &[0; 4], &ranges[..]].concat())
    }
}
