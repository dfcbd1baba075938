//! Commands that move blocks.

use block::{Info, Lun, MAX_TRANSFER};
use poller::Payload;

use super::command::{Blocks, Compare};
use super::{Failure, Request, Sense, Transport};

/// Both halves of the longest COMPARE AND WRITE fit in one transfer. SCSI cannot name a boundary,
/// so where there is one it is a single block.
pub fn max_compare_blocks(info: &Info) -> u8 {
    match info.boundary {
        Some(_) => 1,
        None => u8::try_from(MAX_TRANSFER / 2 / info.block_size as usize).unwrap_or(u8::MAX),
    }
}

/// Where there is a boundary, the one length of WRITE ATOMIC, which is also its alignment. It is a
/// page of the common databases.
pub fn atomic_blocks(info: &Info) -> Option<u32> {
    info.boundary.map(|_| (16 << 10) / info.block_size)
}

/// `len` bytes of `block`, over and over. Its pages are all one page.
pub fn repeated(block: &Payload, len: usize) -> Payload {
    let page = poller::Page::from_prefix(&block.to_vec().repeat(poller::PAGE_SIZE / block.len()));
    Payload::new(std::iter::repeat_n(page, len.div_ceil(poller::PAGE_SIZE)).collect(), 0, len)
}

impl<L: Lun, T: Transport> Request<'_, L, T> {
    /// The place of blocks that are to be moved at once.
    fn transfer(&self, blocks: Blocks) -> Result<(u64, usize), Sense> {
        match blocks.locate(&self.info)? {
            (offset, len) if len <= MAX_TRANSFER as u64 => Ok((offset, len as usize)),
            _ => Err(Sense::INVALID_FIELD),
        }
    }

    pub(super) fn writable(&self) -> Result<(), Sense> {
        if self.info.read_only { Err(Sense::WRITE_PROTECTED) } else { Ok(()) }
    }

    /// An initiator may send fewer blocks than its CDB names. The residual tells it so.
    async fn receive_blocks(&mut self, len: usize) -> Result<Payload, Failure> {
        let data = self.transport.receive(len, self.trace).await?;
        if data.len() & (self.info.block_size as usize - 1) != 0 {
            return Err(Sense::INVALID_INFORMATION_UNIT.into());
        }
        Ok(data)
    }

    /// For commands in which any other length would change the meaning of the data.
    pub(super) async fn receive_exactly(&mut self, len: usize) -> Result<Payload, Failure> {
        if self.transport.offered() != len {
            return Err(Sense::INVALID_FIELD.into());
        }
        self.transport.receive(len, self.trace).await
    }

    pub(super) async fn read(&mut self, blocks: Blocks) -> Result<Payload, Failure> {
        let (offset, len) = self.transfer(blocks)?;
        if len == 0 {
            return Ok(Payload::default());
        }
        if let Some(turn) = self.device.attachment.turn(len as u64) {
            self.transport.wait(turn, self.trace).await?;
        }
        self.transport.reserve(len, self.trace).await?;
        Ok(self.lun().read(offset, len, self.trace).await?)
    }

    pub(super) async fn write(&mut self, blocks: Blocks) -> Result<(), Failure> {
        self.writable()?;
        let (offset, len) = self.transfer(blocks)?;
        if let Some(turn) = self.device.attachment.turn(len as u64) {
            self.transport.wait(turn, self.trace).await?;
        }
        let data = self.receive_blocks(len).await?;
        if data.is_empty() {
            return Ok(());
        }
        let _guard = self.begin_write().await?;
        Ok(self.lun().write(offset, data, self.trace).await?)
    }

    pub(super) async fn verify(&mut self, blocks: Blocks, compare: Compare) -> Result<(), Failure> {
        let (offset, len) = blocks.locate(&self.info)?;
        let expected = match compare {
            _ if len == 0 => return Ok(()),
            Compare::Nothing => None,
            Compare::Data => Some(self.receive_exactly(self.transfer(blocks)?.1).await?),
            Compare::OneBlock => {
                let block = self.receive_exactly(self.info.block_size as usize).await?;
                Some(repeated(&block, MAX_TRANSFER))
            }
        };
        let mut slice = poller::Slice::begin();
        for done in (0..len).step_by(MAX_TRANSFER) {
            let piece = (len - done).min(MAX_TRANSFER as u64) as usize;
            self.pace(piece as u64).await?;
            let _scratch = self.nexus.scratch.lock().await;
            self.transport.check()?;
            let found = self.lun().read(offset + done, piece, self.trace).await?;
            let differs = |expected: &Payload| found.first_difference(&expected.slice(0..piece));
            if let Some(at) = expected.as_ref().and_then(differs) {
                return Err(Sense::miscompare(done as usize + at).into());
            }
            slice.pause().await;
        }
        Ok(())
    }

    pub(super) async fn write_atomic(&mut self, blocks: Blocks) -> Result<(), Failure> {
        match atomic_blocks(&self.info) {
            Some(unit) if !blocks.lba.is_multiple_of(unit.into()) => {
                Err(Sense::invalid_field_at(2).into())
            }
            Some(unit) if ![0, unit.into()].contains(&blocks.count) => {
                Err(Sense::invalid_field_at(12).into())
            }
            _ => self.write(blocks).await,
        }
    }

    pub(super) async fn compare_and_write(&mut self, blocks: Blocks) -> Result<(), Failure> {
        self.writable()?;
        if blocks.count > max_compare_blocks(&self.info).into() {
            return Err(Sense::invalid_field_at(13).into());
        }
        let (offset, len) = self.transfer(blocks)?;
        self.pace(len as u64).await?;
        let both = self.receive_exactly(2 * len).await?;
        if len == 0 {
            return Ok(());
        }
        let (expected, data) = (both.slice(0..len), both.slice(len..2 * len));
        let _guard = self.begin_write().await?;
        Ok(self.lun().compare_and_write(offset, expected, data, self.trace).await?)
    }

    pub(super) async fn or_write(&mut self, blocks: Blocks) -> Result<(), Failure> {
        self.writable()?;
        let (offset, len) = self.transfer(blocks)?;
        self.pace(len as u64).await?;
        let bits = self.receive_blocks(len).await?;
        if bits.is_empty() {
            return Ok(());
        }
        let _scratch = self.nexus.scratch.lock().await;
        loop {
            self.transport.check()?;
            let old = self.lun().read(offset, bits.len(), self.trace).await?;
            let (mut new, mut at) = (bits.clone(), 0);
            for chunk in new.chunks_mut(0..bits.len()) {
                let old_bytes = old.chunks_in(at..at + chunk.len()).flatten();
                chunk.iter_mut().zip(old_bytes).for_each(|(byte, old)| *byte |= old);
                at += chunk.len();
            }
            let _guard = self.begin_write().await?;
            match self.lun().compare_and_write(offset, old, new, self.trace).await {
                // Another write came in between.
                Err(block::Error::Miscompare { .. }) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
